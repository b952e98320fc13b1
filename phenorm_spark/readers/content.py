"""Where a table's cells are: in the driver's memory, or in a DataFrame. Columns go by position."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import types as T

from phenorm_spark.journal import Journal
from phenorm_spark.readers import arrays, spellings
from phenorm_spark.session import arrow_schema, materialized

# From some columns of a batch of rows, to the columns of the result.
BatchFunction = Callable[[list[pa.Array]], list[pa.Array]]

_BATCH_ROWS = 10_000
# Spark's optimizer works through a local relation's rows anew for each query, on one thread.
_MOST_LOCAL_ROWS = 2_000


def alias(position: int) -> str:
    """The name under which Spark knows the column at this position. A user's own name could break a query."""
    return f"_c{position}"


def text_schema(width: int) -> T.StructType:
    return T.StructType([T.StructField(alias(position), T.StringType()) for position in range(width)])


def as_batch(columns: list[pa.Array], schema: pa.Schema) -> pa.RecordBatch:
    # A time keeps the zone that Spark gave it.
    typed = [
        column if pa.types.is_timestamp(field.type) else column.cast(field.type)
        for column, field in zip(columns, schema, strict=True)
    ]
    return pa.RecordBatch.from_arrays(typed, names=schema.names)


class Content(ABC):
    """The cells of one source. It is opened once for a command, and shared by every phenotype that reads it."""

    names: list[str]
    types: list[T.DataType]
    # For each column of a delimited file, what `arrays.decimal_signs` found.
    decimal_signs: list[Counter[str]] | None = None
    delimiters: frozenset[str] = frozenset()
    # Whether a date that is a bare number counts from 1960, as in SAS.
    has_sas_dates = False
    # What to try when a column is not found.
    header_advice = ""

    @cached_property
    def findings(self) -> Journal:
        """The warnings and counts from opening the source. Each text is worded to follow the table's name."""
        return Journal()

    @cached_property
    def answers(self) -> dict[Hashable, Any]:
        """The results of queries over the whole table, kept so that none is run twice."""
        return {}

    @cached_property
    def frame(self) -> DataFrame:
        return self._whole_frame()

    def row_count(self) -> int | None:
        """The number of rows, if there is a quicker way to it than a query of `frame`."""
        return None

    def read_once(self, key: int | None, prefilter: Column | None) -> "Content":
        """Content that is the same at every read. It may lack the rows that fail the prefilter.

        `key` is a column by whose values the rows can be split among tasks.
        """
        return self

    @abstractmethod
    def _whole_frame(self) -> DataFrame: ...

    @abstractmethod
    def map_batches(self, positions: Sequence[int], function: BatchFunction, schema: T.StructType) -> DataFrame:
        """The frame that `function` makes, a batch of rows at a time, from the columns at these positions."""


class InMemory(Content):
    """A small table of text."""

    def __init__(self, spark: SparkSession, table: pa.Table) -> None:
        self.spark, self.table = spark, table
        self.names, self.types = table.column_names, [T.StringType()] * table.num_columns

    def row_count(self) -> int:
        return len(self.table)

    def _whole_frame(self) -> DataFrame:
        schema = text_schema(len(self.names))
        frame = to_spark(self.spark, self.table.rename_columns(schema.names), schema)
        return materialized(frame) if len(self.table) > _MOST_LOCAL_ROWS else frame

    def map_batches(self, positions: Sequence[int], function: BatchFunction, schema: T.StructType) -> DataFrame:
        target, chosen = arrow_schema(schema), self.table.select(list(positions))
        batches = [
            as_batch(function([arrays.combine_chunks(column) for column in batch.columns]), target)
            for batch in chosen.combine_chunks().to_batches(_BATCH_ROWS)
            if len(batch)
        ]
        return to_spark(self.spark, pa.Table.from_batches(batches, target), schema)


def to_spark(spark: SparkSession, table: pa.Table, schema: T.StructType) -> DataFrame:
    if not len(table):
        return spark.createDataFrame([], schema)
    if pyspark.__version__.startswith("3."):
        return spark.createDataFrame(list(zip(*table.to_pydict().values(), strict=True)), schema, False)
    return spark.createDataFrame(table, schema)


class InSpark(Content):
    """A table that Spark reads itself, with its own types."""

    def __init__(self, frame: DataFrame) -> None:
        fields = frame.schema.fields
        self.names = [field.name.strip(spellings.SPACES) for field in fields]
        self.types = [
            T.StringType() if isinstance(field.dataType, T.CharType | T.VarcharType) else field.dataType
            for field in fields
        ]
        self._named = frame

    def _whole_frame(self) -> DataFrame:
        return self._named.toDF(*map(alias, range(len(self.names))))

    def map_batches(self, positions: Sequence[int], function: BatchFunction, schema: T.StructType) -> DataFrame:
        target, distinct = arrow_schema(schema), list(dict.fromkeys(positions))
        places = {position: place for place, position in enumerate(distinct)}
        order = [places[position] for position in positions]

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                if len(batch):
                    yield as_batch(function([batch.column(place) for place in order]), target)

        return self.frame.selectExpr(*map(alias, distinct)).mapInArrow(run, schema)  # type: ignore[arg-type]
