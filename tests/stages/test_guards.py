"""Shrunken input, stale builds, and models under other rules."""

import pytest

from phenorm_spark import Phenotype
from phenorm_spark.features.events.advisory import advisory_definitions, rival_terms
from phenorm_spark.layouts.code_lists import load_code_sets
from tests.cohorts import wide_cohort
from tests.features.events.test_reference import random_definition
from tests.features.events.warehouses import configure, crowded_warehouse, save

FAIL = ("--set", "drift.action=fail")


def test_a_load_that_lost_its_rows_is_refused_until_it_is_said_to_be_meant(project):
    before = project.commits()
    project.save(wide_cohort()[:4])
    for command in (("score", "--incremental"), ("run",)):
        assert "the cohort has 4 rows, down 99% from 400" in project(*command, *FAIL, expect=2).err
    assert project.commits() == before

    assert "Warning: Drift: the data shrank" in project("build").out
    assert "down 99%" in project("score", *FAIL, expect=2).err
    assert "396 removed" in project("score", "--incremental", *FAIL, "--set", "drift.max_shrink=1").out
    assert "4 unchanged" in project("score", "--incremental", *FAIL).out


def test_scores_that_were_tampered_with_are_not_taken_to_stand(spark, project):
    spark.sql(f"DELETE FROM delta.`{project.folder / 'out' / 'scores'}` WHERE encounter_id < 'e00003'")
    said = project("score", "--incremental").out
    assert "none of its rows was read" in said
    assert "3 new, 0 changed" in said


def test_only_features_that_the_fit_never_saw_are_warned_of(spark, project):
    table = wide_cohort().assign(c_constant=1, c_rare=[1] + [0] * 399)
    project.save(table)
    project("run", "--set", "model.min_prevalence=0.05", "--set", "model.max_features=5", "--set", "model.afep=icd")
    project.save(table.assign(c_new=table["icd"]).rename(columns={"c_rare": "c_RARE"}))
    warning = "Ignored 1 feature that the model does not have: 'c_new'."
    assert warning in project("score", "--incremental").out

    # An earlier release kept no record of the screen.
    spark.sql(f"UPDATE delta.`{project.folder / 'out' / 'runs'}` SET details = '{{}}' WHERE stage = 'fit'")
    assert warning in project("score").out


def test_a_changed_input_and_other_cohort_rules_are_warned_of(project):
    project.save(wide_cohort())
    assert "has changed" not in project("score").out
    project.save(wide_cohort()[1:])
    assert "Warning: The input has changed since the last build" in project("fit").out
    narrower = ("score", "--incremental", "--set", "input.where=age > 0")
    # The second time nothing has changed, and it is still so.
    for _ in range(2):
        assert "was fitted under other cohort rules, in 'input.where'" in project(*narrower).out


@pytest.mark.slow
def test_a_list_at_a_url_and_a_hiding_term_are_warned_of(spark, tmp_path):
    codes, definition = tmp_path / "codes.csv", random_definition(3)
    codes.write_text("domain,system,code\ncondition,ICD10CM,K85*\n")
    definition["code_sets"]["acute"] = {"file": f"file:{codes}"}
    config = definition | {
        "phenotype": "p",
        "input": {"layout": "events", "source": str(save(tmp_path / "in", crowded_warehouse(3)))},
        "labels": {name: definition["labels"][name] for name in ("days", "said_count")},
        "cohort": {"entry": [{"codes": "acute"}], "window": {"before": 30, "after": 30}},
        "features": {"concepts": False},
        "model": {"method": "robust", "corruption": "expected"},
        "output": {"root": str(tmp_path / "out")},
    }
    Phenotype(config, spark=spark).run()
    hidden = Phenotype(config, spark=spark, overrides=['concepts.acute=["acute pancreatitis"]'])
    assert any("overlaps one of the label 'said_count'" in warning for warning in hidden.score().warnings)
    codes.write_text("domain,system,code\ncondition,ICD10CM,K85.1\n")
    for outcome in (hidden.score(), hidden.fit()):
        assert any("The list at code_sets.acute.file has changed" in warning for warning in outcome.warnings)


@pytest.mark.parametrize(
    ("other", "is_rival"),
    [
        ("Chronic  Gout flare", True),
        ("chronic gout flares", True),
        ("flare of lupus", True),
        ("tophaceous gout", True),
        ("gout flare", False),
        ("gouty flare", False),
        ("fever", False),
    ],
)
def test_a_term_is_a_rival_where_it_can_overlap(other, is_rival):
    assert bool(rival_terms({"gout": ["gout flare"], "other": [other]}, ["gout"])) == is_rival


def test_cohort_rules_are_compared_by_their_meaning(tmp_path):
    def digests(name="acute", codes=("K85*",), **cohort):
        labels = {"n": {"kind": "count", "codes": name}}
        rules = {"entry": [{"name": name, "codes": name}], **cohort}
        sets = {name: {"condition": {"ICD10CM": list(codes)}}}
        config = configure(tmp_path, {"labels": labels, "cohort": rules, "code_sets": sets})
        return advisory_definitions(config, load_code_sets(config), {}, {})

    assert digests() == digests("renamed", ["k85*"])
    assert digests(codes=["K86*"]) != digests() != digests(min_age=18)
