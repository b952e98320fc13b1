"""Cheap filters that keep every row that an exact match could want, and are simple enough to reach the scan."""

import operator
from collections.abc import Collection
from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.readers import spellings

# Each prefix costs a call to the JVM, so longer lists are cut to shorter prefixes.
_MOST_PREFIXES = 400


def may_start_with(cell: Column, prefixes: Collection[str]) -> Column:
    """True for a text that starts with one of the prefixes once padding, letter case and dots are set aside.

    It is also true for some others, such as any text that starts with an unusual character.
    """
    wanted = {prefix.strip().replace(".", "").upper() for prefix in prefixes}
    if not wanted or "" in wanted:
        return F.lit(bool(wanted))
    length = max(map(len, wanted))
    while length > 1 and len(wanted) > _MOST_PREFIXES:
        length -= 1
        wanted = {prefix[:length] for prefix in wanted}
    # Parquet and Delta can test this half against their files' statistics.
    initials = sorted({".", *(case(prefix[0]) for prefix in wanted for case in (str.upper, str.lower))})
    has_initial = reduce(operator.or_, map(cell.startswith, initials), _starts_oddly(cell))
    spelled = F.upper(F.replace(F.ltrim(cell), F.lit(".")))
    matches = [
        F.substring(spelled, 1, size).isin(sorted(prefix for prefix in wanted if len(prefix) == size))
        for size in sorted(set(map(len, wanted)))
    ]
    return has_initial & reduce(operator.or_, [*matches, _starts_oddly(F.ltrim(cell))])


def _starts_oddly(cell: Column) -> Column:
    """Whether a text starts with a space, a control character or anything beyond ASCII."""
    return (cell < "!") | (cell > "\x7f")


def may_be_decimal(cell: Column) -> Column:
    """True for a text that holds a point and, padding aside, starts with a digit."""
    return ((cell < ":") | (cell > "\x7f")) & cell.contains(".")


def is_plain_id(cell: Column) -> Column:
    """True for most texts that `cells.identifier` would leave as they are, and for no other. It is far cheaper."""
    has_mark = cell.contains(".") | cell.contains("+") | cell.contains(",")
    # To find a text's last character Spark counts them all. Its last byte is at hand.
    last = F.substring(cell.cast("binary"), -1, 1)
    ends_plainly = (last >= F.lit(b"0")) & (
        (last <= F.lit(b"9")) | ((last <= F.lit(b"z")) & ~cell.isin(*spellings.MISSING))
    )
    return F.when(cell >= "A", cell <= "z").otherwise((cell >= "0") & ~has_mark) & ends_plainly
