"""Listing and reading files on the driver, on a local disk or through Hadoop."""

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError

GZIP_MARK = b"\x1f\x8b"
SPARK_ERRORS = (Py4JJavaError, PySparkException)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_MAX_DEPTH = 20


@dataclass(frozen=True)
class Entry:
    location: str
    is_folder: bool
    size: int
    modified_ms: int

    @property
    def name(self) -> str:
        return self.location.rstrip("/").rpartition("/")[2]

    @property
    def is_hidden(self) -> bool:
        """Markers, checksums and Excel's lock files hold no data."""
        return self.name.startswith(("_", ".", "~$")) and "=" not in self.name

    @property
    def url(self) -> str:
        """Spark would look for a bare path on the cluster's default file system."""
        return self.location if _URL.match(self.location) else f"file:{self.location}"

    @property
    def pattern(self) -> str:
        """A glob that matches only this entry: Spark's file readers take every path as one."""
        return re.sub(r"([\\*?\[\]{}])", r"\\\1", self.url)


def stat(location: str) -> Entry | None:
    try:
        if not _URL.match(location):
            return _local_entry(Path(location).absolute())
        system, path = _hadoop(location)
        return _hadoop_entry(system.getFileStatus(path)) if system.exists(path) else None
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, *SPARK_ERRORS) as error:
        raise _unreadable(location, error) from None


def children(folder: Entry) -> list[Entry]:
    try:
        if _URL.match(folder.location):
            system, path = _hadoop(folder.location)
            entries = [_hadoop_entry(status) for status in system.listStatus(path)]
        else:
            entries = [_local_entry(path) for path in Path(folder.location).iterdir()]
    except (OSError, *SPARK_ERRORS) as error:
        raise _unreadable(folder.location, error) from None
    return sorted(entries, key=lambda entry: entry.location)


def files_under(entry: Entry, depth: int = 0) -> Iterator[Entry]:
    if depth > _MAX_DEPTH:
        raise InputError(f"{entry.location} is more than {_MAX_DEPTH} folders deep.")
    if not entry.is_folder:
        yield entry
        return
    for child in children(entry):
        if not child.is_hidden:
            yield from files_under(child, depth + 1)


def check_spark_sees(file: Entry) -> None:
    """Spark passes over a hidden file in silence, even when it is named, and Hadoop fails on a colon."""
    if file.name.startswith(("_", ".")) or ":" in file.name:
        raise InputError(f"{file.name}: Spark cannot read a file whose name starts with _ or . or holds :. Rename it.")


def read_bytes(file: Entry, most: int) -> bytes:
    """The file's first bytes, as stored."""
    try:
        if not _URL.match(file.location):
            with Path(file.location).open("rb") as local:
                return local.read(most)
        system, path = _hadoop(file.location)
        commons = _session(file.location)._jvm.org.apache.commons.io
        stream = system.open(path)
        try:
            return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, most)))
        finally:
            stream.close()
    except (OSError, *SPARK_ERRORS) as error:
        raise _unreadable(file.location, error) from None


def read_content(file: Entry, most: int) -> tuple[bytes, bool]:
    """The file's first bytes, unzipped, and whether they are all of it."""
    stored = read_bytes(file, most + 4096)
    if not stored.startswith(GZIP_MARK):
        return stored[:most], len(stored) <= most
    content = bytearray()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(stored)) as stream:
            while len(content) <= most and (block := stream.read1(1 << 20)):
                content += block
    except (EOFError, OSError, zlib.error) as error:
        if isinstance(error, EOFError) and len(stored) < file.size:
            return bytes(content[:most]), False
        lines = content.count(b"\n")
        raise InputError(
            f"{file.name}: the gzip file is cut off or damaged after line {lines:,}. Copy or export it again."
        ) from None
    return bytes(content[:most]), len(content) <= most


def _local_entry(path: Path) -> Entry:
    status = path.stat()
    return Entry(str(path), path.is_dir(), status.st_size, status.st_mtime_ns // 1_000_000)


def _hadoop_entry(status: Any) -> Entry:
    return Entry(status.getPath().toString(), status.isDirectory(), status.getLen(), status.getModificationTime())


def _session(location: str) -> Any:
    session = SparkSession.getActiveSession()
    if session is None:
        raise InputError(f"{location} is read before Spark starts, so it must be a local path.")
    return session


def _hadoop(location: str) -> tuple[Any, Any]:
    session = _session(location)
    path = session._jvm.org.apache.hadoop.fs.Path(location)
    return path.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()), path


def _unreadable(location: str, error: Exception) -> InputError:
    cause = error.java_exception.toString() if isinstance(error, Py4JJavaError) else getattr(error, "strerror", error)
    return InputError(f"Cannot read {location}: {str(cause).splitlines()[0].rstrip('.')}.")
