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

# Text that already starts with apostrophes gets one more, so that taking one off always gives it back.
_FORMULA = "'*[ \t\r\n]*[-=+@\uff1d\uff0b\uff0d\uff20]|'*[\t\r\n]"
_IS_FORMULA = re.compile(_FORMULA)
_IS_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def check_destination(to: FileLocation, *suffixes: str) -> None:
    """Refuse a file that has none of these suffixes or could not be written, before the work that would fill it."""
    if suffixes and suffix_of(to) not in suffixes:
        raise InputError(f"--to must end in {suffixes[0]}; it is {name_of(to)}.")
    path = local_path(to)
    with _blaming(to):
        if path is None:
            file_system().check_can_write(str(to))
        elif str(to).startswith(CATALOG) or path.is_dir():
            raise InputError(f"Cannot write {to}: it is a {'folder' if path.is_dir() else 'table'}, not a file.")
        else:
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir() or not os.access(folder, os.W_OK):
                raise InputError(f"Cannot write {to}: it must be a file in a folder that you may write to.")


@contextmanager
def replacing(to: FileLocation) -> Iterator[Path]:
    """A draft on this machine, which takes the place of the file at a path or a URL only once it is whole."""
    check_destination(to)
    path = local_path(to)
    if path is None:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            yield draft
            with _blaming(to):
                file_system().upload(draft, str(to))
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    with _blaming(to, (OSError,)):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def _blaming(to: FileLocation, errors: tuple[type[Exception], ...] = FILE_ERRORS) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise InputError(f"Cannot write {to}: {first_line(error)}.") from None


def write_text(to: FileLocation, text: str) -> None:
    with replacing(to) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(path: FileLocation, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write all of the file or none of it. None and NaN are empty cells."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_guard, header))
        writer.writerows(map(_guard, row) for row in rows)


def _guard(cell: object) -> object:
    if isinstance(cell, str):
        return f"'{cell}" if _IS_FORMULA.match(cell) and not _IS_NEGATIVE_NUMBER.fullmatch(cell) else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell


def unguard(column: Column) -> Column:
    """The text as it was before `write_csv` kept it from being a formula."""
    return F.regexp_replace(column, f"^'(?={_FORMULA})", "")
