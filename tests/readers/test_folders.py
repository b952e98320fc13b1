"""Folders of files: every row is read as it was written, or the file at fault is named."""

import gzip
from datetime import date, datetime
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from phenorm_spark.errors import InputError, input_error_within
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, delimited, storage
from phenorm_spark.session import SPARK_ERRORS
from phenorm_spark.session.file_systems import SparkReaderFileSystem, _current

SEEN = datetime(2023, 3, 31, 14, 5, 9)
NANOSECONDS = pa.array([SEEN], pa.timestamp("ns"))
# Spark scans the first, and Arrow reads the second.
either_way = pytest.mark.parametrize("seen", [[SEEN], NANOSECONDS], ids=["spark", "arrow"])


def part(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


def rows(table, *names):
    return sorted(map(tuple, table.frame.select(*map(table.text, names)).collect()), key=str)


@either_way
def test_later_files_keep_their_values_and_columns(spark, journal, read, tmp_path, seen):
    part(tmp_path / "a.parquet", id=["a"], seen=seen, n=[3], f=pa.array([0.1], "float32"), text=pa.nulls(1, "double"))
    part(tmp_path / "b.parquet", ID=["b"], seen=[date(9999, 12, 31)], n=[3.9], f=[0.2], text=["x"], later=[7])
    names = ("id", "seen", "n", "f", "text", "later")
    expected = [("a", str(SEEN), "3", "0.1", None, None), ("b", "9999-12-31 00:00:00", "3.9", "0.2", "x", "7")]
    assert rows(read(tmp_path), *names) == expected
    files = storage.files_under(storage.stat(str(tmp_path)))
    assert rows(Reader(spark, journal).files_as_table(str(tmp_path), files, ReadOptions(), "new"), *names) == expected


def test_values_at_the_limits_of_their_types(read, tmp_path):
    part(tmp_path / "a.parquet", id=pa.array([2**64 - 1], "uint64"), end=pa.array([2**63 - 1], "timestamp[ns]"), n=[1])
    part(tmp_path / "b.parquet", id=[-1], end=NANOSECONDS, n=[Decimal("1.25")])
    assert rows(read(tmp_path), "id", "end", "n") == [
        ("-1", str(SEEN), "1.25"),
        (str(2**64 - 1), "2262-04-11 23:47:16.854775", "1"),
    ]


@pytest.mark.parametrize(
    ("one", "other"), [([123], ["00123"]), (NANOSECONDS, NANOSECONDS.cast(pa.timestamp("ns", "UTC")))]
)
def test_types_with_nothing_in_common_are_refused_by_name(read, tmp_path, one, other):
    part(tmp_path / "a.parquet", x=one)
    part(tmp_path / "b.parquet", x=other)
    with pytest.raises(InputError, match=r"column 'x' is .*/a\.parquet, but .*/b\.parquet"):
        read(tmp_path)


def test_an_id_that_a_float_would_round_is_refused(read, tmp_path):
    part(tmp_path / "a.parquet", id=[2**53 + 1])
    part(tmp_path / "b.parquet", id=[1.0])
    with pytest.raises(SPARK_ERRORS) as caught:
        rows(read(tmp_path), "id")
    assert "a.parquet: the column 'id' has values that would change" in str(input_error_within(caught.value))


@pytest.mark.parametrize(("unit", "odd"), [("us", "a/b: 5%=+"), ("ns", "a/b: 5%=+"), ("us", "Zürich")])
def test_pandas_partitions_are_text(read, tmp_path, unit, odd):
    codes = ["00123", odd, None]
    frame = pd.DataFrame({"id": list("abc"), "code": codes, "seen": SEEN}).astype({"seen": f"datetime64[{unit}]"})
    frame.to_parquet(tmp_path / "code=all [1]", partition_cols=["code"])
    assert rows(read(tmp_path / "code=all [1]"), "id", "code", "seen") == [
        (name, code, str(SEEN)) for name, code in zip("abc", codes, strict=True)
    ]


@pytest.mark.parametrize("stray", ["late.parquet", "more/late.parquet", "year=2022/month=1/late.parquet"])
def test_a_file_outside_the_partitions_is_named(read, tmp_path, stray):
    for name in ("year=2020/a.parquet", "year=2021/a.parquet", stray):
        part(tmp_path / name, id=["a"])
    with pytest.raises(InputError, match=f"except for '{tmp_path / stray}'"):
        read(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ("year=1/a.parquet", "year=2/more/a.parquet"),
        ("old/year=1/a.parquet", "new/year=2/a.parquet"),
        ("year=1/a.PARQUET", "year=2/a.pq"),
        ("year=1/000000_0", "year=2/000000_0"),
    ],
)
def test_every_file_in_partitions_is_read(read, tmp_path, names):
    for name, row in zip(names, "ab", strict=True):
        part(tmp_path / name, id=[row])
    assert rows(read(tmp_path), "id", "year") == [("a", "1"), ("b", "2")]


def test_what_is_left_out_is_named_and_stays_out(read, journal, tmp_path):
    for name in ("a.pq", "a.pq.bak", "_b.pq", "more/c.pq"):
        part(tmp_path / name, id=[name])
    assert rows(read(tmp_path), "id") == [("a.pq",), ("more/c.pq",)]
    assert "left out 'a.pq.bak', '_b.pq'" in journal.warnings[0]


def test_a_file_that_spark_passes_over_is_named(read, tmp_path):
    part(tmp_path / "a", id=["a"])
    part(tmp_path / "b._COPYING_", id=["b"])
    with pytest.raises(InputError, match=r"Spark would leave out .*b\._COPYING_"):
        read(tmp_path)


@pytest.mark.parametrize("limit", [10**6, 0], ids=["driver", "parallel"])
def test_text_files_are_read_at_any_depth(read, journal, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(delimited, "DRIVER_BYTES", limit)
    for number, name in enumerate(["a.csv", "more/a.csv", "site=x/a.csv", "site=x/day=1%2F2/a.csv"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"id,day\n{number},1\n")
    (tmp_path / "b.csv").touch()
    assert rows(read(tmp_path), "id") == [("0",), ("1",), ("2",), ("3",)]
    empty, unread = journal.warnings
    assert "b.csv', of 0 bytes" in empty
    assert "'site' is only in the names of folders" in unread


@either_way
@pytest.mark.parametrize(("end", "cause"), [(0, " is empty"), (3, ": the file is cut"), (-20, ": the file is cut")])
def test_the_parquet_part_that_is_empty_or_cut_short_is_named(read, tmp_path, seen, end, cause):
    part(tmp_path / "mrn=secret1/a.parquet", seen=seen)
    bad = part(tmp_path / "mrn=secret2/b 1.parquet", seen=seen)
    bad.write_bytes(bad.read_bytes()[:end])
    with pytest.raises(InputError, match=rf"^{tmp_path}/mrn=\*/b 1\.parquet{cause}"):
        read(tmp_path)


def test_damage_that_only_a_scan_finds_is_named(read, tmp_path):
    bad = part(tmp_path / "a.parquet", id=list(map(str, range(1000))))
    bad.write_bytes(b"PAR1" + bytes(200) + bad.read_bytes()[204:])
    with pytest.raises(SPARK_ERRORS) as caught:
        rows(read(tmp_path), "id")
    assert str(input_error_within(caught.value)).startswith(f"{bad}: the file is cut off or damaged")


@pytest.mark.parametrize(
    ("limit", "end", "spark_says_which"), [(10**6, 0, True), (10**6, -500, True), (0, -4, True), (0, -500, False)]
)
def test_the_gzip_part_that_is_empty_or_cut_short_is_named(read, tmp_path, monkeypatch, limit, end, spark_says_which):
    if not spark_says_which:
        monkeypatch.setattr(delimited, "input_error_within", lambda error: None)
    monkeypatch.setattr(delimited, "DRIVER_BYTES", limit)
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", 1000)
    content = gzip.compress("".join(["id,n\n", *(f"{number},{number**3}\n" for number in range(9000))]).encode())
    (tmp_path / "1.csv.gz").write_bytes(content)
    (tmp_path / "11.csv.gz").write_bytes(content[:end])
    with pytest.raises(InputError, match=r"/11\.csv\.gz: the gzip file is cut off"):
        read(tmp_path)


@pytest.fixture(params=["path", "hadoop", "spark's listing"])
def reach(request, spark):
    """The prefix of a location. Spark Connect lists a URL with Spark's readers, which show no hidden file."""
    token = _current.set(SparkReaderFileSystem(spark) if request.param == "spark's listing" else None)
    yield "" if request.param == "path" else "file:"
    _current.reset(token)


@pytest.fixture(scope="module")
def lake(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    spark.sql("SELECT 'a' id, 1 year").write.format("delta").partitionBy("year").save(str(folder / "d/events"))
    for table, data, mark in [
        ("h/events", "2023/10/30", ".hoodie/hoodie.properties"),
        ("i/events", "data/year=1", "metadata/00001-1a2b.metadata.json"),
    ]:
        part(folder / table / data / "a.parquet", id=["a"])
        (folder / table / mark).parent.mkdir()
        (folder / table / mark).write_text("{}")
    return folder


@pytest.mark.parametrize(("kind", "top"), [("Delta", "d"), ("Hudi", "h"), ("Iceberg", "i")])
def test_no_part_of_a_versioned_table_is_read_as_plain_parquet(read, lake, reach, kind, top):
    table = lake / top / "events"
    file = next(table.rglob("*.parquet"))
    for source in (file, *(folder for folder in file.parents if folder.is_relative_to(lake / top))):
        if (kind, source) != ("Delta", table):
            with pytest.raises(InputError, match=rf"files of the {kind} table {table}\. .* Name "):
                read(f"{reach}{source}")


def test_plain_parquet_beside_such_tables_is_read(read, lake):
    part(lake / "data/a.parquet", id=["a"])
    (lake / "metadata").mkdir()
    (lake / "metadata/dataset.json").write_text("{}")
    assert rows(read(lake / "data"), "id") == [("a",)]
