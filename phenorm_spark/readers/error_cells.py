"""Cells such as #DIV/0! in an xlsx file. Calamine gives them as empty, which a count would take for 0."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

_ERROR_CELL = re.compile(rb'<c r="([A-Z]{1,3})([0-9]{1,7})"[^<>]* t="e"[^<>]*+>(?:<f[^<]*+(?:</f>)?)?<v>([^<]*+)')


def error_cells(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Each one's row and column, from 0, and its text."""
    for letters, row, text in _ERROR_CELL.findall(_sheet_xml(archive, sheet)):
        column = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
        yield int(row) - 1, column - 1, text.decode(errors="replace")


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    """Empty for the zipped formats that are not xlsx."""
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
