"""A build's tables: written one at a time, published together, and read as one."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.features.dataset import Basis, Change, Dataset
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.options import Feature
from phenorm_spark.session import analyzed
from phenorm_spark.store.runs import History, PastRun, Provenance, Run, read_history
from phenorm_spark.store.tables import Store

BUILD_TABLES = ("silver_labels", "features", "vocabulary", "exclusions")


@dataclass(frozen=True)
class Build:
    # The id of the run that made it.
    build_id: str
    dataset: Dataset
    # The config that it was made with, as JSON holds it.
    config: dict[str, Any]
    journal: Journal
    provenance: Provenance = field(default_factory=Provenance)
    # Whether a later input than its own was read, and gave the same build. `provenance` is then of that input.
    is_rechecked: bool = False


def write_build(store: Store, build: Build, run: Run, parent: PastRun | None = None) -> None:
    """Write the tables. Later stages see them only once `run` is in the runs table.

    `parent` is the newest published build. Where the dataset says how it differs from that, only this is written.
    """
    dataset, update = build.dataset, build.dataset.update
    contents: dict[str, tuple[DataFrame, int, Change | None]] = {
        "silver_labels": (dataset.rows, dataset.row_count, update.rows if update else None),
        "features": (dataset.rows, dataset.row_count, update.rows if update else None),
    }
    names = _vocabulary_rows(store, dataset.vocabulary)
    is_same = update and parent and _rows_of(parent, "vocabulary") == len(dataset.vocabulary)
    contents["vocabulary"] = (names, len(dataset.vocabulary), Change(names, names, is_empty=True) if is_same else None)
    had_exclusions = parent and _rows_of(parent, "exclusions")
    if dataset.exclusions is not None and (dataset.exclusion_count or had_exclusions):
        change = update.exclusions if update and had_exclusions else None
        contents["exclusions"] = (dataset.exclusions, dataset.exclusion_count, change)

    for table, (rows, count, change) in contents.items():
        if change and parent and _is_intact(store, table, parent):
            held = _rows_of(parent, table) + _merge(store, table, change, build.build_id, run)
        else:
            version = run.table_versions[table] = store.replace(
                table, rows.withColumn("build_id", F.lit(build.build_id))
            )
            held = run.row_counts[table] = store.rows_written(table, version)
        if held != count:
            raise InputError(
                f"The input changed during the build: {count:,} rows were checked and {held:,} were "
                f"written to {table}. The last build still stands. Run the command again."
            )
    run.details |= asdict(build.provenance) | {
        "rows": {table: count for table, (_, count, _) in contents.items()},
        "definitions": dataset.definitions,
        "label_sources": dataset.label_sources,
        "mention_counts": dataset.mention_counts,
        "basis": dataset.basis and asdict(dataset.basis),
    }


def read_build(store: Store, history: History | None = None) -> Build | None:
    """The newest build that was published. A later one that was cut short is not seen."""
    history = history or read_history(store)
    run, provenance = history.build, history.provenance
    if run is None:
        return None
    progress("Opening the last build's vocabulary and features")
    names = _as_published(store, "vocabulary", run).select("index", "name", "kind", "source_column").collect()
    if len(names) != _rows_of(run, "vocabulary"):
        raise _gone("vocabulary")
    dataset = Dataset(
        rows=_as_published(store, "features", run).drop("build_id"),
        row_count=_rows_of(run, "features"),
        vocabulary=[Feature(*name[1:]) for name in sorted(names)],
        label_sources=run.details["label_sources"],
        definitions=run.details["definitions"],
        attrition=run.attrition,
        inputs=run.input_versions,
        mention_counts=run.details.get("mention_counts", {}),
        state=provenance.input,
        basis=Basis(**run.details["basis"]) if run.details.get("basis") else None,
        exclusion_count=_rows_of(run, "exclusions"),
    )
    counts = {what: number for what, number in run.row_counts.items() if not what.startswith(BUILD_TABLES)}
    return Build(
        run.build_id, dataset, run.config, Journal(list(run.warnings), counts), provenance, history.is_rechecked
    )


def read_exclusions(store: Store, run: PastRun) -> DataFrame | None:
    """Only an incremental build needs these, and it can do without: None if the table no longer holds them."""
    if not _rows_of(run, "exclusions"):
        return store.frame("exclusions", []).drop("build_id")
    try:
        return _as_published(store, "exclusions", run).drop("build_id")
    except InputError:
        return None


def _vocabulary_rows(store: Store, features: list[Feature]) -> DataFrame:
    vocabulary = pd.DataFrame(
        [(feature.name, feature.kind, feature.column or "") for feature in features],
        columns=["name", "kind", "source_column"],
    ).reset_index()
    names = store.spark.createDataFrame(vocabulary, "index long, name string, kind string, source_column string")
    return names.withColumn("source_column", F.nullif(F.col("source_column"), F.lit(""))).coalesce(1)


def _merge(store: Store, table: str, change: Change, build_id: str, run: Run) -> int:
    """Returns how many rows the table gained."""
    if change.is_empty:
        run.table_versions[table], run.row_counts[table] = store.latest_version(table), 0
        return 0
    merged = store.merge(table, change.rows.withColumn("build_id", F.lit(build_id)), change.removed)
    run.table_versions[table], run.row_counts[table] = merged.version, merged.inserted + merged.updated
    run.row_counts[f"{table} removed"] = merged.deleted
    return merged.inserted - merged.deleted


def _rows_of(run: PastRun, table: str) -> int:
    """In format 1, every build wrote all of its rows."""
    rows: dict[str, int] = run.details.get("rows", run.row_counts)
    return rows.get(table, 0)


def _as_published(store: Store, table: str, run: PastRun) -> DataFrame:
    """The table pinned to a version that holds the build.

    The latest version is preferred where it still does, because it outlives compaction and VACUUM.
    """
    if not store.place.exists(table):
        raise _gone(table)
    published, latest = run.table_versions[table], store.latest_version(table)
    if published == latest:
        rows = store.read(table, latest)
        return rows.where(F.col("build_id") == run.build_id) if run.row_counts[table] == _rows_of(run, table) else rows
    for version in (latest, published):
        if _holds(store, table, version, run):
            return store.read(table, version)
    raise _gone(table)


def _is_intact(store: Store, table: str, run: PastRun) -> bool:
    """Whether the table as it is now holds the build, with nothing of a later one that was cut short."""
    if table not in run.table_versions or not store.place.exists(table):
        return False
    latest = store.latest_version(table)
    return latest == run.table_versions[table] or _holds(store, table, latest, run)


def _holds(store: Store, table: str, version: int, run: PastRun) -> bool:
    """Each row names the build that last wrote it. A later build leaves rows under its own name, or fewer rows."""
    try:
        rows = analyzed(store.read(table, version))
    except AnalysisException:
        return False
    writers: dict[str, int] = dict(rows.groupBy("build_id").count().collect())
    if sum(writers.values()) != _rows_of(run, table) or writers.pop(run.build_id, 0) != run.row_counts[table]:
        return False
    published = store.read("runs").where(F.col("run_id").isin(list(writers))) if writers else None
    return published is None or published.select("run_id").distinct().count() == len(writers)


def _gone(table: str) -> InputError:
    return InputError(f"The table {table} no longer holds the last published build. Run `phenorm build`.")
