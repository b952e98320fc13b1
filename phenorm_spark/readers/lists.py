"""Reading small lists of codes or terms on the driver."""

import json
import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from phenorm_spark.errors import InputError
from phenorm_spark.locations import is_in_files, local_path
from phenorm_spark.readers import arrays, sas, storage, workbooks
from phenorm_spark.readers.delimited import parse_whole
from phenorm_spark.readers.dialect import LINE_END, check_header, column_key, detect, split_rows, with_doubled_quotes
from phenorm_spark.readers.parsing import Parser
from phenorm_spark.readers.reader import existing
from phenorm_spark.readers.storage import Entry, format_of

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

MAX_LIST_BYTES = 50_000_000
_VSAC_ABOUT, _VSAC_CODES = "Value Set Info", "Expansion List"
# The key in a list's `attrs` of the lines whose code a workbook stores as a number.
NUMERIC_LINES = "numeric lines"


def read_list(source: str, options: "ReadOptions", name: str, code_columns: Collection[str] = ()) -> pd.DataFrame:
    """Read one file as trimmed strings, None where missing, with lower-case headers and line numbers as the index."""
    file, content = whole_file(source, name)
    codes, numeric = set(map(column_key, code_columns)), set[int]()
    kind = format_of(file)
    if kind == "text":
        table, lines = _delimited(content, options, file)
    elif kind == "workbook":
        table, lines, numeric = workbooks.read_workbook(file, options, codes or {"code"})
    else:
        table = sas.read_whole(file, options) if kind == "sas" else _parquet(content, file)
        lines = list(range(1, len(table) + 1))
    columns = {
        column_key(column): arrays.text(arrays.combine_chunks(table[column])).to_pylist()
        for column in table.column_names
    }
    for column in table.column_names:
        # There NA is no missing value, but the code of sodium.
        if (key := column_key(column)) in codes:
            cells = zip(table[column].to_pylist(), columns[key], strict=True)
            columns[key] = ["NA" if (cell or "").strip() == "NA" else text for cell, text in cells]
    frame = pd.DataFrame(columns, index=pd.Index(lines, name="line", dtype="int64"), dtype=object)
    frame.attrs[NUMERIC_LINES] = numeric
    return frame


def read_json(source: str, name: str) -> Any:
    """The document in a list's file, or None if the file is not JSON."""
    file, content = whole_file(source, name)
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    if not (file.name.lower().endswith((".json", ".json.gz")) or re.match(r"\s*(\[\s*)?\{\s*\"", text)):
        return None
    try:
        return json.loads(text, strict=False) or {}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: {file.name} is not valid JSON: {error}.") from None


def vsac_options(source: str, options: "ReadOptions", name: str, set_name: str | None) -> "ReadOptions | None":
    """The options that read the codes of a workbook from VSAC, or None for any other file.

    Such a workbook holds one value set. With `set_name`, that must be its name or its OID.
    """
    file = whole_file(source, name)[0]
    if format_of(file) != "workbook" or column_key(options.sheet or _VSAC_CODES) != column_key(_VSAC_CODES):
        return None
    rows = [list(map(column_key, filter(None, row))) for row in workbooks.sheet_texts(file, _VSAC_CODES)]
    header = next((line for line, row in enumerate(rows, 1) if row[:1] == ["code"]), None)
    if header is None:
        return None
    about = [*rows[:header], *workbooks.sheet_texts(file, _VSAC_ABOUT)]
    if set_name and column_key(set_name) not in (column_key(cell) for row in about for cell in row):
        raise InputError(f"{name}: the value set in {file.name} is not named {set_name!r}.")
    return options.model_copy(update={"sheet": _VSAC_CODES, "header_row": options.header_row or header})


def whole_file(source: str, name: str, limit: int | None = None) -> tuple[Entry, bytes]:
    """A file and its content, unzipped. `name` is the key or the flag that names it, and the default limit a list's."""
    limit = limit or MAX_LIST_BYTES
    file = existing(str(local_path(source) or source), name) if is_in_files(source) else None
    if file is None or file.is_folder:
        raise InputError(f"{name}: {source} must be one file, such as a CSV file or a workbook.")
    content, is_whole = storage.read_content(file, limit)
    if not is_whole:
        raise InputError(f"{name}: {file.name} is over the limit of {limit:,} bytes for a list.")
    return file, content


def _delimited(content: bytes, options: "ReadOptions", file: Entry) -> tuple[pa.Table, list[int]]:
    dialect = detect(content, options, file.name)
    parser = Parser(dialect)
    table = parse_whole(parser, content, file.name)
    text = content.decode(dialect.encoding or ("cp1252" if "cp1252" in parser.encodings else "utf-8"))
    if dialect.quotes == "backslash":
        text = with_doubled_quotes(text.encode()).decode()
    body = LINE_END.split(text, dialect.header_lines)[dialect.header_lines :]
    rows = split_rows("".join(body), dialect.delimiter, dialect.header_lines + 1, dialect.quotes)
    return table, [
        row.first_line
        for row in rows
        if len(row.cells) == len(dialect.header) and any(map(all, zip(row.cells, dialect.header, strict=True)))
    ]


def _parquet(content: bytes, file: Entry) -> pa.Table:
    try:
        table = pq.read_table(pa.BufferReader(content))
        table.validate(full=True)
        check_header(table.column_names, file.name)
        return table.cast(pa.schema([(name, pa.string()) for name in table.column_names]))
    except (pa.ArrowException, OSError, UnicodeError):
        raise InputError(f"{file.name} is not a Parquet file of plain columns.") from None
