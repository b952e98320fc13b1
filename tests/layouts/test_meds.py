"""MEDS stays that touch, overlap and share ids, beyond the files in `cases/`."""

import numpy as np
import pandas as pd
import pytest

from phenorm_spark.features.events.kernel.stays import Stays
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.codes import spell
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import build, configure, save

CONFIG = """
input.meds.encounter_codes = { inpatient = "IN", emergency = "ED", outpatient = "CLINIC" }
input.meds.end_codes = { inpatient = "OUT" }
code_sets.dx.condition.ICD10CM = ["K85*"]
code_sets.glucose.measurement.LAB = ["50931*"]
labels.dx = { kind = "count", codes = "dx" }
labels.glucose = { kind = "continuous", codes = "glucose", measure = "max" }
"""
# Each row is a day of March, a time, a code and perhaps details. DX ends with the stay that it belongs to, if any.
STORIES = {
    "nested with no ids": "1 08:00 IN; 3 10:00 IN; 3 15:00 DX 2; 4 16:00 OUT; 6 06:00 DX 1; 8 12:00 OUT; 9 01:00 DX",
    "a chain of transfers": (
        "1 08:00 IN; 2 09:00 DX 1; 3 12:00 OUT; 3 12:00 IN; 3 12:00 DX 1; 4 09:00 DX 2; 5 12:00 OUT; 5 12:00 IN; "
        "6 09:00 DX 3; 7 12:00 OUT"
    ),
    "a transfer to a stay that goes on": "1 08:00 IN; 2 09:00 DX 1; 3 12:00 OUT; 3 12:00 IN; 3 13:00 DX 2",
    "crossing": (
        "1 08:00 IN hadm_id=1; 3 08:00 IN hadm_id=2; 4 08:00 DX 1 hadm_id=1; 5 08:00 OUT hadm_id=1; 6 08:00 DX 2; "
        "7 08:00 OUT hadm_id=2"
    ),
    "a missing discharge": "1 08:00 IN hadm_id=1; 3 08:00 DX; 4 08:00 DX 1 hadm_id=1; 9 08:00 OUT hadm_id=2",
    "an id on the discharge only": "1 08:00 IN; 3 08:00 OUT hadm_id=7; 5 08:00 DX 1 hadm_id=7",
    "between two stays": "1 08:00 IN; 2 10:00 OUT; 2 19:30 DX 2; 2 20:00 IN; 3 10:00 OUT; 3 11:00 DX",
    "an emergency visit before": "1 07:00 ED; 1 08:00 DX 1; 1 11:00 IN; 1 12:00 DX 2; 1 13:00 OUT; 1 15:00 DX",
    "a late registration": "1 08:00 IN; 1 08:20 ED; 1 21:00 DX 1; 1 21:00 OUT",
    "a shared id": (
        "1 07:00 ED hadm_id=1; 1 08:00 DX 1 hadm_id=1; 1 11:00 IN hadm_id=1; 1 00:00 DX 2 hadm_id=1; "
        "2 13:00 OUT hadm_id=1; 4 08:00 DX 2 hadm_id=1"
    ),
    "a shared id, stamped late": "1 08:00 IN hadm_id=1; 1 08:20 ED hadm_id=1; 1 20:00 DX 1 hadm_id=1; 1 21:00 OUT",
    "two ids of one stay": "1 08:00 IN visit_id=5 hadm_id=6; 4 08:00 DX 1 hadm_id=6; 5 08:00 DX 1 visit_id=5",
    "an id of no stay": "1 08:00 IN visit_id=5; 1 09:00 DX visit_id=8; 1 10:00 DX 1 visit_id=0",
    "stays with no id": "1 08:00 IN; 1 09:00 DX 1 hadm_id=8; 2 08:00 OUT",
    "an end with no time of day": "1 08:00 IN end=2022-03-03; 3 18:00 DX 1; 4 01:00 DX",
    "an end before the start": "2 08:00 IN end=2022-03-01; 3 08:00 DX 1; 4 08:00 OUT",
    "records with no time of day": "1 09:00 CLINIC end=2022-03-01T09:30; 1 00:00 DX 1; 1 23:59:59 DX 1; 1 10:00 DX",
    "units": "1 08:00 CLINIC; 1 09:00 LAB//50931//mg/dL numeric_value=90; 1 09:00 LAB//50931//mmol/L numeric_value=5",
}


def rows_of(subject, story):
    for row in story.split("; "):
        day, clock, code, *rest = row.split()
        details = dict(word.split("=") for word in rest if "=" in word)
        yield {
            "subject_id": subject,
            "time": pd.Timestamp(f"2022-03-0{day} {clock}"),
            "code": "DIAGNOSIS//ICD//10//K8590" if code == "DX" else code,
            "stay": int(rest[0]) if rest and rest[0].isdigit() else 0,
        } | {key: pd.Timestamp(value) if key == "end" else float(value) for key, value in details.items()}


DATA = pd.DataFrame(row for subject, story in enumerate(STORIES.values()) for row in rows_of(subject, story))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Shards lie in folders of splits, and each has only the added columns that it fills."""
    root = tmp_path_factory.mktemp("meds")
    (root / "data").mkdir()
    for split, rows in DATA.drop(columns="stay").sample(frac=1, random_state=1).groupby(DATA.subject_id < 3):
        save(root / "data" / ("held_out" if split else "train"), {"0": rows.dropna(axis=1, how="all")})
    return root


@pytest.fixture(scope="module")
def outcome(spark, folder):
    return build(spark, folder, CONFIG, "meds")


@pytest.mark.parametrize("story", STORIES)
def test_each_record_goes_to_its_stay(outcome, story):
    subject = list(STORIES).index(story)
    rows = DATA[DATA.subject_id == subject]
    starts = sorted(rows.time[rows.code.isin(["IN", "ED", "CLINIC"])])
    expected = {f"{subject}@{start.isoformat()}": sum(rows.stay == n) for n, start in enumerate(starts, 1)}
    assert {key: n for key, n in outcome.label("dx").items() if key.startswith(f"{subject}@")} == expected


def test_units_are_read_from_lab_codes(outcome):
    assert any("mg/dL (1 record), mmol/L (1 record)" in warning for warning in outcome.journal.warnings)


def test_the_scan_for_some_codes_misses_none_of_their_events(spark, folder):
    source = Warehouse(configure(folder, CONFIG, "meds"), Reader(spark, Journal()))
    codes = [spell("condition", "ICD10CM", "k85.9*"), spell("measurement", "LAB", "50931//mg/dL")]
    assert (
        source.layout.coded_events(source.site, Request((Kind.EVENT,)), [frozenset(codes)]).count()
        == DATA.code.str.contains("K85|mg/dL").sum()
    )


@pytest.mark.parametrize("seed", range(20))
def test_among_random_stays_a_record_goes_to_the_latest_that_holds_it(seed):
    random = np.random.default_rng(seed)
    starts = np.sort(random.choice(np.arange(10, 40_000, 10), 60, replace=False))
    ends = starts + 10 * random.integers(1, 10 ** random.integers(1, 4, len(starts))) + 1
    moments = 10 * random.integers(5_000, size=300) + 5
    stays = Stays(starts, ends, np.zeros(len(starts), dtype=int))
    aliases, keys = random.integers(8, size=len(starts)), random.integers(9, size=len(moments))

    def latest(moment, among, otherwise):
        return max((stay for stay in among if starts[stay] <= moment <= ends[stay]), default=otherwise)

    everyone = np.arange(len(starts))
    by_time = [latest(at, everyone, min(everyone[starts > at], default=-1)) for at in moments]
    assert stays.by_time(everyone, moments, np.zeros(len(moments), dtype=bool)).tolist() == by_time
    sharing = [everyone[aliases == key] for key in keys]
    by_alias = [latest(at, among, min(among, default=-1)) for at, among in zip(moments, sharing, strict=True)]
    assert stays.by_alias(aliases, everyone, keys, moments).tolist() == by_alias
