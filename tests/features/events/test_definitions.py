"""What the slow version does not cover: bounds, warnings, refusals and what a model remembers."""

import math

import pytest

from phenorm_spark import InputError
from phenorm_spark.features.events.advisory import changed_advisory
from phenorm_spark.features.events.planning import design_build
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import build, configure, save

TABLES = {
    "encounters": """
        encounter_id,patient_id,start,end,setting,bmi
        1,a,2022-03-01 08:00,,emergency,"31.5"
        2,a,2022-03-01 14:00,,inpatient,31
        3,b,2022-03-01 08:00,,inpatient,heavy
        4,c,2022-03-01 08:00,,inpatient,
        5,d,2022-03-01 08:00,,inpatient,20
    """,
    "events": """
        patient_id,encounter_id,time,domain,system,code,value,position
        a,1,2022-03-01,measurement,LOINC,4544-3,<30,
        b,3,2022-03-01,measurement,LOINC,4544-3,<=30,
        c,4,2022-03-01,measurement,LOINC,4544-3,>=10,
        a,1,2022-03-01,measurement,LOINC,94500-6,Positive,
        b,3,2022-03-01,measurement,LOINC,94500-6,POS,
        a,1,2022-03-01,condition,ICD10CM,I50.9,,1
    """,
    "notes": """
        note_id,patient_id,encounter_id,time,type,line,text
        n1,a,1,2022-03-01,Leaflet,1,About
        n1,a,1,2022-03-01,,2,fever.
        n2,b,3,2022-03-01,Note,1,Has fever.
        n2,b,3,2022-03-01,Note,1,Has a high fever.
    """,
    "mentions": """
        note_id,patient_id,encounter_id,time,concept
        n1,a,1,2022-03-01,fever
    """,
}
BASE = """
concepts.fever = ["fever"]
code_sets.hct.measurement.LOINC = ["4544-3"]
code_sets.pcr.measurement.LOINC = ["94500-6"]
code_sets.hf.condition.ICD10CM = ["I50*"]
labels.low = { kind = "binary", codes = "hct", measure = "min", below = 30 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save(tmp_path_factory.mktemp("definitions"), TABLES)


@pytest.fixture(scope="module")
def outcome(spark, folder):
    keys = """
        labels.positive = { kind = "binary", codes = "pcr", results = "positive" }
        labels.principal = { kind = "count", codes = "hf", position = "principal" }
        labels.fever = { kind = "count", concepts = "fever" }
        labels.until_discharge = { kind = "count", codes = "hct", window = { after_end = 0 } }
        variables.tests.codes = "hct"
        variables.is_tested.expr = "tests IS NOT NULL"
        cohort.where = "tests < 2 AND is_tested AND (low OR setting = 'inpatient')"
        cohort.entry = [{ settings = ["inpatient", "emergency"] }]
        notes.skip_types = ["leaflet", "Handout"]
        features.numeric = ["bmi"]
    """
    return build(spark, folder, BASE + keys)


def test_a_bound_is_below_a_threshold_only_where_it_proves_that(outcome):
    assert outcome.label("low") == {"1": 1, "3": 0, "4": 0}


def test_a_skipped_note_takes_its_lines_and_outside_mentions_with_it(outcome):
    assert outcome.label("fever") == {"1": 0, "3": 2, "4": 0}


def test_a_number_that_is_missing_or_unreadable_is_left_for_the_model_to_fill(outcome):
    values = {key: row["features"]["bmi"] for key, row in outcome.rows.items()}
    assert values == pytest.approx({"1": 31.5, "3": math.nan, "4": math.nan}, nan_ok=True)
    assert outcome.journal.counts["rows whose bmi is no readable number, given the covariate's mean"] == 1


@pytest.mark.parametrize(
    "warning",
    [
        "1 admission gave way to an earlier visit of the same day",
        "4 of the 4 inpatient encounters have no usable end",
        "notes.skip_types lists 'Handout', which is the type of no note",
        "The label 'positive' leaves out 1 record whose result reads as positive",
        "The label 'principal' finds 1 record with its codes, but none with its position",
        "1 of the 6 rows of events have a position that is neither principal nor secondary",
        "1 of the 4 rows of notes have the note id and the line of another row but not its text",
    ],
)
def test_what_may_not_be_meant_is_warned_of(outcome, warning):
    assert any(warning in given for given in outcome.journal.warnings), outcome.journal.warnings


def test_a_count_that_is_null_for_want_of_records_is_warned_of_where_it_drops_rows(spark, folder):
    keys = 'variables.n.codes = "pcr"\ncohort.where = "n < 2"\ncohort.episode_gap_days = 0\n'
    outcome = build(
        spark, folder, BASE + keys + 'labels.lowest = { kind = "continuous", codes = "hct", measure = "min" }'
    )
    assert outcome.label("lowest") == {"1": 30, "3": 30}
    assert outcome.rows["1"]["groups"] == {"setting": "inpatient", "n": "1"}
    warnings = " ".join(outcome.journal.warnings)
    assert "cohort.where is null in 2 rows, which were left out. The variable 'n' is null, and not 0" in warnings
    assert "gave way" not in warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('labels.m = { kind = "continuous", codes = "hct", measure = "last" }', "labels.m has no value in 2 rows. Set"),
        ('cohort.where = "lwo = 1"', "cohort.where uses 'lwo', which does not exist. Did you mean 'low'"),
        ('cohort.where = "low + 1"', "cohort.where (must be true or false|mixes numbers)"),
        ('cohort.where = "digest > 0"', "cohort.where uses 'digest', which does not exist"),
        ('features.categorical = "ward"', "features.categorical: 'ward' is not sex, age, setting, entry_rule, a var"),
        ('features.categorical = "patient_id"', "'patient_id', which is an id"),
        ('evaluate.by = "entry_rule"', "evaluate.by names entry_rule, but the cohort has no entry rules"),
    ],
)
def test_a_definition_that_the_data_cannot_serve_is_refused(spark, folder, keys, message):
    with pytest.raises(InputError, match=message):
        build(spark, folder, BASE + keys)


def design(spark, folder, keys):
    config = configure(folder, BASE + keys)
    return design_build(config, Warehouse(config, Reader(spark, Journal())), Journal())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('variables.v = { codes = "hf", position = "principal" }', "variables.v.position needs the column position"),
        ('notes.skip_types = "a"', "notes.skip_types needs the column type, which is not in notes"),
    ],
)
def test_a_key_whose_column_is_absent_is_refused(spark, tmp_path, keys, message):
    tables = TABLES | {"events": "patient_id,time,domain,system,code", "notes": "note_id,patient_id,time,text"}
    with pytest.raises(InputError, match=message):
        design(spark, save(tmp_path, tables), keys)


LABEL = 'labels.m = {{ kind = "binary", expr = "v > 1" }}\nvariables.v = {{ codes = "hct", {} }}\n'


def test_whatever_shapes_a_label_or_a_feature_is_in_what_a_model_must_match(spark, folder):
    plain = LABEL.format('measure = "min"')
    variants = [
        plain,
        LABEL.format('measure = "last"'),
        *(LABEL.format(f'measure = "min", {keys}') for keys in ("fill = 0", 'settings = "inpatient"', 'results = "a"')),
        LABEL.format('measure = "min", position = "principal"'),
        *(LABEL.format(f'measure = "min", window.{key} = 1') for key in ("before", "after", "after_end")),
        LABEL.format('measure = "min", window = { before_end = 1, after_end = 0 }'),
        LABEL.format('measure = "min", window = { before = -1, after = 1 }'),
        *(plain + key for key in ("cohort.episode_gap_days = 0", "cohort.episode_gap_days = 1")),
        *(
            plain + key
            for key in ('notes.skip_types = "a"', 'features.numeric = "bmi"', 'features.categorical = "bmi"')
        ),
    ]
    definitions = [design(spark, folder, keys).definitions for keys in variants]
    for place, fitted in enumerate(definitions):
        assert not any(fitted.items() <= now.items() for now in definitions[:place] + definitions[place + 1 :]), fitted
    assert design(spark, folder, plain + 'variables.other.codes = "pcr"').definitions == definitions[0]


def test_a_new_rule_of_the_cohort_is_noticed_and_changes_every_fingerprint(spark, folder):
    where = 'cohort.where = "v > 1"\nvariables.v = {{ codes = "hct", measure = "{}" }}'
    keys = ["", 'cohort.exclude = [{ codes = "hf" }]', where.format("min"), where.format("max")]
    plain, excluding, by_min, by_max = designs = [design(spark, folder, its) for its in keys]
    assert len({its.plan.definition_hash for its in designs}) == len(designs)
    assert changed_advisory(plain.advisory, excluding.advisory) == ["advisory.cohort.cohort.exclude"]
    assert changed_advisory(by_min.advisory, by_max.advisory) == ["advisory.cohort.cohort.where"]
    assert changed_advisory(by_min.advisory, plain.advisory) == ["advisory.cohort.cohort.where"]


def test_the_order_of_entry_rules_matters_only_where_a_rows_rule_is_used(spark, folder):
    rules = ['{ codes = "hf" }', '{ codes = "pcr" }']
    for keys, changed in (("", []), ('features.categorical = "entry_rule"', ["advisory.cohort.cohort.entry"])):
        one, other = (
            design(spark, folder, f"cohort.entry = [{', '.join(its)}]\n{keys}") for its in (rules, rules[::-1])
        )
        assert changed_advisory(one.advisory, other.advisory) == changed


def test_a_window_from_the_end_must_say_where_it_stops(folder):
    with pytest.raises(InputError, match="before_end needs after_end"):
        configure(folder, BASE + "cohort.window.before_end = 3")


def test_look_alikes_are_told_apart(spark, tmp_path):
    tables = {
        "encounters": """
            encounter_id,patient_id,start,setting
            1,a,2022-03-01 08:00,outpatient
            2,a,2022-03-01 10:00,emergency
            3,a,2022-03-01 14:00,inpatient
            4,a,2022-06-01,outpatient
        """,
        "events": """
            patient_id,encounter_id,time,domain,system,code,result
            a,1,2022-03-01,measurement,LOINC,94500-6,Positive
            a,4,2022-06-01,measurement,LOINC,94500-6,Negative
        """,
        "notes": """
            note_id,patient_id,encounter_id,time,type,text
            7,a,1,2022-03-01,Leaflet,About fever.
            7,a,4,2022-06-01,Note,Has fever.
        """,
    }
    keys = """
        concepts.fever = ["fever"]
        code_sets.pcr.measurement.LOINC = ["94500-6"]
        labels.fever = { kind = "count", concepts = "fever" }
        labels.tested = { kind = "count", codes = "pcr" }
        notes.skip_types = "leaflet"
        cohort = { episode_gap_days = 1, entry = [{ settings = ["outpatient", "emergency", "inpatient"] }] }
    """
    outcome = build(spark, save(tmp_path, tables), keys)
    assert outcome.label("fever") == {"1": 0, "4": 1}
    warnings = " ".join(outcome.journal.warnings)
    assert "1 admission gave way to an earlier visit" in warnings
    assert "set its results" in warnings


def test_a_column_that_names_patients_is_no_category_however_many_rows_each_has(spark, tmp_path):
    rows = [f"{n},p{n % 12},2022-03-{1 + n // 12:02},inpatient,m{n % 12}" for n in range(96)]
    encounters = "\n".join(["encounter_id,patient_id,start,setting,mrn", *rows])
    folder = save(tmp_path, {"encounters": encounters, "events": TABLES["events"]})
    with pytest.raises(InputError, match="mostly levels that one patient has"):
        build(spark, folder, BASE.replace('concepts.fever = ["fever"]', 'features.categorical = "mrn"'))
