"""Starting Spark, or joining the one that is running."""

import os
import re
import shutil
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
    # The folds' cross-products for 4,000 features, from two tasks, are over the default of 1g.
    "spark.driver.maxResultSize": "2g",
    # PySpark would otherwise walk the Python stack on every column expression.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}
_ON_ONE_MACHINE = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    # Each Delta commit compiles much the same code as the last, and more of it than the default holds.
    "spark.sql.codegen.cache.maxEntries": "1000",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}


def get_session(master: str | None = None) -> SparkSession:
    """The active session, else a new one with Delta."""
    return open_session(master)


def open_session(master: str | None = None, *, catalog: bool = False, brief: bool = False) -> SparkSession:
    """`catalog` asks for a metastore that outlives the process. `brief` says that the JVM will have little data."""
    session = SparkSession.getActiveSession()
    if session is None:
        progress("Starting Spark")
        session = _start(master, catalog, brief)
    if "delta" not in (session.conf.get("spark.sql.extensions", "") or "").lower() and not _is_databricks():
        raise SetupError(
            f"This Spark session has no Delta. Add {_DELTA_EXTENSION} to spark.sql.extensions, or leave that "
            "setting out."
        )
    return session


def _is_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def _start(master: str | None, catalog: bool, brief: bool) -> SparkSession:
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if not submitted:
        _launch_jvm(master, brief)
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
    session = SparkSession.builder.config(conf=conf).getOrCreate()
    if not re.fullmatch(r"local(\[.*\])?", session.sparkContext.master or ""):
        _ship_package(session.sparkContext)
    return session


def _ship_package(context: SparkContext) -> None:
    """Executors then run the driver's own release, whether or not they have one installed."""
    package = Path(__file__).parents[1]
    if package.is_dir() and "phenorm_spark" not in context.getConf().get("spark.submit.pyFiles", ""):
        folder = tempfile.mkdtemp(dir=context._temp_dir)
        context.addPyFile(shutil.make_archive(f"{folder}/{package.name}", "zip", package.parent, package.name))


def _launch_jvm(master: str | None, brief: bool) -> None:
    check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = SparkConf(loadDefaults=False).setAppName("phenorm")
    conf.set("spark.driver.memory", os.environ.get("PHENORM_DRIVER_MEMORY", "4g"))
    if master:
        conf.setMaster(master)
    if not master or master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        conf.set("spark.driver.defaultJavaOptions", _java_options(brief))
    if master and master.startswith("local-cluster"):
        os.environ.setdefault("SPARK_HOME", _find_spark_home())
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.12" if pyspark.__version__.startswith("3.") else "2.13")
    with _jvm_output_aside():
        SparkContext._ensure_initialized(conf=conf)


def _java_options(brief: bool) -> str:
    """On little data, the optimizing compiler costs more time than its code saves."""
    options = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m" if brief else ""
    # Java refuses to start with two collectors, and any of these could name one.
    users = ("SPARK_SUBMIT_OPTS", "JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "PYSPARK_SUBMIT_ARGS")
    names_one = any(re.search(r"Use\w+GC", os.environ.get(name, "")) for name in users)
    has_defaults = Path(os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home(), "conf"), "spark-defaults.conf")
    return options if names_one or has_defaults.exists() else f"{options} -XX:+UseParallelGC"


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
