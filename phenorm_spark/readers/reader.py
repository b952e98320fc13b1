"""From a location in the config to a Table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.journal import Journal, progress
from phenorm_spark.locations import CATALOG, FRAME
from phenorm_spark.readers import spark_tables, storage, workbooks
from phenorm_spark.readers.content import Content, InMemory, InSpark
from phenorm_spark.readers.delimited import read_delimited
from phenorm_spark.readers.dialect import check_header
from phenorm_spark.readers.spark_tables import Frames
from phenorm_spark.readers.storage import Entry, format_of, split_name
from phenorm_spark.readers.table import Table
from phenorm_spark.readers.versions import Version, describe_files, version_of
from phenorm_spark.session import is_one_machine

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

_SHAPE_THE_CONTENT = ("encoding", "delimiter", "quotes", "header_row", "sheet", "decimal")


class Reader:
    """Reads each source once, so that every use of it in a run sees the same version."""

    def __init__(self, spark: SparkSession, journal: Journal, frames: Frames | None = None) -> None:
        self.spark, self.journal, self.frames = spark, journal, frames or Frames()
        self._read: dict[tuple[object, ...], tuple[Content, str]] = {}
        self._listings: dict[str, list[tuple[str, str]]] = {}
        self._files: dict[str, list[Entry]] = {}
        self._versions: dict[str, Version] = {}
        # A table's name and version -> its source and the table.
        self.opened: dict[tuple[str, str], tuple[str, Table]] = {}
        # A folder and a name -> what `find` answered.
        self.lookups: dict[tuple[str, str], str | None] = {}
        self.empty_files: set[str] = set()

    def table(self, source: str, options: "ReadOptions", name: str) -> Table:
        key = (source, *(getattr(options, option) for option in _SHAPE_THE_CONTENT))
        if key not in self._read:
            progress(f"Opening {name}: {source}")
            self._read[key] = self._open(source, options, name)
        content, version = self._read[key]
        check_header(content.names, name)
        table = Table(name, f"{source} ({version})", content, options)
        self.opened[name, table.version] = source, table
        return table

    def version(self, source: str) -> Version:
        """What the source held when this reader first looked. No row is read."""
        if source not in self._versions:
            self._versions[source] = version_of(self.spark, source)
        return self._versions[source]

    def files_as_table(self, files: Sequence[Entry], options: "ReadOptions", name: str) -> Table:
        """Some of a folder's Parquet or text files, without the columns that subfolders' names give."""
        content: Content
        if format_of(files[0]) == "parquet":
            reader = self.spark.read.options(mergeSchema=len(files) > 1, ignoreCorruptFiles=False)
            content = InSpark(reader.parquet(*(file.pattern for file in files)))
        else:
            content = read_delimited(self.spark, files, options, name, Journal())
        return Table(name, plural(len(files), "file"), content, options)

    def find(self, folder: str, name: str) -> str | None:
        """The location of the table of this name, in any letter case and format, in a folder or a schema."""
        if folder not in self._listings:
            self._listings[folder] = self._list(folder)
        found = [location for stem, location in self._listings[folder] if stem.strip().lower() == name.lower()]
        if len(found) > 1:
            names = some_of(location.rpartition("/")[2] for location in found)
            raise InputError(f"{folder} holds {name} more than once: {names}. Remove one, or name the table's source.")
        self.lookups[folder, name] = found[0] if found else None
        return self.lookups[folder, name]

    def is_folder(self, location: str) -> bool:
        entry = None if location.startswith((CATALOG, FRAME)) else storage.stat(location)
        return entry is not None and entry.is_folder

    def is_empty_file(self, location: str) -> bool:
        entry = None if location.startswith((CATALOG, FRAME)) else storage.stat(location)
        is_empty = entry is not None and not entry.is_folder and not entry.size
        if is_empty:
            self.empty_files.add(location)
        return is_empty

    def check_unchanged(self) -> None:
        """Raise if a file was replaced since it was read. Files have no versions, and a cluster may read one twice."""
        if is_one_machine(self.spark):
            return
        for source in {str(key[0]) for key, (content, _) in self._read.items() if not isinstance(content, InMemory)}:
            if source in self._files:
                root = storage.stat(source)
                if root is None or not set(self._files[source]) <= set(storage.files_under(root)):
                    raise InputError(f"{source} changed while it was being read. Run the command again.")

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

    def _open(self, source: str, options: "ReadOptions", name: str) -> tuple[Content, str]:
        if source.startswith(FRAME):
            return self.frames.open(self.spark, source), self.frames.version
        # Taken first: if files change meanwhile, the next run then sees a change and not a match.
        now = self.version(source)
        if source.startswith(CATALOG):
            return InSpark(spark_tables.read_catalog(self.spark, source.removeprefix(CATALOG), now.commit)), now.label
        root = existing(source, name)
        if root.is_folder and storage.stat(f"{root.location}/_delta_log"):
            return InSpark(spark_tables.read_delta(self.spark, root, now.commit), root.location, now.commit), now.label
        files = self._data_files(root, name)
        self._files.setdefault(source, files)
        version, kind = describe_files(files), format_of(files[0])
        if kind == "parquet":
            return InSpark(spark_tables.read_parquet(self.spark, root, files), root.location), version
        if kind == "text":
            return read_delimited(self.spark, files, options, name, self.journal), version
        if len(files) > 1:
            raise InputError(f"{name}: {source} holds {plural(len(files), 'workbook or SAS file')}. Name one of them.")
        if kind == "sas":
            return InMemory(self.spark, workbooks.read_sas(files[0], options)), version
        sheet = InMemory(self.spark, workbooks.read_workbook(files[0], options)[0])
        sheet.header_advice = " If its header was misread, set header_row or sheet."
        return sheet, version

    def _data_files(self, root: Entry, name: str) -> list[Entry]:
        kinds = {file: split_name(file.name)[1] for file in storage.files_under(root)}
        if not kinds:
            raise InputError(f"{name}: the folder {root.location} holds no file.")
        named = {kind for kind in kinds.values() if kind}
        if len(named) > 1:
            raise InputError(f"{name}: {root.location} mixes {' and '.join(sorted(named))} files. Name one table.")
        if named and (others := [file.name for file, kind in kinds.items() if not kind]):
            self.journal.warn(f"{name}: left out {some_of(others)}, which by name are not data files.")
        return [file for file, kind in kinds.items() if kind or not named]


def existing(location: str, name: str) -> Entry:
    entry = storage.stat(location)
    if entry is None:
        parent, _, missing = location.rpartition("/")
        folder = storage.stat(parent) if parent.strip("/").count("/") else None
        nearby = [child.name for child in storage.children(folder)] if folder and folder.is_folder else []
        raise InputError(f"{name}: {location} does not exist.{suggest(missing, nearby)}")
    return entry
