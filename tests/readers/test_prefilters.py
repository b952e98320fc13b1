"""A prefilter may keep too much, but never too little."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from phenorm_spark.layouts.code_spelling import scan_prefixes
from phenorm_spark.layouts.codes import spell
from phenorm_spark.readers import spellings
from phenorm_spark.readers.cells import may_start_with
from phenorm_spark.readers.prefilters import prefilter
from phenorm_spark.readers.typed_columns import TypedColumns


def test_every_spelling_of_a_wanted_code_passes_and_few_others_do(spark):
    random = np.random.default_rng(0)
    pieces = ["K", "k", "8", "5", "9", ".", " ", "\t", "\u00a0", "\u2003", "\ufeff", "Z", "\u017f", "S"]
    cells = ["".join(random.choice(pieces, random.integers(1, 6))) for _ in range(6000)]
    cells += ["K85.90", " k85", "\u00a0K8.5", ".K85", "\u017f9", "Z85", "K86"]
    frame = spark.createDataFrame([(cell,) for cell in cells], "code string")
    many = ["K85", "S9", *(f"A{number:05}" for number in range(5000))]
    tests = [may_start_with(F.col("code"), prefixes) for prefixes in (["K85", "s.9"], many, [""], [])]
    rows = frame.select("code", *tests).collect()
    for cell, few, lots, anything, nothing in rows:
        if spell("condition", "ICD10CM", cell.strip(spellings.SPACES)).code.startswith(("K85", "S9")):
            assert few, repr(cell)
            assert lots, repr(cell)
        assert anything
        assert not nothing
    assert [row[1] for row in rows[-2:]] == [False, False]


def test_a_code_does_not_let_the_rest_of_its_category_through(spark):
    cells = {"K86.0": True, "K86 0": True, "K86,0": True, "K 8 6 0": True, "K86.1": False, "K86": False}
    frame = spark.createDataFrame([(cell,) for cell in cells], "code string")
    assert (
        dict(frame.select("code", may_start_with(F.col("code"), scan_prefixes("ICD10CM", "K860"))).collect()) == cells
    )


def test_ids_are_found_however_they_are_stored_and_numbers_reach_the_scan(read, tmp_path, capsys):
    ids = [7, 45_000_001, 8, None]
    decimals = [number and Decimal(number) for number in ids]
    pushed = {
        "int": pa.array(ids, pa.int32()),
        "double": pa.array(ids, pa.float64()),
        "number": pa.array(decimals, pa.decimal128(38, 0)),
        "oracle": pa.array(decimals, pa.decimal128(38, 10)),
    }
    columns = pushed | {"fine": pa.array(decimals, pa.decimal128(38, 30)), "text": ["7.0", " 45000001", "77", None]}
    pq.write_table(pa.table(columns), tmp_path / "ids.parquet")
    table = read(tmp_path / "ids.parquet")
    tests = {name: table.is_among(name, {7, 45_000_001, 2_000_000_001}) for name in columns}
    rows = table.frame.select(*tests.values()).collect()
    assert [set(map(bool, row)) for row in rows] == [{True}, {True}, {False}, {False}]
    for name in pushed:
        table.frame.where(tests[name]).explain("formatted")
        assert f"PushedFilters: [In({name}," in capsys.readouterr().out


@pytest.mark.parametrize("odd", [b"P2", b"P\xe9"], ids=["UTF-8", "not UTF-8"])
def test_questions_of_a_whole_column(read, tmp_path, odd):
    ids = {"whole": [odd, b"11.0", b"NA"], "fraction": [odd, b"\xc2\xa011.10", None], "none": [b" 0", b"NA", None]}
    pq.write_table(pa.table({n: pa.array(some).view(pa.string()) for n, some in ids.items()}), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet")
    assert [table.has_fraction(name) for name in ids] == [False, True, False]
    assert [table.has_other_than(name, "^0$") for name in ids] == [True, True, False]


def test_a_conditions_prefilter_keeps_every_row_that_it_does_not_rule_out(read, tmp_path):
    random, size = np.random.default_rng(0), 400
    days = np.datetime64("2022-01-01") + random.integers(4, size=size)
    columns = {
        "status": random.choice(["F", "f", " F", "F\u00a0", "P", "", "NA", ".", None], size).tolist(),
        "qc": pa.array(random.integers(3, size=size), mask=random.random(size) < 0.2),
        "day": pa.array(days, mask=random.random(size) < 0.2),
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet")
    tests = ["status = 'F'", "status <> 'P'", "status NOT IN ('F', 'P')", "status IS NULL", "status LIKE 'F%'"]
    tests += ["qc = 0", "qc BETWEEN 1 AND 2", "qc IS NOT NULL", "day >= '2022-01-03'", "day < DATE '2022-01-02'"]
    shapes = ["{} AND {}", "{} OR {}", "NOT ({} AND {})", "NOT {} AND {}", "{} AND abs(qc) = 1 AND {}"]
    shapes += ["CASE WHEN {} AND qc = 1 THEN false ELSE true END AND {}"]
    conditions = {str(n): random.choice(shapes).format(*random.choice(tests, 2)) for n in range(30)}
    typed = TypedColumns(table, conditions, set())
    pairs = [F.array(typed.compile(key, any_type=True)[0], prefilter(table, text)) for key, text in conditions.items()]
    verdicts = {tuple(pair) for row in typed.frame.select(*pairs).collect() for pair in row}
    assert verdicts == {(True, True), (None, True), (False, True), (False, False)}
    assert [prefilter(table, text) for text in ("upper(status) = 'F'", "status > 'F'", "status = 1")] == [None] * 3
