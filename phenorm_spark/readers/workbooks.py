"""Spreadsheets, read on the driver into tables of text."""

import importlib
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import date, datetime
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd
import pyarrow as pa

from phenorm_spark.errors import InputError, some_of, suggest
from phenorm_spark.readers import spellings, storage
from phenorm_spark.readers.dialect import Row, check_header, column_key, header_position
from phenorm_spark.readers.storage import Entry

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions


MAX_WORKBOOK_BYTES = 100_000_000
MAX_UNZIPPED_BYTES = 1_000_000_000
_ERROR_CELL = re.compile(rb'<c r="([A-Z]{1,3})([0-9]{1,7})"[^<>]* t="e"[^<>]*+>(?:<f[^<]*+(?:</f>)?)?<v>([^<]*+)')


class Sheet(NamedTuple):
    # Of text.
    table: pa.Table
    # Each row's number in the sheet, and those of the rows whose code is stored as a number.
    lines: list[int]
    numeric_lines: set[int]


def read_workbook(file: Entry, options: "ReadOptions", code_columns: Collection[str] = ("code",)) -> Sheet:
    with _opened(file) as (workbook, archive):
        sheet, cells = _sheet(workbook, options.sheet, file.name)
        for line, column, text in _error_cells(archive, sheet) if archive else ():
            if 0 <= line < len(cells) and column < len(cells[line]):
                cells[line][column] = text
    numbered = (Row(line, line, [_cell_text(cell, options) for cell in row]) for line, row in enumerate(cells, 1))
    rows = [row for row in itertools.islice(numbered, (options.header_row or 1) - 1, None) if row.filled]
    if not rows:
        raise InputError(f"{file.name} is empty: it has no header.")
    header, *body = rows[0 if options.header_row else header_position(rows[:40]) :]
    check_header(header.cells, f"{file.name}, row {header.first_line}")
    stored = [(row, cells[row.first_line - 1]) for row in body]
    numeric = {line for column in code_columns for line in _numeric_codes(header, stored, column, file.name)}
    body = [row for row in body if any(map(all, zip(row.cells, header.cells, strict=True)))]
    columns = {
        name: pa.array([row.cells[position] or None for row in body], pa.string())
        for position, name in enumerate(header.cells)
        if name
    }
    return Sheet(pa.table(columns), [row.first_line for row in body], numeric)


def sheet_texts(file: Entry, sheet: str) -> list[list[str]]:
    """Every row of a sheet from the first on, as text. There is none if the workbook has no such sheet."""
    with _opened(file) as (workbook, _):
        has_sheet = column_key(sheet) in map(column_key, workbook.sheet_names)
        rows = _sheet(workbook, sheet, file.name)[1] if has_sheet else []
    return [[str(cell) for cell in row] for row in rows]


@contextmanager
def _opened(file: Entry) -> Iterator[tuple[Any, zipfile.ZipFile | None]]:
    """A workbook, and its archive if it is zipped."""
    calamine = import_extra("python_calamine", "excel", file)
    if file.size > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{file.name} is over the limit of {MAX_WORKBOOK_BYTES:,} bytes for its kind. Export it as CSV or Parquet."
        )
    content = io.BytesIO(storage.read_bytes(file, file.size))
    try:
        archive = zipfile.ZipFile(content) if zipfile.is_zipfile(content) else None
        if archive and sum(member.file_size for member in archive.infolist()) > MAX_UNZIPPED_BYTES:
            raise InputError(f"{file.name} unzips to over {MAX_UNZIPPED_BYTES:,} bytes. Export it as CSV.")
        content.seek(0)
        yield calamine.CalamineWorkbook.from_filelike(content), archive
    except (calamine.CalamineError, zipfile.BadZipFile, NotImplementedError, OSError, UnicodeError):
        raise InputError(f"{file.name} is not a readable workbook: it is damaged, or has a password.") from None


def _numeric_codes(header: Row, rows: list[tuple[Row, list[Any]]], column: str, file: str) -> Iterator[int]:
    """The rows whose code is not stored as text.

    Those that a spreadsheet has likely changed are refused: 995.60 into 995.6, 00100 into 100, or 3040-3 into a date.
    """
    places = {column_key(name): place for place, name in enumerate(header.cells)}
    for row, stored in rows if column in places else []:
        cell, code = stored[places[column]], row.cells[places[column]]
        system = row.cells[places["system"]].lower() if "system" in places else ""
        may_have_lost_zeros = system.startswith(("icd", "ndc")) or (
            system.startswith(("cpt", "hcpcs")) and len(code) < 5
        )
        if not isinstance(cell, str) and (may_have_lost_zeros or not code.isdigit()):
            raise InputError(
                f"{file}, row {row.first_line:,}: the code is stored as a number or a date, which changes codes such "
                "as 995.60 and 3040-3. Format the column as text and enter the codes again."
            )
        if not isinstance(cell, str):
            yield row.first_line


def _sheet(workbook: Any, wanted: str | None, file: str) -> tuple[str, list[list[Any]]]:
    names = workbook.sheet_names
    if wanted is not None:
        chosen = [name for name in names if column_key(name) == column_key(wanted)]
        if not chosen:
            raise InputError(f"{file} has no sheet {wanted!r}.{suggest(wanted, names) or f' It has {some_of(names)}.'}")
    else:
        shown = [sheet.name for sheet in workbook.sheets_metadata if str(sheet.visible).endswith(".Visible")]
        chosen = [name for name in shown if workbook.get_sheet_by_name(name).height]
        if len(chosen) > 1:
            raise InputError(f"{file} has several sheets with data: {some_of(chosen)}. Set sheet to one of them.")
    if not chosen:
        return "", []
    return chosen[0], workbook.get_sheet_by_name(chosen[0]).to_python(skip_empty_area=False)


def _error_cells(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The row, column (both from 0) and text of each cell such as #DIV/0!.

    Calamine reads such a cell as empty, which a count would take for 0.
    """
    for letters, row, text in _ERROR_CELL.findall(_sheet_xml(archive, sheet)):
        column = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
        yield int(row) - 1, column - 1, text.decode(errors="replace")


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    """The XML of a sheet in an xlsx file. It is empty for other zipped formats, such as ods."""
    try:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        attributes = {entry.get("name"): entry.attrib for entry in sheets}[sheet]
        ids = [value for key, value in attributes.items() if key.endswith("}id")]
        target = {link.get("Id"): link.attrib["Target"] for link in links}[ids[0]]
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except LookupError:
        return b""
    except (ElementTree.ParseError, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise zipfile.BadZipFile from error


def _cell_text(cell: Any, options: "ReadOptions") -> str:
    if isinstance(cell, str):
        return cell.strip(spellings.SPACES)
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        written = repr(float(cell))
        # Under decimal = "," the number 1.234 must not turn into a thousand.
        return f"{written}0" if options.decimal == "," and written[-4:-3] == "." else written
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    return cell.isoformat() if isinstance(cell, date) else str(cell).lower()


def import_extra(module: str, extra: str, file: Entry) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise InputError(f"To read {file.name}, install the {extra} extra, or run: pip install {package}") from None
