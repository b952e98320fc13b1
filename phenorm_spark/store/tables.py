"""One phenotype's part of the output tables. Each write is one Delta commit."""

import json
import random
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Output
from phenorm_spark.journal import progress
from phenorm_spark.session import temporary_view
from phenorm_spark.store.locks import Locks
from phenorm_spark.store.places import CatalogSchema, Place, Root
from phenorm_spark.store.schemas import SCHEMAS, ddl

ATTEMPTS = 6
_CONFLICT = re.compile(r"Concurrent(Append|DeleteRead|DeleteDelete|Write|Transaction)|(Metadata|Protocol)Changed")


def sql_text(text: str) -> str:
    """Any text as a SQL expression, whatever the session's rules for escapes."""
    return f"'{text}'" if re.fullmatch(r"[\w -]*", text, re.ASCII) else f"CAST(X'{text.encode().hex()}' AS STRING)"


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


def _rows_in_commit(table: Path, version: int, phenotype: str) -> int | None:
    """The rows in the files that a commit added, which spares a Spark job. None where Delta kept no statistics."""
    with (table / "_delta_log" / f"{version:020}.json").open(encoding="utf-8") as log:
        added = [action["add"] for action in map(json.loads, log) if "add" in action]
    ours = [file for file in added if file["partitionValues"].get("phenotype") == phenotype]
    counts = [json.loads(file.get("stats") or "{}").get("numRecords") for file in ours]
    return None if None in counts else sum(counts)


class Store:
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

    def latest_version(self, table: str) -> int:
        return self.place.latest_version(table)

    def rows_written(self, table: str, version: int) -> int:
        """This phenotype's rows in the version that `replace` returned, after it replaced them all."""
        folder = self.place.local_folder if isinstance(self.place, Root) else None
        logged = _rows_in_commit(folder / table, version, self.phenotype) if folder else None
        return logged or self.read(table, version).count()

    def frame(self, table: str, rows: Sequence[Mapping[str, Any]]) -> DataFrame:
        """A few rows from the driver. They go as JSON, which needs no Python worker; None is null."""
        text = json.dumps(list(rows), default=datetime.isoformat, allow_nan=False)
        parsed = F.from_json(F.lit(text), f"array<struct<{ddl(table)}>>", {"mode": "FAILFAST"})
        return self.spark.range(1, numPartitions=1).select(F.inline(parsed))

    def add_new_columns(self, table: str) -> None:
        """Give a table of an earlier release the columns that it lacks. They are null in the rows that it has."""

        def add() -> None:
            present = self.read(table).columns
            if lacking := [f"`{name}` {kind}" for name, kind in SCHEMAS[table].items() if name not in present]:
                self.spark.sql(f"ALTER TABLE {self.place.sql_name(table)} ADD COLUMNS ({', '.join(lacking)})")

        with self.locks.commit(table):
            with_retries(add)

    def replace(self, table: str, rows: DataFrame, only: Mapping[str, Sequence[str]] | None = None) -> int:
        """Replace this phenotype's rows, or `only` those with the given values. Returns the new version."""
        values = {"phenotype": [self.phenotype], **(only or {})}
        condition = " AND ".join(f"{name} IN ({', '.join(map(sql_text, texts))})" for name, texts in values.items())
        return self._commit(table, lambda: self.place.save(self._conform(table, rows), table, condition))

    def append(self, table: str, rows: Sequence[Mapping[str, Any]]) -> int:
        return self._commit(table, lambda: self.place.save(self._conform(table, self.frame(table, rows)), table, None))

    def merge(self, table: str, rows: DataFrame, removed_ids: DataFrame) -> int:
        """Insert or update `rows`, and delete `removed_ids`, by encounter_id."""
        changes = self._conform(table, rows).withColumn("is_removed", F.lit(False))
        changes = changes.unionByName(removed_ids.withColumn("is_removed", F.lit(True)), allowMissingColumns=True)
        same = f"old.phenotype = {sql_text(self.phenotype)} AND old.encounter_id = new.encounter_id"
        names = [f"`{name}`" for name in ("phenotype", *SCHEMAS[table])]
        with temporary_view(changes) as source:
            statement = f"""
                MERGE INTO {self.place.sql_name(table)} AS old USING {source} AS new ON {same}
                WHEN MATCHED AND new.is_removed THEN DELETE
                WHEN MATCHED THEN UPDATE SET {", ".join(f"{name} = new.{name}" for name in names)}
                WHEN NOT MATCHED AND NOT new.is_removed
                    THEN INSERT ({", ".join(names)}) VALUES ({", ".join(f"new.{name}" for name in names)})"""
            return self._commit(table, lambda: self.spark.sql(statement))

    def _conform(self, table: str, rows: DataFrame) -> DataFrame:
        columns = (f"CAST(`{name}` AS {kind}) AS `{name}`" for name, kind in SCHEMAS[table].items())
        return rows.selectExpr(f"{sql_text(self.phenotype)} AS phenotype", *columns)

    def _commit(self, table: str, commit: Callable[[], object]) -> int:
        """Returns the version that it made, or a later one by another phenotype, which holds the same rows of ours."""
        progress(f"Writing {table}")
        with self.locks.commit(table):
            with_retries(commit)
            return self.latest_version(table)
