"""What a build saw of its input, kept so that a later command can tell what has changed without reading a row."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from phenorm_spark.locations import name_of
from phenorm_spark.readers.reader import Reader
from phenorm_spark.readers.table import count_rows
from phenorm_spark.readers.versions import Version


@dataclass(frozen=True)
class TableState:
    version: Version
    rows: int
    # What the table as a whole settled about how each of its rows is read; see `Table.choices`.
    choices: dict[str, str]


@dataclass(frozen=True)
class InputState:
    tables: dict[str, TableState]
    # Each table that was looked for: the folder or schema, the name, and where it was found, if anywhere.
    lookups: list[tuple[str, str, str | None]]
    # The files of 0 bytes that were passed over.
    empty_files: list[str]

    @classmethod
    def of(
        cls, reader: Reader, source: str, inputs: Mapping[str, str], rows: Mapping[str, int] | None = None
    ) -> "InputState":
        """`inputs` holds the version of each table that was opened for `source`, and `rows` any known counts."""
        opened = {name: reader.opened[name, version] for name, version in inputs.items()}
        counts = dict(rows or {})
        counts |= count_rows({name: table for name, (_, table) in opened.items() if name not in counts})
        tables = {
            name: TableState(reader.version(source), counts[name], dict(table.choices))
            for name, (source, table) in opened.items()
        }
        return cls(
            tables,
            [(*question, found) for question, found in reader.lookups.items() if question[0] == source],
            sorted(reader.empty_files),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "InputState":
        tables = {
            name: TableState(Version.from_json(table["version"]), table["rows"], table["choices"])
            for name, table in stored["tables"].items()
        }
        return cls(tables, [(folder, name, found) for folder, name, found in stored["lookups"]], stored["empty_files"])

    def moved(self, reader: Reader) -> list[str]:
        """The tables that have appeared, gone, or are now in another place."""
        filled = [name_of(location) for location in self.empty_files if not reader.is_empty_file(location)]
        return [name for folder, name, found in self.lookups if reader.find(folder, name) != found] + filled

    def in_doubt(self, reader: Reader) -> list[str]:
        """The tables that cannot be shown to be as they were."""
        return [
            name for name, was in self.tables.items() if not was.version.is_same(reader.version(was.version.source))
        ]

    def changed(self, reader: Reader) -> list[str]:
        """The tables that are known to be other than they were."""
        written = [n for n, was in self.tables.items() if was.version.stamp != reader.version(was.version.source).stamp]
        return list(dict.fromkeys([*written, *self.moved(reader)]))

    def is_current(self, reader: Reader) -> bool:
        return not self.in_doubt(reader) and not self.moved(reader)
