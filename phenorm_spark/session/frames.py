"""Small uses of a DataFrame that work alike on a classic session and on Spark Connect."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type


def analyzed(frame: DataFrame) -> DataFrame:
    """Raise now whatever is wrong with the query. Spark Connect would wait until its first use."""
    _ = frame.schema
    return frame


def arrow_schema(schema: T.StructType) -> pa.Schema:
    """Spark 4.2's own conversion fails on an instant unless it is given a zone, and earlier ones take none."""
    instant = pa.timestamp("us", "UTC")
    return pa.schema(
        (field.name, instant if isinstance(field.dataType, T.TimestampType) else to_arrow_type(field.dataType))
        for field in schema
    )


def new_view_name() -> str:
    return f"phenorm_{uuid.uuid4().hex}"


@contextmanager
def temporary_view(frame: DataFrame) -> Iterator[str]:
    """A name by which SQL can read the frame within the block."""
    name = new_view_name()
    frame.createTempView(name)
    try:
        yield name
    finally:
        frame.sparkSession.catalog.dropTempView(name)
