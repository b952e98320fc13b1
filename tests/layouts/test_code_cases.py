"""Codes, values and dates as they are really written. `code_cases/` has a tiny warehouse for each kind."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from phenorm_spark import InputError
from phenorm_spark.config import load_config
from phenorm_spark.features.events import build as building
from tests.features.events.warehouses import CANDIDATES_READ, build, save
from tests.projects import phenorm

CASES = sorted((Path(__file__).parent / "code_cases").iterdir())
ENCOUNTERS = "encounter_id,patient_id,start,setting\n" + "".join(
    f"e{n},{n},2022-03-01,inpatient\n" for n in range(1, 9)
)


def has_warning(outcome, *parts):
    return any(all(part in warning for part in parts) for warning in outcome.journal.warnings)


def ones(outcome, label):
    return sorted(key for key, value in outcome.label(label).items() if value)


@pytest.fixture
def cohort_first(monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_case(spark, case):
    expected, config = json.loads((case / "expected.json").read_text()), load_config(case / "config.toml")
    try:
        outcome = build(spark, case, json.loads(config.as_json()), config.input.layout)
    except InputError as refusal:
        assert expected.get("may_refuse") and "SAS" in str(refusal)
        return
    assert {key: row["labels"] for key, row in outcome.rows.items()} == expected["labels"], expected["why"]
    if "warning" in expected:
        assert has_warning(outcome, expected["warning"]), outcome.journal.warnings


def test_event_tables(spark, tmp_path, cohort_first):
    events = """
        patient_id,encounter_id,time,domain,system,code,value,upper_limit
        1,e1,2022-03-01,drug,http://hl7.org/fhir/sid/ndc,0409-4921-34,,
        2,e2,2022-03-01,drug,NDC,409492134,,
        3,e3,2022-03-01,condition,ICD-9-CM,41.11,,
        4,e4,2022-03-01,measurement,LOCAL,NA,140,
        5,e5,2022-03-01,condition,ICD9CM,411.1,,
        006,e6,2022-03-01,drug,NDC,00409492134,,
        1,e1,2022-03-01,measurement,LOINC,1-8,>180,60
        2,e2,2022-03-01,measurement,LOINC,1-8,>=180,60
        3,e3,2022-03-01,measurement,LOINC,1-8,<200,60
        4,e4,2022-03-01,measurement,LOINC,1-8,99999999,60
        4,e4,2022-03-01,condition,ICD10CM,NA,,
        1,e1,2022-03-01,measurement,LOINC,2-6,Detected,
        2,e2,2022-03-01,measurement,LOINC,2-6,Not detected,
    """
    (tmp_path / "list.csv").write_text("domain,system,code\nmeasurement,LOCAL,NA\ncondition,ICD9CM,041.11\n")
    config = f"""
        code_sets.entry = {{ drug.NDC = ["00409492134"], file = "{tmp_path / "list.csv"}" }}
        code_sets.lab.measurement.LOINC = ["1-8"]
        code_sets.test.measurement.LOINC = ["2-6"]
        cohort.entry = [{{ codes = "entry" }}, {{ name = "visits", codes = "entry", settings = ["outpatient"] }}]
        labels.high = {{ kind = "binary", codes = "lab", measure = "max", above = 180 }}
        labels.thrice = {{ kind = "binary", codes = "lab", measure = "max_over_limit", above = 3 }}
        labels.highest = {{ kind = "continuous", codes = "lab", measure = "max" }}
        labels.tested = {{ kind = "binary", codes = "test" }}
    """
    outcome = build(spark, save(tmp_path / "in", {"encounters": ENCOUNTERS, "events": events}), config)
    assert outcome.label("highest") == {"e1": 180, "e2": 180, "e3": 200, "e4": 0}
    assert ones(outcome, "high") == ones(outcome, "thrice") == ["e1"]
    assert CANDIDATES_READ in outcome.journal.counts
    assert outcome.journal.counts["records with an entry code whose patient has no encounter, left out"] == 1
    assert outcome.journal.counts["rows of events with no code, system or concept, left out"] == 1
    assert has_warning(outcome, "1 of the 5 records with an entry code are of patients who have no encounter")
    assert has_warning(outcome, "The entry rule 'visits' admits no encounter")
    assert has_warning(outcome, "'tested' counts every record", "negative (1 record)", "positive (1 record)")
    assert has_warning(outcome, "In 1 record of the system ICD9CM, the code has lost its leading zero")


def test_omop(spark, tmp_path, cohort_first):
    visits = "".join(f"{n},{n},9201,2022-03-01\n" for n in range(1, 7))
    tables = {
        "visit_occurrence": f"visit_occurrence_id,person_id,visit_concept_id,visit_start_date\n{visits}",
        "concept": "concept_id,vocabulary_id,concept_code\n7,NDC,00409492134\n8,ICD10CM,I63.9",
        "drug_exposure": """
            person_id,visit_occurrence_id,drug_concept_id,drug_source_concept_id,drug_exposure_start_date
            1,1,0,7,2022-03-01
            2,2,0,7,2022-03-01
            3,3,0,7,2022-03-01
        """,
        "condition_occurrence": """
            person_id,visit_occurrence_id,condition_concept_id,condition_source_value,condition_start_date
            4,4,8,I63.9,2022-03-01
            4,4,0,I61.0,2022-03-01
        """,
        "measurement": """
            person_id,visit_occurrence_id,measurement_concept_id,measurement_date,measurement_source_value,operator_concept_id,value_as_number,value_source_value,value_as_concept_id
            1,1,5,2022-03-01,,4171756,0.04,,
            2,2,5,2022-03-01,,,0.03,>0.03,
            3,3,5,2022-03-01,,4171755,0.03,,
            4,4,5,2022-03-01,,,9999999,<5,
            1,1,6,2022-03-01,,,,,9189
            2,2,6,2022-03-01,,,,,9191
            5,5,0,2022-03-01,NA,,140,,
        """,
    }
    config = """
        code_sets.entry.drug.NDC = ["0409-4921-34"]
        code_sets.entry.condition."ICD-10-CM" = ["I60-I64"]
        code_sets.entry.measurement.SOURCE = ["NA"]
        code_sets.troponin.measurement.OMOP = ["5.0"]
        code_sets.pcr.measurement.OMOP = ["6"]
        cohort.entry = [{ codes = "entry" }]
        labels.raised = { kind = "binary", codes = "troponin", measure = "max", above = 0.03 }
        labels.pcr = { kind = "binary", codes = "pcr" }
    """
    outcome = build(spark, save(tmp_path, tables), config, "omop")
    assert outcome.label("raised") == {"1": 0, "2": 1, "3": 0, "4": 0, "5": 0}
    assert CANDIDATES_READ in outcome.journal.counts
    assert has_warning(outcome, "'pcr' counts every record", "negative (1 record)", "positive (1 record)")
    assert has_warning(
        outcome, "'entry' may miss 1 record. For 'I60-I64', the data has the code under the system SOURCE"
    )


def test_meds(spark, tmp_path, cohort_first):
    rows = [(subject, "2022-03-01 08:00", "ADMISSION", None, None) for subject in range(1, 6)]
    rows += [
        (1, "2022-03-01 09:00", "ICD-10-CM/K85.90", None, None),
        (2, "2022-03-01 09:00", "DIAGNOSIS//ICD-10-CM//K85.10", None, None),
        (3, "2022-03-01 09:00", "NDC/0409-4921-34", None, None),
        (4, "2022-03-01 09:00", "NA", 140, None),
        (1, "2022-03-01 10:00", "LOINC/3040-3", 600, ">600"),
        (2, "2022-03-01 10:00", "LOINC/3040-3", 9999999, "hemolyzed"),
        (1, "2022-03-01 11:00", "LOINC/34109-9", None, "She has hives on both arms."),
        (2, "2022-03-01 11:00", "NOTE//ED", None, "Hives."),
        (3, "2022-03-01 11:00", "NOTE//ED", None, "No hives today."),
        (4, "2022-03-01 11:00", "ALLERGY//REACTION", None, "hives"),
    ]
    data = pd.DataFrame(rows, columns=["subject_id", "time", "code", "numeric_value", "text_value"])
    config = """
        input = { meds.encounter_codes.inpatient = "ADMISSION", utilization = "notes" }
        code_sets.entry = { condition.ICD10CM = ["K85.x"], drug.NDC = ["00409492134"], observation.MEDS = ["NA"] }
        code_sets.lipase.measurement.LOINC = ["3040-3"]
        concepts.hives = ["hives"]
        cohort.entry = [{ codes = "entry" }]
        labels.high = { kind = "binary", codes = "lipase", measure = "max", above = 600 }
        labels.hives = { kind = "count", concepts = "hives" }
    """
    outcome = build(spark, save(tmp_path, {"data": data}), config, "meds")
    by_subject = {
        key[0]: (*map(row["labels"].get, ("high", "hives")), row["utilization"]) for key, row in outcome.rows.items()
    }
    assert by_subject == {"1": (1, 1, 1), "2": (0, 1, 1), "3": (0, 0, 1), "4": (0, 0, 0)}
    assert outcome.journal.warnings == []


def test_bytes_that_are_not_utf_8_and_notes_with_no_encounter(spark, tmp_path):
    def latin(*cells):
        return pa.array([cell.encode("cp1252") for cell in cells]).view(pa.string())

    whose = {"patient_id": ["1", "2", "3"], "encounter_id": ["e1", None, None], "time": ["2022-03-01"] * 3}
    save(tmp_path, {"encounters": ENCOUNTERS})
    texts = latin("Has M\u00e9ni\u00e8re disease, 37\u00b0.", "Well.", "Well.")
    pq.write_table(pa.table(whose | {"note_id": ["1", "2", "3"], "text": texts}), tmp_path / "notes.parquet")
    coded = {
        "domain": ["drug"] * 3,
        "system": ["LOCAL"] * 3,
        "code": latin("\u00b5g", "a", "b"),
        "value": latin("n\u00e9g", "", ""),
    }
    pq.write_table(pa.table(whose | coded), tmp_path / "events.parquet")
    config = {
        "concepts": {"meniere": ["m\u00e9ni\u00e8re disease"]},
        "code_sets": {"micro": {"drug": {"LOCAL": ["\u00b5g"]}}},
        "labels": {"said": {"kind": "count", "concepts": "meniere"}, "coded": {"kind": "count", "codes": "micro"}},
    }
    outcome = build(spark, tmp_path, config)
    assert ones(outcome, "said") == ones(outcome, "coded") == ["e1"]
    assert outcome.journal.counts["rows of notes whose text is not UTF-8, read as Windows-1252"] == 1
    assert has_warning(outcome, "'said' has no window, and 2 of its 3 rows of notes belong to no encounter")


def test_check_accounts_for_each_entry(spark, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "code_cases" / "category_without_star", tmp_path / "case")
    more = ['code_sets.pneumonia.condition={ICD10CM = ["J13", "J18", "J15.0"], ICD10 = ["J18.1"], OMOP = ["2558"]}']
    said = phenorm("check", folder / "config.toml", "--set", *more, expect=2).err
    assert "1 of 5" in said
    assert "no record matches 'J18': the data has longer codes that begin so" in said
    assert "no record matches 'J18.1': the data has the code under the system ICD10CM, and not ICD10." in said
    assert "no record matches 'J15.0', '2558': the data has no such code." in said
