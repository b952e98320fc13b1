"""Starting a classic Spark session, whose driver is a JVM on this machine, as opposed to Spark Connect."""

import os
import re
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
from phenorm_spark.session.cluster import DELTA_EXTENSION, SESSION_DEFAULTS
from phenorm_spark.session.jars import check_java, delta_jars, spark_has_delta

# Each of these applies only where the user has set nothing.
_STARTUP_DEFAULTS = {
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    # The folds' cross-products for 4,000 features, from two tasks, are over the default of 1g.
    "spark.driver.maxResultSize": "2g",
    # PySpark would otherwise walk the Python stack on every column expression.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    # Java's own upper and lower case, as in Spark 3.5. ICU first builds a table of every character.
    "spark.sql.icu.caseMappings.enabled": "false",
}
_LOCAL_DEFAULTS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    # Each Delta commit compiles much the same code as the last, and more of it than the default holds.
    "spark.sql.codegen.cache.maxEntries": "1000",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}
# On little data, Java's optimizing compiler costs more time than its code saves.
_NO_OPTIMIZING = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"
# That compiler competes with tasks for cores. These make it inline less, and skip all but the hottest methods.
_LESS_OPTIMIZING = (
    "-XX:Tier4InvocationThreshold=50000 -XX:Tier4MinInvocationThreshold=6000 -XX:Tier4CompileThreshold=150000 "
    "-XX:Tier4BackEdgeThreshold=200000 -XX:MaxInlineLevel=6 -XX:FreqInlineSize=150 -XX:InlineSmallCode=1000"
)


def start(master: str | None, catalog: bool, small_input: bool) -> SparkSession:
    """Start a session with our settings wherever the user has none, and with Delta."""
    _launch_jvm(master, small_input)
    conf = SparkConf()
    defaults = {**SESSION_DEFAULTS, **_STARTUP_DEFAULTS, "spark.app.name": "phenorm"}
    if catalog:
        defaults["spark.sql.catalogImplementation"] = "hive"
    if master:
        conf.setMaster(master)
    if not _is_submitted() and conf.get("spark.master", "local").startswith("local"):
        defaults |= _LOCAL_DEFAULTS
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    extensions = conf.get("spark.sql.extensions", "")
    if "delta" not in extensions.lower():
        conf.set("spark.sql.extensions", ",".join(filter(None, [extensions, DELTA_EXTENSION])))
    _add_delta_if_absent(conf)
    with _without_remote():
        return SparkSession.builder.config(conf=conf).getOrCreate()


def hadoop_without_session(master: str | None) -> tuple[Any, Any]:
    """Return the JVM and the Hadoop configuration that a session would have, without starting a session."""
    _launch_jvm(master, small_input=False)
    jvm: Any = SparkContext._jvm
    return jvm, jvm.org.apache.spark.deploy.SparkHadoopUtil.get().newConfiguration(SparkConf()._jconf)


def _launch_jvm(master: str | None, small_input: bool) -> None:
    """Start the JVM, or join that of spark-submit."""
    if SparkContext._gateway is None and not _is_submitted():
        with _without_remote():
            _launch_own_jvm(master, small_input)
    SparkContext._ensure_initialized()


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


@contextmanager
def _without_remote() -> Iterator[None]:
    """Hide SPARK_REMOTE within the block, or PySpark would let it overrule a master that the user named."""
    remote = os.environ.pop("SPARK_REMOTE", None)
    try:
        yield
    finally:
        if remote is not None:
            os.environ["SPARK_REMOTE"] = remote


def _launch_own_jvm(master: str | None, small_input: bool) -> None:
    check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = SparkConf(loadDefaults=False).setAppName("phenorm")
    conf.set("spark.driver.memory", os.environ.get("PHENORM_DRIVER_MEMORY", "4g"))
    if master:
        conf.setMaster(master)
    if not master or master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        conf.set("spark.driver.defaultJavaOptions", _java_options(small_input))
    if master and master.startswith("local-cluster"):
        os.environ.setdefault("SPARK_HOME", _find_spark_home())
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.12" if pyspark.__version__.startswith("3.") else "2.13")
    with _redirect_jvm_output():
        SparkContext._ensure_initialized(conf=conf)


def _java_options(small_input: bool) -> str:
    options = _NO_OPTIMIZING if small_input else _LESS_OPTIMIZING
    # Java refuses to start with two garbage collectors, and any of these variables could name one.
    variables = ("SPARK_SUBMIT_OPTS", "JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "PYSPARK_SUBMIT_ARGS")
    has_collector = any(re.search(r"Use\w+GC", os.environ.get(name, "")) for name in variables)
    has_defaults = Path(os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home(), "conf"), "spark-defaults.conf")
    return options if has_collector or has_defaults.exists() else f"{options} -XX:+UseParallelGC"


@contextmanager
def _redirect_jvm_output() -> Iterator[None]:
    """Send the output of a JVM started in this block to PHENORM_SPARK_LOG, or discard it: it can quote data."""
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
    if spark_has_delta() or loader.getResource(DELTA_EXTENSION.replace(".", "/") + ".class") is not None:
        return
    jars = [jar.as_uri() for jar in delta_jars()]
    for jar in jars:
        loader.addURL(jvm.java.net.URL(jar))
    conf.set("spark.jars", ",".join(filter(None, [conf.get("spark.jars", ""), *jars])))
