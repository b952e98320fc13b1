"""Cells in Spark SQL: as text, numbers and flags, and the cheap filters on them that reach a scan.

The functions that read a cell take a column's SQL and its type, and return SQL. A filter may keep too many rows, but
keeps every one that an exact match could want.
"""

import operator
from collections.abc import Collection, Iterable
from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.readers import spellings

_MISSING = ", ".join(f"r'{word}'" for word in spellings.MISSING)
# Each prefix costs a call to the JVM, so longer lists are cut to shorter prefixes.
_MOST_PREFIXES = 400


def trimmed(column: str) -> str:
    return f"btrim({column}, '{spellings.SPACES}')"


def text(column: str, kind: T.DataType) -> str:
    if isinstance(kind, T.FloatType | T.DoubleType):
        return (
            f"CASE WHEN isnan({column}) THEN NULL WHEN abs({column}) < 1e18 AND {column} = rint({column}) "
            f"THEN string(bigint({column})) ELSE string({column}) END"
        )
    if isinstance(kind, T.DecimalType) and kind.scale:
        return f"regexp_replace(string({column}), '[.]0+$|E-[0-9]+(?<=^0E-[0-9]{{1,2}})$', '')"
    if isinstance(kind, T.NumericType | T.BooleanType | T.DateType | T.TimestampType | T.TimestampNTZType):
        return f"string({column})"
    cell = f"string({column})"
    # Spark's trim is slow, so skip it where the first and last bytes are not spaces, as in most cells.
    last = f"substring(binary({cell}), -1, 1)"
    is_bare = f"{cell} >= '!' AND {cell} < '~' AND {last} >= X'21' AND {last} <= X'7E'"
    return f"CASE WHEN {is_bare} THEN {_unless_missing(cell)} ELSE {_unless_missing(trimmed(cell))} END"


def _unless_missing(cell: str) -> str:
    return f"CASE WHEN {cell} IN ({_MISSING}) THEN NULL ELSE {cell} END"


def identifier(column: str, kind: T.DataType) -> str:
    """SQL for a cell as an id: text, with a whole number saved as 33.0, 1e+05 or 1.2E7 back in plain digits."""
    if not isinstance(kind, T.StringType):
        return text(column, kind)
    cell = trimmed(column)
    value = f"try_cast({cell} AS double)"
    return (
        f"CASE WHEN NOT (contains({column}, '.') OR contains({column}, '+') OR contains({column}, ',')) "
        f"THEN {text(column, kind)} "
        f"WHEN {cell} RLIKE '{spellings.WHOLE_WITH_DECIMALS}' THEN regexp_extract({cell}, '^-?[0-9]+', 0) "
        f"WHEN {cell} RLIKE '{spellings.WHOLE_WITH_EXPONENT}' AND {value} = rint({value}) "
        f"THEN string(try_cast({value} AS bigint)) "
        f"ELSE {_unless_missing(cell)} END"
    )


def number(column: str, kind: T.DataType, mark: str | None) -> str:
    if isinstance(kind, T.FloatType | T.DoubleType):
        # By way of text, a float's 0.1 is a double's 0.1 and so falls on the same side of a threshold.
        value = f"double(string({column}))" if isinstance(kind, T.FloatType) else column
        return f"CASE WHEN abs({column}) < double('inf') THEN {value} END"
    if isinstance(kind, T.NumericType | T.BooleanType):
        return f"double({column})"
    if not isinstance(kind, T.StringType):
        return "double(NULL)"
    cell = trimmed(column)
    ungrouped = f"translate({cell}, '{spellings.other_mark(mark)}{spellings.GROUP_SPACES}', '')"
    plain = (
        f"replace(CASE WHEN {cell} RLIKE '{spellings.grouped(mark)}' THEN {ungrouped} ELSE {cell} END, '\u2212', '-')"
    )
    if mark == ",":
        plain = f"replace({plain}, ',', '.')"
    common = "0123456789" if mark == "," else "0123456789."
    return (
        f"CASE WHEN {column} IS NULL OR {column} IN ('', '.', 'NA', 'NULL') THEN NULL "
        f"WHEN octet_length({column}) < 100 AND btrim({column}, '{common}') = '' THEN try_cast({column} AS double) "
        f"WHEN {plain} RLIKE '{spellings.NUMBER}' THEN try_cast({plain} AS double) END"
    )


def bound(column: str, mark: str | None) -> str:
    """SQL for the number in a cell such as >600, and null for any other cell."""
    rest = f"regexp_extract({trimmed(column)}, '^(?:[<>]=?|=[<>]|[\u2264\u2265])(.+)$', 1)"
    return f"transform(array({rest}), rest -> {number('rest', T.StringType(), mark)})[0]"


def flag(column: str, kind: T.DataType) -> str:
    if isinstance(kind, T.BooleanType):
        return column
    if isinstance(kind, T.NumericType):
        return f"CASE WHEN {column} = 1 THEN true WHEN {column} = 0 THEN false END"
    cell = f"lower({trimmed(f'string({column})')})"
    return (
        f"CASE WHEN {cell} IN ('0', {_listed(spellings.FALSE_WORDS)}) THEN false "
        f"WHEN {cell} IN ('1', {_listed(spellings.TRUE_WORDS)}) THEN true "
        f"WHEN {cell} RLIKE '^[+]?0*1([.,]0*)?(e[+]?0+)?$' THEN true "
        f"WHEN {cell} RLIKE '^[+-]?0+([.,]0*)?(e[+]?0+)?$' THEN false END"
    )


def _listed(words: Iterable[str]) -> str:
    return ", ".join(f"'{word}'" for word in words)


def may_start_with(cell: Column, prefixes: Collection[str]) -> Column:
    """True for a text that starts with one of the prefixes once spaces, letter case and dots are set aside.

    It is also true for some others, such as any text that starts with an unusual character.
    """
    wanted = {prefix.strip().replace(".", "").replace(" ", "").upper() for prefix in prefixes}
    if not wanted or "" in wanted:
        return F.lit(bool(wanted))
    length = max(map(len, wanted))
    while length > 1 and len(wanted) > _MOST_PREFIXES:
        length -= 1
        wanted = {prefix[:length] for prefix in wanted}
    # Parquet and Delta can test this half against their files' statistics.
    initials = sorted({".", *(case(prefix[0]) for prefix in wanted for case in (str.upper, str.lower))})
    has_initial = reduce(operator.or_, map(cell.startswith, initials), _starts_oddly(cell))
    spelled = F.upper(F.replace(F.replace(cell, F.lit(" ")), F.lit(".")))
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
