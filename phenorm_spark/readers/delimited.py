"""Delimited text files as one table: parsed on the driver if they are small, and by the executors if not.

Spark splits a large file into lines, and the executors parse those as the driver would. Spark's own CSV reader is not
used, since it lets rows with too few fields and stray quotes pass, cannot skip a title, and has no Windows-1252.
"""

import itertools
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema

from phenorm_spark.errors import InputError, damaged_file, input_error_within, masked, shows_damage, some_of
from phenorm_spark.journal import progress
from phenorm_spark.readers import arrays, storage
from phenorm_spark.readers.content import BatchFunction, Content, InMemory, as_batch, text_schema
from phenorm_spark.readers.dialect import SAMPLE_BYTES, Dialect, column_key, detect
from phenorm_spark.readers.parsing import ParseError, Parser
from phenorm_spark.readers.storage import Entry
from phenorm_spark.session import SPARK_ERRORS, materialized, parallelism

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions


_BLOCK_BYTES = 16_000_000
# Of text, after unzipping.
DRIVER_BYTES = 32_000_000


@dataclass(frozen=True)
class _FileGroup:
    """Files that have the same dialect."""

    dialect: Dialect
    files: list[Entry]
    # Whether a file's splits can be parsed apart. If not, one task parses it from start to end.
    in_splits: bool


class ParallelContent(Content):
    def __init__(self, spark: SparkSession, dialects: dict[Entry, Dialect], names: list[str]) -> None:
        self.spark, self.names, self.types = spark, names, [T.StringType()] * len(names)
        alike = defaultdict(list)
        for file, dialect in dialects.items():
            alike[dialect].append(file)
            if (storage.read_bytes(file, 2) == storage.GZIP_MARK) != file.name.endswith(".gz"):
                raise InputError(f"{file.name}: a large file's name must end in .gz if, and only if, it is gzipped.")
            storage.check_spark_sees(file)
        self._groups = [_FileGroup(dialect, files, dialect.is_bytewise) for dialect, files in alike.items()]

    def validate(self) -> tuple[int, bool]:
        """Check every row. Returns the number of empty ones, and whether any file is in Windows-1252."""
        self.decimal_signs = [Counter() for _ in self.names]
        empty_rows, encodings = 0, defaultdict(set)
        for number, group in enumerate(self._groups):
            progress(f"Checking {group.files[0].name}")
            reports = self._reports(group)
            # A split that starts inside a quoted field follows one that ends inside it, which is a fault.
            if group.in_splits and _first_fault(reports, only_quotes=True):
                group = self._groups[number] = replace(group, in_splits=False)
                reports = self._reports(group)
            if fault := _first_fault(reports):
                raise fault
            storage.check_spark_lists(group.files, (report["file"] for report in reports))
            for report in reports:
                empty_rows += report["empty_rows"]
                encodings[report["file"]].update(report["encodings"])
                for position, signs in report["signs"].items():
                    self.decimal_signs[int(position)].update(signs)
        for file, found in encodings.items():
            if len(found) > 1:
                raise InputError(f"{_file_name(file)}: the text is not all UTF-8 or all Windows-1252. Set encoding.")
        return empty_rows, any("cp1252" in found for found in encodings.values())

    def _whole_frame(self) -> DataFrame:
        return materialized(self.map_batches(range(len(self.names)), list, text_schema(len(self.names))))

    def map_batches(self, positions: Sequence[int], function: BatchFunction, schema: T.StructType) -> DataFrame:
        frames = [self._map_group(group, positions, function, schema) for group in self._groups]
        return reduce(lambda first, second: first.union(second), frames)

    def _map_group(
        self, group: _FileGroup, positions: Sequence[int], function: BatchFunction, schema: T.StructType
    ) -> DataFrame:
        dialect, places, target = group.dialect, self._column_indices(group.dialect), to_arrow_schema(schema)
        chosen = [places[position] for position in positions]

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for (_, start), blocks in _splits(batches, dialect):
                for table in Parser(dialect, at_start=start == 0).tables(blocks):
                    if len(table):
                        yield as_batch(
                            function([arrays.combine_chunks(table.column(place)) for place in chosen]), target
                        )

        frame = self._lines(group).mapInArrow(run, schema)
        tasks = parallelism(self.spark)
        one_task_a_file = not group.in_splits or group.files[0].name.endswith(".gz")
        return frame.repartition(2 * tasks) if one_task_a_file and len(group.files) < tasks else frame

    def _column_indices(self, dialect: Dialect) -> list[int]:
        places = {column_key(name): place for place, name in enumerate(dialect.names)}
        return [places[column_key(name)] for name in self.names]

    def _lines(self, group: _FileGroup) -> DataFrame:
        reader = self.spark.read.options(
            lineSep=group.dialect.line_end, ignoreCorruptFiles=False, ignoreMissingFiles=False, recursiveFileLookup=True
        )
        lines = reader.text([file.pattern for file in group.files]).selectExpr(
            "binary(value) AS line",
            "_metadata.file_path AS file",
            "_metadata.file_block_start AS start",
            "monotonically_increasing_id() AS number",
        )
        if group.in_splits or all(file.name.endswith(".gz") for file in group.files):
            return lines.drop("number")
        in_order = lines.repartition(len(group.files), "file").sortWithinPartitions("file", "start", "number")
        return in_order.selectExpr("line", "file", "0L AS start")

    def _reports(self, group: _FileGroup) -> list[dict[str, Any]]:
        """Parse a group on the executors, and return a summary of each split, in the order of the files."""
        dialect, places = group.dialect, self._column_indices(group.dialect)

        def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for (file, start), blocks in _splits(batches, dialect):
                report = _report(Parser(dialect, at_start=start == 0), blocks, places) | {"file": file, "start": start}
                yield pa.RecordBatch.from_pydict({"report": [json.dumps(report)]})

        try:
            rows = self._lines(group).mapInArrow(run, "report string").collect()
        except SPARK_ERRORS as error:
            if fault := input_error_within(error):
                raise fault from None
            zipped = [file for file in group.files if file.name.endswith(".gz")]
            if not zipped or not shows_damage(error):
                raise
            if len(group.files) == 1:
                raise damaged_file(zipped[0].location) from None
            # Spark 3.5 does not say which file failed, so halve them until one is left.
            for half in filter(None, (zipped[::2], zipped[1::2])):
                self._reports(replace(group, files=half))
            raise
        return sorted((json.loads(row.report) for row in rows), key=lambda report: (report["file"], report["start"]))


def _report(parser: Parser, blocks: Iterable[bytes], places: list[int]) -> dict[str, Any]:
    signs: dict[int, Counter[str]] = defaultdict(Counter)
    fault = None
    try:
        for table in parser.tables(blocks):
            for position, place in enumerate(places):
                if found := arrays.decimal_signs(arrays.combine_chunks(table.column(place))):
                    signs[position].update(found)
    except ParseError as error:
        fault = error.args
    return {
        "lines": parser.lines,
        "empty_rows": parser.empty_rows,
        "encodings": sorted(parser.encodings),
        "signs": signs,
        "fault": fault,
    }


def _first_fault(reports: list[dict[str, Any]], *, only_quotes: bool = False) -> InputError | None:
    """The first parsing error, with its line in the whole file. With `only_quotes`, None unless it is about quotes."""
    lines: Counter[str] = Counter()
    for report in reports:
        if report["fault"]:
            fault = ParseError(*report["fault"])
            if only_quotes and "quote" not in fault.cause:
                return None
            return fault.in_file(_file_name(report["file"]), lines[report["file"]])
        lines[report["file"]] += report["lines"]
    return None


def _file_name(url: str) -> str:
    return unquote(url.rpartition("/")[2])


def _splits(batches: Iterable[pa.RecordBatch], dialect: Dialect) -> Iterator[tuple[tuple[str, int], Iterator[bytes]]]:
    """Group a task's lines by split, and yield each split's (file, offset) with its blocks of bytes."""
    for key, pieces in itertools.groupby(_pieces(batches), key=lambda piece: piece[0]):
        yield key, _blocks((lines for _, lines in pieces), dialect)


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[tuple[str, int], pa.Array]]:
    """Cut batches wherever the file or the split changes, and yield each part's (file, offset) with its lines."""
    for batch in filter(len, batches):
        lines, files, starts = batch.columns
        changes = pc.or_(pc.not_equal(files[1:], files[:-1]), pc.not_equal(starts[1:], starts[:-1]))
        edges = [0, *(np.flatnonzero(changes.to_numpy(zero_copy_only=False)) + 1).tolist(), len(batch)]
        for first, end in itertools.pairwise(edges):
            yield (files[first].as_py(), starts[first].as_py()), lines[first:end]


def _blocks(pieces: Iterable[pa.Array], dialect: Dialect) -> Iterator[bytes]:
    """Join lines back into blocks of bytes that are large enough to parse quickly."""
    end, unit = dialect.line_end.encode(), len(" ".encode(dialect.encoding or "ascii"))
    block = bytearray()
    for lines in pieces:
        if len(block) >= _BLOCK_BYTES:
            # In UTF-16 the byte of a line end is also half of other characters.
            cut = _last_line_end(block, dialect.line_end.encode(dialect.encoding or "ascii"))
            yield bytes(block[:cut])
            del block[:cut]
        one_list = pa.ListArray.from_arrays([0, len(lines)], lines.cast(pa.binary()))
        block += pc.binary_join(one_list, end)[0].as_buffer()
        block += end
    # The last line may have had no end, and one byte is no whole character in UTF-16.
    yield bytes(block[:-1] if len(block) % unit else block)


def _last_line_end(block: bytearray, end: bytes) -> int:
    position = block.rfind(end)
    while position > 0 and position % len(end):
        position = block.rfind(end, 0, position + len(end) - 1)
    return position + len(end) if position >= 0 else 0


def read_delimited(spark: SparkSession, files: Sequence[Entry], options: "ReadOptions", name: str) -> Content:
    dialects: dict[Entry, Dialect] = {}
    contents: list[bytes] = []
    room = DRIVER_BYTES if sum(file.size for file in files) <= DRIVER_BYTES else -1
    for file in files:
        content, is_whole = storage.read_content(file, max(room, SAMPLE_BYTES))
        if file.name.lower().endswith(".gz") and file.size < len(storage.GZIP_MARK):
            raise damaged_file(file.location)
        if len(files) > 1 and not content:
            continue
        dialects[file] = detect(content, options, file.name)
        room = room - len(content) if is_whole else -1
        if room >= 0:
            contents.append(content)
    names = _shared_names(dialects, name)
    read: InMemory | ParallelContent
    if room < 0:
        read = ParallelContent(spark, dialects, names)
        empty_rows, legacy = read.validate()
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
    if empty := [masked(file.location) for file in files if not file.size]:
        read.findings.warn(f": skipped {some_of(empty)}, of 0 bytes. If a copy was cut short, rows are missing.")
    read.findings.count(": empty rows skipped", empty_rows)
    if legacy:
        read.findings.warn(" is not UTF-8, so it was read as Windows-1252. If it is something else, set encoding.")
    return read


def parse_whole(parser: Parser, content: bytes, file: str) -> pa.Table:
    try:
        tables = list(parser.tables([content]))
    except ParseError as fault:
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
