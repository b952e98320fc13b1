"""SAS data sets and transport files, as tables of text."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError
from phenorm_spark.readers.content import Content, InMemory
from phenorm_spark.readers.dialect import check_header
from phenorm_spark.readers.storage import Entry
from phenorm_spark.readers.workbooks import _cell_text, _content, import_extra

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

MAX_SAS_BYTES = 1_000_000_000


def read_sas(spark: SparkSession, files: Sequence[Entry], options: "ReadOptions", name: str) -> Content:
    if len(files) > 1:
        raise InputError(f"{name} has several SAS files. Name one of them.")
    content = InMemory(spark, read_whole(files[0], options))
    content.has_sas_dates = True
    return content


def column_names(file: Entry, options: "ReadOptions") -> list[str]:
    return read_whole(file, options).column_names


def read_whole(file: Entry, options: "ReadOptions") -> pa.Table:
    readstat = import_extra("pyreadstat", "sas", file)
    content = _content(file, MAX_SAS_BYTES)
    is_transport = content.startswith(b"HEADER RECORD")
    if is_transport and len(content) % 80:
        raise InputError(f"{file.name} is cut off. Copy or export it again.")
    read = readstat.read_xport if is_transport else readstat.read_sas7bdat
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        path.write_bytes(content)
        # A transport file does not say how it is encoded.
        for encoding in [options.encoding] if options.encoding else [None, "WINDOWS-1252"]:
            try:
                columns, _ = read(str(path), encoding=encoding, output_format="dict")
                break
            except (readstat.ReadstatError, readstat.PyreadstatError, ValueError, OverflowError):
                continue
        else:
            raise InputError(f"{file.name} is not a readable SAS file: it is damaged, or needs encoding to be set.")
    check_header(list(columns), file.name)
    return pa.table(
        {
            name: pa.array([_cell_text(cell, options) or None for cell in cells], pa.string())
            for name, cells in columns.items()
        }
    )
