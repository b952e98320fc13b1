"""Writing a file for people, at a path or a URL: whole or not at all, and safe to open in a spreadsheet."""

import csv
import math
import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.locations import CATALOG, FileLocation, local_path, name_of, suffix_of
from phenorm_spark.session import FILE_ERRORS, first_line
from phenorm_spark.session.file_systems import file_system

# What a spreadsheet runs as a formula. Leading apostrophes match too, so that escaping can always be undone.
_FORMULA = "'*[ \t\r\n]*[-=+@\uff1d\uff0b\uff0d\uff20]|'*[\t\r\n]"
_IS_FORMULA = re.compile(_FORMULA)
_IS_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def check_destination(to: FileLocation, *suffixes: str) -> None:
    """Refuse a destination that has the wrong suffix or cannot be written. Call it before the slow work."""
    if suffixes and suffix_of(to) not in suffixes:
        raise InputError(f"--to must end in {suffixes[0]}; it is {name_of(to)}.")
    path = local_path(to)
    with _translate_write_errors(to):
        if path is None:
            file_system().check_can_write(str(to))
        elif str(to).startswith(CATALOG) or path.is_dir():
            raise InputError(f"Cannot write {to}: it is a {'folder' if path.is_dir() else 'table'}, not a file.")
        else:
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir() or not os.access(folder, os.W_OK):
                raise InputError(f"Cannot write {to}: it must be a file in a folder that you may write to.")


@contextmanager
def atomic_write(to: FileLocation, *, private: bool = False) -> Iterator[Path]:
    """Yield a temporary local path to write. When the block succeeds, that file replaces the one at `to`.

    On a local disk, only its owner can read a `private` file, from its first byte on.
    """
    check_destination(to)
    path = local_path(to)
    if path is None:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            with _translate_write_errors(f"{to} by way of {folder}", (OSError,)):
                yield draft
            with _translate_write_errors(to):
                file_system().upload(draft, str(to))
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    with _translate_write_errors(to, (OSError,)):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            if private:
                draft.touch(0o600)
            yield draft
            draft.replace(path)
        except InputError as error:
            # The block may have written the draft with `write_csv`, whose error then names the draft.
            raise InputError(str(error).replace(str(draft), str(to))) from None
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def _translate_write_errors(to: FileLocation, errors: tuple[type[Exception], ...] = FILE_ERRORS) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise InputError(f"Cannot write {to}: {first_line(error)}.") from None


def write_text(to: FileLocation, text: str) -> None:
    with atomic_write(to) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(
    path: FileLocation, header: Sequence[str], rows: Iterable[Iterable[object]], *, private: bool = False
) -> None:
    """Write a CSV file, whole or not at all. None and NaN are empty, and an apostrophe escapes a formula."""
    with atomic_write(path, private=private) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(cell: object) -> object:
    if isinstance(cell, str):
        return f"'{cell}" if _IS_FORMULA.match(cell) and not _IS_NEGATIVE_NUMBER.fullmatch(cell) else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def unescape_formula(column: Column) -> Column:
    """Remove the apostrophe that `write_csv` puts before text that a spreadsheet would run as a formula."""
    return F.regexp_replace(column, f"^'(?={_FORMULA})", "")
