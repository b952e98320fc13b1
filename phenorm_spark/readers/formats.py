"""Which kind of file a file is."""

from typing import Literal

from phenorm_spark.errors import InputError
from phenorm_spark.readers import storage
from phenorm_spark.readers.storage import Entry

Format = Literal["text", "parquet", "workbook", "sas"]

_TEXT = (".csv", ".tsv", ".txt", ".tab", ".psv", ".dat")
_EXTENSIONS: dict[Format, tuple[str, ...]] = {
    "text": (*_TEXT, *(f"{extension}.gz" for extension in _TEXT), ".gz"),
    "parquet": (".snappy.parquet", ".parquet", ".parq", ".pq"),
    "workbook": (".xlsx", ".xlsm", ".xls", ".ods"),
    "sas": (".sas7bdat", ".xpt"),
}
_MARKS: dict[bytes, Format] = {
    b"PAR1": "parquet",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"HEADER RECORD*******": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}
_UNSUPPORTED = (".zip", ".bz2", ".xz", ".zst", ".7z", ".rds", ".rdata", ".json", ".jsonl", ".orc", ".avro", ".dta")


def split_name(name: str) -> tuple[str, Format | None]:
    """A file's name without its extension, and the format that the extension stands for."""
    for kind, extensions in _EXTENSIONS.items():
        for extension in extensions:
            if name.lower().endswith(extension):
                return name[: -len(extension)], kind
    return name, None


def format_of(file: Entry) -> Format:
    """By its first bytes, as exports are often misnamed."""
    if file.name.lower().endswith(_UNSUPPORTED):
        raise InputError(f"{file.name} is not in a format that can be read: CSV (or .gz), Parquet, Delta, xlsx or SAS.")
    start = storage.read_bytes(file, 32)
    for mark, kind in _MARKS.items():
        if start.startswith(mark) and (kind != "parquet" or not start[4:5].isalnum()):
            return kind
    named = split_name(file.name)[1]
    return named if named and not file.name.lower().endswith(".xls") else "text"
