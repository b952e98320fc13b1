"""Small uses of a DataFrame that work alike on a classic session and on Spark Connect."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame


def analyzed(frame: DataFrame) -> DataFrame:
    """Raise now whatever is wrong with the query. Spark Connect would wait until its first use."""
    _ = frame.schema
    return frame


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
