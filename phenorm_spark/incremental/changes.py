"""The rows that a table gained or lost since an earlier version, found without reading the rest of it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import delta_log
from phenorm_spark.readers.content import InSpark
from phenorm_spark.readers.reader import Reader, existing
from phenorm_spark.readers.storage import format_of
from phenorm_spark.readers.table import Table
from phenorm_spark.readers.versions import MOST_FILES_MARKED, Version, data_files, file_mark
from phenorm_spark.session import SPARK_ERRORS
from phenorm_spark.session.file_systems import escape_glob

MOST_COMMITS = 2_000
MOST_CHANGED_FILES = 20_000
_FEED_COLUMNS = ("_change_type", "_commit_version", "_commit_timestamp")
_BALANCE = "phenorm_balance"


class UnknownChanges(Exception):
    """What changed cannot be told without reading everything. The message says why, as part of a sentence."""


@dataclass(frozen=True)
class ChangedRows:
    """Rows of a table that may have changed. They may lack the columns that the table is partitioned by."""

    table: Table
    # Where files were rewritten, most rows only moved. Each row then has a signed hash in the column of this name,
    # and the hashes of those that only moved add up to 0.
    balance: str | None = None


def changed_rows(reader: Reader, before: Version, options: ReadOptions, name: str) -> list[ChangedRows]:
    """Rows among which is every one that came, went or changed since the version `before`.

    Raises UnknownChanges, with a message that is worded to follow the table's name.
    """
    now = reader.version(before.source)
    if before.mark is None or now.mark is None:
        raise UnknownChanges("has no version to tell its changes by")
    if before.commit is None and now.commit is None:
        return _in_new_files(reader, before, options, name)
    spark, commits = reader.spark, (now.commit or 0) - (before.commit or 0)
    if commits > MOST_COMMITS:
        raise UnknownChanges(f"has over {MOST_COMMITS:,} new commits")
    if before.commit is None or now.commit is None or commits <= 0:
        raise UnknownChanges("was made anew")
    # A few more are asked for, since a writer may have committed since `now`.
    if delta_log.commit_marks(spark, before.source, commits + 20).get(before.commit) != before.mark:
        raise UnknownChanges("was made anew, or its log no longer reaches back to the last build")
    delta = _DeltaChanges(spark, before.source, before.commit + 1, now.commit, options, name)
    delta.require_same_schema()
    if delta.has_feed:
        # The feed has nothing from before it was turned on.
        with suppress(*SPARK_ERRORS):
            return delta.from_feed()
    return delta.from_files()


def _in_new_files(reader: Reader, before: Version, options: ReadOptions, name: str) -> list[ChangedRows]:
    root = existing(before.source, name)
    if not before.file_marks:
        raise UnknownChanges(
            f"has over {MOST_FILES_MARKED:,} files" if root.is_folder else "is a file that was rewritten"
        )
    files = {file_mark(file): file for file in data_files(root)}
    known = set(before.file_marks)
    if not known <= files.keys():
        raise UnknownChanges("has a file that was rewritten or removed")
    added = [file for mark, file in files.items() if mark not in known]
    # An empty file may be a load that was cut short, which only reading the whole table reports.
    if not all(file.size for file in added):
        raise UnknownChanges("has a new file that is empty")
    if added and format_of(added[0]) not in ("parquet", "text"):
        raise UnknownChanges("is neither Parquet nor text")
    return [ChangedRows(reader.files_as_table(before.source, added, options, name))] if added else []


class _DeltaChanges:
    """The changes that a Delta table's commits from `first` to `last` made."""

    def __init__(
        self, spark: SparkSession, source: str, first: int, last: int, options: ReadOptions, name: str
    ) -> None:
        self._spark, self._first, self._last, self._options, self._name = spark, first, last, options, name
        self._sql_name = delta_log.delta_sql_name(source)
        self._source, self._detail = source, delta_log.describe(spark, source, last)
        self.has_feed = self._property("delta.enableChangeDataFeed") == "true"

    def require_same_schema(self) -> None:
        """Raise UnknownChanges if rows that no commit wrote may now read differently under the same columns."""
        commits = self._first, self._last
        if operation := delta_log.schema_replacement(self._spark, self._source, self._detail.location, *commits):
            raise UnknownChanges(f"may have had its columns redefined, by {operation}")

    def from_feed(self) -> list[ChangedRows]:
        reader = self._spark.read.options(readChangeFeed=True, startingVersion=self._first, endingVersion=self._last)
        rows = reader.table(self._sql_name).drop(*_FEED_COLUMNS)
        return [] if rows.isEmpty() else [ChangedRows(self._table(rows))]

    def from_files(self) -> list[ChangedRows]:
        """The rows of the files that the commits added and removed, for a table with no change data feed."""
        if self._property("delta.columnMapping.mode") not in ("", "none"):
            raise UnknownChanges("maps its columns' names and has no change data feed")
        times_added: Counter[str] = Counter()
        # Files whose rows cannot be set against those of others.
        unbalanced = set()
        for kind, action in self._actions():
            path = action["path"]
            times_added[path] += 1 if kind == "add" else -1
            # A deletion vector hides rows that the file still holds. A random folder hides the partition's values.
            if action.get("deletionVector") or (self._detail.partition_columns and "=" not in unquote(path)):
                unbalanced.add(path)
        if len(times_added) > MOST_CHANGED_FILES:
            raise UnknownChanges(f"has over {MOST_CHANGED_FILES:,} changed files")
        unbalanced |= {path for path, times in times_added.items() if abs(times) > 1}
        added, removed = (
            [path for path, times in times_added.items() if times == sign and path not in unbalanced]
            for sign in (1, -1)
        )
        if not (added and removed):
            paths = [*unbalanced, *added, *removed]
            return [ChangedRows(self._table(self._read(paths)))] if paths else []
        changes = [self._balanced(added, removed)]
        return [*changes, ChangedRows(self._table(self._read(list(unbalanced))))] if unbalanced else changes

    def _balanced(self, added: list[str], removed: list[str]) -> ChangedRows:
        """The rows of these files, each with a hash that is positive if it was added and negative if it was removed."""

        def signed(paths: list[str], sign: int) -> DataFrame:
            frame = self._read(paths)
            cells = [frame[f"`{name.replace('`', '``')}`"] for name in frame.columns]
            # Spark's hash skips nulls, and takes no map.
            content = [part for cell in cells for part in (cell.isNull(), cell.cast("string"))]
            if self._detail.partition_columns:
                content.append(F.regexp_replace("_metadata.file_path", "[^/]*$", ""))
            return frame.withColumn(_BALANCE, F.shiftright(F.xxhash64(*content), 24) * sign)

        return ChangedRows(self._table(signed(added, 1).union(signed(removed, -1))), _BALANCE)

    def _actions(self) -> Iterator[tuple[str, delta_log.Action]]:
        """The files that were added and removed, other than by compaction."""
        for commit in range(self._first, self._last + 1):
            try:
                actions = delta_log.file_actions(self._detail.location, commit)
            except delta_log.UnreadableCommit:
                raise UnknownChanges("has a commit that cannot be read from its log") from None
            yield from ((kind, action) for kind, action in actions if action.get("dataChange", True))

    def _read(self, paths: list[str]) -> DataFrame:
        snapshot = self._spark.read.option("versionAsOf", self._last).table(self._sql_name)
        schema = T.StructType([field for field in snapshot.schema if field.name not in self._detail.partition_columns])
        # A path in the log is a URI, and is relative unless the table is a shallow clone.
        urls = [unquote(path) if ":/" in path else f"{self._detail.location}/{unquote(path)}" for path in paths]
        reader = self._spark.read.schema(schema).options(
            recursiveFileLookup=True, ignoreCorruptFiles=False, ignoreMissingFiles=False
        )
        return reader.parquet(*map(escape_glob, urls))

    def _table(self, frame: DataFrame) -> Table:
        return Table(self._name, self._source, f"commits {self._first} to {self._last}", InSpark(frame), self._options)

    def _property(self, key: str) -> str:
        properties: dict[str, str] = {name.lower(): value for name, value in self._detail.properties.items()}
        return properties.get(key.lower(), "").lower()
