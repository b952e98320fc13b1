"""Spark settings: our defaults, and reading or changing a setting that the platform may hide."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import SparkSession

from phenorm_spark.session.cluster import SPARK_ERRORS, is_connect

DELTA_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
_PLAN_TEXT_LIMIT, _MOST_PLAN_CHARS = "spark.sql.maxPlanStringLength", "1000000"

# Each of these applies only to a session that we start, and only where the user has set nothing.
SESSION_DEFAULTS = {
    # Otherwise a stored instant would fall on a day that depends on the machine.
    "spark.sql.session.timeZone": "UTC",
    # Our tables have short logs; Delta's default of 50 tasks to read one is nearly all overhead.
    "spark.databricks.delta.snapshotPartitions": "1",
    # A merge would otherwise send every row that it writes for one phenotype through one task.
    "spark.databricks.delta.merge.repartitionBeforeWrite.enabled": "false",
    # The JVM never compiles a longer method, and the parsers of a table with many columns make one.
    "spark.sql.codegen.hugeMethodLimit": "8000",
}


def setting(spark: SparkSession, key: str) -> str | None:
    """The setting's value, or None where it has none or the platform forbids reading it."""
    try:
        return spark.conf.get(key)
    except SPARK_ERRORS:
        return None


def set_if_missing(spark: SparkSession, key: str, value: str) -> bool:
    """Set a Spark setting unless the user has or the platform forbids it. Return whether it was set."""
    with suppress(*SPARK_ERRORS):
        if spark.conf.get(key, None) is None:
            spark.conf.set(key, value)
            return True
    return False


@contextmanager
def short_plan_texts(spark: SparkSession) -> Iterator[None]:
    """On Spark Connect, limit the length of the server's plan strings within the block, unless the user has.

    Materialized frames are views there, and a plan string repeats a view twice at each use. Nested, they fill the heap.
    """
    is_ours = is_connect(spark) and set_if_missing(spark, _PLAN_TEXT_LIMIT, _MOST_PLAN_CHARS)
    try:
        yield
    finally:
        if is_ours:
            with suppress(Exception):  # Spark may be gone.
                spark.conf.unset(_PLAN_TEXT_LIMIT)
