"""Where the tables are, under a root or in a catalog's schema, and the locks that guard those on a local disk."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Protocol

from filelock import FileLock, Timeout
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.batching import stepping_aside
from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.locations import CATALOG, local_path, spark_url
from phenorm_spark.readers.delta_log import local_versions
from phenorm_spark.session import SPARK_ERRORS, analyzed, first_line, is_connect, setting
from phenorm_spark.session.file_systems import shares_folder
from phenorm_spark.store.schemas import ddl

_NO_TABLE = re.compile("PATH_NOT_FOUND|DELTA_(TABLE_NOT_FOUND|MISSING_DELTA_TABLE|PATH_DOES_NOT_EXIST|SCHEMA_NOT_SET)")


class Place(Protocol):
    # Set where the tables are on this machine's disk.
    local_folder: Path | None

    def check(self) -> None:
        """Raise if it is plain, without writing a table, that none could be written here."""

    def locate(self, table: str) -> str: ...
    def source(self, table: str) -> str:
        """The table as a config would name it."""

    def exists(self, table: str) -> bool: ...
    def load(self, reader: DataFrameReader, table: str) -> DataFrame: ...
    def save(self, rows: DataFrame, table: str, replacing: str | None) -> None:
        """Append the rows; with `replacing`, a SQL condition, they take the place of those that meet it."""

    def sql_name(self, table: str) -> str: ...
    def latest_version(self, table: str) -> int: ...


def _local_folder(location: str) -> Path | None:
    path = local_path(location)
    # A mount of Databricks' storage is no local disk: Spark writes behind it, and Delta there needs no lock of ours.
    return path if path is not None and path.is_absolute() and spark_url(location).lower().startswith("file:") else None


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder, *folder.parents) if path.exists())


class Root:
    def __init__(self, spark: SparkSession, root: str) -> None:
        self._spark, self._root = spark, root.rstrip("/")
        self.local_folder = _local_folder(root)
        if self.local_folder is not None:
            nearest = _nearest_existing(self.local_folder)
            if not nearest.is_dir() or not os.access(nearest, os.R_OK | os.X_OK):
                raise InputError(f"output.root cannot be used: {nearest} is not a folder that can be opened.")

    def check(self) -> None:
        if self.local_folder is None:
            # The answer does not matter, only that the store gives one.
            self.exists("runs")
            return
        nearest = _nearest_existing(self.local_folder)
        if not os.access(nearest, os.W_OK):
            raise InputError(f"output.root cannot be used: you may not write to {nearest}.")
        if not shares_folder(self._spark, nearest):
            raise InputError(
                f"output.root is a folder on this machine, and Spark's executors cannot see {nearest}. Give a URL, "
                "a folder that every machine mounts, or output.schema."
            )

    def locate(self, table: str) -> str:
        return f"{self._root}/{table}"

    def source(self, table: str) -> str:
        return self._url(table)

    def _url(self, table: str) -> str:
        if self.local_folder is not None:
            return f"file:{self.local_folder / table}"
        return spark_url(self.locate(table)) if self._root.startswith("/") else self.locate(table)

    def exists(self, table: str) -> bool:
        if self.local_folder is not None:
            return bool(local_versions(self.local_folder / table))
        try:
            analyzed(self.load(self._spark.read.format("delta"), table))
        except SPARK_ERRORS as error:
            if isinstance(error, AnalysisException) and _NO_TABLE.search(first_line(error)):
                return False
            raise InputError(f"output.root cannot be reached: {first_line(error)}.") from None
        return True

    def load(self, reader: DataFrameReader, table: str) -> DataFrame:
        return reader.load(self._url(table))

    def save(self, rows: DataFrame, table: str, replacing: str | None) -> None:
        writer = rows.write.format("delta").partitionBy("phenotype").mode("append")
        if replacing:
            # A site's default of dynamic overwrites cannot be combined with replaceWhere.
            writer = writer.mode("overwrite").options(replaceWhere=replacing, partitionOverwriteMode="static")
        writer.save(self._url(table))

    def sql_name(self, table: str) -> str:
        return f"delta.`{self._url(table).replace('`', '``')}`"

    def latest_version(self, table: str) -> int:
        if self.local_folder is None:
            return _latest_in_history(self._spark, self.sql_name(table))
        return local_versions(self.local_folder / table)[0]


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
            location = f"{setting(spark, 'spark.sql.warehouse.dir')}/{schema.split('.')[-1].lower()}.db"
        # The disk of a Spark Connect server is not ours.
        self.local_folder = None if is_connect(spark) else _local_folder(location or "")

    def check(self) -> None:
        """The schema was looked up when this was made."""

    def locate(self, table: str) -> str:
        return f"{self._schema}.{table}"

    def source(self, table: str) -> str:
        return CATALOG + self.sql_name(table)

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

    def sql_name(self, table: str) -> str:
        return f"{self._quoted}.{table}"

    def latest_version(self, table: str) -> int:
        return _latest_in_history(self._spark, self.sql_name(table))


def _latest_in_history(spark: SparkSession, name: str) -> int:
    return int(spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"])


class Locks:
    """Locks between processes, since on a local disk Delta's own lock covers only one JVM.

    The operating system releases them when their process dies. With no folder they do nothing.
    """

    def __init__(self, folder: Path | None, phenotype: str) -> None:
        self._folder = folder
        self._phenotype = "phenotype-" + hashlib.sha256(phenotype.encode()).hexdigest()[:16]
        self._turn: ExitStack | None = None
        self._has_turn = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keep other runs of this phenotype waiting.

        Where nothing is stored yet there is nothing to read, so the wait is left to the first write, and
        a run that is refused leaves no folder behind.
        """
        with ExitStack() as self._turn:
            if self._folder is not None and self._folder.exists():
                self.take_turn()
            try:
                yield
            finally:
                self._turn, self._has_turn = None, False

    def take_turn(self) -> None:
        """Within `turn`, wait until this run may write. Call it before any `commit`."""
        if self._turn is not None and not self._has_turn:
            # Were the command's other phenotypes to wait too, two commands could each hold what the other needs.
            self._turn.enter_context(
                self._hold(self._phenotype, "Waiting for another run of this phenotype", stepping_aside)
            )
            self._has_turn = True

    def commit(self, table: str) -> AbstractContextManager[None]:
        return self._hold(table, f"Waiting for another process to write {table}", nullcontext)

    @contextmanager
    def _hold(self, name: str, waiting: str, meanwhile: Callable[[], AbstractContextManager[None]]) -> Iterator[None]:
        if self._folder is None:
            yield
            return
        path = self._folder / ".locks" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path)
        try:
            try:
                lock.acquire(timeout=0)
            except Timeout:
                progress(waiting)
                with meanwhile():
                    lock.acquire()
            yield
        finally:
            lock.release()
