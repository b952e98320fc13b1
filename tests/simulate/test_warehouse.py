import pandas as pd
import pyarrow as pa
import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.simulate.warehouse import arrow_tables, synthetic_warehouse
from phenorm_spark.simulate.warehouse.population import Population, WarehouseSpec

SPEC = WarehouseSpec(encounters=2600, seed=3, events_per_encounter=4, vocabulary=60, heavy_patient_events=500)


def made_without_spark(make, spec, blocks, **options):
    return pa.Table.from_batches([batch for block in blocks for batch in make(spec, block, **options)]).to_pandas()


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("warehouse")
    warehouse = synthetic_warehouse(spark, 2600, 3, events_per_encounter=4, vocabulary=60, heavy_patient_events=500)
    for name, table in warehouse.items():
        table.write.parquet(str(folder / name))
    return folder


def test_the_tables_have_the_sizes_asked_for_and_agree(folder):
    encounters, coded, notes, patients = (
        pd.read_parquet(folder / name) for name in ("encounters", "events", "notes", "patients")
    )
    assert len(encounters) == encounters.encounter_id.nunique() == 2600
    assert sorted(patients.patient_id) == sorted(set(encounters.patient_id))
    owners = encounters.set_index("encounter_id").patient_id
    assert all((table.encounter_id.map(owners) == table.patient_id).all() for table in (coded, notes))
    assert notes.note_id.is_unique
    assert not coded.duplicated().any()
    per_encounter = coded.encounter_id.value_counts().reindex(owners.index, fill_value=0)
    assert per_encounter.min() >= 4
    assert (per_encounter > 500).sum() == 1
    assert coded.code[coded.system == "LOCAL"].nunique() == 60


def test_rows_depend_on_the_seed_and_not_on_which_task_made_them(folder):
    by_spark = pd.read_parquet(folder / "notes").set_index("note_id").text.to_dict()
    assert by_spark == made_without_spark(arrow_tables.notes, SPEC, [1, 0]).set_index("note_id").text.to_dict()
    other_seed = made_without_spark(arrow_tables.notes, WarehouseSpec(2600, 4, 4, 60, 500), [0, 1])
    assert by_spark != other_seed.set_index("note_id").text.to_dict()


def test_every_code_of_a_large_vocabulary_occurs():
    coded = made_without_spark(arrow_tables.events, WarehouseSpec(2000, 1, 30, 50_000, 0), [0])
    assert coded.code[coded.system == "LOCAL"].nunique() == 50_000


@pytest.mark.parametrize("condition", ["anaphylaxis", "pancreatitis"])
def test_gold_weights_add_up_to_the_cohort(condition):
    spec = WarehouseSpec(50_000, 1, 0, 1, 0)
    gold = made_without_spark(arrow_tables.gold, spec, range(spec.blocks), condition=condition)
    cohort = sum(Population(spec, block).admitted(condition).sum() for block in range(spec.blocks))
    assert 5000 < cohort < 7500
    assert 200 < len(gold) < 400
    assert gold.weight.nunique() == 2
    assert gold.weight.sum() == pytest.approx(cohort, abs=3 * (gold.weight * (gold.weight - 1)).sum() ** 0.5)


@pytest.mark.parametrize(
    "make",
    [arrow_tables.encounters, arrow_tables.notes, arrow_tables.patients, arrow_tables.enrollment, arrow_tables.events],
)
def test_one_encounter_is_a_warehouse(make):
    assert made_without_spark(make, WarehouseSpec(1, 1, 0, 1, 0), [0]).patient_id.nunique() == 1


@pytest.mark.parametrize("options", [{"encounters": 0}, {"encounters": 1.5}, {"seed": -1}, {"vocabulary": 0}])
def test_impossible_sizes_are_refused(spark, options):
    with pytest.raises(InputError, match=next(iter(options))):
        synthetic_warehouse(spark, **{"encounters": 10, **options})
