"""Joining the running Spark session, or starting one on this machine or on a Spark Connect server."""

import os
import threading
from contextlib import suppress
from typing import Any

from pyspark.errors import ParseException, PySparkRuntimeError
from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, SetupError
from phenorm_spark.journal import progress
from phenorm_spark.session.cluster import DELTA_EXTENSION, SESSION_DEFAULTS, SPARK_ERRORS, set_if_missing, setting
from phenorm_spark.session.shipping import send_package

# Without this limit, Spark Connect's client would retry in silence for ten minutes.
SECONDS_TO_ANSWER = 20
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


def open_session(master: str | None = None, *, catalog: bool = False, small_input: bool = False) -> SparkSession:
    """Like `get_session`. `catalog` asks for a persistent metastore, and `small_input` tunes the JVM for that."""
    with _starting:
        spark = running_session()
        if spark is None:
            spark = _start(master, catalog, small_input)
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


def _start(master: str | None, catalog: bool, small_input: bool) -> SparkSession:
    if url := remote_url(master):
        progress("Connecting to Spark")
        return connect(url)
    # Imported here because a client with only Spark Connect lacks the modules that this one needs.
    from phenorm_spark.session.classic import start

    progress("Starting Spark")
    return start(master, catalog, small_input)


def connect(url: str) -> SparkSession:
    """Open a session on a Spark Connect server. Errors leave the URL out, since it can hold a token."""
    try:
        import grpc

        spark: Any = SparkSession.builder.remote(url).getOrCreate()
    except ImportError:
        raise SetupError("Spark Connect needs more packages: pip install 'phenorm-spark[connect]'.") from None
    except ValueError:
        raise InputError("The address of Spark Connect must have the form sc://host:port/;key=value.") from None
    try:
        grpc.channel_ready_future(spark.client._channel).result(SECONDS_TO_ANSWER)
    except grpc.FutureTimeoutError:
        host = spark.client.host
        spark.release_session_on_close = False
        spark.stop()
        raise SetupError(f"No Spark Connect server answered at {host} within {SECONDS_TO_ANSWER} seconds.") from None
    for key, value in SESSION_DEFAULTS.items():
        set_if_missing(spark, key, value)
    return spark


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
