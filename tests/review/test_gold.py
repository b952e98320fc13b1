import numpy as np
import pandas as pd
import pytest

from phenorm_spark.config import config_from_dict
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader
from phenorm_spark.review import gold
from phenorm_spark.review.agreement import UNSURE
from phenorm_spark.review.reviewed import as_in_cohort


@pytest.fixture
def reviewed(spark, tmp_path):
    def read(content, source="gold.csv", **keys):
        (tmp_path / source).write_text(content)
        document = {
            "phenotype": "gout",
            "input": {"source": "cohort.csv", "id": "id"},
            "labels": {"icd": {"kind": "count", "column": "icd"}},
            "gold": keys if source == "cohort.csv" else {"source": source, **keys},
            "output": {"root": "out"},
        }
        rows = gold.read_gold(config_from_dict(document, tmp_path), Reader(spark, Journal()), Journal())
        return rows.charts.to_numpy().tolist()

    return read


def test_labels_in_the_input_skip_rows_that_were_not_reviewed(reviewed):
    content = "id,icd,label\n004,1,1.0\n003,1,NA\n002,1,\n001,1,No\n"
    assert reviewed(content, "cohort.csv") == [["001", 0, 1], ["004", 1, 1]]


def test_a_review_sheet_saved_by_a_european_spreadsheet(reviewed):
    content = "Encounter_ID;Label;pi\n'=7;YES;0,125\nb;false;1\nc;;\n"
    assert reviewed(content, probability="pi") == [["=7", 1, 8], ["b", 0, 1]]


@pytest.mark.parametrize(
    ("content", "keys", "messages"),
    [
        (
            "id,label,w\nP1,purple,1\nP2,2,0\nP2,1,x\n,0,1\n",
            {"weight": "w"},
            [
                "'label' is not 0 or 1 .* in 2 reviewed rows",
                "'id' is empty in 1 ",
                "'id' has a duplicate id in 1 ",
                "'w' is empty or not a number in 1 ",
                "'w' is not a positive weight in 1 ",
            ],
        ),
        ("id,label,pi\nP1,1,0\nP2,0,25\n", {"probability": "pi"}, ["'pi' is not a probability .* in 2 "]),
        ("id,label\nP1,1\nP1,0\n", {}, ["name the column that says by whom in gold.reviewer"]),
        (
            "id,label,who,w\nP1,1,A,1\nP1,0,A,1\nP2,0,,1\nP2,0,B,2\n",
            {"reviewer": "who", "weight": "w"},
            ["a second, different answer", "'who' is empty in 1 ", "'w' differs from that in the same chart"],
        ),
        ("mrn,label\nP1,1\n", {}, ["gold.id"]),
        ("id,label\nP1,1\nP2,1\nP3,1\nP4,1\nP5,1\n", {}, ["over the limit of 4 rows"]),
    ],
)
def test_faults_name_the_column_and_no_id(reviewed, monkeypatch, content, keys, messages):
    monkeypatch.setattr(gold, "MAX_REVIEWED", 4)
    with pytest.raises(InputError) as caught:
        reviewed(content, **keys)
    assert all(map(caught.match, messages))
    assert "P1" not in str(caught.value)
    assert "P2" not in str(caught.value)


@pytest.mark.parametrize(
    ("read", "warning"),
    [((50, 50), None), ((28, 22), None), ((50, 15), "much further than others"), ((50, 0), "hold 90% of the cohort")],
)
def test_a_partly_reviewed_sample_must_still_stand_for_the_cohort(spark, tmp_path, read, warning):
    (tmp_path / "sample.csv").write_text(
        "encounter_id,weight\n" + "".join(f"a{n},2\nb{n},18\nb{n},18\n" for n in range(50))
    )
    journal = Journal()
    sheet = Reader(spark, journal).table(str(tmp_path / "sample.csv"), ReadOptions(), "gold")
    unread = gold.unread_weights(sheet, np.repeat([2.0, 18.0], read), 1000, journal)
    assert unread.tolist() == [2] * (50 - read[0]) + [18] * (50 - read[1])
    assert [warning in found for found in journal.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    "expected",
    [
        {"11.0": "11", "007.00": "007", "1e+05": "100000", "1.2E7": "12000000", "12,0": "12", "a.0": "a.0"},
        {"1E5": "1E5", "1.25e+1": "1.25e+1", "11.5": "11.5"},
        # The cohort has these as they are written.
        {"5.0": "5.0", "2e+05": "2e+05", "200000.0": "200000"},
        # Two gold ids never become one.
        {"11": "11", "11.0": "11.0", "12.0": "12.0", "12.00": "12.00", "1e+05": "1e+05", "100000.0": "100000"},
    ],
)
def test_gold_ids_that_were_saved_as_floats_are_read_as_the_readers_read_them(spark, expected):
    cohort = spark.createDataFrame([(name,) for name in ("11", "5", "5.0", "2e+05", "200000")], "encounter_id string")
    assert as_in_cohort(pd.Series(list(expected), dtype=object), cohort).tolist() == list(expected.values())


def test_unsure_answers_in_their_usual_spellings(reviewed):
    words = ["Unsure", "UNCERTAIN", "?", "Can't tell", "unable to determine", "Don\u2019t know", " indeterminate "]
    content = "id,label\n" + "".join(f"{n},{word}\n" for n, word in enumerate(words))
    assert [label for _, label, _ in reviewed(content)] == [UNSURE] * len(words)


def test_a_chart_counts_once_with_the_adjudicators_answer_or_the_one_that_all_gave(reviewed):
    rows = ["a,1,A,2", "a,1,B,", "b,1,A,2", "b,0,B,2", "c,1,A,3", "c,0,B,3", "c,0,c.,3", "d,0,A,3", "d,0,A,3", "e,,B,3"]
    found = reviewed("\n".join(["id,label,who,w", *rows]), reviewer="who", adjudicator="C", weight="w")
    assert found == [["a", 1, 2], ["b", UNSURE, 2], ["c", 0, 3], ["d", 0, 3]]
