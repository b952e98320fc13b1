"""One phenotype's part of the output tables. Each write is one Delta commit, which phenotypes may share."""

import json
import random
import re
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import DataFrame, Row, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.batching import Step, apart_on_failure, batched, end_if_interrupted
from phenorm_spark.config.schema import Output
from phenorm_spark.journal import progress
from phenorm_spark.readers.delta_log import LOG_ERRORS, commit_marks, describe, file_actions, partition_values
from phenorm_spark.session import ANY_PARTITIONS, SPARK_ERRORS, temporary_view, union_all
from phenorm_spark.store.local_table import LocalTable, NeedsSpark
from phenorm_spark.store.places import CatalogSchema, Locks, Place, Root
from phenorm_spark.store.schemas import SCHEMAS, WIDENED, ddl

Part = TypeVar("Part")

ATTEMPTS = 6
# Each commit to `runs` adds a file for each of its phenotypes.
COMMITS_A_COMPACTION = 25
# How far back a version is looked for. Other phenotypes of the root commit in between.
_NEWEST_COMMITS = 200
_TIME_COLUMNS = {"models": "created_at", "runs": "finished_at"}
_CONFLICT = re.compile(r"Concurrent(Append|DeleteRead|DeleteDelete|Write|Transaction)|(Metadata|Protocol)Changed")


class Mark(NamedTuple):
    """A version of a table, with a digest that tells its commit from that of a table made anew in the same place."""

    # -1 where there is no table.
    version: int = -1
    digest: str | None = None


class Merged(NamedTuple):
    """A merge's version, and its numbers of rows as Delta counted them."""

    version: int
    inserted: int
    updated: int
    deleted: int


def sql_text(text: str) -> str:
    """Any text as a SQL expression, whatever the session's rules for escapes."""
    return f"'{text}'" if re.fullmatch(r"[\w -]*", text, re.ASCII) else f"CAST(X'{text.encode().hex()}' AS STRING)"


def _as_json(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    return [json.dumps(row, default=datetime.isoformat, allow_nan=False) for row in rows]


def with_retries(commit: Callable[[], object]) -> None:
    """Repeat a commit that lost to another writer."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            commit()
            return
        except Exception as error:
            first_lines = f"{type(error).__name__} {str(error)[:300]}"
            if attempt == ATTEMPTS or not _CONFLICT.search(first_lines):
                raise
            progress("Another writer committed first; trying again")
            time.sleep(random.uniform(0, 2**attempt / 4))


class Store:
    """Reads and writes one phenotype's rows of the output tables."""

    def __init__(self, spark: SparkSession, output: Output, phenotype: str) -> None:
        self.spark, self.phenotype = spark, phenotype
        self.place: Place = (
            Root(spark, output.root) if output.root else CatalogSchema(spark, output.catalog_schema or "")
        )
        self.locks = Locks(self.place.local_folder, phenotype)

    def read(self, table: str, version: int | None = None) -> DataFrame:
        """This phenotype's rows; none where the table does not exist yet."""
        if version is None and not self.place.exists(table):
            return self.frame(table, [])
        reader = self.spark.read.format("delta")
        if version is not None:
            reader = reader.option("versionAsOf", version)
        return self.place.load(reader, table).where(F.col("phenotype") == self.phenotype).drop("phenotype")

    def newest(self, table: str, columns: Sequence[str], **among: Collection[str]) -> dict[str, Any] | None:
        """These columns of the newest row of `models` or `runs` whose cells are among the given values."""
        if not self.place.exists(table):
            return None
        if local := self._local(table):
            with suppress(NeedsSpark):
                return local.newest(self.latest_version(table), _TIME_COLUMNS[table], columns, among)
        rows = self.read(table)
        for name, values in among.items():
            rows = rows.where(F.col(name).isin(list(values)))
        row = rows.orderBy(F.desc(_TIME_COLUMNS[table])).select(*columns).first()
        return row.asDict(recursive=True) if row else None

    def latest_version(self, table: str) -> int:
        return self.place.latest_version(table)

    def rows_written(self, table: str, version: int) -> int:
        """This phenotype's rows in the version that `replace` returned, after it replaced them all."""
        local = self._local(table)
        return (local and local.rows_added(version)) or self.read(table, version).count()

    def frame(self, table: str, rows: Sequence[Mapping[str, Any]]) -> DataFrame:
        """A frame of a few rows for a table, from the driver."""
        return self._frame_of(ddl(table), _as_json(rows))

    def replace(self, table: str, rows: DataFrame, only: Mapping[str, Sequence[str]] | None = None) -> int:
        """Replace this phenotype's rows, or `only` those with the given values. Returns the new version."""
        only = only or {}

        def replace_all(parts: Sequence[tuple[str, DataFrame]]) -> list[int]:
            phenotypes, frames = zip(*parts, strict=True)
            # Spark 4.2 would otherwise give the union of frames of one partition each to a single task.
            rows = union_all(frame.coalesce(ANY_PARTITIONS) for frame in frames) if frames[1:] else frames[0]
            values = {"phenotype": phenotypes, **only}
            where = " AND ".join(f"{name} IN ({', '.join(map(sql_text, texts))})" for name, texts in values.items())
            return [self._commit(table, lambda: self.place.save(rows, table, where))] * len(parts)

        part = self.phenotype, self._conform(table, rows)
        return self._batched(table, repr(only), apart_on_failure(replace_all), part)

    def append(self, table: str, rows: Sequence[Mapping[str, Any]]) -> int:
        def append_all(parts: Sequence[list[str]]) -> list[int]:
            frame = self._frame_of(f"phenotype string, {ddl(table)}", [row for part in parts for row in part])
            version = self._commit(table, lambda: self.place.save(frame, table, None))
            if table == "runs" and version and not version % COMMITS_A_COMPACTION:
                self._compact(table)
            return [version] * len(parts)

        part = _as_json([{"phenotype": self.phenotype, **row} for row in rows])
        return self._batched(table, "append", append_all, part)

    def merge(self, table: str, rows: DataFrame, removed_ids: DataFrame) -> Merged:
        """Insert or update `rows`, and delete `removed_ids`, by the table's first column."""
        key = next(iter(SCHEMAS[table]))
        changes = self._conform(table, rows).withColumn("is_removed", F.lit(False))
        changes = changes.unionByName(removed_ids.withColumn("is_removed", F.lit(True)), allowMissingColumns=True)
        same = f"old.phenotype = {sql_text(self.phenotype)} AND old.{key} = new.{key}"
        names = [f"`{name}`" for name in ("phenotype", *SCHEMAS[table])]
        with temporary_view(changes) as source:
            statement = f"""
                MERGE INTO {self.place.sql_name(table)} AS old USING {source} AS new ON {same}
                WHEN MATCHED AND new.is_removed THEN DELETE
                WHEN MATCHED THEN UPDATE SET {", ".join(f"{name} = new.{name}" for name in names)}
                WHEN NOT MATCHED AND NOT new.is_removed
                    THEN INSERT ({", ".join(names)}) VALUES ({", ".join(f"new.{name}" for name in names)})"""
            counts: list[Row] = []
            self.locks.take_turn()
            version = self._commit(table, lambda: counts.extend(self.spark.sql(statement).collect()))
        return Merged(version, *(counts[0][f"num_{kind}_rows"] for kind in Merged._fields[1:]))

    def mark(self, table: str) -> Mark:
        """The mark of a table's newest version."""
        marks = commit_marks(self.spark, self.place.source(table), 1) if self.place.exists(table) else {}
        return Mark(*max(marks.items(), default=()))

    def changed_between(self, table: str, then: Mark, now: Mark) -> bool | None:
        """Whether a commit between two marks wrote this phenotype's rows, or None if Delta's log cannot tell.

        A compaction does not count, nor does another phenotype's commit. No row is read.
        """
        if then.digest is None or now.version < then.version:
            return None
        if then == now:
            return False
        source = self.place.source(table)
        if commit_marks(self.spark, source, _NEWEST_COMMITS).get(then.version) != then.digest:
            return None
        try:
            location = (
                local.folder if (local := self._local(table)) else describe(self.spark, source, now.version).location
            )
            return any(
                file.get("dataChange", True) and partition_values(file).get("phenotype") in (None, self.phenotype)
                for version in range(then.version + 1, now.version + 1)
                for _, file in file_actions(location, version)
            )
        except LOG_ERRORS:
            return None

    def _local(self, table: str) -> LocalTable | None:
        folder = self.place.local_folder if isinstance(self.place, Root) else None
        return LocalTable(folder / table, self.phenotype) if folder else None

    def _conform(self, table: str, rows: DataFrame) -> DataFrame:
        columns = (f"CAST(`{name}` AS {kind}) AS `{name}`" for name, kind in SCHEMAS[table].items())
        return rows.selectExpr(f"{sql_text(self.phenotype)} AS phenotype", *columns)

    def _frame_of(self, columns: str, rows: Sequence[str]) -> DataFrame:
        """The rows go as JSON, which needs no Python worker."""
        parsed = F.from_json(F.lit(f"[{','.join(rows)}]"), f"array<struct<{columns}>>", {"mode": "FAILFAST"})
        return self.spark.range(1, numPartitions=1).select(F.inline(parsed))

    def _batched(
        self, table: str, how: str, write: Callable[[Sequence[Part]], Sequence[int | Exception]], part: Part
    ) -> int:
        """Write a part in one commit with those of the command's other phenotypes that write this table this way."""
        self.locks.take_turn()
        return batched(Step[f"WRITE_{table.upper()}"], (self.place.source(table), how), write, part)

    def _compact(self, table: str) -> None:
        """Join a table's small files, so that a look-up opens few. The rows are already safe, so this may fail."""
        progress(f"Compacting {table}")
        with self.locks.commit(table), suppress(*SPARK_ERRORS):
            self.spark.sql(f"OPTIMIZE {self.place.sql_name(table)}").collect()

    def _commit(self, table: str, commit: Callable[[], object]) -> int:
        """Commit under the table's lock. Returns its version, or another phenotype's later one with the same rows."""
        end_if_interrupted()
        progress(f"Writing {table}")
        with self.locks.commit(table):
            if table in WIDENED and self.place.exists(table):
                with_retries(lambda: self._add_new_columns(table))
            with_retries(commit)
            return self.latest_version(table)

    def _add_new_columns(self, table: str) -> None:
        """Give a table of an earlier release the columns that it lacks. They are null in the rows that it has."""
        present = self.read(table).columns
        if lacking := [f"`{name}` {kind}" for name, kind in SCHEMAS[table].items() if name not in present]:
            self.spark.sql(f"ALTER TABLE {self.place.sql_name(table)} ADD COLUMNS ({', '.join(lacking)})")
