"""Rows that Arrow sifts out of local Parquet files are the rows that Spark would read."""

import itertools
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import types as T

from phenorm_spark.layouts.codes import spell
from phenorm_spark.readers import cells, local_parquet, sieves, spellings
from phenorm_spark.readers.delta_log import read_snapshot

ROWS = 600
KINDS = {
    "text": pa.array(["", " a", "\u00e9", None]),
    "long text": pa.array(["a", "b", "c", None], pa.large_string()),
    "a.category": pa.array(["x", "y", "x", None]).dictionary_encode(),
    "tiny": pa.array([-128, 0, 127, None], pa.int8()),
    "big": pa.array([-(2**63), 0, 2**63 - 1, None]),
    "single": pa.array([0.1, -0.0, float("inf"), None], pa.float32()),
    "double": pa.array([0.1, float("nan"), 1e300, None]),
    "exact": pa.array([Decimal("1.5"), Decimal(0), Decimal("-7.25"), None], pa.decimal128(38, 10)),
    "flag": pa.array([True, False, True, None]),
    "day": pa.array([date(1900, 1, 1), date(2020, 2, 29), date(9999, 12, 31), None]),
    "clock": pa.array([datetime(1960, 1, 1, 0, 0, 0, 1000), datetime(2020, 3, 8, 2, 30), datetime.max, None]),
    "instant": pa.array([datetime(2020, 3, 8, 2, 30, tzinfo=UTC), None] * 2, pa.timestamp("ms", "America/Denver")),
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(local_parquet, "FEWEST_ROWS", 0)
    monkeypatch.setattr(local_parquet, "_BATCH_BYTES", 2000)


def as_text(frame):
    return sorted(frame.selectExpr(*(f"string({name})" for name in frame.columns)).collect(), key=repr)


def asked_for_all(table):
    for name in table.columns:
        table.raw(name)
    return table


@pytest.mark.parametrize("options", [{}, {"use_deprecated_int96_timestamps": True, "use_dictionary": False}])
def test_every_type_and_partition_is_read_as_spark_reads_it(spark, read, tmp_path, options):
    random, root = np.random.default_rng(0), tmp_path / "a b%"
    for folder in ("site=007", "site=a%3Db%2Fc", "site=__HIVE_DEFAULT_PARTITION__"):
        columns = {name: values.take(random.integers(4, size=ROWS)) for name, values in KINDS.items()}
        (root / folder).mkdir(parents=True)
        rows = pa.table(columns | {"id": random.choice(["1", "2", "3"], ROWS)})
        pq.write_table(rows, root / folder / "0.parquet", row_group_size=250, **options)
        pq.write_table(rows[:0], root / folder / "empty.parquet", **options)
    table = asked_for_all(read(root))
    assert table.can_sift()
    assert table.count_rows() == 3 * ROWS
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        sifted, by_spark = table.sifted([{"id": sieves.equal_to(["2"])}]), table.frame.where(table.raw("id") == "2")
        assert sifted.dtypes == by_spark.dtypes
        found = as_text(sifted)
        assert found == as_text(by_spark)
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")
    assert len(found) > ROWS / 2
    assert {row[-1] for row in found} == {"007", "a=b/c", None}


def test_what_arrow_may_read_otherwise_is_left_to_spark(read, tmp_path):
    plain = pa.table({"id": ["1"]})
    odd = {
        "unsigned": [plain.append_column("n", pa.array([1], pa.uint64()))],
        "a column in only one file": [plain, plain.append_column("n", pa.array([1]))],
        "the old calendar": [plain.replace_schema_metadata({"org.apache.spark.version": "2.4.8"})],
    }
    for name, files in {"plain": [plain], **odd}.items():
        (tmp_path / name).mkdir()
        for number, rows in enumerate(files):
            pq.write_table(rows, tmp_path / name / f"{number}.parquet")
        assert asked_for_all(read(tmp_path / name)).can_sift() == (name == "plain")


def test_a_delta_table_is_sifted_at_its_version_unless_its_log_is_unusual(spark, read, tmp_path):
    folder = tmp_path / "a b%"
    name, sieve = f"delta.`{folder}`", {"id": sieves.naming_one_of({"1", "2", "3", "20"})}
    rows = "SELECT id, if(id = 1, '', 'a: %' || id % 2) AS site, timestamp_ntz'2020-01-01' AS time FROM range(9)"
    options = "PARTITIONED BY (site) TBLPROPERTIES (delta.checkpointInterval = 1)"
    spark.sql(f"CREATE TABLE {name} USING delta {options} AS {rows}")
    spark.sql(f"DELETE FROM {name} WHERE id = 2")
    opened = asked_for_all(read(folder))
    spark.sql(f"UPDATE {name} SET id = 20 WHERE id = 3")
    (folder / "_delta_log" / f"{2:020}.checkpoint.parquet").unlink()
    for table, ids in [(opened, ["1", "3"]), (asked_for_all(read(folder)), ["1", "20"])]:
        assert table.can_sift()
        found = as_text(table.sifted([sieve]))
        assert [row[:2] for row in found] == [(ids[0], None), (ids[1], "a: %1")]
        assert found == as_text(table.frame.where(table.raw("id").isin(1, 2, 3, 20)))

    checksum = folder / "_delta_log" / f"{2:020}.crc"
    stated = json.loads(checksum.read_text())
    changes = [{}, {"numFiles": stated["numFiles"] + 1}, {"protocol": {"minReaderVersion": 2}}]
    changes += [{"protocol": {"minReaderVersion": 3, "readerFeatures": ["deletionVectors"]}}]
    for change in changes:
        checksum.write_text(json.dumps(stated | change))
        assert (read_snapshot(folder, 2) is None) == bool(change)


@pytest.mark.parametrize("odd", [b"P2", b"P\xe9"], ids=["by Arrow", "by Spark, as it is not UTF-8"])
def test_questions_of_a_whole_column(read, tmp_path, odd):
    ids = {"whole": [odd, b"11.0", b"NA"], "fraction": [odd, b"\xc2\xa011.10", None], "none": [b" 0", b"NA", None]}
    pq.write_table(pa.table({n: pa.array(some).view(pa.string()) for n, some in ids.items()}), tmp_path / "t.parquet")
    table = read(tmp_path / "t.parquet")
    assert [table.has_fraction(name) for name in ids] == [False, True, False]
    assert [table.has_other_than(name, "^0$") for name in ids] == [True, True, False]


def test_every_spelling_of_a_wanted_id_passes_and_few_others_do(spark):
    letters = ["", " ", "\t", "\u00a0", "0", "7", ".", ",", "-", "P", "\u00e9"]
    texts = sorted({*map("".join, itertools.product(letters, repeat=3)), *spellings.MISSING, "7e+00", "7.0E1", " NA"})
    frame = spark.createDataFrame([[texts]], "cells array<string>").selectExpr("explode(cells) AS cell")
    spelled = dict(frame.selectExpr("cell", cells.identifier("cell", T.StringType())).collect()) | {None: None}
    for wanted in ({"7", "70", "P7", "7.7", "\u00e9"}, {"-7", None}):
        passes = dict(zip(spelled, sieves.naming_one_of(wanted)(pa.array(list(spelled))).to_pylist(), strict=True))
        assert all(passes[cell] for cell in spelled if spelled[cell] in wanted)
        assert not any(passes[cell] for cell in ("77", "007", " P ", "0.7"))
        assert passes[None] == passes["NA"] == (None in wanted)
    numbers = pa.array([7, 70, -7, None], pa.int16())
    assert sieves.naming_one_of({"7", "P7", "9" * 19})(numbers).to_pylist() == [True, False, False, False]
    assert sieves.naming_one_of({"-7", None})(numbers).to_pylist() == [False, False, True, True]


def test_every_spelling_of_a_wanted_code_passes_and_few_others_do():
    pieces = ["", "K", "k", "8", "5", "9", ".", " ", "\x1c", "\u00a0", "\u2003", "\u017f", "S"]
    texts = sorted(set(map("".join, itertools.product(pieces, repeat=4))))
    test = sieves.starting_with({"K85", "S9"})
    passes = dict(zip(texts, test(pa.array(texts)).to_pylist(), strict=True))
    wanted = [
        t for t in texts if spell("condition", "ICD10CM", t.strip(spellings.SPACES)).code.startswith(("K85", "S9"))
    ]
    assert len(wanted) > 100
    assert all(map(passes.get, wanted))
    assert test(pa.array(["K86", "", None, "8K85"])).to_pylist() == [False] * 4
