"""Measures, windows, exclusions, episodes and notes' types. `definition_cases/` has a tiny warehouse for each kind."""

import json
from pathlib import Path

import pytest

from tests.features.events.warehouses import build, save

CASES = {folder.name: folder for folder in sorted((Path(__file__).parent / "definition_cases").iterdir())}
ATTRITION = {
    "episodes": [
        ("encounters in the input", 0),
        ("meets an entry rule, or its episode does", 3),
        ("the first of its episode, with gaps of up to 1 day", 4),
        ("the patient's earliest such encounter of the day", 0),
    ],
    "exclusions_gaps_where": [
        ("encounters in the input", 0),
        ("continuous enrollment, 365 days before, with gaps of up to 45 days", 2),
        ("no cancer in days -365 to +30", 1),
        ("no ercp in days -7 to -1", 1),
        ("where lipase < 1000 AND dx >= 1", 3),
    ],
}


@pytest.mark.parametrize("name", CASES)
def test_a_case(spark, name):
    folder, expected = CASES[name], json.loads((CASES[name] / "expected.json").read_text())
    outcome = build(spark, folder, (folder / "config.toml").read_text())
    assert {key: row["labels"] for key, row in outcome.rows.items()} == expected["labels"], expected["why"]
    if name in ATTRITION:
        assert [(step.rule, step.removed) for step in outcome.dataset.attrition] == ATTRITION[name]
    harmless = ("the rest need a window", "are further lines of a note")
    assert all(any(part in warning for part in harmless) for warning in outcome.journal.warnings)


# In each layout, patient 1 has a principal diagnosis, a positive test, a code two days into a stay that ends that day,
# and a leaflet. Patient 2 has a secondary diagnosis, a negative test, a code after the stay, and a note that counts.
DEFINITION = """
code_sets.hf.condition.ICD10CM = ["I50.9"]
code_sets.pcr.measurement.LOINC = ["94500-6"]
concepts.fever = ["fever"]
notes.skip_types = ["Patient Instructions"]
labels.principal = { kind = "count", codes = "hf", position = "principal", settings = "inpatient" }
labels.positive = { kind = "count", codes = "pcr", results = "positive", window = { after = 1 } }
labels.in_stay = { kind = "count", codes = "hf", window = { before = -1, after_end = 0 } }
labels.fever = { kind = "count", concepts = "fever" }
"""
NOTES = """
    note_id,patient_id,encounter_id,time,type,text
    1,1,11,2022-03-01,PATIENT  INSTRUCTIONS,Has fever.
    2,2,12,2022-03-01,Note,Has fever.
"""
LAYOUTS = {
    "omop": {
        "visit_occurrence": """
            visit_occurrence_id,person_id,visit_concept_id,visit_start_date,visit_end_date
            11,1,9201,2022-03-01,2022-03-03
            12,2,9201,2022-03-01,2022-03-02
        """,
        "condition_occurrence": """
            person_id,visit_occurrence_id,condition_concept_id,condition_start_date,condition_status_concept_id
            1,11,5,2022-03-03,32902
            2,12,5,2022-03-03,32908
        """,
        "measurement": """
            person_id,visit_occurrence_id,measurement_concept_id,measurement_date,value_as_concept_id,value_source_value
            1,11,6,2022-03-01,9191,POS
            2,12,6,2022-03-01,9189,NEG
        """,
        "note": """
            note_id,person_id,visit_occurrence_id,note_date,note_class_concept_id,note_text
            1,1,11,2022-03-01,7,Has fever.
            2,2,12,2022-03-01,8,Has fever.
        """,
        "concept": """
            concept_id,concept_name,vocabulary_id,concept_code
            5,Heart failure,ICD10CM,I50.9
            6,A test,LOINC,94500-6
            7,Patient instructions,LOINC,1-1
            9191,Positive,SNOMED,10828004
        """,
    },
    "sentinel": {
        "encounter": """
            PatID,EncounterID,ADate,DDate,EncType
            1,11,2022-03-01,2022-03-03,IP
            2,12,2022-03-01,2022-03-02,IP
        """,
        "diagnosis": """
            PatID,EncounterID,ADate,DX,Dx_Codetype,PDX
            1,11,2022-03-03,I509,10,P
            2,12,2022-03-03,I509,10,X
        """,
        "lab_result": """
            PatID,Lab_dt,LOINC,MS_Result_N,MS_Result_C,Modifier
            1,2022-03-01,94500-6,22,POSITIVE,EQ
            2,2022-03-01,94500-6,,NEGATIVE,TX
        """,
        "notes": NOTES,
    },
    "pcornet": {
        "encounter": """
            PATID,ENCOUNTERID,ADMIT_DATE,DISCHARGE_DATE,ENC_TYPE
            1,11,2022-03-01,2022-03-03,EI
            2,12,2022-03-01,2022-03-02,IP
        """,
        "diagnosis": """
            PATID,ENCOUNTERID,DX_DATE,DX,DX_TYPE,PDX
            1,11,2022-03-03,I50.9,10,P
            2,12,2022-03-03,I50.9,10,S
        """,
        "lab_result_cm": """
            PATID,ENCOUNTERID,SPECIMEN_DATE,LAB_LOINC,RESULT_NUM,RESULT_QUAL
            1,11,2022-03-01,94500-6,0,POSITIVE
            2,12,2022-03-01,94500-6,0,NI
        """,
        "notes": NOTES,
    },
    "meds": {
        "data": """
            subject_id,time,code,text_value,end,position,visit_id
            1,2022-03-01,ADMISSION,,2022-03-03,,11
            2,2022-03-01,ADMISSION,,2022-03-02,,12
            1,2022-03-03,ICD10CM/I50.9,,,primary,11
            2,2022-03-03,ICD10CM/I50.9,,,secondary,12
            1,2022-03-01,LOINC/94500-6,Positive,,,11
            2,2022-03-01,LOINC/94500-6,Negative,,,12
            1,2022-03-01,Patient Instructions,He has a fever.,,,11
            2,2022-03-01,NOTE,He has a fever.,,,12
        """
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_positions_results_ends_and_types_of_note_in_each_layout(spark, tmp_path, layout):
    opens = 'input.meds.encounter_codes.inpatient = "ADMISSION"' * (layout == "meds")
    outcome = build(spark, save(tmp_path, LAYOUTS[layout]), DEFINITION + opens, layout)
    assert {row["patient_id"]: row["labels"] for row in outcome.rows.values()} == {
        "1": {"principal": 1, "positive": 1, "in_stay": 1, "fever": 0},
        "2": {"principal": 0, "positive": 0, "in_stay": 0, "fever": 1},
    }
