"""An existing cohort in place of entry rules."""

import numpy as np
import pandas as pd
import pytest

from phenorm_spark import InputError
from tests.features.events.warehouses import build, crowded_warehouse, save
from tests.layouts.forms import as_meds, as_omop, as_pcornet, as_sentinel
from tests.layouts.test_shipped_forms import warehouse
from tests.projects import Project

LABELS = {
    "code_sets": {"dx": {"condition": {"ICD10CM": ["K85*"]}}},
    "labels": {"dx": {"kind": "count", "codes": "dx"}},
}


def with_cohort(table=(), **rules):
    return LABELS | {"cohort": {"table": {"source": "cohort.csv", **dict(table)}, **rules}}


def random_cohort(patients, first, days, size):
    random = np.random.default_rng(0)
    starts = pd.Timestamp(first) + pd.to_timedelta(random.integers(days, size=size), "D")
    ends = (starts + pd.to_timedelta(random.integers(days // 3, size=size), "D")).where(random.random(size) < 0.8)
    rows = pd.DataFrame({"patient_id": random.choice(patients, size), "start": starts, "end": ends})
    return rows.drop_duplicates(["patient_id", "start"])


def counted_by_hand(cohort, events):
    coded = events[(events.system == "ICD10CM") & events.code.str.upper().str.startswith("K85")].drop_duplicates()
    days = coded.time.dt.normalize()
    return {
        f"{patient}@{start.date()}": int(
            ((coded.patient_id == patient) & days.between(start, start if pd.isna(end) else end)).sum()
        )
        for patient, start, end in cohort.itertuples(index=False)
    }


def test_the_other_rules_apply_after_it_and_every_lost_row_is_counted(spark, tmp_path):
    cohort = """
        mrn,index_date,last_date
        1,2022-03-01,2022-03-03
        1,2022-03-01,2022-03-03
        1,2022-03-01,2022-03-02
        1,2022-06-01,
        2,2022-03-01,
        3,2022-03-05,2022-03-01
        3,,
        9,2022-03-01,
    """
    events = """
        patient_id,time,domain,system,code
        1,2022-03-03 23:59,condition,ICD10CM,K85.9
        1,2022-03-04,condition,ICD10CM,K85.9
        2,2022-03-01,condition,ICD10CM,K85.9
    """
    patients = "patient_id,birth_date\n1,1980-01-01\n2,2010-01-01\n3,1980-01-01"
    columns = {"columns": {"patient_id": "mrn", "start": "index_date", "end": "last_date"}}
    config = with_cohort(columns, min_age=18, washout={"codes": "dx", "days": 100})
    outcome = build(spark, save(tmp_path, {"cohort": cohort, "events": events, "patients": patients}), config)
    assert outcome.label("dx") == {"1@2022-03-01": 1}
    assert [(step.rule, step.remaining) for step in outcome.dataset.attrition] == [
        ("rows of the cohort table", 8),
        ("usable, and no repeat of another", 5),
        ("the patient's longest row that starts on its day", 4),
        ("the patient is in the warehouse", 3),
        ("age 18 or over", 2),
        ("washout of 100 days", 1),
    ]
    assert any("lacks 1 of the 3 patients of the cohort table" in warning for warning in outcome.journal.warnings)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (with_cohort(), "holds several cohorts, whose cohort_definition_id is '7'.* '8'"),
        (with_cohort({"where": "cohort_start_date >= '2022-01-01'"}), "holds several cohorts"),
        (with_cohort({"columns": {"start": "index_date"}}), "cohort.table has no column 'index_date'"),
        (with_cohort(entry=[{"codes": "dx"}]), "entry rules or a table, not both"),
    ],
)
def test_a_table_that_does_not_say_which_cohort_is_refused(spark, tmp_path, config, message):
    cohort = "cohort_definition_id,subject_id,cohort_start_date\n7,1,2022-03-01\n8,1,2022-03-01"
    with pytest.raises(InputError, match=message):
        build(spark, save(tmp_path, {"cohort": cohort, "events": "patient_id,time,domain,system,code"}), config)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", ["omop", "meds", *(pytest.param(name, marks=pytest.mark.extended) for name in ("sentinel", "pcornet"))]
)
def test_every_layout_gives_each_row_the_records_of_its_days(spark, tmp_path, layout):
    tables = warehouse()
    forms = {"omop": lambda its: as_omop(its, 1), "meds": as_meds, "sentinel": as_sentinel, "pcornet": as_pcornet}
    cohort = random_cohort(range(1, 251), "2019-06-01", 300, 600)
    cohort.to_csv(tmp_path / "cohort.csv", index=False)
    expected = counted_by_hand(cohort, tables["events"])
    assert build(spark, save(tmp_path, forms[layout](tables)), with_cohort(), layout).label("dx") == expected
    assert len(set(expected.values())) > 2


@pytest.mark.slow
def test_a_run_and_then_a_longer_cohort_scored_incrementally(spark, tmp_path):
    tables = crowded_warehouse(1, patients=150)
    cohort = random_cohort(tables["patients"].patient_id, "2020-02-15", 30, 300)
    save(save(tmp_path / "in", tables) / "cohort", {"first": cohort[20:]})
    project = Project(spark, tmp_path)
    project.config.write_text("""
        phenotype = "p"
        input = { layout = "events", source = "in", utilization = "days" }
        output.root = "out"
        model = { method = "robust", corruption = "expected" }
        cohort.table.source = "in/cohort"
        code_sets.dx.condition.ICD10CM = ["K85*"]
        concepts.pain = ["abdominal pain"]
        labels.dx = { kind = "count", codes = "dx" }
        labels.pain = { kind = "count", concepts = "pain" }
    """)
    project("run")
    assert "rows of the cohort table" in (tmp_path / "out/reports/p.html").read_text()
    save(tmp_path / "in/cohort", {"second": cohort[:20]})
    summary = project("score", "--incremental").out
    assert "only these were built again" in summary
    assert "20 new, 0 changed, 0 removed" in summary
    labels = project.table("silver_labels", "p")["labels"].map(lambda labels: dict(labels)["dx"])
    assert labels.to_dict() == counted_by_hand(cohort, tables["events"])
    assert project.table("scores", "p").index.equals(labels.index)
