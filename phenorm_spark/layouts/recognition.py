"""Telling which layout a folder, a schema or a database is in, from the names of its tables and columns."""

from collections.abc import Mapping
from typing import NamedTuple

from phenorm_spark.config.maps import Derived, TableSource
from phenorm_spark.layouts.warehouse import LAYOUTS

# The columns that show a site's table to be a part of one of ours.
TELLING_COLUMNS = {
    "encounters": ("encounter_id", "patient_id", "start", "setting"),
    "events": ("patient_id", "time", "domain", "system", "code"),
    "patients": ("patient_id", "birth_date"),
    "enrollment": ("patient_id", "start", "end"),
    "notes": ("note_id", "patient_id", "time", "text"),
}


class Recognised(NamedTuple):
    layout: str
    # The layout's name for a table -> the site's, where they differ.
    renamed: dict[str, str]
    has_notes: bool


def recognise(tables: Mapping[str, list[str]]) -> Recognised | None:
    """`tables` has the columns of each table."""
    columns = {name.lower(): {column.lower() for column in its} for name, its in tables.items()}

    def has(table: str, *needed: str) -> bool:
        return table in columns and columns[table] >= set(needed)

    has_notes = has("notes", *TELLING_COLUMNS["notes"])
    if has("visit_occurrence", "person_id") or has("condition_occurrence", "person_id"):
        return Recognised("omop", {}, has("note", "note_text"))
    if has("data", "subject_id", "time", "code"):
        return Recognised("meds", {}, has_notes)
    if all(has(table, *TELLING_COLUMNS[table]) for table in ("encounters", "events")):
        return Recognised("events", {}, has_notes)
    for name, layout in LAYOUTS.items():
        found = {}
        for table, shipped in layout.SCHEMA.shipped.items():
            fitting = [theirs for theirs in tables if _fits(shipped, columns[theirs.lower()])]
            named = [theirs for theirs in fitting if theirs.lower() == table]
            if named or len(fitting) == 1:
                found[table] = (named or fitting)[0]
        if {"encounters", "events"} <= {layout.SCHEMA.shipped[table].into for table in found}:
            return Recognised(
                name, {ours: theirs for ours, theirs in found.items() if ours != theirs.lower()}, has_notes
            )
    return None


def _fits(shipped: TableSource, columns: set[str]) -> bool:
    """Whether a table has a source for each telling column that a shipped map reads from stored columns alone."""
    for ours in TELLING_COLUMNS[shipped.into or ""]:
        names = [its.date if isinstance(its, Derived) else its for its in shipped.alternatives().get(ours, [])]
        if names and all(names) and not any(name and name.lower() in columns for name in names):
            return False
    return True
