"""A synthetic warehouse with anaphylaxis, acute pancreatitis and their look-alikes. No record is of a real person."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from phenorm_spark.errors import InputError
from phenorm_spark.session import parallelism
from phenorm_spark.simulate.warehouse import arrow_tables
from phenorm_spark.simulate.warehouse.population import WarehouseSpec
from phenorm_spark.simulate.warehouse.stays import hospital_stays

__all__ = ["synthetic_warehouse"]

_BLOCKS_PER_PARTITION = 20
_GOLD = "encounter_id string, label int, weight double"
_ENCOUNTERS = (
    "encounter_id string, patient_id string, start timestamp_ntz, `end` timestamp_ntz, setting string, site string"
)
_EVENTS = (
    "patient_id string, encounter_id string, time timestamp_ntz, domain string, system string, "
    "code string, value double, upper_limit double"
)
_NOTES = "note_id string, patient_id string, encounter_id string, time timestamp_ntz, text string"

_Maker = Callable[[WarehouseSpec, int], Iterator[pa.RecordBatch]]
# For each table: the function that makes one block of its rows, and its schema.
_TABLES: dict[str, tuple[_Maker, str]] = {
    "encounters": (arrow_tables.encounters, _ENCOUNTERS),
    "events": (arrow_tables.events, _EVENTS),
    "notes": (arrow_tables.notes, _NOTES),
    "patients": (arrow_tables.patients, "patient_id string, birth_date date, sex string"),
    "enrollment": (arrow_tables.enrollment, "patient_id string, start date, `end` date"),
    "gold_anaphylaxis": (partial(arrow_tables.gold, condition="anaphylaxis"), _GOLD),
    "gold_pancreatitis": (partial(arrow_tables.gold, condition="pancreatitis"), _GOLD),
}


def synthetic_warehouse(
    spark: SparkSession,
    encounters: int,
    seed: int = 1,
    *,
    events_per_encounter: int = 30,
    vocabulary: int = 500,
    heavy_patient_events: int = 0,
) -> dict[str, DataFrame]:
    """The canonical tables, and a stratified gold sample of each shipped phenotype's cohort.

    Each encounter has at least `events_per_encounter` events, drawn from `vocabulary` background codes.
    One patient, who is in both cohorts, has `heavy_patient_events` more. The tables are lazy, and their
    rows depend on these arguments alone: each block of encounters has a random generator of its own.
    """
    for name, value, least in [
        ("encounters", encounters, 1),
        ("seed", seed, 0),
        ("events_per_encounter", events_per_encounter, 0),
        ("vocabulary", vocabulary, 1),
        ("heavy_patient_events", heavy_patient_events, 0),
    ]:
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number that is {least} or more.")
    spec = WarehouseSpec(encounters, seed, events_per_encounter, vocabulary, heavy_patient_events)
    return {
        name: _lazy_table(spark, spec, make, schema, arrow_tables.heavy_blocks(spec) if name == "events" else 0)
        for name, (make, schema) in _TABLES.items()
    }


def planted_exposure(spark: SparkSession, encounters: int, seed: int) -> tuple[DataFrame, dict[str, int]]:
    """Which of a synthetic warehouse's patients took a drug, and how many persons were at risk with it and without."""
    spec = WarehouseSpec(encounters, seed, 0, 1, 0)
    at_risk = {"exposed": encounters, "unexposed": arrow_tables.UNEXPOSED_PER_EXPOSED * encounters}
    return _lazy_table(spark, spec, arrow_tables.exposure, "patient_id string, drug string"), at_risk


def _lazy_table(spark: SparkSession, spec: WarehouseSpec, make: _Maker, schema: str, more_blocks: int = 0) -> DataFrame:
    blocks = spec.blocks + more_blocks
    partitions = max(min(blocks, parallelism(spark)), math.ceil(blocks / _BLOCKS_PER_PARTITION))
    return spark.range(0, blocks, 1, partitions).mapInArrow(partial(_make_blocks, make, spec), schema)


def with_hospital_stays(warehouse: dict[str, DataFrame], patients: int, seed: int) -> dict[str, DataFrame]:
    """A synthetic warehouse with the further patients of `stays`, whom neither of its own two cohorts admits."""
    spark, tables = warehouse["events"].sparkSession, dict(warehouse)
    more = {"events": ", position string, result string", "notes": ", type string"}
    for name, rows in hospital_stays(patients, seed).items():
        schema = spark.createDataFrame([], (_TABLES[name][1] if name in _TABLES else _GOLD) + more.get(name, "")).schema
        # As plain objects, so that Spark does not take the times for instants in the session's zone.
        cells = rows.reindex(columns=schema.names).astype(object)
        plain = [[_plain(cell) for cell in row] for row in cells.itertuples(index=False)]
        added = spark.createDataFrame(plain, schema).coalesce(1)
        tables[name] = tables[name].unionByName(added, allowMissingColumns=True) if name in tables else added
    return tables


def _plain(cell: object) -> object:
    if isinstance(cell, pd.Timestamp):
        return cell.to_pydatetime()
    if isinstance(cell, np.generic):
        return cell.item()
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def _make_blocks(make: _Maker, spec: WarehouseSpec, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for block in batch.column(0).to_pylist():
            yield from make(spec, block)
