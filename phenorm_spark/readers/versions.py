"""Telling whether a table has changed, without reading its rows."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from phenorm_spark.hashing import digest_of
from phenorm_spark.locations import CATALOG, is_in_files
from phenorm_spark.readers import storage
from phenorm_spark.readers.delta_log import commit_marks, is_delta
from phenorm_spark.readers.storage import Entry, split_name

# A build stores a mark for each file of a folder, up to this many.
MOST_FILES_MARKED = 20_000
# A table that is one file of up to this size is known by its bytes, so that saving it again is no change.
_MOST_BYTES_DIGESTED = 4_000_000


@dataclass(frozen=True)
class Version:
    """The state of a source. Two that have the same mark hold the same rows."""

    source: str
    # As `runs.input_versions` shows it.
    label: str = "not versioned"
    # A digest of a Delta table's newest commit, or of the files. None for a DataFrame, a database, a table of the
    # catalog that is not Delta, and a source that does not exist.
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
    """The present version of a file, a folder or a table."""
    root = storage.stat(source) if is_in_files(source) else None
    if root is None and not source.startswith(CATALOG):
        return Version(source)
    if root is None or is_delta(root):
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
    """The files of a table. If some have the extension of a data format, the others are left out."""
    files = list(storage.files_under(root))
    return [file for file in files if split_name(file.name)[1]] or files


def describe_files(files: Sequence[Entry]) -> str:
    modified = datetime.fromtimestamp(max(file.modified_ms for file in files) / 1000, UTC)
    return f"{sum(file.size for file in files):,} bytes, modified {modified.isoformat(timespec='milliseconds')}"


def file_mark(file: Entry) -> str:
    """A digest that changes when a file does.

    A copy may keep the size and the time of modification, so on a local disk the inode's time of change counts too.
    """
    changed = Path(file.location).stat().st_ctime_ns if Path(file.location).is_absolute() else None
    return digest_of([file.location, file.size, file.modified_ms, changed])
