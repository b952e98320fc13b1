"""A build's three tables: written one at a time, published together, and read as one."""

import json
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.features.dataset import AttritionStep, Dataset
from phenorm_spark.journal import Journal
from phenorm_spark.method.options import Feature
from phenorm_spark.session import analyzed
from phenorm_spark.store.runs import Run
from phenorm_spark.store.tables import Store

BUILD_TABLES = ("silver_labels", "features", "vocabulary")


@dataclass(frozen=True)
class Build:
    # The id of the run that made it.
    build_id: str
    dataset: Dataset
    # The config that it was made with, as JSON holds it.
    config: dict[str, Any]
    journal: Journal
    # A config key -> a digest of the list that it named.
    lists: dict[str, str] = field(default_factory=dict)


def write_build(store: Store, build: Build, run: Run) -> None:
    """Write the tables. Later stages see them only once `run` is in the runs table."""
    dataset = build.dataset
    vocabulary = pd.DataFrame(
        [(feature.name, feature.kind, feature.column or "") for feature in dataset.vocabulary],
        columns=["name", "kind", "source_column"],
    ).reset_index()
    names = store.spark.createDataFrame(vocabulary, "index long, name string, kind string, source_column string")
    names = names.withColumn("source_column", F.nullif(F.col("source_column"), F.lit(""))).coalesce(1)
    expected = (dataset.row_count, dataset.row_count, len(vocabulary))
    for table, rows, count in zip(BUILD_TABLES, (dataset.rows, dataset.rows, names), expected, strict=True):
        version = store.replace(table, rows.withColumn("build_id", F.lit(build.build_id)))
        run.table_versions[table], run.row_counts[table] = version, store.rows_written(table, version)
        if run.row_counts[table] != count:
            raise InputError(
                f"The input changed during the build: {count:,} rows were checked and {run.row_counts[table]:,} were "
                f"written to {table}. The last build still stands. Run the command again."
            )
    run.details |= {"definitions": dataset.definitions, "label_sources": dataset.label_sources, "lists": build.lists}
    run.details["mention_counts"] = dataset.mention_counts


def read_build(store: Store) -> Build | None:
    """The newest build that was published. A later one that was cut short is not seen."""
    if not store.place.exists("runs"):
        return None
    builds = store.read("runs").where("stage = 'build' AND status = 'succeeded'")
    run = builds.orderBy(F.desc("finished_at")).drop("started_at", "finished_at").first()
    if run is None:
        return None
    names = _as_published(store, "vocabulary", run).select("index", "name", "kind", "source_column").collect()
    if len(names) != run.row_counts["vocabulary"]:
        raise _gone("vocabulary")
    details = json.loads(run.details)
    dataset = Dataset(
        rows=_as_published(store, "features", run).drop("build_id"),
        row_count=run.row_counts["features"],
        vocabulary=[Feature(*name[1:]) for name in sorted(names)],
        label_sources=details["label_sources"],
        definitions=details["definitions"],
        attrition=[AttritionStep(*step) for step in run.attrition],
        inputs=run.input_versions,
        mention_counts=details.get("mention_counts", {}),
    )
    counts = {what: number for what, number in run.row_counts.items() if what not in BUILD_TABLES}
    return Build(run.build_id, dataset, json.loads(run.config), Journal(run.warnings, counts), details.get("lists", {}))


def was_built(store: Store, build_id: str) -> bool:
    return not store.read("runs").where(F.col("run_id") == build_id).isEmpty()


def _as_published(store: Store, table: str, run: Any) -> DataFrame:
    """The table pinned to a version that holds the build.

    The latest version is preferred where it still does, because it outlives compaction and VACUUM.
    """
    if not store.place.exists(table):
        raise _gone(table)
    published, latest = run.table_versions[table], store.latest_version(table)
    if published == latest:
        return store.read(table, latest).where(F.col("build_id") == run.build_id)
    for version in (latest, published):
        try:
            rows = analyzed(store.read(table, version))
        except AnalysisException:
            break
        first = rows.select("build_id").first()
        if (first is None and not run.row_counts[table]) or (first and first.build_id == run.build_id):
            return rows
    raise _gone(table)


def _gone(table: str) -> InputError:
    return InputError(f"The table {table} no longer holds the last published build. Run `phenorm build`.")
