"""DataFrames that a program hands over in place of files."""

import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.errors import InputError
from phenorm_spark.locations import FRAME
from phenorm_spark.readers.content import Content, InSpark, to_spark
from phenorm_spark.readers.spark_tables import type_for_spark


@dataclass(frozen=True)
class Frames:
    tables: Mapping[str, DataFrame | pd.DataFrame] = field(default_factory=dict)
    # A DataFrame has no version, so these are only known to be the same as themselves.
    version: str = field(default_factory=lambda: f"DataFrame {uuid.uuid4().hex[:12]}")

    def __post_init__(self) -> None:
        for name, table in self.tables.items():
            # A Spark Connect frame of Spark 3.5 is of an unrelated class.
            if not isinstance(table, pd.DataFrame) and not hasattr(table, "mapInArrow"):
                raise InputError(f"tables[{name!r}] must be a Spark or pandas DataFrame, not {type(table).__name__}.")

    def open(self, spark: SparkSession, location: str) -> Content:
        name = location.removeprefix(FRAME)
        if name not in self.tables:
            raise InputError(f"No DataFrame was given as tables[{name!r}].")
        table = self.tables[name]
        if isinstance(table, pd.DataFrame):
            return InSpark(_from_pandas(spark, table))
        if table.isStreaming:
            raise InputError(f"tables[{name!r}] is a stream. Give a DataFrame that has an end.")
        return InSpark(table)


def _from_pandas(spark: SparkSession, table: pd.DataFrame) -> DataFrame:
    """A named index becomes a column."""
    table = table.reset_index([name for name in table.index.names if name is not None and name not in table.columns])
    columns = [_to_arrow(column) for _, column in table.items()]
    arrow = pa.table(columns, names=[f"_{position}" for position in range(len(columns))])
    schema = from_arrow_schema(arrow.schema, prefer_timestamp_ntz=True)
    return to_spark(spark, arrow, schema).toDF(*map(str, table.columns))


def _to_arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Cells of mixed types are read as a file's text would be.
        values = pa.array(column.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
    if pa.types.is_timestamp(values.type) and values.type.tz:
        values = pa.array(column.dt.tz_localize(None))
    is_too_large = pa.types.is_uint64(values.type) and column.max() >= 2**63
    return values.cast(pa.string() if is_too_large else type_for_spark(values.type), safe=False)
