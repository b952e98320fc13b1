"""Delimited text files as one table: parsed on the driver if they are small, by Spark if not."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pyarrow as pa
from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError
from phenorm_spark.readers import arrays, storage
from phenorm_spark.readers.content import Content, InMemory
from phenorm_spark.readers.dialect import SAMPLE_BYTES, Dialect, column_key, detect
from phenorm_spark.readers.parallel import InParallel
from phenorm_spark.readers.parsing import Parser, TextFault
from phenorm_spark.readers.storage import Entry

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

# Of text, after unzipping.
DRIVER_BYTES = 32_000_000


def read_delimited(spark: SparkSession, files: Sequence[Entry], options: "ReadOptions", name: str) -> Content:
    dialects: dict[Entry, Dialect] = {}
    contents: list[bytes] = []
    room = DRIVER_BYTES if sum(file.size for file in files) <= DRIVER_BYTES else -1
    for file in files:
        content, is_whole = storage.read_content(file, max(room, SAMPLE_BYTES))
        if len(files) > 1 and not content:
            continue
        dialects[file] = detect(content, options, file.name)
        room = room - len(content) if is_whole else -1
        if room >= 0:
            contents.append(content)
    names = _shared_names(dialects, name)
    read: InMemory | InParallel
    if room < 0:
        read = InParallel(spark, dialects, names)
        empty_rows, legacy = read.survey()
    else:
        tables, empty_rows, legacy = [], 0, False
        for (file, dialect), content in zip(dialects.items(), contents, strict=True):
            parser = Parser(dialect)
            tables.append(_in_order(parse_whole(parser, content, file.name), names))
            empty_rows += parser.empty_rows
            legacy |= "cp1252" in parser.encodings
        table = pa.concat_tables(tables)
        read = InMemory(spark, table)
        read.decimal_signs = [_decimal_signs(column) for column in table.itercolumns()]
    read.delimiters = frozenset(dialect.delimiter for dialect in dialects.values())
    read.header_advice = " If its header was misread, set header_row or delimiter."
    if any(dialect.has_row_names for dialect in dialects.values()):
        read.findings.warn(": the header is one field short, so the first column was left out as R's row names.")
    read.findings.count(": empty rows skipped", empty_rows)
    if legacy:
        read.findings.warn(" is not UTF-8, so it was read as Windows-1252. If it is something else, set encoding.")
    return read


def parse_whole(parser: Parser, content: bytes, file: str) -> pa.Table:
    try:
        tables = list(parser.tables([content]))
    except TextFault as fault:
        raise fault.in_file(file) from None
    return tables[0] if tables else pa.table({name: pa.array([], pa.string()) for name in parser.dialect.names})


def _decimal_signs(column: pa.ChunkedArray) -> Counter[str]:
    return sum(map(arrays.decimal_signs, column.chunks), Counter[str]())


def _in_order(table: pa.Table, names: list[str]) -> pa.Table:
    positions = {column_key(name): position for position, name in enumerate(table.column_names)}
    return table.select([positions[column_key(name)] for name in names]).rename_columns(names)


def _shared_names(dialects: dict[Entry, Dialect], name: str) -> list[str]:
    if not dialects:
        raise InputError(f"{name}: every file is empty.")
    first, *others = dialects
    keys = set(map(column_key, dialects[first].names))
    for file in others:
        if set(map(column_key, dialects[file].names)) != keys:
            raise InputError(
                f"{name}: {file.name} and {first.name} have different columns. The files of a folder are read as "
                "one table, and each needs the header."
            )
    return dialects[first].names
