"""A build's tables: written one at a time, published together, and read as one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.features.dataset import Dataset, with_dated_columns
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.options import Feature
from phenorm_spark.session import SPARK_ERRORS
from phenorm_spark.store.runs import History, PastRun, Run, are_recorded, read_history
from phenorm_spark.store.tables import Mark, Store

BUILD_TABLES = ("silver_labels", "features", "vocabulary", "exclusions")
_VACUUMED = re.compile("FileNotFoundException|FILE_NOT_EXIST")


class BuildGone(InputError):
    """No version of one of the tables holds the last published build any more."""


@dataclass(frozen=True)
class Change:
    """The rows to insert or replace in a stored table, and the keys of those to delete. Without them, no change."""

    rows: DataFrame | None = None
    removed: DataFrame | None = None

    @property
    def is_empty(self) -> bool:
        return self.rows is None


@dataclass(frozen=True)
class Build:
    # The id of the run that made it.
    build_id: str
    dataset: Dataset
    # The config that it was made with, in the form of JSON.
    config: dict[str, Any]
    journal: Journal
    # For a build that is yet to be written: how its tables differ from the last build's, where that is known.
    changes: Mapping[str, Change] = field(default_factory=dict)
    # Whether a later input than its own was read, and gave the same build. The provenance is then of that input.
    is_rechecked: bool = False


def write_build(store: Store, build: Build, run: Run, parent: PastRun | None = None) -> None:
    """Write a build's tables. Later stages see them only once `run` is in the table `runs`.

    `parent` is the newest published build. A table that still holds it takes only its change, if the build has one.
    """
    dataset = build.dataset
    contents = {
        "silver_labels": (dataset.rows, dataset.row_count),
        "features": (dataset.rows, dataset.row_count),
        "vocabulary": (_vocabulary_rows(store, dataset.vocabulary), len(dataset.vocabulary)),
    }
    # Rows may be there that no published build has, from one that was cut short.
    if dataset.exclusion_count or (store.place.exists("exclusions") and not store.read("exclusions").isEmpty()):
        exclusions = store.frame("exclusions", []) if dataset.exclusions is None else dataset.exclusions
        contents["exclusions"] = (exclusions, dataset.exclusion_count)

    marks = {} if "exclusions" in contents else {"exclusions": store.mark("exclusions")}
    for table, (rows, count) in contents.items():
        if table in build.changes and parent and parent.size_of(table) and _mark_if_intact(store, table, parent):
            held = parent.size_of(table) + _merge(store, table, build.changes[table], build.build_id, run)
        else:
            version = store.replace(table, rows.withColumn("build_id", F.lit(build.build_id)))
            held = store.rows_written(table, version)
            run.table_versions[table], run.row_counts[table] = version, held
        if held != count:
            raise InputError(
                f"The input changed during the build: {count:,} rows were checked and {held:,} were "
                f"written to {table}. The last build still stands. Run the command again."
            )
        marks[table] = store.mark(table)
    run.details |= dataset.provenance.as_details() | {
        "rows": {table: count for table, (_, count) in contents.items()},
        "marks": marks,
        "definitions": dataset.definitions,
        "label_sources": dataset.label_sources,
        "mention_counts": dataset.mention_counts,
        "has_dates": dataset.has_dates,
    }


def read_build(store: Store, history: History | None = None) -> Build | None:
    """The newest build that was published. A later one that was cut short is not seen."""
    history = history or read_history(store)
    run = history.build
    if run is None:
        return None
    progress("Opening the last build's vocabulary and features")
    names = _as_published(store, "vocabulary", run).select("index", "name", "kind", "source_column").collect()
    if len(names) != run.size_of("vocabulary"):
        raise _gone("vocabulary")
    dataset = Dataset(
        rows=with_dated_columns(_as_published(store, "features", run).drop("build_id")),
        row_count=run.size_of("features"),
        vocabulary=[Feature(*name[1:]) for name in sorted(names)],
        label_sources=run.details["label_sources"],
        definitions=run.details["definitions"],
        attrition=run.attrition,
        inputs=run.input_versions,
        mention_counts=run.details.get("mention_counts", {}),
        exclusion_count=run.size_of("exclusions"),
        provenance=history.provenance,
        has_dates=run.details.get("has_dates", False),
    )
    counts = {what: number for what, number in run.row_counts.items() if not what.startswith(BUILD_TABLES)}
    return Build(run.build_id, dataset, run.config, Journal(list(run.warnings), counts), {}, history.is_rechecked)


def read_exclusions(store: Store, run: PastRun) -> DataFrame | None:
    """A build's rows of `exclusions`, or None if the table no longer holds them. A caller can do without them."""
    if not run.size_of("exclusions"):
        return store.frame("exclusions", []).drop("build_id")
    try:
        return _as_published(store, "exclusions", run).drop("build_id")
    except BuildGone:
        return None


def intact_tables(store: Store, run: PastRun) -> dict[str, Mark]:
    """Those of a build's tables that now hold exactly what it published, each with the mark of its newest version."""
    return {table: mark for table in BUILD_TABLES if (mark := _mark_if_intact(store, table, run))}


def _vocabulary_rows(store: Store, features: list[Feature]) -> DataFrame:
    vocabulary = pd.DataFrame(
        [(feature.name, feature.kind, feature.column or "") for feature in features],
        columns=["name", "kind", "source_column"],
    ).reset_index()
    names = store.spark.createDataFrame(vocabulary, "index long, name string, kind string, source_column string")
    return names.withColumn("source_column", F.expr("nullif(source_column, '')")).coalesce(1)


def _merge(store: Store, table: str, change: Change, build_id: str, run: Run) -> int:
    """Apply a change to a table, and return how many rows the table gained."""
    if change.rows is None or change.removed is None:
        run.table_versions[table], run.row_counts[table] = store.latest_version(table), 0
        return 0
    merged = store.merge(table, change.rows.withColumn("build_id", F.lit(build_id)), change.removed)
    run.table_versions[table], run.row_counts[table] = merged.version, merged.inserted + merged.updated
    run.row_counts[f"{table} removed"] = merged.deleted
    return merged.inserted - merged.deleted


def _as_published(store: Store, table: str, run: PastRun) -> DataFrame:
    """The table pinned to a version that holds the build.

    The latest version is preferred where it still does, because it outlives compaction and VACUUM.
    """
    if mark := _mark_if_intact(store, table, run):
        return store.read(table, mark.version) if mark.digest else store.frame(table, [])
    if _holds(store, table, published := run.mark_of(table).version, run):
        return store.read(table, published)
    raise _gone(table)


def _mark_if_intact(store: Store, table: str, run: PastRun) -> Mark | None:
    """The mark of a table's newest version if that holds the build, with nothing of a later one that was cut short."""
    now = store.mark(table)
    changed = store.changed_between(table, run.mark_of(table), now)
    is_intact = _holds(store, table, now.version, run) if changed is None else not changed
    return now if is_intact else None


def _holds(store: Store, table: str, version: int, run: PastRun) -> bool:
    """Whether a version of a table holds exactly the rows of a build.

    Each row names the build that last wrote it, so a later build shows as rows under its own name, or as fewer rows.
    """
    if version < 0:
        return not run.size_of(table)
    try:
        writers: dict[str, int] = dict(store.read(table, version).groupBy("build_id").count().collect())
    except SPARK_ERRORS as error:
        if isinstance(error, AnalysisException) or _VACUUMED.search(str(error)):
            return False
        raise
    if sum(writers.values()) != run.size_of(table) or writers.pop(run.build_id, 0) != run.row_counts.get(table, 0):
        return False
    return are_recorded(store, writers)


def _gone(table: str) -> BuildGone:
    return BuildGone(f"The table {table} no longer holds the last published build. Run `phenorm build`.")
