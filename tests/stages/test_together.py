"""Phenotypes that run together each get the results, the warnings and the record of their input that they get alone."""

import json
import tomllib

import pytest

from phenorm_spark import InputError, Phenotype
from phenorm_spark.stages.build import make_build
from phenorm_spark.stages.job import Job, SharedInput
from tests.features.events.warehouses import configure, crowded_warehouse, save
from tests.layouts.test_cohort_first import DEFINITIONS, form_of
from tests.projects import Project

CODES = """
code_sets.acute.condition.ICD10CM = ["K85*"]
labels.dx = { kind = "count", codes = "acute" }
model = { method = "robust", corruption = "expected", reg_param = 0.01 }
"""
NOTES = CODES + 'concepts.pain = ["abdominal pain"]\nlabels.said = { kind = "count", concepts = "pain" }\n'


def built(spark, config, shared=None):
    job = Job(spark, config, shared)
    run = job.begin("build")
    dataset = make_build(job, run).dataset
    rows = sorted(map(repr, dataset.rows.collect()))
    return run.journal, dataset.inputs, dataset.provenance, dataset.attrition, dataset.vocabulary, rows


def odd_warehouse(folder):
    """Its encounters are in Windows-1252, and its notes have no encounter ids."""
    tables = crowded_warehouse(2)
    encounters, tables["notes"] = tables.pop("encounters"), tables["notes"].drop(columns="encounter_id")
    encounters.assign(site="H\u00f4pital").to_csv(
        save(folder, tables) / "encounters.csv", index=False, encoding="cp1252"
    )
    return folder


def test_run_all_gives_each_phenotype_its_own_warnings_and_inputs(spark, tmp_path):
    given = {
        "input": {"layout": "events", "source": odd_warehouse(tmp_path / "in")},
        "output": {"root": tmp_path / "out"},
    }
    definitions = {"notes": NOTES, "codes": CODES}
    phenotypes = [Phenotype(tomllib.loads(text) | given | {"phenotype": name}) for name, text in definitions.items()]
    for (name, text), outcome in zip(definitions.items(), Phenotype.run_all(phenotypes), strict=True):
        journal, inputs, provenance, *_ = built(spark, configure(tmp_path / "in", text))
        stored = Project(spark, tmp_path).table("runs", name).query("stage == 'build'").iloc[0]
        assert any("read as Windows-1252" in warning for warning in outcome.warnings)
        assert any("given to encounters by date" in warning for warning in outcome.warnings) == (name == "notes")
        assert ("notes" in dict(stored["input_versions"])) == (name == "notes")
        assert (list(stored["warnings"]), dict(stored["input_versions"])) == (journal.warnings, inputs)
        assert json.loads(stored["details"])["input"] == json.loads(json.dumps(provenance.as_details()["input"]))


@pytest.mark.parametrize("layout", ["omop", "meds"])
def test_the_second_phenotype_shares_queries_and_still_records_every_table(spark, tmp_path, layout):
    config = configure(save(tmp_path, form_of(layout)), DEFINITIONS[layout], layout)
    shared = SharedInput()
    first = built(spark, config, shared)
    results = dict(shared.results_for(config))
    assert built(spark, config, shared) == first
    assert results
    assert all(result is results[key] for key, result in shared.results_for(config).items())


@pytest.mark.parametrize("layout", ["events", "omop"])
def test_the_section_of_another_layout_is_refused(tmp_path, layout):
    with pytest.raises(InputError, match=f'meds does not apply to layout = "{layout}"'):
        configure(tmp_path, CODES + 'input.meds.encounter_codes.inpatient = "ADMISSION"', layout)
