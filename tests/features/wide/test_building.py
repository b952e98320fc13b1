import io
import math

import pandas as pd
import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.features.wide import assemble
from phenorm_spark.readers import delimited

COHORT = """id,visits,icd,drug,PheCode:714.1,c `1` <script>'s,age,sex,label
001,10,2,yes,1,0,40.5,F,1
002,1e+05,0,FALSE,,3.0,NA,M,
003,0,,1,0,0,0,,0
"""
LABELS = {
    "icd": {"kind": "count", "column": "ICD", "fill": 1},
    "it's `a` <drug>": {"kind": "binary", "column": "drug"},
}
KEYS = {"utilization": "visits", "counts": ["*"], "numeric": ["age"], "categorical": ["sex"]}
EXPECTED = {
    "001": (10, {"icd": 2, "it's `a` <drug>": 1}, {"PheCode:714.1": 1, "age": 40.5, "sex=F": 1}),
    "002": (1e5, {"icd": 0, "it's `a` <drug>": 0}, {"c `1` <script>'s": 3, "age": None, "sex=M": 1}),
    "003": (0, {"icd": 1, "it's `a` <drug>": 1}, {}),
}


def rows_of(dataset):
    def features(row):
        assert row.indices == sorted(row.indices)
        pairs = zip(row.indices, row["values"], strict=True)
        return {dataset.vocabulary[index].name: None if math.isnan(value) else value for index, value in pairs}

    return {row.encounter_id: (row.utilization, row.labels, features(row)) for row in dataset.rows.collect()}


@pytest.mark.parametrize("form", ["driver", "parallel", "parquet"])
def test_every_form_builds_the_same_rows(build, journal, tmp_path, monkeypatch, form):
    keys = dict(KEYS)
    if form == "parallel":
        monkeypatch.setattr(delimited, "DRIVER_BYTES", 0)
    if form == "parquet":
        pd.read_csv(io.StringIO(COHORT), dtype={"id": str}).to_parquet(tmp_path / "cohort.parquet")
        keys["source"] = "cohort.parquet"
    assert rows_of(build(COHORT, LABELS, {"gold": {}}, **keys)) == EXPECTED
    assert journal.counts == {
        "empty count cells read as 0": 1,
        "empty numeric cells, which take their column's mean": 1,
        "empty cells of the label 'icd' filled with 1": 1,
        "empty cells of 'sex', given no level": 1,
    }


def test_a_fingerprint_follows_only_the_rows_own_content(build):
    def fingerprints(content):
        return dict(build(content, counts=["c*"]).rows.select("encounter_id", "fingerprint").collect())

    before, after = fingerprints("id,icd,c1,c2\na,1,2,3\nb,1,2,3\n"), fingerprints("c2,c1,icd,id\n4,2,1,b\n3,2,1,a\n")
    assert before["a"] == after["a"]
    assert before["b"] != after["b"]


def test_logs_are_turned_back_into_counts(build):
    keys = {"utilization": "visits", "counts": ["c"], "log_scale": True}
    dataset = build(f"id,visits,icd,c\na,{math.log(11)},{math.log(3)},{math.log(5)}\n", **keys)
    assert rows_of(dataset) == {"a": (pytest.approx(10), pytest.approx({"icd": 2}), pytest.approx({"c": 4}))}
    with pytest.raises(InputError, match=r"'c' is too large to be log.* in 1 row"):
        build("id,visits,icd,c\na,1,1,500\n", **keys)


@pytest.mark.parametrize(
    ("rows", "messages"),
    [
        (
            "P1,1,1,1,1\nP1,1,1,1,1\nP1,1,1,1,1\nNA,1,1,1,1\nTotal,4,4,1,4\n",
            ["'id', the id, is empty in 1 row", "'id', the id, says \"total\" in 1 row", "duplicate id in 2 rows"],
        ),
        (
            "P1,-1,-1,1,-1\nP2,1,-2,1,1\n",
            ["'visits' is negative in 1 row", "'icd' is negative in 2 rows", "'c' is negative in 1 row"],
        ),
        (
            "P1,secret,secret,secret,secret\nP2,1,1,2,Inf\n",
            [
                "'visits' is not a number in 1 row",
                "'icd' is not a number in 1 row",
                "'drug' is not 0 or 1 in 2 rows",
                "'c' is not a number in 2 rows",
            ],
        ),
        (
            "P1,,,NULL,\nP2,1,.,1,1\n",
            [
                "'visits', the utilization, is empty in 1 row",
                "'drug' is empty in 1 row. To fill such cells, set labels.drug.fill",
                "'icd' is empty in 2 rows",
            ],
        ),
        ("", ["The cohort is empty"]),
    ],
    ids=["ids", "negative", "text", "empty", "no rows"],
)
def test_bad_cells_are_named_by_column_and_counted(build, rows, messages):
    labels = {"icd": {"kind": "count", "column": "icd"}, "drug": {"kind": "binary", "column": "drug"}}
    with pytest.raises(InputError) as caught:
        build(f"id,visits,icd,drug,c\n{rows}", labels, utilization="visits", counts=["c"])
    said = str(caught.value)
    assert [message for message in messages if message not in said] == []
    assert len(said.splitlines()) == len(messages), said
    assert not any(cell in said for cell in ("P1", "P2", "secret"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"utilization": "visit"}, "input.utilization: input has no column 'visit'. Did you mean 'visits'"),
        ({"id": "mrn"}, "input.id: input has no column 'mrn'"),
        ({"counts": ["NLP*"]}, "matches no column"),
        ({"counts": ["id"]}, "it is the id"),
        ({"counts": ["label"]}, "nothing from chart review may reach a fit"),
        ({"where": "label = 1"}, "nothing from chart review may reach a fit"),
        ({"counts": ["age"], "numeric": ["AGE"]}, "is in both"),
        ({"counts": ["a*"], "numeric": ["*e"]}, "equally well"),
        ({"where": "age > 200"}, "The cohort is empty: input.where removes all 3 rows"),
        ({"categorical": ["sex", "age"]}, "over the limit of 3 levels"),
    ],
)
def test_columns_that_cannot_serve(build, monkeypatch, keys, message):
    monkeypatch.setattr(assemble, "MAX_LEVELS", 3)
    with pytest.raises(InputError, match=message):
        build(COHORT, LABELS, {"gold": {}}, **keys)


def test_a_column_of_instants_can_choose_the_rows(build, tmp_path):
    seen = pd.to_datetime(["2019-12-31 23:00", "2020-01-01 01:00", "2021-05-05 00:00"], utc=True)
    rows = pd.DataFrame({"id": ["a", "b", "c"], "icd": [1, 2, 3], "seen": seen})
    rows.to_parquet(tmp_path / "cohort.parquet", coerce_timestamps="us")
    dataset = build(source="cohort.parquet", where="year(seen) >= 2020")
    assert sorted(row.encounter_id for row in dataset.rows.collect()) == ["b", "c"]
