"""The one reader of Delta's transaction log. Nothing here writes.

A log on this machine's disk is read directly where it is plain, because a Spark that has just started takes seconds to
do so. Whatever is unusual is left to Delta itself.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.hashing import digest_of
from phenorm_spark.locations import CATALOG, local_path, spark_url
from phenorm_spark.readers import storage
from phenorm_spark.readers.spark_tables import quoted_name
from phenorm_spark.readers.storage import Entry
from phenorm_spark.session import SPARK_ERRORS

# One line of a commit, such as {"add": {"path": ...}}, or what stands under its key.
Action = dict[str, Any]

_LOG = "_delta_log"
_MOST_FILES = 5_000
_MOST_COMMITS_REPLAYED = 1_000
_MOST_COMMIT_BYTES = 100_000_000
# A commit starts with its time and the id of its transaction, which tell it from any other.
_COMMIT_BYTES_MARKED = 4096
# The other features may hide rows, rename or retype columns, or keep commits elsewhere.
_PLAIN_FEATURES = {"timestampNtz", "vacuumProtocolCheck"}
# Whatever these do to a schema shows in the columns' names and types. None gives a name to other stored values.
_PLAIN_OPERATIONS = {
    *("WRITE", "STREAMING UPDATE", "COPY INTO", "MERGE", "UPDATE", "DELETE", "OPTIMIZE", "VACUUM START", "VACUUM END"),
    *("SET TBLPROPERTIES", "UNSET TBLPROPERTIES", "ADD CONSTRAINT", "DROP CONSTRAINT", "ADD COLUMNS", "CHANGE COLUMN"),
}


class UnreadableCommit(ValueError):
    """A commit is no longer in the log, or is too large to read on the driver."""


# What reading a commit may raise. A catalog may let its tables be queried, and keep their files to itself.
LOG_ERRORS: tuple[type[Exception], ...] = (UnreadableCommit, InputError, *SPARK_ERRORS)


class Detail(NamedTuple):
    """The part of DESCRIBE DETAIL that tells how to read a table's files."""

    location: str
    properties: dict[str, str]
    partition_columns: list[str]


class Snapshot(NamedTuple):
    detail: Detail
    # Each file's path, with the values of the columns that the table is partitioned by.
    files: dict[str, dict[str, str | None]]
    # By the same paths: Delta's statistics of each file, as JSON.
    stats: dict[str, str | None]


def is_delta(root: Entry) -> bool:
    return root.is_folder and storage.stat(f"{root.location}/{_LOG}") is not None


def delta_sql_name(source: str) -> str:
    """How SQL names the Delta table at a location of the config."""
    if source.startswith(CATALOG):
        return quoted_name(source.removeprefix(CATALOG))
    return f"delta.`{Entry(source, True, 0, 0).url.replace('`', '``')}`"


def local_versions(folder: Path) -> list[int]:
    """The versions whose commits are in the log of a table on this machine, newest first."""
    return sorted(_versions_with(folder, "json"), reverse=True)


def commit_marks(spark: SparkSession, source: str, most: int) -> dict[int, str]:
    """A Delta table's newest versions, each with a digest of its commit. It is empty for any other kind of table.

    The digest tells a table from another that was later made in the same place.
    """
    if (folder := _local_folder(source)) and (folder / _LOG).is_dir():
        return {version: _mark_of(Path(_log_file(folder, version))) for version in local_versions(folder)[:most]}
    try:
        history = spark.sql(f"DESCRIBE HISTORY {delta_sql_name(source)} LIMIT {most:d}")
        rows = history.select("version", F.unix_micros("timestamp"), "operation").collect()
    except AnalysisException:
        return {}
    return {row[0]: digest_of(row) for row in sorted(rows, reverse=True)}


def describe(spark: SparkSession, source: str, version: int) -> Detail:
    if (folder := _local_folder(source)) and (snapshot := read_snapshot(folder, version)):
        return snapshot.detail
    detail = spark.sql(f"DESCRIBE DETAIL {delta_sql_name(source)}")
    return Detail(*detail.select("location", "properties", "partitionColumns").collect()[0])


def file_actions(table: Path | str, version: int) -> list[tuple[str, Action]]:
    """Each file that a commit added or removed, after "add" or "remove". The table may be at a path or a URL."""
    return [(kind, action) for kind, action in _actions(table, version) if kind in ("add", "remove")]


def schema_replacement(spark: SparkSession, source: str, location: str, first: int, last: int) -> str | None:
    """The operation of a commit from `first` to `last` that may have changed what a column's name stands for, if any.

    Under column mapping, a commit of metadata alone can point a name at other stored values, or at none. That shows
    neither in the change data feed nor in the schema that Spark reports.
    """
    described: dict[int, Action] = {version: {} for version in range(first, last + 1)}
    if not _local_folder(source):
        # One query spares reading most commits, which a catalog may forbid. A writer may have committed since `last`.
        history = spark.sql(f"DESCRIBE HISTORY {delta_sql_name(source)} LIMIT {len(described) + 20:d}")
        rows = history.select("version", "operation", "operationParameters").collect()
        described |= {row["version"]: row.asDict() for row in rows if row["version"] in described}
    for version, info in described.items():
        if _is_plain_operation(info):
            continue
        try:
            actions = dict(_actions(_local_folder(source) or location, version))
        except LOG_ERRORS:
            return info.get("operation") or "a commit that cannot be read"
        info = actions.get("commitInfo") or {}
        if "metaData" in actions and not _is_plain_operation(info):
            return info.get("operation") or "a commit that names no operation"
    return None


def partition_values(file: Action) -> dict[str, str | None]:
    """A file's values of the partition columns. To Delta, an empty text is null."""
    return {name: value or None for name, value in dict(file.get("partitionValues") or {}).items()}


def read_snapshot(folder: Path, version: int) -> Snapshot | None:
    """The files of one version of a table on this machine.

    It is None unless the table uses only the plain part of Delta's protocol, and Delta's own checksum of that version
    agrees with the result.
    """
    try:
        checksum = json.loads(Path(_log_file(folder, version, "crc")).read_bytes())
        if not _is_plain(checksum["protocol"]) or checksum["numFiles"] > _MOST_FILES:
            return None
        files: dict[str, Action] = {}
        for kind, file in _replay(folder, version):
            if kind == "add":
                files[file["path"]] = file
            else:
                files.pop(file["path"], None)
        totals = len(files), sum(file["size"] for file in files.values())
        # A clone's paths lead to another table's folder.
        if totals != (checksum["numFiles"], checksum["tableSizeBytes"]) or any(re.match("/|.*:", p) for p in files):
            return None
        metadata, by_path = checksum["metadata"], {f"{folder}/{unquote(path)}": file for path, file in files.items()}
        return Snapshot(
            Detail(spark_url(str(folder)), metadata["configuration"], metadata["partitionColumns"]),
            {path: partition_values(file) for path, file in by_path.items()},
            {path: file.get("stats") for path, file in by_path.items()},
        )
    except (OSError, KeyError, ValueError, pa.ArrowException):
        return None


def _actions(table: Path | str, version: int) -> Iterator[tuple[str, Action]]:
    commit = storage.stat(_log_file(table, version))
    if commit is None or not 0 < commit.size <= _MOST_COMMIT_BYTES:
        raise UnreadableCommit
    for line in storage.read_bytes(commit, commit.size).splitlines():
        yield from json.loads(line).items()


def _is_plain_operation(info: Mapping[str, Any]) -> bool:
    parameters = info.get("operationParameters") or {}
    # A write over the whole table may bring its own schema and partitions.
    overwrites_all = parameters.get("mode") == "Overwrite" and parameters.get("predicate") in (None, "[]")
    return info.get("operation") in _PLAIN_OPERATIONS and not overwrites_all


def _replay(folder: Path, version: int) -> Iterator[tuple[str, Action]]:
    """The files of the last checkpoint that is one file, and then those that each later commit added or removed."""
    checkpoints = _versions_with(folder, "checkpoint.parquet")
    start = max((number for number in checkpoints if number <= version), default=-1)
    if version - start > _MOST_COMMITS_REPLAYED:
        raise ValueError("The log has no recent checkpoint.")
    if start in checkpoints:
        with pq.ParquetFile(_log_file(folder, start, "checkpoint.parquet")) as file:
            columns = ["add.path", "add.size", "add.partitionValues", "add.stats"]
            rows = file.read(columns, use_threads=False).to_pylist()
        yield from (("add", row["add"]) for row in rows if row["add"])
    for later in range(start + 1, version + 1):
        yield from file_actions(folder, later)


def _versions_with(folder: Path, extension: str) -> list[int]:
    """The versions that have a file of this kind in the log. With thousands of files, `glob` is too slow."""
    try:
        names = os.listdir(folder / _LOG)  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []
    return [int(name[:20]) for name in names if name[20:] == f".{extension}" and name[:20].isdecimal()]


def _is_plain(protocol: Action) -> bool:
    reader = protocol["minReaderVersion"]
    return reader == 1 or (reader == 3 and set(protocol["readerFeatures"]) <= _PLAIN_FEATURES)


def _local_folder(source: str) -> Path | None:
    return None if source.startswith(CATALOG) else local_path(source)


def _log_file(table: Path | str, version: int, extension: str = "json") -> str:
    return f"{table}/{_LOG}/{version:020}.{extension}"


def _mark_of(commit: Path) -> str:
    with commit.open("rb") as file:
        return digest_of([commit.name, file.read(_COMMIT_BYTES_MARKED)])
