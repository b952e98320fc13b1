"""Delimited files as Spark tables: on the driver, and in parallel."""

import gzip

import pytest

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.readers import delimited
from tests.readers.exports import (
    BROKEN,
    CLEAN,
    EXPECTED,
    HEADER,
    LAYOUTS,
    ROWS,
    SETTLED,
    SPELLINGS,
    save,
    typed_rows,
    written,
)

FORMS = {name: (content, {}) for name, content in (LAYOUTS | SPELLINGS).items()}
FORMS |= {name: (content, {key: value}) for name, (content, key, value) in SETTLED.items()}


@pytest.fixture
def small_splits(spark, large):
    spark.conf.set("spark.sql.files.maxPartitionBytes", "2000")
    yield
    spark.conf.unset("spark.sql.files.maxPartitionBytes")


@pytest.mark.parametrize("form", ["clean", "gzip", *SPELLINGS])
def test_on_the_driver(read, tmp_path, form):
    assert typed_rows(read(save(tmp_path, FORMS[form][0]))) == EXPECTED


@pytest.mark.parametrize("form", FORMS)
def test_in_parallel(read, large, tmp_path, form):
    content, options = FORMS[form]
    assert typed_rows(read(save(tmp_path, content), **options)) == EXPECTED


@pytest.mark.parametrize("fault", BROKEN)
def test_in_parallel_a_broken_file_gets_the_same_message(read, large, tmp_path, fault):
    content, message = BROKEN[fault]
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(save(tmp_path, content))


@pytest.mark.parametrize("note", ["plain", 'one\n7,"like a row"\n' * 9 + "end"], ids=["one line", "many lines"])
def test_splits_lose_no_row_and_count_lines_from_the_start(read, small_splits, tmp_path, note):
    rows = [[f"{number:04}", note] for number in range(5000 // (len(note) + 6))]
    content = "Title\n" + written([["id", "note"], *rows])
    table = read(save(tmp_path, content.encode()))
    assert table.frame.rdd.getNumPartitions() > 1
    assert sorted(map(list, table.frame.collect())) == rows
    with pytest.raises(InputError, match=f"line {len(content.splitlines()) + 1:,}: the row has 3 fields"):
        read(save(tmp_path, f"{content}1,2,3\n".encode()))


def test_a_large_gzip_file_that_is_cut_off_past_the_sample(read, large, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", 1000)
    content = gzip.compress(written([["id", "n"], *([number, number**3] for number in range(9000))]).encode())
    with pytest.raises(InputError, match=r"data\.csv\.gz: the gzip file is cut off"):
        read(save(tmp_path, content[:-500]))


@pytest.mark.parametrize("limit", [10**6, 0], ids=["driver", "parallel"])
def test_a_folder_is_one_table_matched_by_name(read, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(delimited, "DRIVER_BYTES", limit)
    folder = tmp_path / "my export [1] é"
    folder.mkdir()
    (folder / "a.csv").write_text(written([HEADER, *ROWS[:2]]), "utf-8")
    (folder / "b.CSV").write_text(written([row[::-1] for row in (HEADER, *ROWS[2:])], ";"), "utf-8")
    (folder / "_SUCCESS").touch()
    assert typed_rows(read(folder)) == EXPECTED
    (folder / "c.csv").write_text("id,other\n1,2\n")
    with pytest.raises(InputError, match="different columns"):
        read(folder)


def test_a_large_file_that_spark_would_pass_over_is_refused(read, large, tmp_path):
    (tmp_path / "_cohort.csv").write_bytes(CLEAN.encode())
    with pytest.raises(InputError, match="Rename it"):
        read(tmp_path / "_cohort.csv")


def test_what_was_assumed_is_said(read, journal, tmp_path):
    for form in ("windows-1252 with pipes", "r write.table", "excel's padded title, empty rows and column"):
        read(save(tmp_path, LAYOUTS[form]))
    encoding, row_names = journal.warnings
    assert "Windows-1252" in encoding
    assert "row names" in row_names
    assert journal.counts == {"input: empty rows skipped": 1}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        ("patient id,x\n1,2\n", "Did you mean 'patient id'?"),
        ("patient_id~x\n1~2\n", "set header_row or delimiter."),
        ("patient_17,3\npatient_18,4\n", "set header_row or delimiter."),
    ],
)
def test_a_missing_column(read, tmp_path, content, advice):
    with pytest.raises(InputError, match="input has no column 'patient_id'") as caught:
        read(save(tmp_path, content.encode())).text("patient_id")
    assert str(caught.value).endswith(advice)


@pytest.mark.parametrize("row", ["patient_17,x,y", "patientab,patientab,y", "a,inpatient,patient is ill"])
def test_no_cell_of_a_file_with_no_header_is_quoted(read, tmp_path, row):
    with pytest.raises(InputError) as caught:
        table = read(save(tmp_path, f"{row}\nb,c,d\n".encode()))
        # The layouts make their own suggestions from the table's columns.
        assert suggest("patient_id", table.columns) == ""
        table.text("patient_id")
    assert "patient" not in str(caught.value).replace("'patient_id'", "")


def test_a_missing_file_suggests_its_neighbour(read, tmp_path):
    save(tmp_path, CLEAN.encode())
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'data\.csv'"):
        read(tmp_path / "dta.csv")
