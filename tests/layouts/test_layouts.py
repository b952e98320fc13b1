"""OMOP and MEDS."""

import numpy as np
import pandas as pd
import pytest

from tests.features.events.warehouses import build, save
from tests.projects import Project

OMOP = {
    "PERSON": "PERSON_ID,YEAR_OF_BIRTH,MONTH_OF_BIRTH,DAY_OF_BIRTH,GENDER_CONCEPT_ID\n1,1980,6,16,8532\n2,1990,,,8507",
    "Visit_Occurrence": """visit_occurrence_id,person_id,visit_concept_id,visit_start_date
    10,1,9201,2020-06-15
    11,1,9202,2021-06-15
    20,2,9203,2020-08-01""",
    "observation_period": """person_id,observation_period_start_date,observation_period_end_date
    1,2019-01-01,2020-12-31
    2,2019-01-01,2020-12-31""",
    "condition_occurrence": """person_id,visit_occurrence_id,condition_concept_id,condition_start_date,\
condition_source_concept_id
    1,10,100,2020-06-15,900
    2,20.0,101,2020-08-01,0
    2,20,555,2020-08-01,0""",
    "measurement": """person_id,visit_occurrence_id,measurement_concept_id,measurement_date,value_as_number,range_high,\
value_source_value
    1,10,300,2020-06-15,120,60,120
    2,20,300,2020-08-01,,60,>600""",
    "note": """note_id,person_id,visit_occurrence_id,note_date,note_text
    1,1,10,2020-06-15,Has fever.
    2,2,20,2020-08-01,No fever.""",
    "note_nlp": "note_nlp_id,note_id,note_nlp_concept_id,term_exists\n1,1,777,Y\n2,2,777,N\n3,1,777,",
    "concept": "concept_id,vocabulary_id,concept_code\n900,ICD10CM,K85.1\n300,LOINC,3040-3",
    "concept_ancestor": "ancestor_concept_id,descendant_concept_id\n100,100\n100,101",
}


def test_omop_tables_in_any_case_with_descendants_source_codes_and_note_nlp(spark, tmp_path):
    text = """
    cohort.enrolled_days_before = 365
    concepts.fever = ["fever"]
    code_sets.exact.condition.OMOP = ["100"]
    code_sets.family = { condition.OMOP = ["100"], descendants = true }
    code_sets.icd.condition.ICD10CM = ["K85*"]
    code_sets.lipase.measurement.LOINC = ["3040-3"]
    [labels]
    exact = { kind = "count", codes = "exact" }
    family = { kind = "count", codes = ["family", "icd"] }
    below = { kind = "count", codes = "family" }
    icd = { kind = "count", codes = "icd" }
    ratio = { kind = "continuous", codes = "lipase", measure = "max_over_limit" }
    outside = { kind = "count", concepts = "777" }
    """
    outcome = build(spark, save(tmp_path, OMOP), text, "omop")
    rows, definitions = outcome.rows, outcome.dataset.definitions
    assert "There is no table drug_exposure, so no drug is counted." in outcome.journal.warnings
    assert definitions["labels.exact"] != definitions["labels.below"]
    assert {key: row["labels"] for key, row in rows.items()} == {
        "10": {"exact": 1, "family": 1, "below": 1, "icd": 1, "ratio": 2, "outside": 2},
        "20": {"exact": 0, "family": 1, "below": 1, "icd": 0, "ratio": 10, "outside": 0},
    }
    assert rows["10"]["features"] == {"age": 39, "sex=F": 1, "concept:fever": 1}
    assert rows["20"]["features"] == {"age": 30, "sex=M": 1, "condition:OMOP:555": 1}
    assert [rows[key]["groups"]["setting"] for key in ("10", "20")] == ["inpatient", "emergency"]


@pytest.mark.slow
def test_synthea_runs_to_scores_with_the_published_counts(spark, tmp_path, shared_data):
    project = Project(spark, tmp_path)
    project.config.write_text(f"""
    phenotype = "gout"
    input = {{ layout = "omop", source = "{shared_data / "omop_synthea"}", utilization = "days" }}
    code_sets.sinusitis.condition.OMOP = ["40481087"]
    code_sets.systolic.measurement.OMOP = ["3004249"]
    labels.coded = {{ kind = "binary", codes = "sinusitis" }}
    labels.pressure = {{ kind = "continuous", codes = "systolic", measure = "max" }}
    labels.high = {{ kind = "binary", expr = "pressure >= 140" }}
    model.corruption = "expected"
    output.root = "out"
    """)
    project("run")
    labels = pd.DataFrame(map(dict, project.table("silver_labels").labels))
    assert (len(labels), labels.coded.sum(), labels.high.sum()) == (1791, 61, 24)
    assert np.isfinite(project.table("scores").score).sum() == 1791


@pytest.mark.parametrize("source", [".", "data/0.parquet"])
def test_meds_codes_open_and_close_encounters(spark, tmp_path, source):
    rows = [
        (1, None, "GENDER//F", None),
        (1, "1980-01-01", "MEDS_BIRTH", None),
        (1, "2020-06-15 10:00", "HOSPITAL_ADMISSION//URGENT", None),
        (1, "2020-06-15 09:00", "LOINC/3040-3", 200.0),
        (1, "2020-06-17 09:00", "DIAGNOSIS//ICD//10//K851", None),
        (1, "2020-06-18 12:00", "HOSPITAL_DISCHARGE//HOME", None),
        (1, "2020-06-20 09:00", "ICD10CM/K85.9", None),
        (1, "2020-06-18 11:00", "ICD10CM/K85.2", None),
        (1, "2020-06-18 20:00", "CLINIC", None),
        (3, "2020-01-01", "HOSPITAL_ADMISSION", None),
        (3, "2020-01-01", "HOSPITAL_DISCHARGE", None),
        (3, "2020-09-01", "ICD10CM/K85.9", None),
        (3, "2021-06-01", "HOSPITAL_ADMISSION", None),
        (3, "2021-06-01", "HOSPITAL_DISCHARGE", None),
        (2, "2021-01-05 08:00", "CLINIC", None),
        (2, "2021-01-05 08:30", "ICD10CM//K85.9", None),
        (2, "2021-01-06 08:30", "ICD10CM//K85.9", None),
    ]
    data = pd.DataFrame(rows, columns=["subject_id", "time", "code", "numeric_value"])
    data["time"] = pd.to_datetime(data.time, format="ISO8601")
    text = """
    input.meds.encounter_codes = { inpatient = ["HOSPITAL_ADMISSION*"], outpatient = ["CLINIC"] }
    input.meds.end_codes = { inpatient = ["HOSPITAL_DISCHARGE*"], outpatient = ["LEFT"] }
    code_sets.dx.condition.ICD10CM = ["K85*"]
    code_sets.lipase.measurement.LOINC = ["3040-3"]
    labels.dx = { kind = "count", codes = "dx" }
    labels.lipase = { kind = "continuous", codes = "lipase", measure = "max" }
    """
    save(tmp_path / "data", {"0": data[:5], "1": data[5:]} if source == "." else {"0": data})
    outcome = build(spark, tmp_path / source, text, "meds")
    rows = outcome.rows
    assert [warning.split()[0] for warning in outcome.journal.warnings] == ["input.meds.end_codes.outpatient"]
    assert {key: row["labels"] for key, row in rows.items()} == {
        "1@2020-06-15T10:00:00": {"dx": 2, "lipase": 200},
        "1@2020-06-18T20:00:00": {"dx": 0, "lipase": 0},
        "3@2020-01-01T00:00:00": {"dx": 0, "lipase": 0},
        "3@2021-06-01T00:00:00": {"dx": 0, "lipase": 0},
        "2@2021-01-05T08:00:00": {"dx": 1, "lipase": 0},
    }
    assert rows["1@2020-06-15T10:00:00"]["groups"] == {"sex": "F", "age": "40", "setting": "inpatient"}
