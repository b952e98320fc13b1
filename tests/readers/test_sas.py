"""SAS files, read a part at a time."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import read_list, sas
from tests.readers.test_formats import WRITERS


def write(frame, path, **options):
    if WRITERS[path.suffix[1:]] is None:
        pytest.skip("this pyreadstat cannot write the format")
    WRITERS[path.suffix[1:]](frame, str(path), **options)
    return path


def random_frame(rows, seed=0):
    random = np.random.default_rng(seed)
    numbers = random.normal(size=rows) * 10.0 ** random.integers(-12, 15, rows)
    return pd.DataFrame(
        {
            "id": np.arange(rows) + 123_456_789_012.0,
            "number": np.where(random.random(rows) < 0.2, random.choice([np.nan, 0, -1], rows), numbers),
            "a_long_name_of_text": random.choice(["", "007", "Sjögren", "x" * 300], rows),
        }
    )


@pytest.mark.parametrize("extension", ["xpt", "sas7bdat"])
def test_files_in_many_parts_give_what_readstat_reads_whole(read, tmp_path, monkeypatch, extension):
    monkeypatch.setattr(sas, "PART_BYTES", 50_000)
    monkeypatch.setattr(sas, "SHIPMENT_BYTES", 15_000)
    first = write(random_frame(1001), tmp_path / f"a.{extension}")
    second = write(random_frame(400, seed=1).iloc[:, ::-1], tmp_path / f"b.{extension}")
    whole = pyreadstat.read_xport if extension == "xpt" else pyreadstat.read_sas7bdat
    expected = pd.concat(whole(str(path))[0] for path in (first, second))
    table = read(tmp_path)
    columns = [table.identifier("id"), table.number("number"), table.text("a_long_name_of_text")]
    assert sorted(map(repr, map(tuple, table.frame.select(*columns).collect()))) == sorted(
        repr((str(int(key)), None if np.isnan(number) else number, text or None))
        for key, number, text in expected.itertuples(index=False)
    )


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("rows", [0, 1, 9, 10, 11, 80])
def test_the_spaces_that_fill_a_transport_file_are_no_rows(tmp_path, rows, version):
    frame = pd.DataFrame({"n": np.arange(rows, dtype=float)})
    path = write(frame, tmp_path / "t.xpt", file_format_version=version)
    assert read_list(str(path), ReadOptions(), "t")["n"].tolist() == list(map(str, range(rows)))


def test_dates_and_times_with_a_format_or_as_bare_numbers(read, tmp_path):
    days, seconds = [-3653.0, 22705.0, np.nan], [0.0, 50709.0, np.nan]
    moments = [day * 86400 + second for day, second in zip(days, seconds, strict=True)]
    frame = pd.DataFrame({"day": days, "moment": moments, "clock": seconds})
    frame = frame.join(frame.add_prefix("bare_"))
    formats = {"day": "MMDDYY10.", "moment": "DATETIME20.", "clock": "TIME8."}
    table = read(write(frame, tmp_path / "t.xpt", variable_format=formats))
    for prefix in ("", "bare_"):
        times = [column.cast("string") for column in table.times(f"{prefix}day", f"{prefix}moment").values()]
        assert table.frame.select(*times, table.seconds_of_day(f"{prefix}clock")).collect() == [
            ("1949-12-31 00:00:00", "1949-12-31 00:00:00", 0),
            ("2022-03-01 00:00:00", "2022-03-01 14:05:09", 50709),
            (None, None, None),
        ]


def test_special_missing_values_are_missing(tmp_path):
    path = write(pd.DataFrame({"n": [1.0, np.nan, 2.0]}), tmp_path / "t.xpt")
    missing = b"." + bytes(7)
    assert path.read_bytes().count(missing) == 1
    path.write_bytes(path.read_bytes().replace(missing, b"S" + bytes(7)))
    assert read_list(str(path), ReadOptions(), "t")["n"].tolist() == ["1", None, "2"]


def test_what_is_not_one_table_is_refused(read, tmp_path):
    content = write(random_frame(20), tmp_path / "a.xpt").read_bytes()
    write(random_frame(20).drop(columns="id"), tmp_path / "b.xpt")
    with pytest.raises(InputError, match=r"b\.xpt does not have the columns of a\.xpt"):
        read(tmp_path)
    # A library's header takes three cards of 80 bytes.
    for other, message in [(content + content[240:], "holds several tables"), (b"**COMPRESSED** " * 16, "PROC CPORT")]:
        (tmp_path / "a.xpt").write_bytes(other)
        with pytest.raises(InputError, match=message):
            read(tmp_path / "a.xpt")
