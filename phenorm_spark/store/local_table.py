"""Questions about an output table on this machine's disk, answered without Spark.

A cold Spark takes longer to look one row up than to start, and that is most of the work of an incremental run that
finds no change.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from phenorm_spark.readers.delta_log import UnreadableCommit, file_actions, partition_values, read_snapshot


class NeedsSpark(Exception):
    """Only Delta itself should read this table."""


class _File(NamedTuple):
    """A data file, with the least and the greatest value of each column for which Delta's log has them."""

    path: str
    least: dict[str, Any]
    greatest: dict[str, Any]

    def may_hold(self, among: Mapping[str, Collection[str]]) -> bool:
        # The log may have only the start of a long text.
        constant = (name for name in among if name in self.least and self.least[name] == self.greatest.get(name))
        return all(any(value.startswith(self.least[name]) for value in among[name]) for name in constant)

    def latest(self, time: str) -> float:
        """A time that no row is later than, in microseconds. The log cuts times down to a second at worst."""
        stated = datetime.fromisoformat(self.greatest[time]) if time in self.greatest else None
        return (stated.timestamp() + 1) * 1e6 if stated and stated.tzinfo else math.inf


class LocalTable:
    """One phenotype's partition of an output table."""

    def __init__(self, folder: Path, phenotype: str) -> None:
        self.folder, self._phenotype = folder, phenotype

    def rows_added(self, version: int) -> int | None:
        """How many of this phenotype's rows a commit wrote, or None if the log does not say."""
        try:
            added = [file for kind, file in file_actions(self.folder, version) if kind == "add"]
        except UnreadableCommit:
            return None
        ours = [file for file in added if partition_values(file).get("phenotype") == self._phenotype]
        counts = [json.loads(file.get("stats") or "{}").get("numRecords") for file in ours]
        return None if None in counts else sum(counts)

    def newest(
        self, version: int, time: str, columns: Sequence[str], among: Mapping[str, Collection[str]]
    ) -> dict[str, Any] | None:
        """As `Store.newest`, by the column `time`. Raises NeedsSpark, also for a file that cannot be read."""
        snapshot = read_snapshot(self.folder, version)
        if snapshot is None or snapshot.detail.partition_columns != ["phenotype"]:
            raise NeedsSpark
        try:
            files = [
                _File(path, *_bounds(snapshot.stats.get(path)))
                for path, values in snapshot.files.items()
                if values["phenotype"] == self._phenotype
            ]
            files = [file for file in files if file.may_hold(among)]
            matches: list[tuple[int, str, int]] = []
            for latest, path in sorted(((file.latest(time), file.path) for file in files), reverse=True):
                if matches and latest < matches[0][0]:
                    break
                keys = _read(path, [time, *among])
                # Writers differ in the unit and zone that they store.
                times = keys[time].cast(pa.timestamp("us", "UTC")).cast(pa.int64())
                for name, wanted in among.items():
                    times = pc.if_else(pc.is_in(keys[name], pa.array(list(wanted), pa.string())), times, None)
                if (newest := pc.max(times)).is_valid:
                    place = pc.indices_nonzero(pc.equal(times, newest))[-1].as_py()
                    matches = [max([*matches, (newest.as_py(), path, place)])]
            if not matches:
                return None
            _, path, place = matches[0]
            return _as_dict(_read(path, columns).slice(place, 1))
        except (OSError, KeyError, ValueError, pa.ArrowException):
            raise NeedsSpark from None


def _bounds(stats: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    stated = json.loads(stats or "{}")
    return stated.get("minValues") or {}, stated.get("maxValues") or {}


def _read(path: str, columns: Sequence[str]) -> pa.Table:
    with pq.ParquetFile(path, coerce_int96_timestamp_unit="us", page_checksum_verification=True) as file:
        return file.read(list(columns), use_threads=False).select(list(columns))


def _as_dict(row: pa.Table) -> dict[str, Any]:
    cells: dict[str, Any] = row.to_pylist()[0]
    return cells | {field.name: dict(cells[field.name] or ()) for field in row.schema if pa.types.is_map(field.type)}
