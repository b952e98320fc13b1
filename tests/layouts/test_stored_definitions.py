"""A model scores only while its definitions hold, so reading OMOP and MEDS better must leave them as they were."""

import pytest

from phenorm_spark.features.events.planning import design_build
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.records import SETTINGS
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import configure, save

CONFIG = """
input.utilization = "days"
features.rollup.ICD10CM = 3
concepts.hives = ["hives"]
code_sets.dx.condition = { ICD10CM = ["K85*", "T78*"], ICD9CM = ["577.0", "995*"] }
code_sets.lipase.measurement.LOINC = ["3040-3"]
labels.dx = { kind = "count", codes = "dx" }
labels.hives = { kind = "count", concepts = "hives" }
labels.lipase = { kind = "continuous", codes = "lipase", measure = "max" }
"""
VISITS = "".join(f'input.meds.encounter_codes.{setting} = "Visit/{setting}"\n' for setting in SETTINGS)
TABLES = {
    "omop": {"person": "person_id", "note": "note_id,note_text", "note_nlp": "note_id"},
    "meds": {"data": "subject_id,time,code", "notes": "note_id,text"},
}
# From models that the release with format 1 fitted.
SHARED = {
    "labels.dx": "count: count of the codes 0963ccf7dfa7c9d2 in the encounter",
    "labels.lipase": "continuous: max of the codes 8754a961fcf95b4c in the encounter",
    "utilization": "days in the encounter",
}
STORED = {
    "omop": {
        "labels.hives": "count: count of the concepts 643e357473b0ec84 in the encounter",
        "features": "records in the encounter, by the rules b909972cba7584d6",
    },
    "meds": {
        "labels.hives": "count: count of the concepts ff897b459736b4f3 in the encounter",
        "input.meds": "fc40d94002c3c554",
        "features": "records in the encounter, by the rules 9ab8a30053fdd080",
    },
}


@pytest.mark.parametrize("layout", STORED)
def test_the_definitions_in_a_stored_model_still_hold(spark, tmp_path, layout):
    config = configure(save(tmp_path, TABLES[layout]), CONFIG + VISITS * (layout == "meds"), layout)
    definitions = design_build(config, Warehouse(config, Reader(spark, Journal())), Journal()).definitions
    assert definitions.items() >= (SHARED | STORED[layout]).items()
