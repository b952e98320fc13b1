"""What differs between one machine, a cluster and Spark Connect: the kind of session, its size, errors and settings."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from weakref import WeakKeyDictionary

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

try:
    from py4j.protocol import Py4JJavaError

    SPARK_ERRORS: tuple[type[Exception], ...] = (Py4JJavaError, PySparkException)
except ImportError:  # A client for Spark Connect alone has no Py4J.
    SPARK_ERRORS = (PySparkException,)
FILE_ERRORS: tuple[type[Exception], ...] = (OSError, *SPARK_ERRORS)

# A cluster that scales on demand may have no upper limit.
_MOST_CORES_ASSUMED = 200
_CACHE_SECONDS = 60
_core_counts: WeakKeyDictionary[SparkSession, tuple[float, int]] = WeakKeyDictionary()
# Spark takes this number of bytes for no limit. Arrow's own is 2 GB, which so many notes reach at 1 MB each.
_ARROW_LIMITS = {
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    "spark.sql.execution.arrow.maxRecordsPerBatch": "2000",
}
DELTA_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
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


def is_connect(spark: SparkSession) -> bool:
    """Whether the session is a client of Spark Connect, which has no JVM and analyzes a query only when it is used."""
    return any(".connect." in kind.__module__ for kind in type(spark).__mro__)


def is_one_machine(spark: SparkSession) -> bool:
    """Whether tasks run in the driver's own JVM, so that they see our disk and no executor can be lost."""
    return not is_connect(spark) and bool(re.fullmatch(r"local(\[.*\])?", spark.sparkContext.master or ""))


def parallelism(spark: SparkSession) -> int:
    """The number of tasks that would keep the cluster busy."""
    if is_connect(spark):
        return _count_cores(spark)
    context = spark.sparkContext
    if is_one_machine(spark):
        return context.defaultParallelism
    conf = context.getConf()
    if conf.get("spark.dynamicAllocation.enabled", "").lower() != "true" or conf.contains("spark.default.parallelism"):
        return context.defaultParallelism
    # Executors are added only while tasks wait, so sizing work by today's executors would keep the cluster small.
    executors = int(conf.get("spark.dynamicAllocation.maxExecutors", str(_MOST_CORES_ASSUMED)))
    cores = executors * int(conf.get("spark.executor.cores", "1"))
    return max(context.defaultParallelism, min(cores, _MOST_CORES_ASSUMED))


def _count_cores(spark: SparkSession) -> int:
    """Count the cores behind Spark Connect, from the number of partitions that Spark gives a range."""
    if spark not in _core_counts or time.monotonic() - _core_counts[spark][0] > _CACHE_SECONDS:
        last = spark.range(100_000).select(F.spark_partition_id().alias("part")).agg(F.max("part")).collect()[0][0]
        _core_counts[spark] = time.monotonic(), last + 1
    return _core_counts[spark][1]


def first_line(error: Exception) -> str:
    """The first line of an error's message. Use it only for file errors, since a query's error can quote data."""
    in_java = getattr(error, "java_exception", None)
    text = in_java.toString() if in_java is not None else getattr(error, "strerror", None) or str(error)
    line = next(iter(text.strip().splitlines()), type(error).__name__)
    return re.sub(r"\b(?:[a-z0-9]+\.){2,}(?=[A-Z]\w+(?:Exception|Error)\b)", "", line)[:300].rstrip(". ")


_PLAN_TEXT_LIMIT, _MOST_PLAN_CHARS = "spark.sql.maxPlanStringLength", "1000000"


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


def short_plan_texts(spark: SparkSession) -> AbstractContextManager[None]:
    """On Spark Connect, limit the length of the server's plan strings within the block, unless the user has.

    Materialized frames are views there, and a plan string repeats a view twice at each use. Nested, they fill the heap.
    """
    return _unless_set(spark, {_PLAN_TEXT_LIMIT: _MOST_PLAN_CHARS} if is_connect(spark) else {})


def batches_cut_by_rows(spark: SparkSession) -> AbstractContextManager[None]:
    """Within the block, Arrow's batches are limited by their rows alone, unless the user has set their bytes.

    To limit bytes, Spark 4 measures a batch after each row, which takes ten times as long as writing a short row.
    """
    return _unless_set(spark, _ARROW_LIMITS)


@contextmanager
def _unless_set(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[None]:
    ours = [key for key, value in settings.items() if set_if_missing(spark, key, value)]
    try:
        yield
    finally:
        with suppress(Exception):  # Spark may be gone.
            for key in ours:
                spark.conf.unset(key)
