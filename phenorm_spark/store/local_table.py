"""A Delta table on this machine's disk, read without Spark. Nothing here writes.

A cold Spark takes longer to look one row up than to start, and that is most of the work of a night with no change.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

Action = dict[str, Any]


class NeedsSpark(Exception):
    """The table uses a part of Delta's protocol that only Delta itself should read."""


class LocalTable:
    """One phenotype's partition."""

    def __init__(self, folder: Path, phenotype: str) -> None:
        self._folder, self._log, self._phenotype = folder, folder / "_delta_log", phenotype

    def may_change_rows(self, version: int) -> bool:
        files = [action[kind] for action in self._commit(version) for kind in ("add", "remove") if kind in action]
        return any(file.get("dataChange", True) and _phenotype_of(file) in (None, self._phenotype) for file in files)

    def rows_added(self, version: int) -> int | None:
        """None where Delta kept no statistics."""
        added = [action["add"] for action in self._commit(version) if "add" in action]
        ours = [file for file in added if _phenotype_of(file) == self._phenotype]
        counts = [json.loads(file.get("stats") or "{}").get("numRecords") for file in ours]
        return None if None in counts else sum(counts)

    def newest(self, time: str, columns: Sequence[str], among: Mapping[str, Collection[str]]) -> dict[str, Any] | None:
        """As `Store.newest`. Raises NeedsSpark, also for a file that cannot be read."""
        try:
            matches = []
            for path in self._files():
                keys = _read(path, [time, *among])
                # Writers differ in the unit and zone that they store.
                times = keys[time].cast(pa.timestamp("us", "UTC")).cast(pa.int64()).to_pylist()
                for place, row in enumerate(keys.drop_columns(time).to_pylist()):
                    if all(row[name] in wanted for name, wanted in among.items()):
                        matches.append((times[place], path, place))
            if not matches:
                return None
            _, path, place = max(matches)
            return _rows(_read(path, columns).slice(place, 1))[0]
        except (OSError, KeyError, ValueError, pa.ArrowException):
            raise NeedsSpark from None

    def _files(self) -> list[Path]:
        """Those of the latest version."""
        files: dict[str, Action] = {}
        reader_version = None
        for action in self._replay():
            if protocol := action.get("protocol"):
                reader_version = protocol["minReaderVersion"]
            if added := action.get("add"):
                files[added["path"]] = added
            if removed := action.get("remove"):
                files.pop(removed["path"], None)
        # Later versions may hide rows or rename columns, and a clone's files are elsewhere.
        if reader_version != 1 or any(":" in path or _phenotype_of(file) is None for path, file in files.items()):
            raise NeedsSpark
        return [self._folder / unquote(path) for path, file in files.items() if _phenotype_of(file) == self._phenotype]

    def _replay(self) -> Iterator[Action]:
        """The newest checkpoint that is one file, then each later commit."""
        names = [path.name for path in self._log.iterdir()]
        commits = [int(name[:20]) for name in names if re.fullmatch(r"[0-9]{20}\.json", name)]
        checkpoint = max((name for name in names if re.fullmatch(r"[0-9]{20}\.checkpoint\.parquet", name)), default="")
        if checkpoint:
            yield from _read(self._log / checkpoint, ["protocol", "add.path", "add.partitionValues"]).to_pylist()
        for version in range(int(checkpoint[:20]) + 1 if checkpoint else 0, max(commits) + 1):
            yield from self._commit(version)

    def _commit(self, version: int) -> list[Action]:
        with (self._log / f"{version:020}.json").open(encoding="utf-8") as lines:
            return list(map(json.loads, lines))


def _phenotype_of(file: Action) -> str | None:
    return dict(file.get("partitionValues") or {}).get("phenotype")


def _read(path: Path, columns: Sequence[str]) -> pa.Table:
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us", page_checksum_verification=True) as file:
        return file.read(list(columns), use_threads=False)


def _rows(table: pa.Table) -> list[dict[str, Any]]:
    maps = [field.name for field in table.schema if pa.types.is_map(field.type)]
    return [row | {name: dict(row[name] or ()) for name in maps} for row in table.to_pylist()]
