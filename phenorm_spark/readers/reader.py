"""From a location in the config to a Table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.journal import Journal, progress
from phenorm_spark.locations import CATALOG, FRAME, is_database, is_in_files
from phenorm_spark.readers import sas, spark_tables, storage, table_formats, workbooks
from phenorm_spark.readers.content import Content, InMemory, InSpark
from phenorm_spark.readers.database import Database, InDatabase
from phenorm_spark.readers.delimited import read_delimited
from phenorm_spark.readers.delta_log import is_delta
from phenorm_spark.readers.dialect import SAMPLE_BYTES, check_header, column_key, detect, may_be_data
from phenorm_spark.readers.parquet import read_parquet
from phenorm_spark.readers.spark_tables import Frames
from phenorm_spark.readers.storage import Entry, format_of, split_name
from phenorm_spark.readers.table import Table
from phenorm_spark.readers.versions import Version, describe_files, version_of
from phenorm_spark.session import is_one_machine

if TYPE_CHECKING:
    from phenorm_spark.read_options import Jdbc, ReadOptions

_SHAPE_THE_CONTENT = ("encoding", "delimiter", "quotes", "header_row", "sheet", "decimal")


class _Opened(NamedTuple):
    content: Content
    version: str
    # The files that Spark will scan. There are none for a table that has versions of its own, or is in memory.
    files: Sequence[Entry] = ()


@dataclass
class SourceCache:
    """The sources that a command has opened. Readers that share this open each source once, at one version."""

    opened: dict[tuple[object, ...], _Opened] = field(default_factory=dict)
    # A folder or a schema -> the name and the location of each of its tables.
    listings: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    versions: dict[str, Version] = field(default_factory=dict)
    # A folder -> "Delta" or "Hudi" if it is such a table, and else None.
    folder_formats: dict[str, str | None] = field(default_factory=dict)
    databases: dict[tuple[str, "Jdbc"], Database] = field(default_factory=dict)


class Reader:
    """Opens the tables of one phenotype, and tells its journal whatever was odd about each."""

    def __init__(
        self,
        spark: SparkSession,
        journal: Journal,
        frames: Frames | None = None,
        cache: SourceCache | None = None,
        jdbc: "Jdbc | None" = None,
    ) -> None:
        self._jdbc = jdbc
        self.spark, self.journal, self.frames = spark, journal, frames or Frames()
        self._cache = cache or SourceCache()
        self._own: dict[tuple[object, ...], _Opened] = {}
        # A folder and a name -> what `find` answered.
        self.lookups: dict[tuple[str, str], str | None] = {}
        self.empty_files: set[str] = set()

    def table(self, source: str, options: "ReadOptions", name: str) -> Table:
        """The table at a location. `name` is what messages call it."""
        key = (source, *(getattr(options, option) for option in _SHAPE_THE_CONTENT))
        key += (self._jdbc,) * is_database(source)
        if key not in self._cache.opened:
            progress(f"Opening {name}: {source}")
            self._cache.opened[key] = self._open(source, options, name)
        opened = self._cache.opened[key]
        if key not in self._own:
            self._own[key] = opened
            self.journal.include(opened.content.findings, prefix=name)
        check_header(opened.content.names, name)
        return Table(name, source, opened.version, opened.content, options)

    def version(self, source: str) -> Version:
        """The version that the source had when the command first looked at it. No row is read."""
        if source not in self._cache.versions:
            self._cache.versions[source] = version_of(self.spark, source)
        return self._cache.versions[source]

    def files_as_table(self, source: str, files: Sequence[Entry], options: "ReadOptions", name: str) -> Table:
        """Some of a folder's Parquet or text files, without the columns that subfolders' names give."""
        content: Content
        if format_of(files[0]) == "parquet":
            content = InSpark(read_parquet(self.spark, files))
        else:
            content = read_delimited(self.spark, files, options, name)
        return Table(name, source, plural(len(files), "file"), content, options)

    def find(self, folder: str, name: str) -> str | None:
        """The location of the table of this name, in any letter case and format, in a folder or a schema."""
        if is_database(folder):
            found = self._database(folder).find(name)
        else:
            found = [location for stem, location in self.list_tables(folder) if stem.strip().lower() == name.lower()]
            self.lookups[folder, name] = found[0] if found else None
        if len(found) > 1:
            names = some_of(re.split("[/#]", location)[-1] for location in found)
            raise InputError(f"{folder} holds {name} more than once: {names}. Remove one, or name the table's source.")
        return found[0] if found else None

    def list_tables(self, folder: str) -> list[tuple[str, str]]:
        """The name and the location of each table in a folder, a schema or a database."""
        if is_database(folder):
            return self._database(folder).tables()
        if folder not in self._cache.listings:
            self._cache.listings[folder] = self._list(folder)
        return self._cache.listings[folder]

    def column_names(self, source: str, options: "ReadOptions", name: str) -> list[str]:
        """A table's columns, for which as little of it is read as can be. None is given that may really be a cell."""
        root = existing(source, name) if is_in_files(source) else None
        first = None if root is None or is_delta(root) else _data_files(root, name)[0][0]
        if first and format_of(first) == "sas":
            return sas.column_names(first, options)
        if first and format_of(first) == "text":
            names = list(filter(None, detect(storage.read_content(first, SAMPLE_BYTES)[0], options, first.name).header))
        else:
            names = self.table(source, options, name).columns
        if first and format_of(first) != "parquet" and may_be_data(names):
            raise InputError(f"{name}: its first row must name the columns.")
        return names

    def is_folder(self, location: str) -> bool:
        entry = storage.stat(location) if is_in_files(location) else None
        return entry is not None and entry.is_folder

    def is_empty_file(self, location: str) -> bool:
        entry = storage.stat(location) if is_in_files(location) else None
        is_empty = entry is not None and not entry.is_folder and not entry.size
        if is_empty:
            self.empty_files.add(location)
        return is_empty

    def check_unchanged(self) -> None:
        """Raise if a file was replaced since it was read. Files have no versions, and a cluster may read one twice."""
        if is_one_machine(self.spark):
            return
        for source, files in {(str(key[0]), tuple(its.files)) for key, its in self._own.items() if its.files}:
            root = storage.stat(source)
            if root is None or not set(files) <= set(storage.files_under(root)):
                raise InputError(f"{source} changed while it was being read. Run the command again.")

    def _database(self, url: str) -> Database:
        assert self._jdbc, "only a reader that was given input.jdbc can open a database"
        return self._cache.databases.setdefault((url, self._jdbc), Database(self.spark, url, self._jdbc))

    def _list(self, folder: str) -> list[tuple[str, str]]:
        if folder == FRAME:
            return []
        if folder.startswith(CATALOG):
            return list(spark_tables.catalog_tables(self.spark, folder.removeprefix(CATALOG)).items())
        entry = existing(folder, "input")
        if not entry.is_folder:
            raise InputError(f"{folder} is a file, but this layout needs a folder of tables.")
        return [
            (split_name(child.name.removesuffix(".delta"))[0], child.location)
            for child in storage.children(entry)
            if child.is_folder or split_name(child.name)[1]
        ]

    def _open(self, source: str, options: "ReadOptions", name: str) -> _Opened:
        if source.startswith(FRAME):
            return _Opened(self.frames.open(self.spark, source), self.frames.version)
        # Taken first: if files change meanwhile, the next run then sees a change and not a match.
        now = self.version(source)
        if is_database(source):
            url, _, table = source.partition("#")
            return _Opened(InDatabase(self._database(url), table), now.label)
        if source.startswith(CATALOG):
            frame = spark_tables.read_catalog(self.spark, source.removeprefix(CATALOG), now.commit)
            return _Opened(InSpark(frame), now.label)
        root = existing(source, name)
        if is_delta(root):
            return _Opened(InSpark(spark_tables.read_delta(self.spark, root, now.commit)), now.label)
        files, left_out = _data_files(root, name)
        content = self._read_files(root, files, options, name)
        if left_out:
            content.findings.warn(f": left out {some_of(left_out)}, which by name are not data files.")
        return _Opened(
            content, describe_files(files), () if isinstance(content, InMemory) or content.has_sas_dates else files
        )

    def _read_files(self, root: Entry, files: Sequence[Entry], options: "ReadOptions", name: str) -> Content:
        kind = format_of(next((file for file in files if file.size), files[0]))
        if kind == "parquet":
            table_formats.check_in_no_table(root, files, name, self._cache.folder_formats)
            return InSpark(read_parquet(self.spark, files, root))
        if kind == "text":
            content = read_delimited(self.spark, files, options, name)
            keys = {column_key(key) for file in files for key in storage.partition_keys(root, file)}
            if unread := sorted(keys - set(map(column_key, content.names))):
                content.findings.warn(
                    f": {some_of(unread)} is only in the names of folders, which give no column to text files. "
                    "If it is needed, write it into the files, or export them as Parquet."
                )
            return content
        if kind == "sas":
            return sas.read_sas(self.spark, files, options, name)
        if len(files) > 1:
            raise InputError(f"{name}: {root.location} holds {plural(len(files), 'workbook')}. Name one of them.")
        sheet = InMemory(self.spark, workbooks.read_workbook(files[0], options).table)
        sheet.header_advice = " If its header was misread, set header_row or sheet."
        return sheet


def _data_files(root: Entry, name: str) -> tuple[list[Entry], list[str]]:
    """The files of one format that make up a table, and the names of the other files beside them."""
    entries = list(storage.walk(root)) if root.is_folder else [root]
    table_formats.check_holds_no_table(root, entries, name)
    kinds = {file: split_name(file.name)[1] for file in entries if file == root or not file.is_hidden}
    if not kinds:
        raise InputError(f"{name}: the folder {root.location} holds no file.")
    named = {kind for kind in kinds.values() if kind}
    if len(named) > 1:
        raise InputError(f"{name}: {root.location} mixes {' and '.join(sorted(named))} files. Name one table.")
    left_out = [file.name for file, kind in kinds.items() if named and not kind]
    # Such as _2023.parquet. A name that starts with a dot is a tool's own copy.
    left_out += [e.name for e in entries if e not in kinds and e.name[0] == "_" and split_name(e.name)[1] in named]
    return [file for file, kind in kinds.items() if kind or not named], left_out


def existing(location: str, name: str) -> Entry:
    """The file or folder at a location. If there is none, the error suggests a name from beside it."""
    entry = storage.stat(location)
    if entry is None:
        parent, _, missing = location.rpartition("/")
        folder = storage.stat(parent) if parent.strip("/").count("/") else None
        nearby = [child.name for child in storage.children(folder)] if folder and folder.is_folder else []
        raise InputError(f"{name}: {location} does not exist.{suggest(missing, nearby)}")
    return entry
