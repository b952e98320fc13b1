"""Tables that Spark reads itself: Delta, the catalog's, and DataFrames that a program hands over."""

import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.errors import InputError
from phenorm_spark.locations import FRAME
from phenorm_spark.readers.content import Content, InSpark, to_spark
from phenorm_spark.readers.storage import Entry
from phenorm_spark.session import analyzed

_NAME_PART = r"`(?:[^`]|``)+`|[^.`]+"


def read_delta(spark: SparkSession, folder: Entry, commit: int | None) -> DataFrame:
    if commit is None:
        raise InputError(f"{folder.location} is a Delta table with no commit.")
    return spark.read.format("delta").option("versionAsOf", commit).load(folder.url)


def read_catalog(spark: SparkSession, name: str, commit: int | None) -> DataFrame:
    """`commit` is None unless the table is Delta."""
    reader = spark.read if commit is None else spark.read.option("versionAsOf", commit)
    try:
        return analyzed(reader.table(quoted_name(name)))
    except AnalysisException as error:
        raise InputError(f"Cannot read the table {name}: {str(error).splitlines()[0].partition('. ')[0]}.") from None


def catalog_tables(spark: SparkSession, schema: str) -> dict[str, str]:
    """Each table's name, and its location."""
    try:
        rows = spark.sql(f"SHOW TABLES IN {quoted_name(schema)}").collect()
    except AnalysisException:
        raise InputError(f"The catalog has no schema {schema}.") from None
    names = [row["tableName"] for row in rows if not row["isTemporary"]]
    return {name: f"table:{schema}.{name if name.isidentifier() else _backticked(name)}" for name in names}


def quoted_name(name: str) -> str:
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", name):
        raise InputError(f'"table:{name}" must have the form "table:catalog.schema.name".')
    return ".".join(part if part[0] == "`" else _backticked(part.strip()) for part in re.findall(_NAME_PART, name))


def _backticked(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def type_for_spark(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return type_for_spark(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_unsigned_integer(kind) or pa.types.is_duration(kind):
        return pa.int64()
    return pa.string() if pa.types.is_time(kind) or pa.types.is_null(kind) or pa.types.is_large_string(kind) else kind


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
