"""SAS data sets and transport files, read a part at a time into tables of text.

ReadStat reads a file's description. It cannot carry on from where it stopped, so the rows come from pandas for a data
set, and straight from their fixed places for a transport file.
"""

import codecs
import gc
import itertools
import os
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import progress
from phenorm_spark.readers import spellings, storage
from phenorm_spark.readers.content import Content, InMemory, InSpark, text_schema, to_spark
from phenorm_spark.readers.dialect import check_header, column_key
from phenorm_spark.readers.storage import Entry
from phenorm_spark.readers.workbooks import import_extra
from phenorm_spark.session import materialized, parallelism, snapshot

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

# About how much of a file is parsed at once, and how much compressed text is handed to Spark at once.
PART_BYTES, SHIPMENT_BYTES = 8_000_000, 16_000_000
_CARD = 80
_HEADER = b"HEADER RECORD*******"
_DAYS_TO_1970, _SECONDS_A_DAY = 3653, 86_400
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # 0001-01-01 and 9999-12-31
_MOMENT_FORMAT = re.compile(r"DATETIME|DATEAMPM|MDYAMPM|NLDATM|DT[A-Z]|([EB]|IS)8601D[TNXZ]")
_DAY_FORMAT = re.compile(r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|YYMON|MONYY|WEEKDAT|WORDDAT|NLDATE|JULIAN|([EB]|IS)8601DA")
_CLOCK_FORMAT = re.compile(r"TIME|HHMM|TOD|([EB]|IS)8601TM")
_NO_TEXT = pa.scalar(None, pa.string())

# Each column of some rows: floats with NaN where missing, or bytes.
Cells = list[np.ndarray]


def read_sas(spark: SparkSession, files: Sequence[Entry], options: "ReadOptions", name: str) -> Content:
    """One table from files with the same columns. The driver holds only a few parts at a time."""
    parts = _parts_of_all(files, options, name)
    first = list(itertools.islice(parts, 2))
    content: Content
    if len(first) == 1:
        content = InMemory(spark, first[0])
    else:
        progress(f"Reading {name} from {plural(len(files), 'SAS file')}, a part at a time")
        content = InSpark(_in_spark(spark, itertools.chain(first, parts), first[0].num_columns))
        content.names = first[0].column_names
    content.has_sas_dates = True
    return content


def column_names(file: Entry, options: "ReadOptions") -> list[str]:
    with storage.on_local_disk(file) as path, _reading(file):
        return list(_description(path, file, options).column_names)


def read_whole(file: Entry, options: "ReadOptions") -> pa.Table:
    return pa.concat_tables(_parts(file, options))


def _parts_of_all(files: Sequence[Entry], options: "ReadOptions", name: str) -> Iterator[pa.Table]:
    """The parts of each file in turn, with their columns in the order of the first."""
    names: list[str] = []
    for file in files:
        for part in _parts(file, options):
            names = names or part.column_names
            own = {column_key(column): column for column in part.column_names}
            if own.keys() != set(map(column_key, names)):
                raise InputError(f"{name}: {file.name} does not have the columns of {files[0].name}.")
            yield part.select([own[column_key(column)] for column in names])


def _in_spark(spark: SparkSession, parts: Iterable[pa.Table], width: int) -> DataFrame:
    """Send the parts compressed, each as one cell, for the executors to keep and unpack."""
    packed_schema, schema = T.StructType([T.StructField("part", T.BinaryType())]), text_schema(width)
    shipments: list[DataFrame] = []
    held: list[bytes] = []
    count = 0

    def ship() -> None:
        shipments.append(snapshot(to_spark(spark, pa.table({"part": pa.array(held, pa.binary())}), packed_schema)))
        held.clear()
        # The JVM has further copies of a shipment, which it keeps for as long as PySpark's discarded objects live.
        gc.collect()

    for part in parts:
        sink, named = pa.BufferOutputStream(), part.rename_columns(schema.names)
        with pa.ipc.new_stream(sink, named.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
            writer.write_table(named, max_chunksize=10_000)
        held.append(sink.getvalue().to_pybytes())
        count += 1
        if sum(map(len, held)) >= SHIPMENT_BYTES:
            ship()
    if held:
        ship()

    def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for cell in batch["part"]:
                yield from pa.ipc.open_stream(cell.as_buffer())

    tasks = max(min(count, parallelism(spark)), count // 8)
    return materialized(reduce(DataFrame.union, shipments).repartition(tasks).mapInArrow(unpack, schema))


def _parts(file: Entry, options: "ReadOptions") -> Iterator[pa.Table]:
    """A file's rows as text. There is at least one part, though it may have no row."""
    with storage.on_local_disk(file) as path, _reading(file):
        about = _description(path, file, options)
        names, is_transport = about.column_names, _is_transport(path)
        # A transport file does not say how it is encoded.
        encoding = options.encoding or (None if is_transport else about.file_encoding)
        formats = [(about.original_variable_types.get(name) or "").upper() for name in names]
        count = 0
        for cells in _transport_rows(path, about, file) if is_transport else _data_set_rows(path, about):
            columns = [
                _numbers_as_text(column, shown, options) if column.dtype == float else _bytes_as_text(column, encoding)
                for column, shown in zip(cells, formats, strict=True)
            ]
            count += len(columns[0])
            yield pa.table(columns, names)
        if about.number_rows and count != about.number_rows:
            raise InputError(
                f"{file.name} is cut off, or has rows that are marked as deleted. Copy it again in a DATA step."
            )
        if not count:
            yield pa.table([pa.array([], pa.string())] * len(names), names)


@contextmanager
def _reading(file: Entry) -> Iterator[None]:
    readstat = import_extra("pyreadstat", "sas", file)
    try:
        yield
    except InputError:
        raise
    except (
        readstat.ReadstatError,
        readstat.PyreadstatError,
        ValueError,
        LookupError,
        OverflowError,
        TypeError,
        AssertionError,
        struct.error,
    ):
        raise InputError(
            f"{file.name} is not a readable SAS file: it is damaged, or needs encoding to be set."
        ) from None


def _is_transport(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(_HEADER)) == _HEADER


def _description(path: Path, file: Entry, options: "ReadOptions") -> Any:
    readstat = import_extra("pyreadstat", "sas", file)
    with path.open("rb") as stream:
        if stream.read(14) == b"**COMPRESSED**":
            raise InputError(
                f"{file.name} is from PROC CPORT, which only SAS can read. Export it with the XPORT engine."
            )
    is_transport = _is_transport(path)
    if is_transport and path.stat().st_size % _CARD:
        raise InputError(f"{file.name} is cut off. Copy or export it again.")
    # Any byte is valid in Latin-1, so no label can get in the way.
    read, encoding = (readstat.read_xport, "ISO-8859-1") if is_transport else (readstat.read_sas7bdat, options.encoding)
    about = read(str(path), metadataonly=True, encoding=encoding, output_format="dict")[1]
    check_header(about.column_names, file.name)
    return about


def _data_set_rows(path: Path, about: Any) -> Iterator[Cells]:
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    # Each cell of text is a Python object for a while, and costs more than its bytes.
    rows = max(1, PART_BYTES // sum(width + 8 for width in about.variable_storage_width.values()))
    with SAS7BDATReader(path, convert_dates=False, chunksize=rows, compression=None) as reader:
        frame: pd.DataFrame
        for frame in reader:
            yield [column.to_numpy() for _, column in frame.items()]


def _transport_rows(path: Path, about: Any, file: Entry) -> Iterator[Cells]:
    """The rows follow the headers, each as long as its columns together. Spaces fill the last card of 80 bytes."""
    widths = [about.variable_storage_width[name] for name in about.column_names]
    is_text = [about.readstat_variable_types[name] == "string" for name in about.column_names]
    bounds, size = np.cumsum([0, *widths]), sum(widths)
    if not all(width > 0 and (text or width <= 8) for width, text in zip(widths, is_text, strict=True)):
        raise ValueError(file.name)
    with path.open("rb") as stream:
        left = _seek_rows(stream, size, file)
        rows = max(1, PART_BYTES // size)
        before = b""
        while left:
            block = stream.read(min(left, rows) * size)
            if _HEADER + b"MEMB" in before + block:
                raise InputError(f"{file.name} holds several tables. Export each to a file of its own.")
            grid, before = np.frombuffer(block, np.uint8).reshape(-1, size), block[-_CARD:]
            left -= len(grid)
            fields = (np.ascontiguousarray(grid[:, first:past]) for first, past in itertools.pairwise(bounds))
            yield [
                field.view(f"S{field.shape[1]}")[:, 0] if text else _ibm_floats(field)
                for field, text in zip(fields, is_text, strict=True)
            ]


def _seek_rows(stream: BinaryIO, size: int, file: Entry) -> int:
    """Go to a transport file's first row, and return how many there are of this size."""
    while not (card := stream.read(_CARD)).startswith(_HEADER + b"OBS"):
        if not card:
            raise InputError(f"{file.name} is cut off. Copy or export it again.")
    start = stream.tell()
    length = stream.seek(0, os.SEEK_END) - start
    stream.seek(start + max(0, length - _CARD + 1))
    tail = stream.read()
    filled = length - (len(tail) - len(tail.rstrip(b" ")))
    rows = -(-filled // size)
    if rows * size > length:
        stream.seek(start)
        is_mixed = any(_HEADER + b"MEMB" in block for block in iter(lambda: stream.read(_CARD << 14), b""))
        cause = (
            "holds several tables. Export each to a file of its own"
            if is_mixed
            else "is cut off. Copy or export it again"
        )
        raise InputError(f"{file.name} {cause}.")
    stream.seek(start)
    return rows


def _ibm_floats(field: np.ndarray) -> np.ndarray:
    """Numbers in IBM's hexadecimal form, which SAS may cut short. A missing one is a mark followed by zeros."""
    bits = np.pad(field, ((0, 0), (0, 8 - field.shape[1]))).view(">u8")[:, 0]
    first, fraction = field[:, 0].astype(np.int32), bits & np.uint64((1 << 56) - 1)
    numbers = np.ldexp(fraction.astype(float), 4 * ((first & 0x7F) - 64) - 56) * np.where(first & 0x80, -1, 1)
    return np.where((fraction == 0) & (first & 0x7F != 0) & (first != 0x40), np.nan, numbers)


def _numbers_as_text(numbers: np.ndarray, shown: str, options: "ReadOptions") -> pa.Array:
    """Numbers as text: as a date or a time of day if their SAS format shows them as one, and they can be one."""
    is_missing, is_whole = ~np.isfinite(numbers), np.abs(numbers) < 1e18
    is_whole &= numbers == np.floor(numbers)
    texts = pa.array(np.where(is_whole, numbers, 0).astype(np.int64), mask=is_missing).cast(pa.string())
    if not (is_whole | is_missing).all():
        written = pa.array(numbers, mask=is_missing).cast(pa.string())
        if options.decimal == ",":
            # The number 1.234 must not turn into a thousand.
            written = pc.replace_substring_regex(written, r"(\.[0-9]{3})$", r"\10")
        texts = pc.if_else(pa.array(is_whole), texts, written)
    if _MOMENT_FORMAT.match(shown):
        unit, shift, kind = _SECONDS_A_DAY, _DAYS_TO_1970, pa.timestamp("s")
    elif _DAY_FORMAT.match(shown):
        unit, shift, kind = 1, _DAYS_TO_1970, pa.date32()
    elif _CLOCK_FORMAT.match(shown):
        unit, shift, kind = _SECONDS_A_DAY, 0, pa.time32("s")
    else:
        return texts
    moments = np.floor(numbers) - shift * unit
    first, last = (_FIRST_DAY, _LAST_DAY) if shift else (0, 0)
    fits = (moments >= first * unit) & (moments < (last + 1) * unit)
    stored = np.where(fits, moments, 0).astype(f"int{kind.bit_width}")
    return pc.if_else(pa.array(fits), pa.array(stored).cast(kind).cast(pa.string()), texts)


def _bytes_as_text(cells: np.ndarray, encoding: str | None) -> pa.Array:
    stored = pa.array(cells, pa.binary(), from_pandas=True)
    if (content := stored.buffers()[2]) is None or content.to_pybytes().isascii():
        texts = stored.cast(pa.string())
    else:
        distinct = pc.dictionary_encode(stored)
        decoded = [_decoded(cell, encoding) for cell in distinct.dictionary.to_pylist()]
        texts = pa.array(decoded, pa.string()).take(distinct.indices)
    texts = pc.utf8_trim(texts, spellings.SPACES)
    return pc.if_else(pc.equal(texts, ""), _NO_TEXT, texts)


def _decoded(cell: bytes, encoding: str | None) -> str:
    if encoding:
        # SAS cuts a text at its column's width, even within a character.
        return codecs.getincrementaldecoder(encoding)().decode(cell.rstrip(b" "))
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")
