"""OMOP as sites export it, beyond the files in `cases/`."""

import io

import pandas as pd
import pytest
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.features.events.coverage import cover_code_sets
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.code_lists import load_code_sets
from phenorm_spark.layouts.omop_modifiers import mention_flags, modifier_flags
from phenorm_spark.layouts.records import Flag, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import build, configure, save


def typed(text):
    """As pandas types it: ids with a gap are floats, and so is a column with no value."""
    return pd.read_csv(io.StringIO("\n".join(map(str.strip, text.splitlines()))), dtype={"concept_code": str})


def coded(kind, dated):
    return f"person_id,visit_occurrence_id,{dated},{kind}_concept_id,{kind}_source_concept_id,{kind}_source_value"


TABLES = {
    "visit_occurrence": """visit_occurrence_id,person_id,visit_concept_id,visit_start_date,visit_source_value,\
visit_source_concept_id
    0,1,9201,2022-03-01,,
    -21,2.0,70,2022-03-01,,
    1e+05,3,71,2022-03-01,,
    40,4,0,2022-03-01,Er,
    50,5,0,2022-03-01,,9202
    60,6,72,2022-03-01,,
    61,6,72,2022-04-01,,
    70,7,8756,2022-03-01,,
    80,8,73,2022-03-01,,""",
    "concept_ancestor": typed("""ancestor_concept_id,descendant_concept_id,min_levels_of_separation
    9201,70,2
    9202,70,1
    2000000001,71,1
    9202,71,3
    262,9203,
    262,73,
    9203,73,"""),
    "person": "person_id,year_of_birth,month_of_birth,day_of_birth\n1,2022.0,0,0\n2,2023,,\n3,2022,6,\n4,2021,,",
    "concept": typed("""concept_id,concept_name,vocabulary_id,concept_code
    1,Device complication,ICD9CM,996.0
    2,Resuscitation,ICD9Proc,99.60
    3,Two things,ICD10CM,E11.621
    4,Epinephrine,HCPCS,J0171
    5,Lipase,LOINC,3040-3
    72,Pharmacy visit,Visit,OMOP4822462
    6,Resuscitation,ICD9CM,9960
    8645,unit per liter,UCUM,[U]/L"""),
    "concept_cpt4": "",
    "condition_occurrence": f"""condition_occurrence_id,{coded("condition", "condition_start_date")}
    1,1,0,2022-03-01,101,3,E11.621
    2,1,0,2022-03-01,101,3,E11.621
    3,3,100000.0,2022-03-01,103,0,LOCAL
    4,3,1.0E5,2022-03-01,104,0,LOCAL
    5,4,40,2022-03-01,103,0,withheld
    6,4,40,2022-03-01,104,0,withheld
    7,4,-1,2022-03-01,103,0,withheld
    8,6,60,2022-03-01,111,7,LOCAL
    9,6,60,2022-03-01,112,7,LOCAL
    10,6,60,2022-03-01,111,7,another
    11,6,60,2022-03-01,112,7,another""",
    "observation": typed(f"""observation_id,{coded("observation", "observation_date")},observation_datetime
    1,1,0,2022-03-01,102,3,E11.621,2022-03-01 09:00
    2,1,0,2022-03-01,102,3,,2022-03-01 17:00
    3,2,,2022-03-01,105,0,LOCAL,"""),
    "procedure_occurrence": typed(f"""{coded("procedure", "procedure_date")}
    2,-21,2022-03-01,106,1,996.0
    5,50,2022-03-01,107,2,99.60
    8,80,2022-03-01,107,6,9960"""),
    "drug_exposure": typed(f"""{coded("drug", "drug_exposure_start_date")}
    5,,2022-03-01,108,4,J0171
    7,,2022-03-01,109,2,99.60"""),
    "device_exposure": "",
    "measurement": """person_id,visit_occurrence_id,measurement_date,measurement_concept_id,value_as_number,\
unit_concept_id,unit_source_value
    1,0,2022-03-01,5,60,8645.0,ukat/L
    1,0,2022-03-01,5,70,0,u/l
    1,0,2022-03-01,5,900,0,nkat/L
    2,-21,2022-03-01,5,800,,""",
}
CONFIG = """
input.omop.visit_concepts = { emergency = 2000000001, other = [8756] }
input.omop.visit_source_values.emergency = "ER"
features.rollup = { ICD10CM = 3, SOURCE = 1 }
[code_sets]
diagnosis.condition.ICD9CM = ["996.0"]
procedure.procedure.ICD9CM = ["99.60"]
injection.procedure.HCPCS = ["J017*"]
local.condition.SOURCE = ["LOCAL"]
standard.condition.OMOP = ["103", "104"]
lipase.measurement.LOINC = ["3040-3"]
in_units = { measurement.LOINC = ["3040-3"], unit = "U/L" }
in_grams = { measurement.LOINC = ["3040-3"], unit = "g" }
billed.condition.ICD10CM = ["E11.621"]
misspelled.condition.ICD10 = ["E11*"]
[labels]
diagnosis = { kind = "count", codes = "diagnosis" }
procedure = { kind = "count", codes = "procedure" }
injection = { kind = "count", codes = "injection" }
local = { kind = "count", codes = "local" }
standard = { kind = "count", codes = "standard" }
visits = { kind = "count", codes = "standard", measure = "encounters", window = { after = 1 } }
lipase = { kind = "continuous", codes = "lipase", measure = "max" }
in_units = { kind = "continuous", codes = "in_units", measure = "max" }
misspelled = { kind = "count", codes = "misspelled" }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save(tmp_path_factory.mktemp("omop"), TABLES)


@pytest.fixture(scope="module")
def outcome(spark, folder):
    return build(spark, folder, CONFIG, "omop")


def found(outcome, label):
    return {key: value for key, value in outcome.label(label).items() if value}


def test_a_code_matches_in_any_table_but_icd_9_diagnoses_and_procedures_stay_apart(outcome):
    assert found(outcome, "diagnosis") == {"-21": 1}
    assert found(outcome, "procedure") == {"50": 1, "70": 1, "80": 1}
    assert found(outcome, "injection") == {"50": 1}


def test_rows_of_one_source_code_are_one_record_unless_only_filler_ties_them(outcome):
    assert found(outcome, "local") == {"100000": 1, "60": 1}
    assert found(outcome, "standard") == {"100000": 2, "40": 2}
    assert outcome.rows["0"]["features"] == {"condition:ICD10CM:E11*": 2, "observation:ICD10CM:E11*": 2}
    assert outcome.rows["40"]["features"] == {}


def test_0_and_minus_1_are_no_visit_unless_the_patient_has_one_with_that_id(outcome):
    assert found(outcome, "visits") == {"100000": 1, "40": 1}
    assert outcome.label("lipase")["0"] == 900


def test_settings_come_from_the_config_and_then_the_nearest_ancestor(outcome):
    assert {key: row["groups"]["setting"] for key, row in outcome.rows.items()} == {
        "0": "inpatient",
        "-21": "outpatient",
        "100000": "emergency",
        "40": "emergency",
        "50": "outpatient",
        "60": "other",
        "61": "other",
        "70": "other",
        "80": "emergency",
    }
    taken_as_other = {what: n for what, n in outcome.journal.counts.items() if what.startswith("visits of")}
    assert taken_as_other == {"visits of the concept 72 (Pharmacy visit), taken as other": 2}


def test_only_an_assumed_birthday_gives_way_to_a_visit(outcome):
    ages = [outcome.rows[key]["groups"].get("age") for key in ("0", "-21", "100000", "40")]
    assert ages == ["0", None, None, "0"]


def test_a_code_set_keeps_to_its_unit_and_a_max_over_several_warns(outcome):
    assert found(outcome, "in_units") == {"0": 70}
    (warning,) = (warning for warning in outcome.journal.warnings if "highest" in warning)
    assert "'lipase' takes the highest value among records in 2 units: [U]/L (2 records), nkat/L (1 " in warning
    assert outcome.journal.counts["rows with a code of the set 'in_units' but another unit or none, not matched"] == 2
    assert outcome.dataset.definitions["labels.lipase"] != outcome.dataset.definitions["labels.in_units"]


def test_a_label_that_matches_nothing_is_named_with_its_table(outcome):
    expected = "The label 'misspelled' finds no record in condition_occurrence with a code of 'misspelled'."
    assert any(warning.startswith(expected) for warning in outcome.journal.warnings)


def test_coverage_counts_records_by_table_and_offers_what_is_near(spark, folder):
    config = configure(folder, CONFIG, "omop")
    warehouse = Warehouse(config, Reader(spark, Journal()))
    coverage = {found.code_set: found for found in cover_code_sets(config, warehouse, Journal())}
    assert coverage["procedure"].records == {"drug_exposure": 1, "procedure_occurrence": 2}
    assert sum(coverage["billed"].records.values()) == 2
    assert coverage["in_grams"].nearest == "Its codes are there, but in other units: [U]/L (2 rows), nkat/L (1 row)."
    assert 'condition.ICD10CM "E11621" (2 rows)' in coverage["misspelled"].nearest
    assert "No record has the system ICD10. The nearest systems are ICD10CM" in coverage["misspelled"].nearest


def test_the_scan_for_some_codes_misses_none_of_their_events(spark, folder):
    config = configure(folder, CONFIG, "omop")
    source, code_sets = Warehouse(config, Reader(spark, Journal())), load_code_sets(config)
    entries = [entry for name in ("procedure", "injection", "local") for entry in code_sets[name]]
    codes = frozenset(pattern for entry in entries for pattern in entry.patterns)
    events = source.layout.coded_events(source.site, Request((Kind.EVENT,)), [codes]).where("sought[0]")
    # Patient 2 has the diagnosis 996.0, which the scan cannot tell from the procedure 99.60.
    assert sorted(row.patient_id for row in events.collect()) == ["2", "3", "3", "5", "5", "6", "6", "7", "8"]


def test_a_visit_concept_has_one_setting_and_the_keys_need_omop(tmp_path):
    with pytest.raises(InputError, match="lists 7 under both inpatient and other"):
        configure(
            tmp_path, CONFIG.replace("emergency = 2000000001, other = [8756]", "inpatient = 7, other = 7"), "omop"
        )
    with pytest.raises(InputError, match='omop does not apply to layout = "events"'):
        configure(tmp_path, CONFIG)


MODIFIERS = {
    Flag(0): [
        "Negation=false;Subject=patient;Conditional=false;Rule_out=false",
        "negated=False subject=Patient severity=mild",
        '{"is_negated": false, "is_family": false, "experiencer": "patient", "subject": null}',
        "polarity=1,uncertainty=0,conditional=false,generic=false,subject=patient,historyOf=0",
        "certainty=Positive,experiencer=Patient,status=Present",
        "negation=not negated; section=family history; subject=",
        "lab=negative for now",
        "subject=patient&negation=false",
        "(Subject: Patient.)",
        "experiencer=not specified",
    ],
    Flag.NEGATED: [
        "Negation = TRUE",
        "NEGATED: yes | subject: patient",
        "{'is_negated': True}",
        "polarity=-1",
        "assertion=absent",
        "negated",
        "negated=Negated",
        '["severe", "NEGATED"]',
    ],
    Flag.FAMILY: ["Subject=mother", "experiencer=Others", "subject=family_member", "subject=patient's aunt"],
    Flag.HYPOTHETICAL: ["Rule_out=true", "rule-out=1", "is_hypothetical=Y", "generic=true", "Uncertain=very low"],
    Flag.HISTORICAL: ["status=HistoryOf", "historyOf=1", "temporality=historical", "DocTimeRel=BEFORE"],
    Flag.UNCERTAIN: ["Uncertain=true", "uncertain=moderate", "certainty=Possible", "uncertainty=1"],
}
TEMPORALS = {
    Flag(0): ["present", "Recent", "history of present illness", "past 3 days", "BEFORE/OVERLAP"],
    Flag.HISTORICAL: ["Past", "history of", "3 years ago", "in the past", "Hx"],
    Flag.HYPOTHETICAL: ["future", "Hypothetical"],
    Flag.FAMILY: ["family history"],
}


def test_a_mention_takes_its_status_from_term_exists_or_else_its_modifiers(spark):
    cases = [(None, False, text, None, flag) for flag, texts in MODIFIERS.items() for text in texts]
    cases += [(None, False, None, text, flag) for flag, texts in TEMPORALS.items() for text in texts]
    cases += [
        (None, False, None, None, Flag(0)),
        (None, False, "negated=true", "past", Flag.NEGATED | Flag.HISTORICAL),
        (True, False, "negated=true", "past", Flag.HISTORICAL),
        (False, False, "negated=false", None, Flag.NEGATED),
        (False, False, "subject=father", None, Flag.FAMILY),
        (None, True, "negated=true", None, Flag.NEGATED),
        (None, True, None, None, Flag.BAD_NEGATION),
    ]
    rows = spark.createDataFrame(
        pd.DataFrame([case[:4] for case in cases], dtype=object), "e boolean, u boolean, m string, t string"
    )
    statuses = rows.select(mention_flags(F.col("e"), F.col("u"), modifier_flags(F.col("m"), F.col("t")))).collect()
    assert [(*case[:4], Flag(status)) for case, (status,) in zip(cases, statuses, strict=True)] == cases
