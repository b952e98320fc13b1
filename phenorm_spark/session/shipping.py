"""Sending this package to the executors, so that they run the driver's release whether or not they have one."""

import hashlib
import io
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

from pyspark.sql import SparkSession

from phenorm_spark.journal import progress
from phenorm_spark.session.cluster import (
    SPARK_ERRORS,
    is_connect,
    is_one_machine,
)

_PACKAGE = "phenorm_spark"
_sending = threading.Lock()
# Classic sessions share their context's files. Each Connect session has its own.
_has_package: WeakSet[Any] = WeakSet()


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
