"""Picking a few rows out of Parquet or Delta files on this machine, with Arrow.

Spark decodes and tests every row of a scan. Arrow tests each distinct value of a row group once, which is several times
quicker. It only sifts: the rows that pass have Spark's own types, and meet Spark's own filters and parsers afterwards.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit
from urllib.request import url2pathname

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from phenorm_spark.locations import is_url
from phenorm_spark.readers import delta_log
from phenorm_spark.readers.sieves import CellTest, Sieve
from phenorm_spark.session import arrow_schema, is_one_machine, parallelism, setting

# With fewer rows than this, a Python task costs more than it saves.
FEWEST_ROWS = 50_000
_BATCH_BYTES, _TASK_BYTES = 16 << 20, 1 << 30
_ROWS_SENT = 10_000
_CODECS = {"UNCOMPRESSED", "SNAPPY", "GZIP", "ZSTD"}
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_TYPES = {
    pa.string(): T.StringType(),
    pa.large_string(): T.StringType(),
    pa.float32(): T.FloatType(),
    pa.float64(): T.DoubleType(),
    pa.bool_(): T.BooleanType(),
    pa.date32(): T.DateType(),
}

# A file -> the values of the columns that the table is partitioned by.
_Partitions = dict[str, dict[str, str | None]]


class _RowGroup(NamedTuple):
    path: str
    number: int
    size: int


@dataclass(frozen=True)
class LocalParquet:
    """The files behind a DataFrame that is a plain reading of Parquet or Delta."""

    frame: DataFrame
    row_count: int
    groups: list[_RowGroup]
    partitions: _Partitions
    # The columns that Arrow is sure to read as Spark does.
    alike: set[str]

    @classmethod
    def behind(cls, frame: DataFrame, root: str, commit: int | None = None) -> "LocalParquet | None":
        """`root` is the file or folder, and `commit` its version if it is Delta.

        None unless the tasks run on this machine, and Arrow can read each file.
        """
        spark = frame.sparkSession
        if is_url(root) or not is_one_machine(spark):
            return None
        if setting(spark, "spark.sql.parquet.int96TimestampConversion") == "true":
            return None
        partitions = _files_behind(frame, root, commit)
        if not 0 < len(partitions) <= delta_log.MOST_FILES:
            return None
        rows, groups, alike = 0, [], set(frame.columns)
        for path in sorted(partitions):
            try:
                with pq.ParquetFile(path, coerce_int96_timestamp_unit="us") as file:
                    footer, stored = file.metadata, file.schema_arrow
            except (OSError, pa.ArrowException):
                return None
            parts = [footer.row_group(number) for number in range(footer.num_row_groups)]
            codecs = {part.column(place).compression for part in parts[:1] for place in range(part.num_columns)}
            if not codecs <= _CODECS or _has_old_calendar(footer):
                return None
            rows += footer.num_rows
            groups += [_RowGroup(path, number, part.total_byte_size) for number, part in enumerate(parts)]
            kinds = dict(zip(stored.names, stored.types, strict=True)) | dict.fromkeys(partitions[path], pa.string())
            alike &= {field.name for field in frame.schema if _is_alike(kinds.get(field.name), field.dataType)}
        return cls(frame, rows, groups, partitions, alike)

    def can_sift(self, positions: Iterable[int]) -> bool:
        """Whether Arrow had better read these columns than Spark."""
        return self.row_count >= max(FEWEST_ROWS, 1) and all(self.frame.columns[at] in self.alike for at in positions)

    def sifted(self, columns: Sequence[str], sieves: Sequence[Sieve]) -> DataFrame:
        """These columns of the rows that pass every sieve."""
        schema = T.StructType([T.StructField(name, self.frame.schema[name].dataType) for name in columns])
        tasks = self._tasks()
        # Spark takes the size of the result from its source, and must not think it small enough to broadcast.
        step = -(-self.row_count // len(tasks))
        seeds = self.frame.sparkSession.range(step * len(tasks), numPartitions=len(tasks)).where(f"id % {step} = 0")
        read = partial(_read_tasks, tasks, self.partitions, arrow_schema(schema), sieves)
        return seeds.selectExpr(f"id div {step}").mapInArrow(read, schema)

    def cells(self, position: int) -> Iterator[pa.Array] | None:
        """A column, a batch at a time, read in this process. None where only Spark should read it."""
        name = self.frame.columns[position]
        if name not in self.alike:
            return None
        return (columns[name] for columns in _read(self.groups, self.partitions, [name]))

    def _tasks(self) -> list[list[_RowGroup]]:
        """Runs of row groups of about equal size, and as many as keep every core busy to the end."""
        cores, total = parallelism(self.frame.sparkSession), sum(group.size for group in self.groups) + 1
        count = 1 if total < _BATCH_BYTES else cores * -(-total // (cores * _TASK_BYTES))
        tasks: dict[int, list[_RowGroup]] = {}
        before = 0
        for group in self.groups:
            tasks.setdefault((before + group.size // 2) * count // total, []).append(group)
            before += group.size
        return list(tasks.values())


def _files_behind(frame: DataFrame, root: str, commit: int | None) -> _Partitions:
    """Empty where they are not known for certain."""
    if commit is not None:
        snapshot = delta_log.read_snapshot(Path(root), commit)
        return snapshot.files if snapshot else {}
    paths = [url2pathname(urlsplit(url).path) for url in frame.inputFiles()]
    is_under_root = all(path.startswith(root) for path in paths)
    return {path: _partition_values(path.removeprefix(root)) for path in paths} if is_under_root else {}


def _partition_values(path: str) -> dict[str, str | None]:
    """Spark takes each escape for one character."""
    pairs = (unquote(folder, "latin-1").partition("=") for folder in path.split("/")[:-1] if "=" in folder)
    return {name: None if value == _NO_PARTITION else value for name, _, value in pairs}


def _has_old_calendar(footer: pq.FileMetaData) -> bool:
    """Spark converts the early dates of such a file as it reads them."""
    notes = footer.metadata or {}
    is_marked = any(key.startswith(b"org.apache.spark.legacy") for key in notes)
    return is_marked or notes.get(b"org.apache.spark.version", b"").startswith((b"1.", b"2.", b"3.0."))


def _is_alike(stored: pa.DataType | None, kind: T.DataType) -> bool:
    if stored is None:
        return False
    if pa.types.is_dictionary(stored):
        return _is_alike(stored.value_type, kind)
    if pa.types.is_timestamp(stored):
        return stored.unit in ("ms", "us") and isinstance(kind, T.TimestampType | T.TimestampNTZType)
    if pa.types.is_decimal128(stored):
        return kind == T.DecimalType(stored.precision, stored.scale)
    if pa.types.is_signed_integer(stored):
        return isinstance(kind, T.IntegralType)
    return _PLAIN_TYPES.get(stored) == kind


def _read_tasks(
    tasks: list[list[_RowGroup]],
    partitions: _Partitions,
    schema: pa.Schema,
    sieves: Sequence[Sieve],
    seeds: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    groups = (group for batch in seeds for task in batch.column(0).to_pylist() for group in tasks[task])
    for columns in _read(groups, partitions, schema.names):
        places = pc.indices_nonzero(reduce(pc.and_, (_passing(sieve, columns) for sieve in sieves)))
        # A long text that a dictionary holds once is written out for each of its rows.
        for first in range(0, len(places), _ROWS_SENT):
            kept = [columns[field.name].take(places[first : first + _ROWS_SENT]).cast(field.type) for field in schema]
            yield pa.RecordBatch.from_arrays(kept, schema=schema)


def _read(groups: Iterable[_RowGroup], partitions: _Partitions, names: list[str]) -> Iterator[dict[str, pa.Array]]:
    for path, of_file in groupby(groups, lambda group: group.path):
        footer, given = pq.read_metadata(path), partitions[path]
        stored = [name for name in names if name not in given]
        for batch in (batch for group in of_file for batch in _batches(path, footer, group.number, stored)):
            constants = {name: pa.repeat(pa.scalar(text, pa.string()), len(batch)) for name, text in given.items()}
            yield {name: batch[name] for name in stored} | constants


def _batches(path: str, footer: pq.FileMetaData, number: int, columns: list[str]) -> Iterator[pa.RecordBatch]:
    group = footer.row_group(number)
    if not group.num_rows:
        return
    chunks = [chunk for chunk in map(group.column, range(group.num_columns)) if chunk.path_in_schema in columns]
    # A text that is written out takes four bytes for its length alone, so a smaller column has a dictionary.
    repetitive = [chunk.path_in_schema for chunk in chunks if chunk.total_uncompressed_size < 4 * group.num_rows]
    row_bytes = sum(chunk.total_uncompressed_size / group.num_rows + 4 for chunk in chunks)
    with pq.ParquetFile(
        path,
        metadata=footer,
        read_dictionary=repetitive,
        buffer_size=1 << 20,
        pre_buffer=False,
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
    ) as file:
        yield from file.iter_batches(int(_BATCH_BYTES / (row_bytes + 1)) + 1, [number], columns, use_threads=False)


def _passing(sieve: Sieve, columns: dict[str, pa.Array]) -> pa.Array:
    return reduce(pc.or_, (_tested(columns[name], test) for name, test in sieve.items()))


def _tested(cells: pa.Array, test: CellTest) -> pa.Array:
    if not pa.types.is_dictionary(cells.type):
        return test(cells)
    if_null = test(pa.nulls(1, cells.type.value_type))[0]
    return test(cells.dictionary).take(cells.indices).fill_null(if_null)
