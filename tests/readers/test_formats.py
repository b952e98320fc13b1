"""Workbooks, SAS files, Parquet, Delta and the catalog."""

import sys
from datetime import date, datetime

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phenorm_spark.errors import InputError
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, read_list, workbooks
from tests.readers.exports import EXPECTED, HEADER, typed_rows

SEEN = datetime(2023, 3, 31, 14, 5, 9)
FRAME = pd.DataFrame(EXPECTED, columns=HEADER).assign(seen=SEEN, day=SEEN.date())
SCHEMA = "id string, code string, count double, value double, note string"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def as_workbook(frame, path):
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    workbook(path, data=[["Cohort"], [], list(frame.columns), *rows[:2], [], *rows[2:]])


WRITERS = {
    "xlsx": as_workbook,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": getattr(pyreadstat, "write_sas7bdat", None),
    # With pandas's nanoseconds, which Spark itself cannot read.
    "parquet": lambda frame, path: frame.astype({"seen": "datetime64[ns]"}).to_parquet(path),
    "pq": lambda frame, path: frame.to_parquet(path, coerce_timestamps="us"),
}


def export(folder, extension):
    if WRITERS[extension] is None:
        pytest.skip("this pyreadstat cannot write the format")
    path = folder / f"data.{extension}"
    WRITERS[extension](FRAME, str(path))
    return path


@pytest.mark.parametrize("extension", WRITERS)
def test_each_format_gives_the_clean_table_and_its_dates(read, tmp_path, extension):
    table = read(export(tmp_path, extension))
    assert typed_rows(table) == EXPECTED
    times = [column.cast("string") for column in table.times("seen", "day").values()]
    assert set(table.frame.select(*times).collect()) == {("2023-03-31 14:05:09", "2023-03-31 00:00:00")}


@pytest.mark.parametrize("extension", ["xlsx", "xpt", "sas7bdat", "pq"])
def test_a_cut_off_file_is_refused(read, tmp_path, extension):
    path = export(tmp_path, extension)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"damaged|cut off"):
        read(path)


@pytest.mark.parametrize("extension", ["xlsx", "xpt", "pq"])
def test_a_damaged_file_gives_a_table_or_our_own_error(tmp_path, extension):
    path = export(tmp_path, extension)
    content = path.read_bytes()

    @settings(max_examples=100)
    @given(st.integers(0, len(content)), st.binary(min_size=1, max_size=4))
    def check(place, noise):
        path.write_bytes(content[:place] + noise + content[place + len(noise) :])
        try:
            assert isinstance(read_list(str(path), ReadOptions(), "codes"), pd.DataFrame)
        except InputError as error:
            assert path.name in str(error)

    check()


def test_delta_and_the_catalog_are_read_at_one_version(spark, read, journal, tmp_path):
    rows, path = spark.createDataFrame(EXPECTED, SCHEMA).coalesce(1), str(tmp_path / "cohort")
    rows.write.format("delta").save(path)
    spark.sql(f"CREATE TABLE files_cohort USING delta LOCATION '{path}'")
    try:
        tables = [read(path), read("table:default.files_cohort")]
        rows.write.format("delta").mode("append").save(path)
        for table in tables:
            assert table.version.endswith("(Delta version 0)")
            assert typed_rows(table) == EXPECTED
        assert Reader(spark, journal).find("table:default", "FILES_cohort") == "table:default.files_cohort"
    finally:
        spark.sql("DROP TABLE files_cohort")
    with pytest.raises(InputError, match=r"Cannot read the table default\.files_cohort"):
        read("table:default.files_cohort")


def test_numeric_ids_and_partition_folders_stay_as_written(read, tmp_path):
    frame = pd.DataFrame({"id": [100000.0, 12345678901.0], "a.b `c`": [1, 2], "code": ["00123", "995.60"]})
    frame.to_parquet(tmp_path / "events", partition_cols=["code"])
    table = read(tmp_path / "events")
    rows = table.frame.select(*map(table.text, frame.columns)).collect()
    assert sorted(rows) == [("100000", "1", "00123"), ("12345678901", "2", "995.60")]


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = str(workbook(tmp_path / "terms.xlsx", old=[["term"], ["rash"]], new=[["term"], ["hives"]]))
    with pytest.raises(InputError, match=r"'old', 'new'\. Set sheet"):
        read_list(path, ReadOptions(), "terms")
    assert read_list(path, ReadOptions(sheet="NEW"), "terms").term.to_dict() == {2: "hives"}


@pytest.mark.parametrize("row", [["ICD9CM", 995.6], ["ICD9CM", 389], ["CPT", 100], ["LOINC", date(3040, 3, 1)]])
def test_a_code_that_a_spreadsheet_may_have_changed_is_refused(tmp_path, row):
    safe = [["system", "code"], ["RxNorm", 3992], ["CPT", 99213], ["ICD9CM", "995.60"]]
    codes = read_list(str(workbook(tmp_path / "a.xlsx", codes=safe)), ReadOptions(), "codes")
    assert codes.code.tolist() == ["3992", "99213", "995.60"]
    with pytest.raises(InputError, match="row 5: the code is stored as a number or a date"):
        read_list(str(workbook(tmp_path / "a.xlsx", codes=[*safe, row])), ReadOptions(), "codes")


def test_a_spreadsheet_error_is_not_an_empty_cell(tmp_path):
    path = workbook(tmp_path / "a.xlsx", counts=[[], [None, "id", "n"], [None, "a", "#N/A"], [None, "b", "#DIV/0!"]])
    assert read_list(str(path), ReadOptions(), "counts").n.tolist() == [None, "#DIV/0!"]


def test_what_cannot_be_read_says_what_to_do(read, tmp_path, monkeypatch):
    (tmp_path / "data.rds").touch()
    with pytest.raises(InputError, match="not in a format that can be read"):
        read(tmp_path / "data.rds")
    for limit, extension in [("MAX_UNZIPPED_BYTES", "xlsx"), ("MAX_WORKBOOK_BYTES", "xlsx")]:
        monkeypatch.setattr(workbooks, limit, 100)
        with pytest.raises(InputError, match=r" 100 bytes.* Export it as CSV"):
            read(export(tmp_path, extension))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match="pip install python-calamine"):
        read(tmp_path / "data.xlsx")
