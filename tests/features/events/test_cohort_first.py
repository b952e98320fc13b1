"""Reading only the candidates' records gives the build that reading everyone's does."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from pyspark.sql import functions as F

from phenorm_spark import InputError
from phenorm_spark.config import load_config
from phenorm_spark.features.events import build as building
from phenorm_spark.journal import Journal
from phenorm_spark.layouts import key_sets
from phenorm_spark.layouts.records import NO_PATIENT_KEY, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.reference import slow_build
from tests.features.events.test_reference import random_definition
from tests.features.events.warehouses import CANDIDATES_READ, build, configure, crowded_warehouse, save

CASES = Path(__file__).parents[2] / "layouts" / "cases"
SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)


def sparse_warehouse(seed):
    """Two patients in three have no entry code."""
    tables = crowded_warehouse(seed, patients=120)
    events = tables["events"]
    is_spared = (events.patient_id.astype(int) % 3 > 0) & events.code.str.upper().str.startswith("K8")
    return tables | {"events": events[~is_spared]}


@pytest.mark.parametrize(
    ("seed", "most_broadcast"),
    [(3, 10**6), (1, 0), *(pytest.param(seed, most, marks=SLOW) for seed in (5, 7, 9, 11) for most in (0, 10**6))],
)
def test_the_build_equals_the_slow_version(spark, tmp_path, monkeypatch, seed, most_broadcast):
    monkeypatch.setattr(key_sets, "MOST_BROADCAST", most_broadcast)
    # So few words that the bitmap lets other patients through.
    monkeypatch.setattr(key_sets, "BITMAP_WORDS", 2)
    tables, definition = sparse_warehouse(seed), random_definition(seed)
    expected, remaining = slow_build(tables, definition)
    outcome = build(spark, save(tmp_path, tables), definition)
    assert 0 < outcome.journal.counts[CANDIDATES_READ] <= 40
    assert [step.remaining for step in outcome.dataset.attrition] == remaining
    assert outcome.rows.keys() == expected.keys()
    for key, row in expected.items():
        assert outcome.rows[key]["labels"] == pytest.approx(row["labels"], abs=1e-9), key
        assert (outcome.rows[key]["features"], outcome.rows[key]["utilization"]) == (
            row["features"],
            row["utilization"],
        )


def test_only_candidates_records_and_nearby_text_are_shuffled(spark, tmp_path):
    day = pd.Timestamp("2020-06-01")
    visits = [("e1", "ill", day, "inpatient"), ("e2", "well", day, "inpatient")]
    days = {"before": -3, "first": -2, "last": 2, "after": 3}
    notes = [(f"{who} {name}", who, day + pd.Timedelta(days=n)) for who in ("ill", "well") for name, n in days.items()]
    tables = {
        "encounters": pd.DataFrame(visits, columns=["encounter_id", "patient_id", "start", "setting"]),
        "events": pd.DataFrame(
            {"patient_id": ["ill", "well"], "encounter_id": ["e1", "e2"], "code": ["K85.9", "I10"]}
        ).assign(time=day, domain="condition", system="ICD10CM"),
        "notes": pd.DataFrame(notes, columns=["note_id", "patient_id", "time"]).assign(text=lambda t: t.note_id),
    }
    definition = {
        "code_sets": {"acute": {"condition": {"ICD10CM": ["K85*"]}}},
        "concepts": {"pain": ["pain"]},
        "cohort": {"entry": [{"codes": "acute"}], "window": {"before": 2, "after": 2}},
        "labels": {"said": {"kind": "count", "concepts": "pain"}},
    }
    config = configure(save(tmp_path, tables), definition)
    steps = building.EventBuild(config, Warehouse(config, Reader(spark, Journal())), Journal())
    found = steps.shuffled_records(steps.quickest_scope()).toPandas()
    assert found["patient"].nunique() == 1
    assert sorted(found.loc[found["kind"] == Kind.NOTE, "text"].fillna("")) == ["", "", "ill first", "ill last"]
    assert spark.range(1).select(F.xxhash64(F.lit(None).cast("string"))).first()[0] == NO_PATIENT_KEY


def test_notes_whose_ids_match_no_patient_are_still_refused(spark, tmp_path):
    tables = sparse_warehouse(1)
    tables["notes"]["patient_id"] = "mrn-" + tables["notes"]["patient_id"]
    with pytest.raises(InputError, match=r"No row of notes can be used.*unknown patients"):
        build(spark, save(tmp_path, tables), random_definition(1))


QUICK_CASES = ("icd_in_observation", "meds_back_to_back")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(path.name, marks=() if path.name in QUICK_CASES else SLOW)
        for path in sorted(CASES.iterdir())
        if "athena" not in path.name
    ],
)
def test_omop_and_meds_give_the_same_rows_either_way(spark, tmp_path, case):
    """Any code of the case's first label is made the entry rule."""
    path = shutil.copytree(CASES / case, tmp_path / case) / "config.toml"
    given = load_config(path)
    codes = next((label.codes for label in given.labels.values() if label.codes), None)
    rule = f"codes = {codes!r}" if codes else 'settings = ["inpatient", "emergency", "outpatient"]'
    config = given if given.cohort.entry else load_config(path, [f"cohort.entry=[{{{rule}}}]"])

    def built(everyone):
        journal = Journal()
        try:
            steps = building.EventBuild(config, Warehouse(config, Reader(spark, journal)), journal)
            dataset = steps.dataset(everyone=everyone)
        except InputError as fault:
            assert case not in QUICK_CASES
            return str(fault).splitlines()[0]
        assert (CANDIDATES_READ in journal.counts) != everyone
        return (
            sorted(map(repr, dataset.rows.collect())),
            dataset.vocabulary,
            dataset.attrition[0],
            dataset.attrition[-1].remaining,
        )

    assert built(everyone=False) == built(everyone=True)
