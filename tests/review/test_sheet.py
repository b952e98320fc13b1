"""A file from `sample`, as it comes back from the reviewers."""

import pandas as pd
import pytest

from phenorm_spark.config import config_from_dict
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader
from phenorm_spark.review.sheet import read_sheet
from phenorm_spark.stages.gold_labels import _with_sample_weights
from phenorm_spark.stages.job import Job


def read(spark, path):
    return read_sheet(Reader(spark, Journal()).table(str(path), ReadOptions(), "--add-to"))


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_ids_answers_and_remarks_come_back_as_they_were_typed(spark, tmp_path, name):
    rows = [
        ["Review_Order", "encounter_id", "weight", "label", None, "remark"],
        [2, "007", 1234.5, "yes", None, "ask Zoë"],
        [1, "'=8", 3, "no", None, None],
    ]
    save = pd.DataFrame(rows).to_csv if name.endswith("csv") else pd.DataFrame(rows).to_excel
    save(tmp_path / name, index=False, header=False)
    assert read(spark, tmp_path / name).to_dict("list") == {
        "review_order": [1, 2],
        "encounter_id": ["=8", "007"],
        "weight": [3, 1234.5],
        "label": ["no", "yes"],
        "remark": [None, "ask Zoë"],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("encounter_id,label\na,1\n", "no column 'review_order', 'weight'"),
        ("review_order,encounter_id,weight\n", "from 1 to 100,000 charts"),
        ("review_order,encounter_id,weight\n1,a,#REF!\n2.5,b,3\n", "weight in 1 row.\n.*not a whole number in 1 row"),
    ],
)
def test_a_file_that_cannot_be_added_to_is_refused(spark, tmp_path, content, message):
    (tmp_path / "sheet.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        read(spark, tmp_path / "sheet.csv")


def test_a_sample_that_has_lost_its_weights_is_warned_of(spark, tmp_path):
    (tmp_path / "sheet.csv").write_text("review_order,encounter_id,label\n1,a,1\n2,b,0\n")
    document = {
        "phenotype": "gout",
        "input": {"source": "cohort.csv", "id": "id"},
        "labels": {"icd": {"kind": "count", "column": "icd"}},
        "gold": {"source": "sheet.csv"},
        "output": {"root": "out"},
    }
    job = Job(spark, config_from_dict(document, tmp_path))
    _with_sample_weights(job, run := job.begin("evaluate"))
    [warning] = run.journal.warnings
    assert "without its weights every figure is biased" in warning
