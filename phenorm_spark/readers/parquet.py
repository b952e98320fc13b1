"""Parquet files as one table: scanned by Spark where it can, and read with Arrow on the executors where it cannot."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.errors import InputError, damaged_file, full_disk_within, input_error_within, masked, some_of
from phenorm_spark.locations import is_url
from phenorm_spark.readers import storage
from phenorm_spark.readers.dialect import check_header, column_key
from phenorm_spark.readers.spark_tables import type_for_spark
from phenorm_spark.readers.storage import Entry
from phenorm_spark.session import SPARK_ERRORS, analyzed, materialized

_MAX_WHOLE_FILE = 2_000_000_000
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# In a folder's name pandas escapes each byte of a letter outside ASCII, and Spark would take each for a letter.
_ESCAPED_LETTER = re.compile("%[C-Fc-f][0-9A-Fa-f]%[89ABab]")
_BLANK = {b"blank": b""}
# Spark 3.5 would otherwise fail on a placeholder such as 0001-01-01.
_ANCIENT_DATES = {"datetimeRebaseMode": "CORRECTED", "int96RebaseMode": "CORRECTED"}


def read_parquet(spark: SparkSession, files: Sequence[Entry], root: Entry | None = None) -> DataFrame:
    """Read the files as one table. If they are all the files of `root`, its key=value folders give text columns."""
    for file in files:
        if not file.size:
            raise InputError(f"{masked(file.location)} is empty. Copy or export it again, or remove it.")
        if file == root or not is_url(file.location):
            storage.check_spark_sees(file)
    keys = _partition_keys(root, files) if root else ()
    if root and keys and any(_ESCAPED_LETTER.search(file.location, len(root.location)) for file in files):
        return _through_arrow(spark, files, keys)
    try:
        frame = _scan(spark, files, root, keys)
    except SPARK_ERRORS as error:
        if "PATH_NOT_FOUND" in str(error):
            place = masked((root or files[0]).location)
            raise InputError(f"Spark cannot see {place}. Put it where every machine can reach it.") from None
        if fault := input_error_within(error) or full_disk_within(error):
            raise fault from None
        # Spark lacks a type, such as pandas's nanoseconds, or cannot merge two files' types.
        return _through_arrow(spark, files, keys)
    storage.check_spark_lists(files, frame.inputFiles())
    return frame


def _partition_keys(root: Entry, files: Sequence[Entry]) -> tuple[str, ...]:
    """The columns that the folders' names give. Every file must have the same, or Spark would skip some files."""
    keys = {file: storage.partition_keys(root, file) for file in files}
    counts = Counter(keys.values())
    usual = max(counts, key=lambda some: (bool(some), counts[some]))
    if strays := [masked(file.location) for file in files if keys[file] != usual]:
        raise InputError(
            f"{root.location} keeps its files in folders named {'/'.join(f'{key}=...' for key in usual)}, except for "
            f"{some_of(strays)}. Move each into such a folder, or out of the table."
        )
    return usual


def _scan(spark: SparkSession, files: Sequence[Entry], root: Entry | None, keys: Sequence[str]) -> DataFrame:
    reader = spark.read.options(
        mergeSchema=len(files) > 1, ignoreCorruptFiles=False, recursiveFileLookup=not keys, **_ANCIENT_DATES
    )
    paths = [file.pattern for file in files]
    if root and root.is_folder and all(file.name.endswith(".parquet") for file in files):
        # An object store lists a folder far more quickly than it looks up each file.
        reader, paths = reader.option("pathGlobFilter", "*.parquet"), [root.pattern]
    elif root and keys:
        reader = reader.option("basePath", root.url)
    frame = analyzed(reader.parquet(*paths))
    if not keys:
        return frame
    # Spark would take the folder code=00123 for the number 123.
    as_text = set(map(column_key, keys))
    fields = [
        T.StructField(field.name, T.StringType()) if column_key(field.name) in as_text else field
        for field in frame.schema
    ]
    return reader.schema(T.StructType(fields)).parquet(*paths)


def _through_arrow(spark: SparkSession, files: Sequence[Entry], keys: Sequence[str]) -> DataFrame:
    """Read each file whole on an executor, into a schema that holds every file's columns and values."""
    if large := [file for file in files if file.size > _MAX_WHOLE_FILE]:
        raise InputError(
            f"{masked(large[0].location)} is over 2 GB, and Spark cannot scan its table. Write times in microseconds, "
            "and give each column one type in all files."
        )
    reader = spark.read.format("binaryFile").options(recursiveFileLookup=True, ignoreCorruptFiles=False)
    contents = reader.load([file.pattern for file in files]).select("path", "content")
    storage.check_spark_lists(files, contents.inputFiles())
    try:
        found = contents.mapInArrow(_distinct_schemas, "path string, schema binary").collect()
    except SPARK_ERRORS as error:
        raise input_error_within(error) or error from None
    target = _unified({path: pa.ipc.read_schema(pa.py_buffer(schema)) for path, schema in sorted(found)}, keys)

    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for path, content in _each_file(batches):
            folders = dict(unquote(part).split("=", 1) for part in path.split("/")[:-1] if "=" in part)
            constants = {key: None if folders[key] == _NULL_PARTITION else folders[key] for key in keys}
            with _opened(path, content) as file:
                for rows in file.iter_batches():
                    yield _conformed(rows, constants, target, path)

    return materialized(contents.mapInArrow(run, from_arrow_schema(target, prefer_timestamp_ntz=True)))


def _each_file(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[str, pa.Buffer]]:
    for batch in batches:
        for path, content in zip(*batch.columns, strict=True):
            yield path.as_py(), content.as_buffer()


@contextmanager
def _opened(path: str, content: pa.Buffer) -> Iterator[pq.ParquetFile]:
    try:
        # In nanoseconds, the year 9999 would overflow.
        yield pq.ParquetFile(pa.BufferReader(content), coerce_int96_timestamp_unit="us")
    except (pa.ArrowInvalid, OSError):
        raise damaged_file(path) from None


def _distinct_schemas(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Each schema among a task's files, with the path of one file that has it. Columns with no value are marked."""
    paths: dict[bytes, str] = {}
    for path, content in _each_file(batches):
        with _opened(path, content) as file:
            nulls: Counter[str] = Counter()
            for group in map(file.metadata.row_group, range(file.num_row_groups)):
                for chunk in map(group.column, range(group.num_columns)):
                    nulls[chunk.path_in_schema] += (chunk.statistics and chunk.statistics.null_count) or 0
            schema = pa.schema(
                pa.field(field.name, field.type, metadata=_BLANK if nulls[field.name] == file.metadata.num_rows else {})
                for field in file.schema_arrow
            )
        paths.setdefault(schema.serialize().to_pybytes(), path)
    if paths:
        yield pa.record_batch([list(paths.values()), list(paths)], ["path", "schema"])


def _unified(schemas: dict[str, pa.Schema], keys: Sequence[str]) -> pa.Schema:
    """One schema for all these files, with the partition columns as text. Names match in any letter case."""
    columns: dict[str, dict[str, pa.Field]] = {}
    for path, schema in schemas.items():
        check_header(schema.names, masked(path))
        for field in schema:
            columns.setdefault(column_key(field.name), {})[path] = field
    for key in keys:
        columns[column_key(key)] = {"": pa.field(key, pa.string())}
    unified = []
    for fields in columns.values():
        # pandas saves a column with no value as floats, whatever it holds in the other files.
        filled = [(path, field) for path, field in fields.items() if field.metadata != _BLANK]
        (first_path, first), *others = filled or list(fields.items())[:1]
        kind = _plain(first.type)
        for path, field in others:
            if (kind := _wider(kind, _plain(field.type))) is None:
                raise InputError(
                    f"The column {first.name!r} is {first.type} in {masked(first_path)}, but {field.type} in "
                    f"{masked(path)}. Export the files with one type for it."
                )
        unified.append(pa.field(first.name, type_for_spark(kind)))
        try:
            from_arrow_schema(pa.schema(unified[-1:]))
        except TypeError:
            raise InputError(f"{masked(first_path)}: the column {first.name!r} is {kind}, which Spark lacks.") from None
    return pa.schema(unified)


def _plain(kind: pa.DataType) -> pa.DataType:
    """The type as Spark will get it, except that a duration keeps its unit, so that two units can be told apart."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if pa.types.is_uint64(kind):
        return pa.decimal128(20)
    return kind if pa.types.is_duration(kind) else type_for_spark(kind)


def _wider(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    """A type for the values of both, or None. A number never becomes text, since it may have lost leading zeros."""
    if one == other:
        return one
    both = (one, other)
    if all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in both):
        return pa.float64() if any(map(pa.types.is_floating, both)) else pa.int64()
    if all(pa.types.is_integer(kind) or pa.types.is_decimal(kind) for kind in both):
        return pa.decimal128(38, max(getattr(kind, "scale", 0) for kind in both))
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in both):
        zones = [getattr(kind, "tz", None) for kind in both]
        # An instant and a wall-clock time have nothing in common.
        return pa.timestamp("us", zones[0]) if all(zones) or not any(zones) else None
    return None


def _conformed(rows: pa.RecordBatch, constants: dict[str, str | None], target: pa.Schema, path: str) -> pa.RecordBatch:
    """A file's rows in the table's schema. A column that the file lacks is null."""
    stored = dict(zip(map(column_key, rows.schema.names), rows.columns, strict=True))
    stored |= {column_key(key): pa.repeat(pa.scalar(value, pa.string()), len(rows)) for key, value in constants.items()}
    columns = [_cast(stored.get(column_key(field.name), pa.nulls(len(rows))), field, path) for field in target]
    return pa.RecordBatch.from_arrays(columns, schema=target)


def _cast(column: pa.Array, field: pa.Field, path: str) -> pa.Array:
    if column.null_count == len(column):
        return pa.nulls(len(column), field.type)
    if pa.types.is_float32(column.type) and column.type != field.type:
        # By way of text, a float's 0.1 is a double's 0.1.
        column = column.cast(pa.string())
    with suppress(pa.ArrowException):
        # Nanoseconds are all that may be lost.
        return column.cast(field.type, safe=not pa.types.is_timestamp(field.type))
    raise InputError(
        f"{masked(path)}: the column {field.name!r} has values that would change as {field.type}, which the other "
        "files need. Export the files with one type for it."
    )
