"""A definition that cannot mean anything is refused, by its key, before any record is read."""

import pytest

from phenorm_spark import InputError
from phenorm_spark.features.events.labels import evaluation_order
from tests.features.events.warehouses import configure

BASE = """
code_sets.a.condition.ICD10CM = ["A00"]
concepts.b = ["b"]
labels.n = { kind = "count", codes = "a" }
"""


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("cohort.window = { before = -1 }", r"cohort.window: it is empty, since it starts on day 1 \(before\)"),
        ("cohort.window = { before = 3, after = -4 }", "cohort.window: it is empty"),
        ("cohort.window = { before_end = -2, after_end = 1 }", r"day 2 \(before_end\) and ends on day 1 \(after_end\)"),
        ("cohort.window = { after = 1, after_end = 1 }", "give after or after_end, not both"),
        ('variables.v = { codes = "a", window = { before = -8, after = 7 } }', "variables.v.window: it is empty"),
        ('cohort.exclude = [{ codes = "a", window = { after = -1 } }]', "cohort.exclude.0.window: it is empty"),
        ('cohort.exclude = [{ codes = "z" }]', r"cohort.exclude: 'z' is not in \[code_sets\]"),
        ('variables.v = { codes = "z" }', r"variables.v.codes: 'z' is not in \[code_sets\]"),
        ('variables.v = { codes = "a", kind = "count" }', "unknown key variables.v.kind"),
        ('variables.v = { codes = "a", below = 3 }', "unknown key variables.v.below"),
        ("variables.v = {}", "variables.v: give exactly one of expr, codes and concepts"),
        ('variables.N = { codes = "a" }', "variables.N has the name of the label 'n'"),
        ('variables.age = { codes = "a" }', "variables.age has the name of each row's own age"),
        ('variables.v = { concepts = "b", measure = "min" }', "a mention has no value"),
        ('variables.v = { concepts = "b", position = "principal" }', "variables.v: position applies only to codes"),
        ('variables.v = { concepts = "b", results = "yes" }', "variables.v: results applies only to codes"),
        ('variables.v = { expr = "n", settings = "inpatient" }', "settings applies only to codes and concepts"),
        ('variables.v = { codes = "a", results = [] }', "variables.v.results: must list one or more values"),
        ('variables.v = { codes = "a", position = "first" }', "variables.v.position: should be 'principal'"),
        ('labels.m = { kind = "count", codes = "a", measure = "min", below = 3 }', "below makes a 0/1 label"),
        ('labels.m = { kind = "binary", codes = "a", below = 3 }', "labels.m: below needs a measure"),
        ('labels.m = { kind = "binary", expr = "n", above = 1, below = 3 }', "give above or below, not both"),
        ('cohort.entry = [{ settings = ["inpatient"], position = "principal" }]', "position applies only to codes"),
        ("cohort.enrollment_gap_days = 45", "enrollment_gap_days applies only with enrolled_days_before"),
        ('cohort.episode_settings = ["inpatient"]', "episode_settings applies only with episode_gap_days"),
        ("cohort.episode_gap_days = 1\ncohort.table = {}", "episode_gap_days joins encounters"),
        ('features.numeric = "age"', "age is a covariate by the key features.age"),
        ('features = { numeric = "x", categorical = "X" }', "name 'x' more than once"),
    ],
)
def test_a_key_that_means_nothing_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        configure(tmp_path, BASE + keys)


def test_a_window_to_discharge_may_start_after_day_0(tmp_path):
    assert configure(tmp_path, BASE + "cohort.window = { before = -3, after_end = 0 }").cohort.window.before == -3


def test_a_wide_table_has_no_variables(tmp_path):
    text = 'input.id = "id"\nlabels.n = { kind = "count", column = "n" }\nvariables.v = { expr = "n" }'
    with pytest.raises(InputError, match=r'\[variables\] does not apply to layout = "wide"'):
        configure(tmp_path, text, "wide")


def test_a_cycle_is_named(tmp_path):
    keys = 'labels.m = { kind = "count", expr = "v + n" }\nvariables.v.expr = "w"\nvariables.w.expr = "M * 2"'
    with pytest.raises(InputError, match=r"The labels and variables .* are made from themselves") as refusal:
        evaluation_order(configure(tmp_path, BASE + keys))
    assert all(f"'{name}'" in str(refusal.value) for name in "mvw")
