"""Athena's vocabulary files: tabs, no quoting, and stray quotes in names."""

import gzip

import pandas as pd
import pytest

from phenorm_spark.journal import Journal
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, delimited, read_list

NAMES = ['"Opened', "Plain, with; marks|", 'Needle 5"', '"Quoted" first', '"Whole"', 'A \\" and a \\', "Last"]


def athena(names, end="\n"):
    lines = ["concept_id\tconcept_name\tconcept_code\tinvalid_reason"]
    lines += [f"{number}\t{name}\tC{number}\t" for number, name in enumerate(names)]
    return (end.join(lines) + end).encode()


SAVED = pd.DataFrame({"concept_id": range(len(NAMES)), "concept_name": NAMES})
FORMS = {
    "as delivered": athena(NAMES),
    "windows": b"\xef\xbb\xbf" + athena(NAMES, "\r\n"),
    "capitals": athena(NAMES).replace(b"concept_id\tconcept_name", b"CONCEPT_ID\tCONCEPT_NAME"),
    "under a title": b"Vocabulary v5\t\t\t\n\n" + athena(NAMES),
    "gzip": gzip.compress(athena(NAMES)),
    "saved again with quoting": SAVED.to_csv(sep="\t", index=False).encode(),
    "saved again with every field quoted": SAVED.to_csv(sep="\t", index=False, quoting=1).encode(),
    "saved again with commas": SAVED.to_csv(index=False).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_name_is_read_with_no_option(tmp_path, form):
    file = tmp_path / ("CONCEPT.csv.gz" if form == "gzip" else "CONCEPT.csv")
    file.write_bytes(FORMS[form])
    assert read_list(str(file), ReadOptions(), "concept")["concept_name"].tolist() == NAMES


def test_executors_read_stray_quotes_that_lie_past_the_sample(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "DRIVER_BYTES", 0)
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", 1000)
    names = ["Filler"] * 500 + NAMES
    (tmp_path / "CONCEPT.csv").write_bytes(athena(names))
    table = Reader(spark, Journal()).table(str(tmp_path / "CONCEPT.csv"), ReadOptions(), "concept")
    rows = table.frame.select(table.number("concept_id"), table.text("concept_name")).collect()
    assert [name for _, name in sorted(rows)] == names
