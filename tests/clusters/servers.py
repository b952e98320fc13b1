"""Real stand-ins for a warehouse's parts. Each listens on loopback only, and is stopped by its own process id."""

import contextlib
import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyspark
from pyspark.errors import PySparkException

from phenorm_spark.session.jars import delta_jars, fetched_jars

REPOSITORY = Path(__file__).parents[2]
SPARK_HOME = Path(pyspark.__file__).parent
TWO_EXECUTORS = "local-cluster[2,1,1536]"
BUCKET = "warehouse"
# On so little data the optimizing compiler only costs time.
_QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": _QUICK_JVM,
    "spark.executor.extraJavaOptions": _QUICK_JVM,
    "spark.sql.shuffle.partitions": "3",
    "spark.databricks.delta.snapshotPartitions": "1",
}
DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def bare_python(folder):
    """A Python that has the libraries that executors are promised, and not this package."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    libraries = next(folder.glob("lib/*/site-packages"))
    for name in ("numpy", "scipy", "pandas", "pyarrow", "ahocorasick", "dateutil", "python_dateutil", "pytz", "six"):
        for path in Path(np.__file__).parents[1].glob(f"{name}*"):
            (libraries / path.name).symlink_to(path)
    return folder / "bin/python"


def cluster_environment(executor_python):
    """PYTHONPATH is left out, because Spark would hand it to the executors."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_SCALA_VERSION": "2.12" if pyspark.__version__.startswith("3.") else "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": str(executor_python),
        "PYSPARK_DRIVER_PYTHON": sys.executable,
    }


def conf_options(settings):
    return [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]


@contextlib.contextmanager
def serving(command, port, folder, environment=None):
    log = folder / f"server-{port}.log"
    with log.open("wb") as output:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output, process_group=0)
    try:
        deadline = time.monotonic() + 300
        while True:
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()[-3000:]
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.2)
        yield process
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@dataclass
class ObjectStore:
    client: object
    settings: dict
    jars: list

    def put(self, key, content):
        self.client.put_object(Bucket=BUCKET, Key=key, Body=content)

    def put_folder(self, folder, prefix, leave_out):
        for path in folder.rglob("[!.]*"):
            if path.is_file() and leave_out not in path.relative_to(folder).parts:
                self.put(prefix + path.relative_to(folder).as_posix(), path.read_bytes())

    def remove(self, prefix):
        for key in self.keys(prefix):
            self.client.delete_object(Bucket=BUCKET, Key=prefix + key)

    def get(self, key):
        return self.client.get_object(Bucket=BUCKET, Key=key)["Body"].read()

    def keys(self, prefix):
        listed = self.client.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", [])
        return [item["Key"].removeprefix(prefix) for item in listed if not item["Key"].endswith("/")]


@contextlib.contextmanager
def object_store(folder):
    """Moto's S3. With the endpoint and the provider set, nothing looks for a cloud's metadata service."""
    import boto3
    from botocore.config import Config

    hadoop = next(SPARK_HOME.glob("jars/hadoop-client-api-*.jar")).stem.rpartition("-")[2]
    groups = ("org.apache.hadoop", "com.amazonaws", "software.amazon.awssdk", "software.amazon.s3.analyticsaccelerator")
    jars = fetched_jars(f"org.apache.hadoop:hadoop-aws:{hadoop}", groups, ("hadoop-aws", "bundle"))
    assert jars, "hadoop-aws could not be fetched"
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    s3a = {
        "endpoint": endpoint,
        "endpoint.region": "us-east-1",
        "path.style.access": "true",
        "connection.ssl.enabled": "false",
        "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        "access.key": "dummy",
        "secret.key": "dummy",
    }
    with serving([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], port, folder):
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, config=Config(proxies={}), **keys)
        client.create_bucket(Bucket=BUCKET)
        yield ObjectStore(client, {f"spark.hadoop.fs.s3a.{key}": value for key, value in s3a.items()}, jars)


@contextlib.contextmanager
def connect_server(folder, executor_python, master="local[2]", settings=None, jars=()):
    """A Spark Connect server that has Delta's SQL and no Delta plugin. Yields its URL and its process."""
    port = free_port()
    binding = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    class_path = os.pathsep.join(map(str, [*delta_jars(), *jars]))
    paths = {f"spark.{side}.extraClassPath": class_path for side in ("driver", "executor")}
    options = conf_options(SETTINGS | DELTA | binding | paths | {"spark.driver.memory": "2g"} | (settings or {}))
    main = ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    command = [SPARK_HOME / "bin/spark-submit", "--master", master, *options, *main, "spark-internal"]
    environment = cluster_environment(executor_python) | {"PYSPARK_DRIVER_PYTHON": str(executor_python)}
    with serving(command, port, folder, environment) as process:
        yield f"sc://127.0.0.1:{port}", process


def spark_submit(script, *arguments, folder, executor_python, master=TWO_EXECUTORS, settings=None, options=(), **env):
    """Only the driver can import this package: it is put on the path of the driver's Python alone."""
    driver = folder / "driver-python"
    driver.write_text(f'#!/bin/sh\nPYTHONPATH="{REPOSITORY}:$PYTHONPATH" exec "{sys.executable}" "$@"\n')
    driver.chmod(0o755)
    options = ["--master", master, *conf_options(SETTINGS | (settings or {})), *options]
    command = [SPARK_HOME / "bin/spark-submit", *options, script, *arguments]
    environment = cluster_environment(executor_python) | {"PYSPARK_DRIVER_PYTHON": str(driver)} | env
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def _enter(folder, environment):
    os.chdir(folder)
    os.environ.update(environment)


def _call(function, *arguments, **options):
    """Spark Connect's errors do not survive pickling, so they come back as text."""
    try:
        return function(*arguments, **options)
    except PySparkException:
        raise RuntimeError(traceback.format_exc()) from None


@contextlib.contextmanager
def another_process(folder, **environment):
    """Yields `call(function, *arguments)`. One process can hold only one kind of Spark, and the tests' is local."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=_enter, initargs=(folder, environment)) as pool:
        yield lambda *arguments, **options: pool.submit(_call, *arguments, **options).result(1800)


@contextlib.contextmanager
def strict_platform(url):
    """Stands before a Connect server and refuses caches, settings and artifacts, as a serverless platform may.

    Yields its own URL, and the set of what it has refused so far.
    """
    import grpc
    from pyspark.sql.connect import proto

    refused = set()

    def forbidden(method, request):
        if method == "Config":
            operation = proto.ConfigRequest.FromString(request).operation
            return "setting" if operation.HasField("set") or re.search("delta|extensions", str(operation)) else None
        if method in ("ExecutePlan", "AnalyzePlan"):
            message = getattr(proto, f"{method}Request").FromString(request)
            return "cache" if re.search(r"^\s*(cache_table|persist|checkpoint_command) {", str(message), re.M) else None
        return "artifact" if method == "AddArtifacts" and b"pyfiles" in request[:1000] else None

    class Proxy(grpc.GenericRpcHandler):
        def service(self, details):
            def forward(requests, context):
                requests = list(requests)
                if what := forbidden(details.method.rpartition("/")[2], requests[0]):
                    refused.add(what)
                    context.abort(grpc.StatusCode.PERMISSION_DENIED, f"This platform allows no {what}.")
                try:
                    yield from channel.stream_stream(details.method)(iter(requests))
                except grpc.RpcError as error:
                    context.set_trailing_metadata(error.trailing_metadata())
                    context.abort(error.code(), error.details())

            return grpc.stream_stream_rpc_method_handler(forward)

    limits = [("grpc.max_receive_message_length", -1), ("grpc.max_metadata_size", 1 << 20)]
    with grpc.insecure_channel(url.removeprefix("sc://"), limits) as channel, ThreadPoolExecutor(8) as threads:
        server = grpc.server(threads, [Proxy()], options=limits)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"sc://127.0.0.1:{port}", refused
        finally:
            server.stop(0)
