"""The files of a Delta table on this machine's disk, from its log and without Spark. Nothing here writes.

Only the plain part of Delta's protocol is read, and the result must agree with Delta's own checksum of that version.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

Action = dict[str, Any]

MOST_FILES = 5_000
_MOST_COMMITS_REPLAYED = 1_000
# The other features may hide rows, rename or retype columns, or keep commits elsewhere.
_PLAIN_FEATURES = {"timestampNtz", "vacuumProtocolCheck"}


@dataclass(frozen=True)
class Snapshot:
    # Each file, with the values of the columns that the table is partitioned by.
    files: dict[str, dict[str, str | None]]
    properties: dict[str, str]
    partition_columns: list[str]


def read_snapshot(folder: Path, version: int) -> Snapshot | None:
    """None where only Delta itself should say what the table holds."""
    try:
        checksum = json.loads((folder / "_delta_log" / f"{version:020}.crc").read_bytes())
        if not _is_plain(checksum["protocol"]) or checksum["numFiles"] > MOST_FILES:
            return None
        files: dict[str, Action] = {}
        for action in _replay(folder, version):
            if added := action.get("add"):
                files[added["path"]] = added
            if removed := action.get("remove"):
                files.pop(removed["path"], None)
        totals = len(files), sum(file["size"] for file in files.values())
        # A clone's paths lead to another table's folder.
        if totals != (checksum["numFiles"], checksum["tableSizeBytes"]) or any(re.match("/|.*:", p) for p in files):
            return None
        located = {str(folder / unquote(path)): partition_values(file) for path, file in files.items()}
        return Snapshot(located, checksum["metadata"]["configuration"], checksum["metadata"]["partitionColumns"])
    except (OSError, KeyError, ValueError, pa.ArrowException):
        return None


def commit_actions(folder: Path, version: int) -> list[Action]:
    with (folder / "_delta_log" / f"{version:020}.json").open(encoding="utf-8") as lines:
        return list(map(json.loads, lines))


def partition_values(file: Action) -> dict[str, str | None]:
    """To Delta, an empty text is null."""
    return {name: value or None for name, value in dict(file.get("partitionValues") or {}).items()}


def _is_plain(protocol: Action) -> bool:
    reader = protocol["minReaderVersion"]
    return reader == 1 or (reader == 3 and set(protocol["readerFeatures"]) <= _PLAIN_FEATURES)


def _replay(folder: Path, version: int) -> Iterator[Action]:
    """The last checkpoint that is one file, then each later commit."""
    checkpoints = {int(path.name[:20]): path for path in folder.glob(f"_delta_log/{'[0-9]' * 20}.checkpoint.parquet")}
    start = max((number for number in checkpoints if number <= version), default=-1)
    if version - start > _MOST_COMMITS_REPLAYED:
        raise ValueError("The log has no recent checkpoint.")
    if start in checkpoints:
        with pq.ParquetFile(checkpoints[start]) as file:
            yield from file.read(["add.path", "add.size", "add.partitionValues"], use_threads=False).to_pylist()
    for later in range(start + 1, version + 1):
        yield from commit_actions(folder, later)
