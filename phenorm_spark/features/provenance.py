"""What a build was made from, kept so that a later command can tell what has changed without reading a row."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from phenorm_spark.errors import InputError
from phenorm_spark.hashing import digest_of
from phenorm_spark.locations import name_of
from phenorm_spark.readers.lists import MAX_LIST_BYTES
from phenorm_spark.readers.reader import Reader
from phenorm_spark.readers.storage import read_start
from phenorm_spark.readers.table import Table, count_rows
from phenorm_spark.readers.versions import Version
from phenorm_spark.text import load_rules
from phenorm_spark.version import __version__

if TYPE_CHECKING:
    from phenorm_spark.config import Config

_BUILD_SECTIONS = ("input", "labels", "variables", "code_sets", "concepts", "notes", "cohort", "features")


@dataclass(frozen=True)
class TableState:
    version: Version
    rows: int
    # How the table was taken to be written; see `Table.choices`.
    choices: dict[str, str]


@dataclass(frozen=True)
class Provenance:
    """The input and the settings of a build. One of format 1 has only `lists`."""

    tables: dict[str, TableState] = field(default_factory=dict)
    # Each table that was looked for: the folder or schema, the name, and where it was found, if anywhere.
    lookups: list[tuple[str, str, str | None]] = field(default_factory=list)
    # The files of 0 bytes that were passed over.
    empty_files: list[str] = field(default_factory=list)
    # A key of the config -> a digest of the list that it named.
    lists: dict[str, str] = field(default_factory=dict)
    # A digest of the release, the config and its lists. It can be compared without opening the input.
    settings_hash: str | None = None

    # Only the event layouts have the rest. Where either hash differs, any patient's rows may differ: the first is
    # that of the kernel's plan, and the second of how ids and times are read and records are linked to encounters.
    definition_hash: int | None = None
    linking_hash: str | None = None
    # These two are of the last time that the whole cohort was read: whether that left out the patients who could not
    # enter it, and the warnings on its records.
    only_candidates: bool = False
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of_settings(cls, config: "Config", time_zone: str | None) -> "Provenance":
        """Only `lists` and `settings_hash`, as they are now."""
        lists, is_wide = _list_digests(config), config.input.layout == "wide"
        settings = json.dumps(build_settings(json.loads(config.as_json())), sort_keys=True)
        # A wide table's gold columns are kept from its covariates.
        gold = (
            config.gold.model_dump_json(exclude={"reviewer", "adjudicator", "unsure"})
            if config.gold and is_wide
            else None
        )
        rules = None if is_wide else load_rules().digest()
        parts = [__version__, settings, config.evaluate.by, gold, lists, rules, time_zone]
        return cls(lists=lists, settings_hash=digest_of(parts))

    @classmethod
    def of_input(
        cls, reader: Reader, source: str, tables: Mapping[str, Table], row_counts: Mapping[str, int] | None = None
    ) -> "Provenance":
        """The state of the tables that were opened for input.source. Those without a known row count are counted."""
        counts = dict(row_counts or {})
        counts |= count_rows({name: table for name, table in tables.items() if name not in counts})
        return cls(
            {
                name: TableState(reader.version(its.source), counts[name], dict(its.choices))
                for name, its in tables.items()
            },
            [(folder, name, found) for (folder, name), found in reader.lookups.items() if folder == source],
            sorted(reader.empty_files),
        )

    def as_details(self) -> dict[str, Any]:
        """The keys that `runs.details` stores it under. Their names are those of format 2."""
        own = asdict(self)
        basis = {"salt": self.definition_hash, "digest": self.linking_hash}
        basis |= {name: own[name] for name in ("only_candidates", "warnings")}
        return {
            "lists": self.lists,
            "recipe": self.settings_hash,
            "input": {name: own[name] for name in ("tables", "lookups", "empty_files")},
            "basis": None if self.definition_hash is None else basis,
        }

    @classmethod
    def from_details(cls, details: dict[str, Any]) -> "Provenance":
        state, basis = details.get("input") or {}, details.get("basis") or {}
        return cls(
            {
                name: TableState(Version.from_json(table["version"]), table["rows"], table["choices"])
                for name, table in state.get("tables", {}).items()
            },
            [(folder, name, found) for folder, name, found in state.get("lookups", ())],
            state.get("empty_files", []),
            details.get("lists", {}),
            details.get("recipe"),
            basis.get("salt"),
            basis.get("digest"),
            basis.get("only_candidates", False),
            basis.get("warnings", []),
        )

    @property
    def row_counts(self) -> dict[str, int]:
        return {name: table.rows for name, table in self.tables.items()}

    def moved_tables(self, reader: Reader) -> list[str]:
        """The tables that have appeared, gone, or are now in another place."""
        filled = [name_of(location) for location in self.empty_files if not reader.is_empty_file(location)]
        return [name for folder, name, found in self.lookups if reader.find(folder, name) != found] + filled

    def possibly_changed_tables(self, reader: Reader) -> list[str]:
        """The tables that cannot be shown to be as they were, which includes any that has no versions."""
        return [
            name for name, was in self.tables.items() if not was.version.is_same(reader.version(was.version.source))
        ]

    def changed_tables(self, reader: Reader) -> list[str]:
        """The tables that are known to differ from what they were."""
        written = [n for n, was in self.tables.items() if was.version.stamp != reader.version(was.version.source).stamp]
        return list(dict.fromkeys([*written, *self.moved_tables(reader)]))

    def is_current(self, settings: "Provenance", reader: Reader) -> bool:
        """Whether a build made now, with these settings, is sure to be the same as this one."""
        if settings.settings_hash != self.settings_hash:
            return False
        return not self.possibly_changed_tables(reader) and not self.moved_tables(reader)


def build_settings(config: dict[str, Any]) -> dict[str, Any]:
    """The keys that shape a build, as "section.key", from a config in the form of JSON."""
    settings = {f"{name}.{key}": value for name in _BUILD_SECTIONS for key, value in config.get(name, {}).items()}
    for name, label in config["labels"].items():
        settings[f"labels.{name}"] = {key: value for key, value in label.items() if key != "alpha"}
    return settings


def _list_digests(config: "Config") -> dict[str, str]:
    digests = {}
    for key, location in config.list_files.items():
        # A build says what is wrong with a file, and the other stages can do without it.
        with suppress(InputError):
            digests[key] = hashlib.sha256(read_start(location, MAX_LIST_BYTES + 1)).hexdigest()
    return digests
