"""The kinds of location: a path on this machine, a URL, a catalog's table, a database or a DataFrame."""

import os
import posixpath
import re
from pathlib import Path

# The prefix of catalog.schema.name, or of catalog.schema for all of a schema's tables.
CATALOG = "table:"
# The prefix of the name of a caller's DataFrame. Alone, it stands for a source that has only such DataFrames.
FRAME = "dataframe:/"

# The prefix of a database's JDBC URL. A # and a table's quoted name may follow the URL.
DATABASE = "jdbc:"

# What a user gives for a file. A URL must stay text, since a Path would join the slashes after its scheme.
FileLocation = str | os.PathLike[str]

# A scheme needs two letters or more, since one letter is a drive on Windows.
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+:(?://[^/]*|(?=/)))(.*)", re.DOTALL)


def is_url(location: FileLocation) -> bool:
    return bool(_URL.match(os.fspath(location)))


def is_database(location: str) -> bool:
    return location.startswith(DATABASE)


def is_in_files(location: str) -> bool:
    """Whether a location names a file or a folder, and not a catalog's table, a database or a DataFrame."""
    return not location.startswith((CATALOG, DATABASE, FRAME))


def local_path(location: FileLocation) -> Path | None:
    """The path that a bare path or a file: URL stands for, or None for any other URL. As in Spark, % is literal."""
    url = _URL.match(os.fspath(location))
    if url is None:
        return Path(location)
    return Path(url[2]) if url[1].lower().startswith("file:") else None


def spark_url(location: str) -> str:
    """The URL by which Spark reaches a location. It would look for a bare path on the cluster's default file system.

    Databricks mounts volumes at /Volumes and DBFS at /dbfs for Python, but its Spark reaches both through dbfs:/.
    """
    if is_url(location):
        return location
    if os.environ.get("DATABRICKS_RUNTIME_VERSION") and location.startswith(("/Volumes/", "/dbfs/")):
        return f"dbfs:{location.removeprefix('/dbfs')}"
    return f"file:{location}"


def name_of(location: FileLocation) -> str:
    return Path(location).name


def suffix_of(location: FileLocation) -> str:
    return Path(location).suffix.lower()


def within(folder: FileLocation, relative: str) -> str:
    """The location that `relative` names, starting from a folder at a path or a URL."""
    if (path := local_path(folder)) is not None:
        return os.path.normpath(path.absolute() / relative)
    if Path(relative).is_absolute():
        return os.path.normpath(relative)
    host, inner = _URL.findall(os.fspath(folder))[0]
    return host + posixpath.normpath(posixpath.join(inner or "/", relative))


def folder_of(file: FileLocation) -> str:
    return within(file, "..")
