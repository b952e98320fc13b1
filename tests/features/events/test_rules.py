"""Each boundary and each kind of dirty row, with the answer worked out by eye."""

import pytest

from phenorm_spark.errors import InputError
from tests.features.events.warehouses import build, configure, save

SETS = """
code_sets.dx.condition.ICD10CM = ["K85*"]
code_sets.lipase.measurement.LOINC = ["3040-3"]
labels.dx = { kind = "count", codes = "dx" }
"""
LABS = """
labels.ratio = { kind = "continuous", codes = "lipase", measure = "max_over_limit" }
labels.triple = { kind = "binary", codes = "lipase", measure = "max_over_limit", above = 3 }
"""
EVENTS = "patient_id,encounter_id,time,domain,system,code,value,upper_limit\n"
SMALL = {
    "encounters": "encounter_id,patient_id,start,setting\na,1,2020-06-15,inpatient\nb,2,2020-06-15,inpatient",
    "events": EVENTS + "1,a,2020-06-15,condition,ICD10CM,K85.1,,",
}


def test_the_cohort_at_each_boundary(spark, tmp_path):
    names = ["birthday", "eve", "washed", "unwashed", "touching", "gap", "lastday", "late", "twice"]
    day = {name: "2020-06-16" if name == "late" else "2020-06-15" for name in names}
    born = {name: "2002-06-16" if name == "eve" else "2002-06-15" for name in names}
    spans = dict.fromkeys(names, ("2019-01-01,2021-01-01",)) | {
        "touching": ("2020-05-16,2020-05-31", "2020-06-01,2020-06-15"),
        "gap": ("2020-01-01,2020-05-30", "2020-06-01,2021-01-01"),
        "lastday": ("2020-05-17,2021-01-01",),
    }
    tables = {
        "patients": "patient_id,birth_date\n" + "\n".join(f"{name},{born[name]}" for name in names),
        "enrollment": "patient_id,start,end\n" + "\n".join(f"{name},{span}" for name in names for span in spans[name]),
        "encounters": "encounter_id,patient_id,start,setting\nearlier,twice,2020-06-15 08:00,emergency\n"
        + "".join(f"{name},{name},{day[name]} 23:59,inpatient\n" for name in names),
        "events": EVENTS
        + "".join(f"{name},{name},{day[name]},condition,ICD10CM,K85.1,,\n" for name in names)
        + """twice,earlier,2020-06-15,condition,ICD10CM,K85.2,,
        washed,,2020-06-04 23:59,condition,ICD10CM,K85.1,,
        unwashed,,2020-06-05 00:00,condition,ICD10CM,K85.1,,
        birthday,,2020-06-18 23:59,condition,ICD10CM,K85.1,,
        birthday,,2020-06-19 00:00,condition,ICD10CM,K85.1,,""",
    }
    cohort = """[cohort]
    entry = [{ codes = "dx" }]
    min_age = 18
    end = 2020-06-15
    enrolled_days_before = 30
    washout = { codes = "dx", days = 10 }
    window = { after = 3 }
    """
    outcome = build(spark, save(tmp_path, tables), SETS + cohort)
    assert outcome.label("dx") == {"birthday": 2, "washed": 1, "touching": 1, "earlier": 2}
    assert [step.removed for step in outcome.dataset.attrition] == [0, 0, 1, 1, 1, 2, 1]
    assert outcome.journal.warnings == ["The code set 'lipase' matches no record. Check its domain, system and codes."]


def test_labs_and_dirty_rows_are_handled_and_counted(spark, tmp_path):
    names = ["exact", "decimal", "over", "bound", "novalue", "nolimit", "words", "empty", "007"]
    tables = {
        "encounters": "encounter_id,patient_id,start,setting\nundated,1,soon,inpatient\n007,1,2020-06-15,Inpatient\n"
        + "".join(f"{name},1,2020-06-15,Inpatient\n" for name in names),
        "events": EVENTS
        + """1,exact,2020-06-15,measurement,LOINC,3040-3,180,60
        1,decimal,2020-06-15,measurement,LOINC,3040-3,180.3,60.1
        1,over,2020-06-15, Measurement ,loinc,3040-3,180.6,60
        1,bound,2020-06-15,measurement,LOINC,3040-3,>600,60
        1,novalue,2020-06-15,measurement,LOINC,3040-3,,60
        1,nolimit,2020-06-15,measurement,LOINC,3040-3,900,
        1,words,2020-06-15,measurement,LOINC,3040-3,hemolyzed,60
        1,007,2020-06-15,condition,ICD10CM,K85.1,,
        1,007,2020-06-15,condition,ICD10CM,K85.1,,
        1,007,2020-06-15,procedure,ICD10CM,K85.1,,
        1,007,2020-02-30,condition,ICD10CM,K85.2,,
        1,7,2020-06-15,condition,ICD10CM,K85.3,,
        1,,2020-06-15,condition,ICD10CM,K85.4,,
        9,007,2020-06-15,condition,ICD10CM,K85.5,,""",
    }
    outcome = build(spark, save(tmp_path, tables), SETS + LABS)
    nothing = dict.fromkeys(names, 0)
    assert outcome.label("ratio") == nothing | {"exact": 3, "decimal": 3, "over": 3.01, "bound": 10}
    assert outcome.label("triple") == nothing | {"over": 1, "bound": 1}
    assert outcome.label("dx") == nothing | {"007": 1}
    assert outcome.rows["empty"]["features"] == {}
    assert outcome.journal.counts == {
        "rows of encounters that repeat another exactly, left out": 1,
        "rows of encounters with a missing or unreadable date, left out": 1,
        "rows of events that repeat another exactly, left out": 1,
        "rows of events with a missing or unreadable date, left out": 1,
        "rows of events of unknown patients (with no encounter), left out": 1,
        "rows of events that belong to no encounter, kept for windows": 1,
        "rows of events whose encounter id is none of their patient's, kept for windows": 1,
        "rows of events with a bound such as >600, read as its number": 1,
        "rows of events with an unreadable value, kept without it": 1,
        "records of the label 'ratio' with no value or no upper limit, not measured": 3,
        "records of the label 'triple' with no value or no upper limit, not measured": 3,
    }


@pytest.mark.parametrize(("use", "expected"), [("terms", (1, 1)), ("mentions", (2, 0)), ("both", (2, 1))])
def test_outside_mentions_are_taken_instead_or_as_well(spark, tmp_path, use, expected):
    tables = SMALL | {
        "notes": "note_id,patient_id,encounter_id,time,text\nn1,1,a,2020-06-15,Hives.\nn2,2,b,2020-06-15,Urticaria.",
        "mentions": """note_id,patient_id,encounter_id,time,concept,negated
        n1,1,a,2020-06-15,HIVES,no
        n1,1,a,2020-06-15,HIVES,no
        n2,2,b,2020-06-15,hives,yes""",
    }
    text = f'notes.use = "{use}"\nconcepts.hives = ["hives", "urticaria"]\n'
    outcome = build(spark, save(tmp_path, tables), text + 'labels.said = { kind = "count", concepts = "hives" }')
    assert outcome.label("said") == dict(zip("ab", expected, strict=True))


def test_renamed_tables_code_lists_groups_and_expressions(spark, tmp_path):
    tables = {
        "visits": "visit,patient_id,start,setting,site\na,1,03/31/2020,inpatient,North\nb,2,04/01/2020,inpatient,",
        "events": EVENTS + "1,a,31MAR2020,condition,ICD9CM,995.60,,\n2,b,01APR2020,condition,ICD9CM,995.6,,",
        "codes": "Domain;System;Code\ncondition;ICD9CM;995.60",
    }
    text = """
    input.tables.encounters = { source = "visits.csv", columns = { encounter_id = "visit" } }
    code_sets.dx.file = "codes.csv"
    features.include = ["condition:icd9cm:995.60"]
    evaluate.by = ["site"]
    labels.both = { kind = "binary", expr = "`any dx` AND dx < 5" }
    labels."any dx" = { kind = "binary", codes = "dx" }
    labels.dx = { kind = "count", codes = "dx" }
    """
    outcome = build(spark, save(tmp_path, tables), text)
    assert outcome.label("both") == {"a": 1, "b": 0}
    assert outcome.rows["a"]["features"] == {"condition:ICD9CM:99560": 1}
    assert outcome.rows["a"]["groups"] == {"setting": "inpatient", "site": "North"}
    assert outcome.rows["b"]["groups"] == {"setting": "inpatient"}
    assert outcome.dataset.label_sources["both"] == ["condition:ICD9CM:99560"]


@pytest.mark.parametrize(
    ("tables", "text", "message"),
    [
        ({}, "cohort.min_age = 18", "needs the table patients"),
        ({}, "cohort.enrolled_days_before = 1", "needs the table enrollment"),
        ({}, 'labels.said = { kind = "count", concepts = "hives" }', "labels.said needs the table notes"),
        ({}, 'labels.x = { kind = "count", expr = "x + 1" }', "made from themselves"),
        ({}, 'labels.x = { kind = "count", expr = "dxx" }', "Did you mean 'dx'"),
        ({}, 'labels.x = { kind = "count", expr = "dx - 1" }', "labels.x is negative in 1 row"),
        ({}, 'labels.x = { kind = "count", expr = "1 / dx" }', "labels.x.expr (divides by zero|is empty)"),
        ({}, 'evaluate.by = ["ward"]', "'ward' is not sex"),
        ({}, 'cohort.entry = [{ codes = "lipase" }]', "(?s)cohort is empty.*last 2 encounters.*'lipase' matches no"),
        ({"events": "patient_id,time,domain,system\n1,2020-01-01,a,b"}, "", "events has no column 'code'"),
        (
            {"encounters": SMALL["encounters"] + "\na,1,2020-07-01,inpatient"},
            "",
            "repeated with other details in 1 row",
        ),
        ({"encounters": SMALL["encounters"] + "\na,3,2020-07-01,inpatient"}, "", "another patient's in 1 row"),
        ({"events": EVENTS + "".join(f"01,a,2020-06-15,drug,X,{n},,\n" for n in range(20))}, "", "No row of events"),
    ],
)
def test_faults_name_their_cause(spark, tmp_path, tables, text, message):
    with pytest.raises(InputError, match=message):
        build(spark, save(tmp_path, SMALL | tables), SETS + text)


def test_unknown_settings_and_unlinked_rows_are_warned_of_and_unsearched_notes_need_no_text(spark, tmp_path):
    tables = SMALL | {
        "encounters": SMALL["encounters"] + "\nc,3,2020-06-15,ED",
        "notes": "note_id,patient_id,encounter_id,time\nn,1,a,2020-06-15\no,1,,2020-06-15\np,2,,2020-06-15",
    }
    text = 'input.utilization = "notes"\ncohort.entry = [{ settings = ["inpatient", "emergency"] }]'
    outcome = build(spark, save(tmp_path, tables), SETS + text)
    assert {key: row["utilization"] for key, row in outcome.rows.items()} == {"a": 1, "b": 0}
    assert "1 of the 3 rows of notes belong to an encounter" in outcome.journal.warnings[1]
    assert "in 1 row of encounters the setting is none of" in outcome.journal.warnings[2]


def test_an_unknown_code_set_is_refused_with_the_config(tmp_path):
    with pytest.raises(InputError, match=r"'lipas' is not in \[code_sets\]. Did you mean 'lipase'"):
        configure(tmp_path, SETS + 'cohort.entry = [{ same_day = [["dx", "lipas"]] }]')
