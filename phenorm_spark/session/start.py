"""Joining the running Spark session or starting one, and sending this package to its executors."""

import hashlib
import io
import os
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any
from weakref import WeakSet

from pyspark.errors import ParseException, PySparkRuntimeError
from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, SetupError
from phenorm_spark.journal import progress
from phenorm_spark.session.cluster import SPARK_ERRORS, is_connect, is_one_machine
from phenorm_spark.session.settings import DELTA_EXTENSION, SESSION_DEFAULTS, set_if_missing, setting

# Without this limit, Spark Connect's client would retry in silence for ten minutes.
SECONDS_TO_ANSWER = 20
_PACKAGE = "phenorm_spark"
_starting = threading.Lock()
_sending = threading.Lock()
# Classic sessions share their context's files. Each Connect session has its own.
_has_package: WeakSet[Any] = WeakSet()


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
    """Like `get_session`. `catalog` asks for a persistent metastore, and `brief` tunes the JVM for little data."""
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
    if url := remote_url(master):
        progress("Connecting to Spark")
        return connect(url)
    # Imported here because a client with only Spark Connect lacks the modules that this one needs.
    from phenorm_spark.session.classic import start

    progress("Starting Spark")
    return start(master, catalog, brief)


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


def send_package(spark: SparkSession) -> None:
    """Send this package to the executors, once, so that they run the driver's release whatever they have installed.

    Call it before making any DataFrame that runs our code on them.
    """
    if is_one_machine(spark):
        return
    receiver: Any = spark if is_connect(spark) else spark.sparkContext
    with _sending:
        if receiver in _has_package:
            return
        content = _archive()
        # Spark refuses a second file of the same name with other contents.
        name = f"{_PACKAGE}-{hashlib.sha256(content).hexdigest()[:12]}.zip"
        if is_connect(spark):
            _add_artifact(spark, name, content)
        else:
            # Executors that start later fetch the file from here, and Spark removes the folder when it stops.
            path = Path(receiver._temp_dir, name)
            path.write_bytes(content)
            receiver.addPyFile(str(path))
        _has_package.add(receiver)


def _add_artifact(spark: SparkSession, name: str, content: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(content)
        import grpc

        try:
            spark.addArtifacts(str(path), pyfile=True)
        except (grpc.RpcError, *SPARK_ERRORS):
            progress("The server did not take the package, so its executors must have phenorm-spark installed")
        with suppress(ValueError):
            sys.path.remove(str(path))


@cache
def _archive() -> bytes:
    """This package as a zip file. A release gives the same bytes whether imported from a folder, a wheel or a zip."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, file in _files(resources.files(_PACKAGE), _PACKAGE):
            archive.writestr(zipfile.ZipInfo(name), file.read_bytes(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _files(folder: Traversable, prefix: str) -> Iterator[tuple[str, Traversable]]:
    for child in sorted(folder.iterdir(), key=lambda child: child.name):
        if child.is_file():
            yield f"{prefix}/{child.name}", child
        elif child.name != "__pycache__":
            yield from _files(child, f"{prefix}/{child.name}")
