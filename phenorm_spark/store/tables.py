"""One phenotype's part of the output tables. Each write is one Delta commit."""

import json
import random
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Output
from phenorm_spark.journal import progress
from phenorm_spark.store.locks import Locks
from phenorm_spark.store.places import CatalogSchema, Place, Root
from phenorm_spark.store.schemas import SCHEMAS, ddl

ATTEMPTS = 6
_CONFLICT = re.compile(r"Concurrent(Append|DeleteRead|DeleteDelete|Write|Transaction)|(Metadata|Protocol)Changed")


def sql_text(text: str) -> str:
    """Any text as a SQL expression, whatever the session's rules for escapes."""
    return f"'{text}'" if re.fullmatch(r"[\w -]*", text, re.ASCII) else f"CAST(X'{text.encode().hex()}' AS STRING)"


def with_retries(commit: Callable[[], None]) -> None:
    """Repeat a commit that lost to another writer."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return commit()
        except Exception as error:
            first_lines = f"{type(error).__name__} {str(error)[:300]}"
            if attempt == ATTEMPTS or not _CONFLICT.search(first_lines):
                raise
            progress("Another writer committed first; trying again")
            time.sleep(random.uniform(0, 2**attempt / 4))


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
        return int(self.place.open(table).history(1).select("version").collect()[0][0])

    def frame(self, table: str, rows: Sequence[Mapping[str, Any]]) -> DataFrame:
        """A few rows from the driver. They go as JSON, which needs no Python worker; None is null."""
        text = json.dumps(list(rows), default=datetime.isoformat, allow_nan=False)
        parsed = F.from_json(F.lit(text), f"array<struct<{ddl(table)}>>", {"mode": "FAILFAST"})
        return self.spark.range(1, numPartitions=1).select(F.inline(parsed))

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
        values: dict[str, Any] = {f"`{name}`": f"new.`{name}`" for name in ("phenotype", *SCHEMAS[table])}

        def commit() -> None:
            merge = self.place.open(table).alias("old").merge(changes.alias("new"), same)
            merge = merge.whenMatchedDelete("new.is_removed").whenMatchedUpdate(set=values)
            merge.whenNotMatchedInsert("NOT new.is_removed", values).execute()

        return self._commit(table, commit)

    def _conform(self, table: str, rows: DataFrame) -> DataFrame:
        columns = (f"CAST(`{name}` AS {kind}) AS `{name}`" for name, kind in SCHEMAS[table].items())
        return rows.selectExpr(f"{sql_text(self.phenotype)} AS phenotype", *columns)

    def _commit(self, table: str, commit: Callable[[], None]) -> int:
        progress(f"Writing {table}")
        with self.locks.commit(table):
            with_retries(commit)
        return int(self.spark.conf.get("spark.databricks.delta.lastCommitVersionInSession") or 0)
