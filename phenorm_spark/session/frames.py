"""DataFrame helpers that work on every kind of session: analysis, Arrow schemas, unions, views and caching."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from phenorm_spark.session.cluster import SPARK_ERRORS, is_connect, is_one_machine

# More partitions than any frame has, so that coalescing to it merges none.
ANY_PARTITIONS = 1 << 24
_releases: ContextVar[list[Callable[[], object]]] = ContextVar("releases")


def analyzed(frame: DataFrame) -> DataFrame:
    """Analyze a frame and return it, so that a bad query fails now. Spark Connect would wait for its first use."""
    _ = frame.schema
    return frame


def arrow_schema(schema: T.StructType) -> pa.Schema:
    """Convert a schema to Arrow, with timestamps in UTC. Spark's own converter needs a zone in 4.2, and none before."""
    instant = pa.timestamp("us", "UTC")
    return pa.schema(
        (field.name, instant if isinstance(field.dataType, T.TimestampType) else to_arrow_type(field.dataType))
        for field in schema
    )


def union_all(frames: Iterable[DataFrame]) -> DataFrame:
    """The rows of all the frames. A column that a frame lacks is null in its rows."""
    frames = list(frames)
    # By halves, since Spark works through both sides anew at each union.
    if not (half := len(frames) // 2):
        return frames[0]
    return union_all(frames[:half]).unionByName(union_all(frames[half:]), allowMissingColumns=True)


def new_view_name() -> str:
    return f"phenorm_{uuid.uuid4().hex}"


@contextmanager
def temporary_view(frame: DataFrame) -> Iterator[str]:
    """Register the frame as a temporary view for the block, and yield the view's name."""
    name = new_view_name()
    frame.createTempView(name)
    try:
        yield name
    finally:
        frame.sparkSession.catalog.dropTempView(name)


def materialized(frame: DataFrame, *, eager: bool = False) -> DataFrame:
    """Cache a frame's rows at their first use (or now, if `eager`), until `releasing_cache` ends.

    Rows that were lost with an executor are computed again, and so are all rows at every use where the platform forbids
    caching. So `frame` must give the same rows each time: read tables at a fixed version, and use nothing that is
    random or depends on the order of rows.
    """
    spark = frame.sparkSession
    if is_one_machine(spark):
        return frame.localCheckpoint(eager=eager)
    kept, is_cached = _cached_view(frame) if is_connect(spark) else _checkpoint_with_lineage(frame)
    if eager and is_cached:
        kept.count()
    return kept


def snapshot(frame: DataFrame) -> DataFrame:
    """Compute a frame's rows now, and never again. If an executor is lost with some, their next use fails.

    Spark Connect 3.5 has no checkpoints, so there the rows are only `materialized`.
    """
    if is_connect(frame.sparkSession) and frame.sparkSession.version.startswith("3."):
        return materialized(frame, eager=True)
    return frame.localCheckpoint(eager=True)


@contextmanager
def releasing_cache() -> Iterator[None]:
    """Free the frames materialized in the block when it ends, since a server's cache outlives its client."""
    releases: list[Callable[[], object]] = []
    token = _releases.set(releases)
    try:
        yield
    finally:
        _releases.reset(token)
        with suppress(Exception):  # Spark may be gone, and its rows with it.
            for release in reversed(releases):
                release()


def _checkpoint_with_lineage(frame: DataFrame) -> tuple[DataFrame, bool]:
    """Checkpoint a frame locally but keep its lineage, so that lost rows can be recomputed. Also say if it is cached.

    Unlike `persist`, this keeps later plans short and skips the columnar cache.
    """
    from py4j.protocol import Py4JError

    try:
        kept: Any = frame.localCheckpoint(eager=False)
        rdd = kept._jdf.logicalPlan().rdd()
        getattr(rdd, "checkpointData_$eq")(kept.sparkSession._jvm.scala.Option.empty())
    except Py4JError as error:
        # A failed query raises a subclass. Py4JError itself means that this Spark lacks or forbids these methods.
        if type(error) is not Py4JError:
            raise
        return _cached_view(frame)
    _releases.get([]).append(partial(rdd.unpersist, False))
    return kept, True


def _cached_view(frame: DataFrame) -> tuple[DataFrame, bool]:
    """Cache a frame as a view, whose plan is not sent or analyzed again. Also say whether caching was allowed."""
    spark, name = frame.sparkSession, new_view_name()
    # Spark finds a cache by its plan. Without the name in it, a later run over changed files could get these rows.
    frame.where(F.lit(name).isNotNull()).createTempView(name)
    _releases.get([]).append(partial(spark.catalog.dropTempView, name))
    try:
        spark.catalog.cacheTable(name)
    except SPARK_ERRORS:
        return spark.table(name), False
    return spark.table(name), True
