"""Starting Spark, or joining the one that is running."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyspark
from pyspark import SparkConf, SparkContext
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

from phenorm_spark.errors import SetupError
from phenorm_spark.journal import progress
from phenorm_spark.session.jars import delta_jars, spark_has_delta
from phenorm_spark.session.java import check_java

_DELTA_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"

# Each of these applies only where the user has set nothing.
_EVERYWHERE = {
    "spark.sql.extensions": _DELTA_EXTENSION,
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    # Otherwise a stored instant would fall on a day that depends on the machine.
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    # Our tables have short logs; Delta's default of 50 tasks to read one is nearly all overhead.
    "spark.databricks.delta.snapshotPartitions": "1",
    # PySpark would otherwise walk the Python stack on every column expression.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}
_ON_ONE_MACHINE = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}


def get_session(master: str | None = None, *, catalog: bool = False) -> SparkSession:
    """The active session, else a new one. `catalog` asks for a metastore that outlives the process."""
    session = SparkSession.getActiveSession()
    if session is None:
        progress("Starting Spark")
        session = _start(master, catalog)
    if "delta" not in (session.conf.get("spark.sql.extensions", "") or "").lower() and not _is_databricks():
        raise SetupError(
            f"This Spark session has no Delta. Add {_DELTA_EXTENSION} to spark.sql.extensions, or leave that "
            "setting out."
        )
    return session


def _is_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def _start(master: str | None, catalog: bool) -> SparkSession:
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if not submitted:
        _launch_jvm(master)
    SparkContext._ensure_initialized()
    conf = SparkConf()
    defaults = {**_EVERYWHERE, "spark.app.name": "phenorm"}
    if catalog:
        defaults["spark.sql.catalogImplementation"] = "hive"
    if submitted and master:
        conf.setMaster(master)
    if not submitted and conf.get("spark.master", "local").startswith("local"):
        defaults |= _ON_ONE_MACHINE
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    _add_delta_if_absent(conf)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _launch_jvm(master: str | None) -> None:
    check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = SparkConf(loadDefaults=False).setAppName("phenorm")
    conf.set("spark.driver.memory", os.environ.get("PHENORM_DRIVER_MEMORY", "4g"))
    if master:
        conf.setMaster(master)
    if not master or master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    if master and master.startswith("local-cluster"):
        os.environ.setdefault("SPARK_HOME", _find_spark_home())
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.12" if pyspark.__version__.startswith("3.") else "2.13")
    with _jvm_output_aside():
        SparkContext._ensure_initialized(conf=conf)


@contextmanager
def _jvm_output_aside() -> Iterator[None]:
    """A JVM started within this block logs to PHENORM_SPARK_LOG, or to nowhere: its errors can quote data."""
    path = os.environ.get("PHENORM_SPARK_LOG")
    with Path(path).open("a+b") if path else tempfile.TemporaryFile() as log:
        sys.stdout.flush()
        sys.stderr.flush()
        originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        for descriptor in originals:
            os.dup2(log.fileno(), descriptor)
        try:
            yield
        except RuntimeError:
            log.seek(0)
            raise SetupError(f"Spark did not start:\n{log.read()[-600:].decode(errors='replace')}") from None
        finally:
            for descriptor, original in originals.items():
                os.dup2(original, descriptor)
                os.close(original)


def _add_delta_if_absent(conf: SparkConf) -> None:
    jvm: Any = SparkContext._jvm
    loader = jvm.Thread.currentThread().getContextClassLoader()
    if spark_has_delta() or loader.getResource(_DELTA_EXTENSION.replace(".", "/") + ".class") is not None:
        return
    jars = [jar.as_uri() for jar in delta_jars()]
    for jar in jars:
        loader.addURL(jvm.java.net.URL(jar))
    conf.set("spark.jars", ",".join(filter(None, [conf.get("spark.jars", ""), *jars])))
