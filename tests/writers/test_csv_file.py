import csv

import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.writers.files import unescape_formula, write_csv

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\uff1d1", "'=1", "-1+1"]
PLAIN = ["-1.5", "00123", "a=b", "'tis", 'say "x", then\ny']


def test_no_cell_is_a_live_formula_and_each_can_be_restored(spark, tmp_path):
    write_csv(tmp_path / "a.csv", ["=name", "n"], [[cell, -2] for cell in FORMULAS + PLAIN])
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=name", "n"]
    assert rows == [[f"'{cell}", "-2"] for cell in FORMULAS] + [[cell, "-2"] for cell in PLAIN]
    frame = spark.createDataFrame(rows, "cell string, n string")
    assert [cell for (cell,) in frame.select(unescape_formula(frame.cell)).collect()] == FORMULAS + PLAIN


def test_a_file_is_written_whole_or_not_at_all(tmp_path):
    path = tmp_path / "a.csv"
    write_csv(path, ["a", "b"], [[None, float("nan")]])
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / number] for number in (1, 0)))
    assert path.read_bytes() == b"a,b\r\n,\r\n"
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(path / "b.csv", ["a"], [])
