"""What `check` tells of a warehouse before a long run."""

import re

import pytest

from tests.features.events.warehouses import save
from tests.projects import Project

CONFIG = """phenotype = "p"
input = { layout = "events", source = "warehouse" }
output.root = "out"
code_sets.acute.condition.ICD10CM = ["K85*"]
code_sets.typed.condition.ICD10CM = ["K58.9"]
code_sets.local.condition.SNOMED = ["197456007"]
labels.dx = { kind = "count", codes = "acute" }
"""
VISITS = range(1, 41)
TABLES = {
    "encounters": "encounter_id,patient_id,start,setting\n" + "".join(f"{n},{n},2020-06-15,other\n" for n in VISITS),
    "events": "patient_id,encounter_id,time,domain,system,code\n1,1,2020-06-15,condition,PROBLEMS,197456007\n"
    + "".join(f"{n},{n}.0,2020-06-15,condition,ICD10CM,K85.{k}\n" for n in VISITS for k in range(n % 4))
    + "".join(f"{n},{n}.0,2020-06-15,condition,ICD10CM,K58.0\n" for n in VISITS[::3]),
    "gold": "encounter_id,label\n" + "".join(f"{n}.0,{n % 2}\n" for n in VISITS),
}


@pytest.fixture
def project(spark, tmp_path):
    save(tmp_path / "warehouse", TABLES)
    return Project(spark, tmp_path)


def assert_tells_of_each_code_set(text):
    assert re.search(r"acute +1 of 1 +60 +events \(60\)", text)
    assert re.search(r"typed +0 of 1 +0", text)
    assert "'typed' matches nothing. The nearest codes are condition.ICD10CM \"K580\" (14 rows)" in text
    assert "'local' matches nothing. The same codes are there as condition.PROBLEMS \"197456007\" (1 row)." in text


def test_each_code_set_is_shown_and_ids_saved_as_floats_join(project):
    project.config.write_text(CONFIG + 'gold.source = "warehouse/gold.csv"')
    shown = project("check").out
    assert_tells_of_each_code_set(shown)
    assert "Gold labels: 40 " in shown
    assert not (project.folder / "out").exists()


def test_the_code_sets_are_shown_too_when_they_leave_no_cohort(project):
    project.config.write_text(CONFIG + 'cohort.entry = [{ codes = "typed" }]')
    error = project("check", expect=2).err
    assert "The cohort is empty" in error
    assert_tells_of_each_code_set(error)
