"""Refusing to read the files of a Delta, Hudi or Iceberg table as plain Parquet, since they keep deleted rows."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from phenorm_spark.errors import InputError, masked
from phenorm_spark.locations import is_url, name_of
from phenorm_spark.readers import storage
from phenorm_spark.readers.storage import Entry

_HIDDEN_MARKS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
_ICEBERG_MARK = re.compile(r"/metadata/[^/]+\.metadata\.json(\.gz)?$")
# Hudi's partitions may be plain folders, such as 2023/10/30.
_MOST_FOLDERS_ABOVE = 4
_MOST_FOLDERS_BELOW = 20


def check_holds_no_table(root: Entry, entries: Iterable[Entry], name: str) -> None:
    """Refuse a folder whose listing, hidden entries included, shows such a table. This takes no look-up."""
    for entry in entries:
        if entry.name in _HIDDEN_MARKS:
            raise _refusal(name, root, _HIDDEN_MARKS[entry.name], _parent(entry.location))
        if _ICEBERG_MARK.search(entry.location):
            raise _refusal(name, root, "Iceberg", _parent(_parent(entry.location)))


def check_in_no_table(root: Entry, files: Sequence[Entry], name: str, known: dict[str, str | None]) -> None:
    """Refuse Parquet that lies within such a table. `known` keeps each folder's format, as tables share folders."""
    location = root.location if is_url(root.location) else os.path.realpath(root.location)
    above = list(_folders_above(location))
    folders = [*above[:1], *(folder for folder in above[1:] if "=" not in name_of(folder))][:_MOST_FOLDERS_ABOVE]
    if root.is_folder and not storage.lists_hidden_files(root):
        below = {folder for file in files for folder in _folders_above(file.location)} - set(above)
        # The shallowest are the likeliest to be tables.
        folders += sorted(below, key=lambda folder: ("=" in name_of(folder), len(folder), folder))[:_MOST_FOLDERS_BELOW]
    for folder in folders:
        if folder not in known:
            marks = _HIDDEN_MARKS.items()
            known[folder] = next((kind for mark, kind in marks if _find(f"{folder}/{mark}")), None)
        if kind := known[folder]:
            raise _refusal(name, root, kind, folder)
    for table in (_parent(folder) for folder in (location, *above) if name_of(folder) == "data"):
        if _has_iceberg_metadata(table):
            raise _refusal(name, root, "Iceberg", table)


def _has_iceberg_metadata(folder: str) -> bool:
    metadata = _find(f"{folder}/metadata")
    with suppress(InputError):
        return metadata is not None and any(_ICEBERG_MARK.search(file.location) for file in storage.children(metadata))
    return False


def _parent(location: str) -> str:
    return location.rstrip("/").rpartition("/")[0]


def _folders_above(location: str) -> Iterator[str]:
    """The folders that hold a location, nearest first, with no slash at the end."""
    while storage.path_of(location).strip("/"):
        yield (location := _parent(location))


def _find(location: str) -> Entry | None:
    try:
        return storage.stat(location)
    except InputError:  # A user may be let into a folder and not into those above it.
        return None


def _refusal(name: str, root: Entry, kind: str, table: str) -> InputError:
    remedy = (
        "Name that table's own folder."
        if kind == "Delta"
        else 'Name the table in a catalog, as "table:catalog.schema.name", or export it as Parquet or Delta.'
    )
    return InputError(
        f"{name}: {masked(root.location)} has files of the {kind} table {masked(table)}. Read as plain files, they "
        f"would include deleted rows. {remedy}"
    )
