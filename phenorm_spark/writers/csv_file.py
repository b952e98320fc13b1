"""CSV for people, who will open it in a spreadsheet."""

import csv
import math
import re
from collections.abc import Iterable, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.locations import FileLocation
from phenorm_spark.writers.atomic import replacing

# Text that already starts with apostrophes gets one more, so that taking one off always gives it back.
_FORMULA = "'*[ \t\r\n]*[-=+@\uff1d\uff0b\uff0d\uff20]|'*[\t\r\n]"
_IS_FORMULA = re.compile(_FORMULA)
_IS_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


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
