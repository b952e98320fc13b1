"""Where the tables are: folders under a root, or tables in a catalog's schema."""

import os
import re
from pathlib import Path
from typing import Protocol

from delta.tables import DeltaTable
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.store.schemas import ddl


class Place(Protocol):
    # Set where the tables are on this machine's disk.
    local_folder: Path | None

    def locate(self, table: str) -> str: ...
    def exists(self, table: str) -> bool: ...
    def load(self, reader: DataFrameReader, table: str) -> DataFrame: ...
    def save(self, rows: DataFrame, table: str, replacing: str | None) -> None:
        """Append the rows; with `replacing`, a SQL condition, they take the place of those that meet it."""

    def open(self, table: str) -> DeltaTable: ...


def _local_folder(location: str) -> Path | None:
    if location.startswith("file:"):
        return Path(re.sub(r"^file:(//[^/]*)?", "", location))
    return Path(location) if Path(location).is_absolute() else None


class Root:
    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark, self._root = spark, root.rstrip("/")
        self.local_folder = _local_folder(root)
        if self.local_folder is not None:
            nearest = next(path for path in (self.local_folder, *self.local_folder.parents) if path.exists())
            if not nearest.is_dir() or not os.access(nearest, os.R_OK | os.X_OK):
                raise InputError(f"output.root cannot be used: {nearest} is not a folder that can be opened.")

    def locate(self, table: str) -> str:
        return f"{self._root}/{table}"

    def _url(self, table: str) -> str:
        # On a cluster a bare path would mean the default file system, not this disk.
        return f"file:{self.local_folder / table}" if self.local_folder else self.locate(table)

    def exists(self, table: str) -> bool:
        if self.local_folder is not None:
            return any((self.local_folder / table / "_delta_log").glob("[0-9]*.json"))
        return DeltaTable.isDeltaTable(self._spark, self._url(table))

    def load(self, reader: DataFrameReader, table: str) -> DataFrame:
        return reader.load(self._url(table))

    def save(self, rows: DataFrame, table: str, replacing: str | None) -> None:
        writer = rows.write.format("delta").partitionBy("phenotype").mode("append")
        if replacing:
            # A site's default of dynamic overwrites cannot be combined with replaceWhere.
            writer = writer.mode("overwrite").options(replaceWhere=replacing, partitionOverwriteMode="static")
        writer.save(self._url(table))

    def open(self, table: str) -> DeltaTable:
        return DeltaTable.forPath(self._spark, self._url(table))


class CatalogSchema:
    def __init__(self, spark: SparkSession, schema: str) -> None:
        self._spark, self._schema = spark, schema
        self._quoted = ".".join("`" + part.strip("`").replace("`", "``") + "`" for part in schema.split("."))
        try:
            location = spark.catalog.getDatabase(self._quoted).locationUri
        except AnalysisException:
            if not re.fullmatch(r"(spark_catalog\.)?\w+", schema, re.ASCII):
                raise InputError(f"output.schema {schema!r} is not in the catalog. Create it first.") from None
            # The first write creates it, here.
            location = f"{spark.conf.get('spark.sql.warehouse.dir')}/{schema.split('.')[-1].lower()}.db"
        self.local_folder = _local_folder(location or "")

    def locate(self, table: str) -> str:
        return f"{self._schema}.{table}"

    def exists(self, table: str) -> bool:
        return self._spark.catalog.tableExists(f"{self._quoted}.{table}")

    def load(self, reader: DataFrameReader, table: str) -> DataFrame:
        return reader.table(f"{self._quoted}.{table}")

    def save(self, rows: DataFrame, table: str, replacing: str | None) -> None:
        if not self.exists(table):
            if not self._spark.catalog.databaseExists(self._quoted):
                self._spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self._quoted}")
            # Created empty first: a killed create-and-write would leave files that block the next one.
            self._spark.sql(
                f"CREATE TABLE IF NOT EXISTS {self._quoted}.{table} (phenotype string, {ddl(table)}) "
                "USING delta PARTITIONED BY (phenotype)"
            )
        # Not saveAsTable, whose overwrite replaces the catalog's entry too.
        writer = rows.writeTo(f"{self._quoted}.{table}")
        if replacing:
            writer.option("partitionOverwriteMode", "static").overwrite(F.expr(replacing))
        else:
            writer.append()

    def open(self, table: str) -> DeltaTable:
        return DeltaTable.forName(self._spark, f"{self._quoted}.{table}")
