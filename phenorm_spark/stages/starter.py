"""`init --from`: a config to start from, written for the tables that a site has."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from phenorm_spark.config.load import config_from_dict
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.canonical import COLUMNS
from phenorm_spark.layouts.recognition import Recognised, recognise
from phenorm_spark.locations import FileLocation, folder_of, is_database, is_in_files, is_url, local_path
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader
from phenorm_spark.session import open_session
from phenorm_spark.session.file_systems import using_files_of

_MOST_TABLES = 200
_MEDS = """[input.meds]                     # MEDS has no encounters of its own, so say which codes open one
encounter_codes.inpatient = ["HOSPITAL_ADMISSION*"]
end_codes.inpatient = ["HOSPITAL_DISCHARGE*"]"""
_HOW_TO_MAP = """# These tables are in no known layout. Map each one that you need into one of ours, like this:
#
# [input.tables.dx]
# into = "events"
# columns = { patient_id = "mrn", time = "adate", system = "dx_codetype", code = "dx" }
# constants = { domain = "condition" }
# values.system = { ICD9CM = ["09"], ICD10CM = ["10"] }
#
# Ours have these columns. The first two tables are required; docs/warehouse.md says which columns are."""


class Starter(NamedTuple):
    text: str
    # What was found, in a few lines.
    summary: str


def starter_for(source: str, config: FileLocation, overrides: Sequence[str], master: str | None) -> Starter:
    """Look at the names of a source's tables and columns. `overrides` may set the keys of input.jdbc."""
    if stray := [text.partition("=")[0] for text in overrides if not text.strip().startswith("input.jdbc")]:
        raise InputError(f"Here --set takes only the keys of input.jdbc, and not {stray[0]}.")
    least = {
        "phenotype": "starter",
        "input": {"layout": "events", "source": source},
        "labels": {"any": {"kind": "count", "concepts": "any"}},
        "output": {"root": "out"},
    }
    checked = config_from_dict(least, Path.cwd(), "--from", overrides)
    settings, spark = checked.input, open_session(master, catalog=checked.uses_catalog, small_input=True)
    with using_files_of(spark):
        tables, faults = _look(Reader(spark, Journal(), jdbc=settings.jdbc), settings.source)
    found = recognise(tables)
    listing = [f"{_quoted(name)}: {', '.join(map(_key, its))}" for name, its in tables.items()] + faults
    sections = _sections(found or Recognised("events", {}, has_notes=False), settings, config)
    if found is None:
        ours = (f"#   {name}: {', '.join(its)}" for name, its in COLUMNS.items())
        sections.insert(
            2, "\n".join([_HOW_TO_MAP, *ours, "#", "# The site has:", *(f"#   {line}" for line in listing)])
        )
        summary = "\n".join(
            [f"{source} is in no known layout, so the config needs a map. It has:", *(f"  {line}" for line in listing)]
        )
    else:
        summary = f'{source} has {plural(len(tables), "table")} in the layout "{found.layout}".'
    return Starter("\n\n".join(sections), summary)


def _look(reader: Reader, source: str) -> tuple[dict[str, list[str]], list[str]]:
    """The columns of each table, and a line on each table that cannot be read."""
    listed, tables, faults = reader.list_tables(source), {}, []
    if len(listed) > _MOST_TABLES:
        raise InputError(f"{source} holds over {_MOST_TABLES} tables. Name the folder or schema of one warehouse.")
    progress(f"Looking at {plural(len(listed), 'table')}")
    for name, location in sorted(listed):
        try:
            tables[name] = reader.column_names(location, ReadOptions(), name)
        except InputError as fault:
            faults.append(f"{_quoted(name)} cannot be read: {_quoted(str(fault))}")
    if not tables:
        raise InputError("\n".join([f"{source} holds no table that can be read.", *faults[:5]]))
    return tables, faults


def _sections(found: Recognised, settings: Input, config: FileLocation) -> list[str]:
    """The paragraphs of the starter config with [input] filled in. Those on notes go if the site has none."""
    starter = resources.files("phenorm_spark.config").joinpath("starter_events.toml").read_text("utf-8")
    title, _, *rest = starter.split("\n\n")
    of_notes = re.compile(r"(# )?\[(concepts|notes|features|labels\.mentions)\]")
    inputs = ["\n".join(_input_lines(found, settings, config))]
    inputs += [f"[input.tables.{ours}]\nname = {_quoted(theirs)}" for ours, theirs in found.renamed.items()]
    inputs += [_MEDS] * (found.layout == "meds")
    return [title, *inputs, *(text for text in rest if found.has_notes or not of_notes.match(text))]


def _input_lines(found: Recognised, settings: Input, config: FileLocation) -> Iterator[str]:
    source, folder = settings.source, local_path(folder_of(config))
    if is_in_files(source) and not is_url(source) and folder and Path(source).is_relative_to(folder):
        source = os.path.relpath(source, folder)
    yield f'[input]\nlayout = "{found.layout}"\nsource = {_quoted(source)}'
    if is_database(source) and (keys := settings.jdbc.model_dump(by_alias=True, exclude_none=True)):
        yield f"jdbc = {{ {', '.join(f'{key} = {_quoted(value)}' for key, value in keys.items())} }}"
    yield f'utilization = "{"notes" if found.has_notes else "days"}"'.ljust(33) + "# notes, encounters or days"


def _quoted(text: str) -> str:
    """A TOML string, which JSON's escapes suit."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _key(name: str) -> str:
    return name if name.isidentifier() else _quoted(name)
