"""Listing and reading files on the driver, on a local disk or at a URL, and detecting their formats."""

import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from phenorm_spark.errors import InputError, masked, some_of
from phenorm_spark.locations import FileLocation, is_url, local_path, spark_url
from phenorm_spark.session import FILE_ERRORS, first_line
from phenorm_spark.session.file_systems import HadoopFileSystem, Status, escape_glob, file_system

GZIP_MARK = b"\x1f\x8b"
_MAX_DEPTH = 20

Format = Literal["text", "parquet", "workbook", "sas"]

_TEXT = (".csv", ".tsv", ".txt", ".tab", ".psv", ".dat")
_EXTENSIONS: dict[Format, tuple[str, ...]] = {
    "text": (*_TEXT, *(f"{extension}.gz" for extension in _TEXT), ".gz"),
    "parquet": (".snappy.parquet", ".parquet", ".parq", ".pq"),
    "workbook": (".xlsx", ".xlsm", ".xls", ".ods"),
    "sas": (".sas7bdat", ".xpt"),
}
_MAGIC_BYTES: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"HEADER RECORD*******": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}
_UNSUPPORTED = (".zip", ".bz2", ".xz", ".zst", ".7z", ".rds", ".rdata", ".json", ".jsonl", ".orc", ".avro", ".dta")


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
        """Whether this is a file with no data, such as _SUCCESS, a checksum or Excel's lock file."""
        return self.name.startswith((".", "~$")) or (self.name.startswith("_") and "=" not in self.name)

    @property
    def url(self) -> str:
        return spark_url(self.location)

    @property
    def pattern(self) -> str:
        """A glob that matches only this entry: Spark's file readers take every path as one."""
        return escape_glob(self.url)


def stat(location: str) -> Entry | None:
    try:
        if not is_url(location):
            return _local_entry(Path(location).absolute())
        status = file_system().stat(location)
        return Entry(*status) if status else None
    except (FileNotFoundError, NotADirectoryError):
        return None
    except FILE_ERRORS as error:
        raise _unreadable(location, error) from None


def children(folder: Entry, *, deep: bool = False) -> list[Entry]:
    """List a folder. With `deep`, files at any depth may replace the folders that hold them, if that is quicker."""
    try:
        if is_url(folder.location):
            entries = [Entry(*status) for status in file_system().children(folder.location, deep=deep)]
        else:
            entries = [_local_entry(path) for path in Path(folder.location).iterdir()]
    except FILE_ERRORS as error:
        raise _unreadable(folder.location, error) from None
    return sorted(entries, key=lambda entry: entry.location)


def walk(folder: Entry, depth: int = 0) -> Iterator[Entry]:
    """The files at any depth in a folder, and its hidden files and folders, which are not entered."""
    if depth > _MAX_DEPTH:
        raise InputError(f"{folder.location} is more than {_MAX_DEPTH} folders deep.")
    for child in children(folder, deep=True):
        if child.is_folder and not child.is_hidden:
            yield from walk(child, depth + 1)
        else:
            yield child


def files_under(entry: Entry) -> list[Entry]:
    """The files of a folder that are not hidden, or else the file itself."""
    return [file for file in walk(entry) if not file.is_hidden] if entry.is_folder else [entry]


def lists_hidden_files(folder: Entry) -> bool:
    """Whether a listing of this folder shows hidden entries. One through Spark Connect does not."""
    return not is_url(folder.location) or isinstance(file_system(), HadoopFileSystem)


def partition_keys(root: Entry, file: Entry) -> tuple[str, ...]:
    """The keys of the key=value folders between a table's root and one of its files."""
    folders = path_of(file.url).removeprefix(path_of(root.url)).split("/")[:-1]
    return tuple(unquote(folder.partition("=")[0]) for folder in folders if "=" in folder)


def path_of(url: str) -> str:
    """A URL without its scheme and host, which Hadoop may write in another way."""
    return re.sub(r"^[^:/]+:(//[^/]*)?", "", url)


def check_spark_lists(files: Sequence[Entry], urls: Iterable[str]) -> None:
    """Refuse a scan whose files, at these URLs, are fewer or more than those that we listed."""
    theirs = {path_of(unquote(url)) for url in urls}
    if len(theirs) != len(files):
        odd = sorted(theirs ^ {path_of(file.url) for file in files})
        raise InputError(
            f"Spark would {'leave out' if len(theirs) < len(files) else 'also read'} {some_of(map(masked, odd))}. "
            "Rename or remove each, or run the command again if the folder was being written."
        )


def check_spark_sees(file: Entry) -> None:
    """Refuse a name that Spark cannot read: it silently skips hidden files, and Hadoop fails on a colon."""
    if file.name.startswith(("_", ".")) or ":" in file.name:
        raise InputError(f"{file.name}: Spark cannot read a file whose name starts with _ or . or holds :. Rename it.")


def read_bytes(file: Entry, most: int) -> bytes:
    """The file's first bytes, as stored."""
    try:
        if not is_url(file.location):
            with Path(file.location).open("rb") as local:
                return local.read(most)
        return file_system().read(Status(file.location, False, file.size), most)
    except FILE_ERRORS as error:
        raise _unreadable(file.location, error) from None


@contextmanager
def on_local_disk(file: Entry) -> Iterator[Path]:
    """The file's path for the block. One at a URL is copied to the temporary folder."""
    if (path := local_path(file.location)) is not None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            file_system().download(Status(file.location, False, file.size), Path(folder, "copy"))
        except FILE_ERRORS as error:
            raise _unreadable(file.location, error) from None
        yield Path(folder, "copy")


def read_start(location: FileLocation, most: int) -> bytes:
    """The first bytes of one file, such as a config or a model."""
    path = local_path(location)
    if path is not None:
        return read_bytes(Entry(str(path), False, 0, 0), most)
    file = stat(str(location))
    if file is None or file.is_folder:
        raise InputError(f"Cannot read {location}: {'it is a folder' if file else 'it does not exist'}.")
    return read_bytes(file, most)


def exists(location: FileLocation) -> bool:
    return stat(str(local_path(location) or location)) is not None


def read_content(file: Entry, most: int) -> tuple[bytes, bool]:
    """The file's first bytes, unzipped, and whether they are all of it."""
    stored = read_bytes(file, most + 4096)
    if not stored.startswith(GZIP_MARK):
        return stored[:most], file.size <= len(stored) <= most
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
            f"{masked(file.location)}: the gzip file is cut off or damaged after line {lines:,}. "
            "Copy or export it again."
        ) from None
    return bytes(content[:most]), len(content) <= most


def _local_entry(path: Path) -> Entry:
    status = path.stat()
    return Entry(str(path), path.is_dir(), status.st_size, status.st_mtime_ns // 1_000_000)


def _unreadable(location: str, error: Exception) -> InputError:
    return InputError(f"Cannot read {masked(location)}: {first_line(error)}.")


def split_name(name: str) -> tuple[str, Format | None]:
    """A file's name without its extension, and the format that the extension stands for."""
    for kind, extensions in _EXTENSIONS.items():
        for extension in extensions:
            if name.lower().endswith(extension):
                return name[: -len(extension)], kind
    return name, None


def format_of(file: Entry) -> Format:
    """Detect a file's format by its first bytes, since exports are often misnamed, and else by its extension."""
    if file.name.lower().endswith(_UNSUPPORTED):
        raise InputError(f"{file.name} is not in a format that can be read: CSV (or .gz), Parquet, Delta, xlsx or SAS.")
    start = read_bytes(file, 32)
    for mark, kind in _MAGIC_BYTES.items():
        if start.startswith(mark) and (kind != "parquet" or not start[4:5].isalnum()):
            return kind
    named = split_name(file.name)[1]
    return named if named and not file.name.lower().endswith(".xls") else "text"
