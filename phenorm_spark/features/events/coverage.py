"""What each code set matches in the whole warehouse, and what is there instead where it matches nothing."""

from dataclasses import dataclass, replace
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.errors import plural
from phenorm_spark.features.events.kernel.census import CENSUS, take_census
from phenorm_spark.features.events.kernel.plan import Topic
from phenorm_spark.features.events.label_doubts import distinct_units
from phenorm_spark.features.events.planning import design_build
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.codes import Code, Unit
from phenorm_spark.layouts.nearest_codes import describe_nearest
from phenorm_spark.layouts.records import SEPARATOR, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import materialized

# The nearest codes are sought among this many of the commonest.
_MOST_CODES = 500_000


@dataclass(frozen=True)
class Coverage:
    code_set: str
    # Table -> its records that match, the most first.
    records: dict[str, int]
    # Where there are none: what the data has instead, in sentences.
    nearest: str = ""


def cover_code_sets(config: Config, warehouse: Warehouse, journal: Journal) -> list[Coverage]:
    """One pass over every patient's events, whatever the cohort. It reads no note."""
    if not config.code_sets:
        return []
    source = warehouse.source
    design = design_build(config, source, journal)
    records = warehouse.records((Kind.EVENT, Kind.ENCOUNTER), (), with_text=False)
    plan = replace(design.plan, finder=None, tables=tuple(source.site.names))
    progress("Matching the code sets")
    census = materialized(records.mapInArrow(partial(take_census, plan), from_arrow_schema(CENSUS)))
    matched: dict[str, dict[str, int]] = {name: {} for name in plan.code_sets}
    for (table, name), number in _totals(census, Topic.MATCHED, 2).items():
        matched[name][table] = number
    if all(matched.values()):
        return [Coverage(*item) for item in matched.items()]

    seen = {Code(*key): number for key, number in _totals(census, Topic.CODE, 3).items()}
    refused = _totals(census, Topic.UNIT, 3) if plan.units else {}

    def nearest(name: str) -> str:
        if not (counts := {Unit(*key[1:]): number for key, number in refused.items() if key[0] == name}):
            absent = [table for table in source.tables_for(plan.code_sets[name]) if not source.site.has(table)]
            lack = f"There is no table {' or '.join(absent)}. " if absent else ""
            return lack + describe_nearest(design.listed_codes[name], seen)
        units = ", ".join(f"{unit} ({plural(number, 'row')})" for unit, number in distinct_units(counts)[:5])
        return f"Its codes are there, but {f'in other units: {units}' if units else 'with no unit'}."

    return [Coverage(name, tables, "" if tables else nearest(name)) for name, tables in matched.items()]


def _totals(census: DataFrame, topic: Topic, parts: int) -> dict[tuple[str, ...], int]:
    totals = census.where(F.col("topic") == str(topic)).groupBy("name").agg(F.sum("number").alias("number"))
    rows = totals.orderBy(F.desc("number"), "name").limit(_MOST_CODES).collect()
    return {tuple(name.split(SEPARATOR, parts - 1)): number for name, number in rows}
