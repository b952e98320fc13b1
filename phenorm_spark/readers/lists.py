"""Reading small lists of codes or terms on the driver."""

from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from phenorm_spark.errors import InputError
from phenorm_spark.locations import CATALOG, local_path
from phenorm_spark.readers import arrays, sas, storage, workbooks
from phenorm_spark.readers.delimited import parse_whole
from phenorm_spark.readers.dialect import LINE_END, check_header, column_key, detect, split_rows, with_doubled_quotes
from phenorm_spark.readers.parsing import Parser
from phenorm_spark.readers.reader import existing
from phenorm_spark.readers.storage import Entry, format_of

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

MAX_LIST_BYTES = 50_000_000


def read_list(source: str, options: "ReadOptions", name: str, code_column: str | None = None) -> pd.DataFrame:
    """Read one file as trimmed strings, None where missing, with lower-case headers and line numbers as the index."""
    file = None if source.startswith(CATALOG) else existing(str(local_path(source) or source), name)
    if file is None or file.is_folder:
        raise InputError(f"{name}: {source} must be one file, such as a CSV file or a workbook.")
    content, is_whole = storage.read_content(file, MAX_LIST_BYTES)
    if not is_whole:
        raise InputError(f"{name}: {file.name} is over the limit of {MAX_LIST_BYTES:,} bytes for a list.")
    kind = format_of(file)
    if kind == "text":
        table, lines = _delimited(content, options, file)
    elif kind == "workbook":
        table, lines = workbooks.read_workbook(file, options)
    else:
        table = sas.read_whole(file, options) if kind == "sas" else _parquet(content, file)
        lines = list(range(1, len(table) + 1))
    columns = {
        column_key(column): arrays.text(arrays.combine_chunks(table[column])).to_pylist()
        for column in table.column_names
    }
    for column in table.column_names:
        # There NA is no missing value, but the code of sodium.
        if column_key(column) == code_column:
            cells = zip(table[column].to_pylist(), columns[code_column], strict=True)
            columns[code_column] = ["NA" if (cell or "").strip() == "NA" else text for cell, text in cells]
    return pd.DataFrame(columns, index=pd.Index(lines, name="line", dtype="int64"), dtype=object)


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
