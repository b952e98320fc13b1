"""Files at URLs, reached with Spark's own settings and credentials, so that users configure access only once."""

import gzip
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from phenorm_spark.errors import InputError
from phenorm_spark.locations import spark_url
from phenorm_spark.session.cluster import SPARK_ERRORS, is_connect, is_one_machine
from phenorm_spark.session.start import open_session, remote_url, running_session

# An executor reads a file of up to this size whole, even for its first bytes.
_MOST_BYTES_READ_WHOLE = 64_000_000
_MOST_BYTES_READ_AS_LINES = 8_000_000
_MOST_BYTES_DOWNLOADED = 1_000_000_000
_current: ContextVar["FileSystem | None"] = ContextVar("file_system", default=None)


class Status(NamedTuple):
    location: str
    is_folder: bool
    size: int = 0
    modified_ms: int = 0


def escape_glob(url: str) -> str:
    """Escape a URL so that it matches only itself, since Spark's file readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", url)


class HadoopFileSystem:
    """Access to files through Hadoop's file systems, in the driver's JVM."""

    def __init__(self, jvm: Any, settings: Any) -> None:
        self._jvm, self._settings = jvm, settings

    def stat(self, url: str) -> Status | None:
        system, path = self._open(url)
        return self._status(system.getFileStatus(path)) if system.exists(path) else None

    def children(self, url: str, *, deep: bool = False) -> list[Status]:
        """List a folder. `deep` has no effect here. In `SparkReaderFileSystem` it lists the files at any depth."""
        system, path = self._open(url)
        return [self._status(status) for status in system.listStatus(path)]

    def read(self, file: Status, most: int) -> bytes:
        system, path = self._open(file.location)
        commons, stream = self._jvm.org.apache.commons.io, system.open(path)
        try:
            return bytes(commons.IOUtils.toByteArray(commons.input.BoundedInputStream(stream, most)))
        finally:
            stream.close()

    def download(self, file: Status, local: Path) -> None:
        system, path = self._open(file.location)
        self._jvm.org.apache.hadoop.fs.FileUtil.copy(
            system, path, self._jvm.java.io.File(str(local)), False, self._settings
        )

    def check_can_write(self, url: str) -> None:
        if (status := self.stat(url)) and status.is_folder:
            raise InputError(f"Cannot write {url}: it is a folder.")

    def upload(self, local: Path, url: str) -> None:
        """Copy a local file to `url`, whole or not at all. An earlier file is kept until the new one is in place."""
        system, target = self._open(url)
        make_path = self._jvm.org.apache.hadoop.fs.Path
        draft, earlier = (make_path(target.getParent(), f".{uuid.uuid4().hex}.tmp") for _ in range(2))
        try:
            # As a stream, as Spark writes. S3A's copyFromLocalFile uses another client, which fails on some stores.
            source = self._jvm.java.io.File(str(local))
            self._jvm.org.apache.hadoop.fs.FileUtil.copy(source, system, draft, False, self._settings)
            # Most file systems will not rename onto a file.
            is_clear = not system.exists(target) or system.rename(target, earlier)
            if not (is_clear and system.rename(draft, target)):
                raise InputError(f"Cannot write {url}: its file system refused to rename the draft.")
        except BaseException:
            with suppress(*SPARK_ERRORS):
                system.delete(draft, False)
            with suppress(*SPARK_ERRORS):
                if system.exists(earlier) and not system.exists(target):
                    system.rename(earlier, target)
            raise
        system.delete(earlier, False)

    def _open(self, url: str) -> tuple[Any, Any]:
        path = self._jvm.org.apache.hadoop.fs.Path(url)
        return path.getFileSystem(self._settings), path

    @staticmethod
    def _status(status: Any) -> Status:
        return Status(status.getPath().toString(), status.isDirectory(), status.getLen(), status.getModificationTime())


class SparkReaderFileSystem:
    """Access to files through Spark's readers, for Spark Connect. They see no hidden file and no empty folder."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def stat(self, url: str) -> Status | None:
        url = url.rstrip("/")
        try:
            files = self._files(url)
            paths = self._paths(files)
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return None
            raise
        if len(paths) == 1 and _depth(paths[0]) == _depth(url):
            return self._statuses(files, paths)[0]
        return Status(url, True)

    def children(self, url: str, *, deep: bool = False) -> list[Status]:
        files = self._files(url.rstrip("/"))
        paths = self._paths(files)
        if deep:
            return self._statuses(files, paths)
        depth = _depth(url) + 1
        folders = {path.rsplit("/", _depth(path) - depth)[0] for path in paths if _depth(path) > depth}
        direct = [path for path in paths if _depth(path) == depth]
        return [*(Status(folder, True) for folder in folders), *self._statuses(files, direct)]

    def read(self, file: Status, most: int) -> bytes:
        if file.size > _MOST_BYTES_READ_WHOLE and most <= _MOST_BYTES_READ_AS_LINES:
            return self._first_lines(file.location, most)
        rows = self._files(file.location).selectExpr(f"substring(content, 1, {min(most, 2**31 - 1)})").collect()
        return bytes(rows[0][0]) if rows else b""

    def download(self, file: Status, local: Path) -> None:
        if file.size > _MOST_BYTES_DOWNLOADED:
            raise InputError(
                f"Spark Connect cannot hand over {file.location}, which has over {_MOST_BYTES_DOWNLOADED:,} bytes. "
                "Give a path on this machine, or on a volume that is mounted here."
            )
        local.write_bytes(self.read(file, max(file.size, 1)))

    def check_can_write(self, url: str) -> None:
        raise InputError(
            f"Cannot write {url}: Spark Connect can write tables to a URL, but not one named file. "
            "Give a path on this machine, or on a volume that is mounted here."
        )

    def upload(self, local: Path, url: str) -> None:
        self.check_can_write(url)

    def _files(self, url: str) -> DataFrame:
        reader = self._spark.read.format("binaryFile")
        return reader.options(recursiveFileLookup=True, ignoreCorruptFiles=False).load(escape_glob(url))

    @staticmethod
    def _paths(files: DataFrame) -> list[str]:
        return [_hadoop_url(unquote(path)) for path in files.inputFiles()]

    @staticmethod
    def _statuses(files: DataFrame, paths: list[str]) -> list[Status]:
        """The size and time of each path. A scan skips empty files, so those get 0 for both."""
        rows = files.selectExpr("path", "length", "unix_millis(modificationTime)").collect() if paths else []
        known = {_hadoop_url(path): (size, modified) for path, size, modified in rows}
        return [Status(path, False, *known.get(path, (0, 0))) for path in paths]

    def _first_lines(self, url: str, most: int) -> bytes:
        """Read the start of a large file as lines. Spark unzips a .gz file, so its lines are zipped again."""
        reader = self._spark.read.options(lineSep="\n", ignoreCorruptFiles=False)
        lines = reader.text(escape_glob(url)).selectExpr(
            f"substring(binary(value), 1, {most})", "_metadata.file_block_start = 0"
        )
        wanted = 16
        while True:
            found = [line for line, is_in_first_split in lines.limit(wanted).collect() if is_in_first_split]
            content = b"\n".join([*found, b""])
            if len(content) >= most or len(found) < wanted:
                return (gzip.compress(content, 1) if url.endswith(".gz") else content)[:most]
            wanted = int(1.2 * wanted * most / len(content)) + 1


def _hadoop_url(url: str) -> str:
    """Rewrite dbfs:///a, as Spark lists a file with no host, to dbfs:/a, as a scan names it."""
    return re.sub(r"^([^:/]+):///", r"\1:/", url)


def _depth(url: str) -> int:
    """The number of names in the URL's path. It does not depend on how the host is written, which Hadoop may change."""
    return sum(map(bool, re.sub(r"^[^:]+:(//[^/]*)?", "", url).split("/")))


FileSystem = HadoopFileSystem | SparkReaderFileSystem


def file_system(master: str | None = None) -> FileSystem:
    """The file system for URLs: from `using_files_of`, else from the running session, else from `master`."""
    if chosen := _current.get():
        return chosen
    if spark := running_session():
        return _of_session(spark)
    if remote_url(master):
        return SparkReaderFileSystem(open_session(master))
    # Start no session yet: the file about to be read may be the config that says which catalog it needs.
    from phenorm_spark.session.classic import hadoop_without_session

    return HadoopFileSystem(*hadoop_without_session(master))


@contextmanager
def using_files_of(spark: SparkSession | None, master: str | None = None) -> Iterator[None]:
    """Within the block, open URLs with this session's settings. With no session, use `file_system(master)`."""
    token = _current.set(_of_session(spark) if spark else file_system(master))
    try:
        yield
    finally:
        _current.reset(token)


def _of_session(spark: SparkSession) -> FileSystem:
    if is_connect(spark):
        return SparkReaderFileSystem(spark)
    return HadoopFileSystem(spark._jvm, spark._jsparkSession.sessionState().newHadoopConf())


def shares_folder(spark: SparkSession, folder: Path) -> bool:
    """Whether executors can read this folder of the driver's disk. It is tested with a temporary file."""
    if is_one_machine(spark):
        return True
    probe = folder / f"phenorm-probe-{uuid.uuid4().hex}"
    probe.write_bytes(b"seen")
    try:
        return SparkReaderFileSystem(spark).read(Status(spark_url(str(probe)), False), 4) == b"seen"
    except SPARK_ERRORS:
        return False
    finally:
        probe.unlink()
