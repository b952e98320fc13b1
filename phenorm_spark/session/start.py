"""Joining the Spark session that is running, or starting one."""

import os
import threading
from contextlib import suppress

from pyspark.errors import ParseException, PySparkRuntimeError
from pyspark.sql import SparkSession

from phenorm_spark.errors import SetupError
from phenorm_spark.journal import progress
from phenorm_spark.session.faults import SPARK_ERRORS
from phenorm_spark.session.settings import DELTA_EXTENSION, setting
from phenorm_spark.session.shipping import send_package

_starting = threading.Lock()


def get_session(master: str | None = None) -> SparkSession:
    """Return the session that is running, with its settings untouched, or else start one that has Delta.

    Parameters
    ----------
    master : str, optional
        Where a new session runs: a Spark master such as ``local[4]`` or ``yarn``, or ``sc://host:port`` for Spark
        Connect. The default is ``SPARK_REMOTE``, then the master of spark-submit, then this machine.

    Returns
    -------
    pyspark.sql.SparkSession

    Examples
    --------
    >>> from phenorm_spark import get_session
    >>> get_session().range(3).count()
    3
    """
    return open_session(master)


def open_session(master: str | None = None, *, catalog: bool = False, brief: bool = False) -> SparkSession:
    """`catalog` asks for a metastore that outlives the process. `brief` says that the JVM will have little data."""
    with _starting:
        spark = running_session()
        if spark is None:
            spark = _start(master, catalog, brief)
            send_package(spark)
    check_delta(spark)
    return spark


def running_session() -> SparkSession | None:
    """This thread's session, or else the one that another thread started."""
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def remote_url(master: str | None) -> str | None:
    """The Spark Connect server that a new session would use, if any."""
    if master:
        return master if master.startswith("sc://") else None
    return os.environ.get("SPARK_REMOTE") or None


def _start(master: str | None, catalog: bool, brief: bool) -> SparkSession:
    # Each is imported late: a client for Spark Connect alone lacks what the classic start needs.
    if url := remote_url(master):
        from phenorm_spark.session.connect import connect

        progress("Connecting to Spark")
        return connect(url)
    from phenorm_spark.session.classic import start

    progress("Starting Spark")
    return start(master, catalog, brief)


def check_delta(spark: SparkSession) -> None:
    """Raise unless the session understands Delta's SQL. Some platforms have it without naming the extension."""
    if "delta" in (setting(spark, "spark.sql.extensions") or "").lower():
        return
    with suppress(*SPARK_ERRORS):
        try:
            spark.sql("DESCRIBE HISTORY global_temp.phenorm_no_such_table LIMIT 1")
        except ParseException:
            raise SetupError(
                f"This Spark session has no Delta. Start it with Delta's jars, and with {DELTA_EXTENSION} in "
                "spark.sql.extensions."
            ) from None
