"""Telling whether a table has changed, without reading its rows."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from phenorm_spark.locations import CATALOG, FRAME, local_path
from phenorm_spark.readers import storage
from phenorm_spark.readers.spark_tables import quoted_name
from phenorm_spark.readers.storage import Entry, split_name

# A build stores a mark for each file of a folder, up to this many.
MOST_FILES_MARKED = 20_000
# A table that is one file of up to this size is known by its bytes, so that saving it again is no change.
_MOST_BYTES_DIGESTED = 4_000_000
_COMMIT_BYTES_MARKED = 4096


@dataclass(frozen=True)
class Version:
    """The state of a source. Two that have the same mark hold the same rows."""

    source: str
    # As `runs.input_versions` shows it.
    label: str = "not versioned"
    # A digest of a Delta table's newest commit, or of the files. None for a DataFrame, a view, a table of the catalog
    # that is not Delta, and a source that does not exist.
    mark: str | None = None
    # Like the mark, but it stays the same if files only get another owner or are put back from a backup.
    stamp: str | None = None
    # A Delta table's version. Its mark tells the table from another that was made in the same place.
    commit: int | None = None
    file_marks: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Version":
        return replace(cls(**stored), file_marks=tuple(stored["file_marks"]))

    def is_same(self, other: "Version") -> bool:
        return self.mark is not None and (self.source, self.mark) == (other.source, other.mark)


def version_of(spark: SparkSession, source: str) -> Version:
    root = None if source.startswith((CATALOG, FRAME)) else storage.stat(source)
    if root is None and not source.startswith(CATALOG):
        return Version(source)
    if root is None or (root.is_folder and storage.stat(f"{root.location}/_delta_log")):
        for commit, mark in commit_marks(spark, source, 1).items():
            return Version(source, f"Delta version {commit}", mark, mark, commit)
        return Version(source)
    files = data_files(root)
    if not files:
        return Version(source)
    if not root.is_folder and root.size <= _MOST_BYTES_DIGESTED:
        mark = hashlib.sha256(storage.read_bytes(root, root.size)).hexdigest()[:16]
        return Version(source, describe_files(files), mark, mark)
    marks = tuple(map(file_mark, files))
    stamp = digest_of((file.location, file.size, file.modified_ms) for file in files)
    kept = marks if root.is_folder and len(marks) <= MOST_FILES_MARKED else ()
    return Version(source, describe_files(files), digest_of(marks), stamp, None, kept)


def data_files(root: Entry) -> list[Entry]:
    """Where some files are named as data, the others are none."""
    files = list(storage.files_under(root))
    return [file for file in files if split_name(file.name)[1]] or files


def describe_files(files: Sequence[Entry]) -> str:
    modified = datetime.fromtimestamp(max(file.modified_ms for file in files) / 1000, UTC)
    return f"{sum(file.size for file in files):,} bytes, modified {modified.isoformat(timespec='milliseconds')}"


def file_mark(file: Entry) -> str:
    """A copy may keep a file's size and time of modification. On a local disk, the time of its last change tells."""
    changed = Path(file.location).stat().st_ctime_ns if Path(file.location).is_absolute() else None
    return digest_of([file.location, file.size, file.modified_ms, changed])


def commit_marks(spark: SparkSession, source: str, most: int) -> dict[int, str]:
    """A Delta table's newest commits, newest first, each with its mark. Empty for any other table."""
    if not source.startswith(CATALOG) and (folder := local_path(source)) and Path(folder, "_delta_log").is_dir():
        logs = [log for log in Path(folder, "_delta_log").iterdir() if re.fullmatch(r"[0-9]{20}\.json", log.name)]
        return {int(log.stem): _mark_of_log(log) for log in sorted(logs, reverse=True)[:most]}
    try:
        history = spark.sql(f"DESCRIBE HISTORY {delta_sql_name(source)} LIMIT {most:d}")
        rows = history.select("version", F.unix_micros("timestamp"), "operation").collect()
    except AnalysisException:
        return {}
    return {row[0]: digest_of(row) for row in sorted(rows, reverse=True)}


def delta_sql_name(source: str) -> str:
    if source.startswith(CATALOG):
        return quoted_name(source.removeprefix(CATALOG))
    return f"delta.`{Entry(source, True, 0, 0).url.replace('`', '``')}`"


def digest_of(parts: Iterable[object]) -> str:
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


def _mark_of_log(log: Path) -> str:
    """A commit starts with its time and the id of its transaction."""
    with log.open("rb") as file:
        return digest_of([log.name, file.read(_COMMIT_BYTES_MARKED)])
