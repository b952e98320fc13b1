"""Detecting the format of a column's dates, and building the Spark SQL that reads them as wall-clock times."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pyspark.sql import types as T

from phenorm_spark.errors import InputError, plural

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[.]?"
_END = "(?:$|[ ,:tT])"
_SMALL, _LARGE = "(0?[1-9]|1[0-2])", "(1[3-9]|2[0-9]|3[01])"
_YEAR = f"[-/.](?:[0-9]{{2}}|[0-9]{{4}}){_END}"
_SHORT_YEAR = "^([0-9]{1,2}(?:[-/.][0-9]{1,2}[-/.]|[- ]?[A-Za-z]{3}[- ]?))([0-9]{2})(|[ ,:tT].*)$"
_FRACTION = "([.,][0-9]+)?$"
_SERIAL = f"^[0-9]{{1,5}}{_FRACTION}"
# The day numbers of the usual open ends: in the year 9999, at the end of 2999, and at pandas's limit in 2262.
_FAR_SERIALS = "29[0-9]{5}|40176[89]|13232[01]"
_LAST_SERIAL = 2958465
# What is left of 00010101 in a column of integers.
_YEAR_ONE = "^10101([.,]0+)?$"
_SAS_DAYS, _SAS_SECONDS = f"^(-?[0-9]{{1,5}}|29[0-9]{{5}}){_FRACTION}", f"^-?[0-9]{{1,12}}{_FRACTION}"

# Whether a table comes from SAS, where a date with no format is a number of days from 1960.
Sas = Literal["yes", "likely", "no"]

# Patterns whose matches are counted in a column of text, as evidence of its date format.
FORMAT_PATTERNS = {
    "dmy": f"^{_LARGE}[-/.]{_SMALL}{_YEAR}",
    "mdy": f"^{_SMALL}[-/.]{_LARGE}{_YEAR}",
    "either": f"^{_SMALL}[-/.]{_SMALL}{_YEAR}",
    "same": "^(" + "|".join(f"0?{month}[-/.]0?{month}" for month in range(1, 13)) + f"){_YEAR}",
    "short_year": _SHORT_YEAR,
    "all_short": f"^[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.][0-9]{{2}}{_END}",
    "serial": _SERIAL,
    # 1982 to 2064 in a spreadsheet; as SAS's count of days these would be after 2042.
    "recent_serial": f"^[3-5][0-9]{{4}}{_FRACTION}",
    # 1962 to 2042 in SAS, and 1902 to 1982 in a spreadsheet.
    "early_serial": f"^[12]?[0-9]{{4}}{_FRACTION}",
    "open_end": f"^({_FAR_SERIALS}|99991231){_FRACTION}",
    "year_one": _YEAR_ONE,
    "year": f"^(19|20)[0-9]{{2}}{_FRACTION}",
    "before_1960": f"^-[0-9]{{1,5}}{_FRACTION}",
    # SAS's special missing values, such as .S, which an export may write without the dot.
    "special": "^[.]?[A-Za-z_]$",
    "seconds": f"^-?[1-9][0-9]{{8,9}}{_FRACTION}",
}

# A date's pattern, and which of its groups hold the year, month and day. The fourth is the rest of the cell.
_YEAR_FIRST = ("^([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(|[ ,:t].*)$", "123")
_COMPACT = ("^(?!0000)([0-9]{4})([0-9]{2})([0-9]{2})(?:[.,]0+)?(|[ t].*)$", "123")
_YEAR_LAST = "^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})(|[ ,:t].*)$"
_DAY_NAME = (f"^([0-9]{{1,2}})[-/. ]{{0,2}}{_MONTH}[-/, ]{{0,2}}([0-9]{{4}})(|[ ,:t].*)$", "321")
_NAME_DAY = (f"^{_MONTH}[- ]{{1,2}}([0-9]{{1,2}})[-, ]{{1,2}}([0-9]{{4}})(|[ ,:t].*)$", "312")
_CLOCK = "([0-9]{1,2})[:.]([0-9]{2})(?:[:.]([0-9]{2})(?:[.,:]([0-9]{1,9}))?)? ?([ap]m)?"
_ZONE = "(?: ?(?:z|utc|gmt|[ecmp][sd]t|ces?t|bst)?(?:[+-][0-9]{2}(?::?[0-9]{2})?)?)"
_CANONICAL = f"^([0-9]{{4}})-([0-9]{{1,2}}|[a-z]{{3}})-([0-9]{{1,2}})(?:[ ,:t]{{1,3}}{_CLOCK}{_ZONE})?$"


@dataclass(frozen=True)
class DateStyle:
    order: str | None = None
    serials: bool = False
    all_iso: bool = False
    earliest_year: int | None = None
    # What a bare number counts from 1960.
    sas_unit: Literal["days", "seconds"] | None = None


def is_time(kind: T.DataType) -> bool:
    return isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType)


def looks_iso(cell: str) -> str:
    """SQL for whether a cell starts like 2023-03-31. Spark's own cast would also take a bare number for a year."""
    return f"(substring({cell}, 5, 1) = '-' AND substring({cell}, 8, 1) = '-')"


def detect_styles(signs: dict[str, Counter[str]], options: "ReadOptions", table: str, sas: Sas) -> dict[str, DateStyle]:
    """Choose each column's DateStyle, or raise if the dates are ambiguous.

    `signs` holds each column's counts of FORMAT_PATTERNS, of all its "cells", and of those "other" than ISO dates.
    Where it has both recent and early day numbers, "recent_values" and "early_values" count the distinct ones.
    """
    total = sum(signs.values(), Counter[str]())
    where = f"{table}, column {', '.join(repr(name) for name in signs)}"
    advice = 'Set date_order = "mdy" (month first) or "dmy" (day first).'
    order = options.date_order
    if total["short_year"] and not options.earliest_year:
        raise InputError(
            f"{where}: the year has two digits in {plural(total['short_year'], 'date')}, so the century is unknown. "
            "Set earliest_year: with 1940, 40 is 1940 and 39 is 2039."
        )
    if total["all_short"] and not order:
        raise InputError(f"{where}: any part could be the year in {plural(total['all_short'], 'date')}. {advice}")
    if order:
        other = "dmy" if order == "mdy" else "mdy"
        if total[other] > total[order]:
            raise InputError(f'{where}: date_order is "{order}", but {plural(total[other], "date")} must be "{other}".')
    elif total["dmy"] and total["mdy"]:
        raise InputError(
            f"{where}: the day comes first in {plural(total['dmy'], 'date')} and the month in {total['mdy']:,}. "
            f"{advice} Dates in the other order then count as unreadable."
        )
    elif total["dmy"] or total["mdy"]:
        order = "dmy" if total["dmy"] else "mdy"
    elif swappable := total["either"] - total["same"]:
        raise InputError(f"{where}: day and month could be swapped in {plural(swappable, 'date')}. {advice}")
    styles = {}
    for name, found in signs.items():
        sas_unit = _sas_unit(found, sas)
        serials = has_serials(found) and not sas_unit
        if serials and not _is_from_spreadsheet(found):
            raise InputError(
                f"{table}, column {name!r}: {plural(found['serial'], 'cell')} hold a number that may count days "
                "from 1900 (a spreadsheet) or from 1960 (SAS). Export them as dates, such as 2023-03-31."
            )
        earliest_year = options.earliest_year if found["short_year"] else None
        styles[name] = DateStyle(order, serials, not found["other"], earliest_year, sas_unit)
    return styles


def _sas_unit(found: Counter[str], sas: Sas) -> Literal["days", "seconds"] | None:
    """What a column's bare numbers count, if they are SAS's. Nothing but years, or a spreadsheet's days, are not."""
    days = found["serial"] + found["before_1960"]
    if sas == "yes" and found["seconds"] > days:
        return "seconds"
    is_sas = sas != "no" and 2 * days > found["cells"] - found["open_end"] - found["special"] and found["year"] < days
    return "days" if is_sas and not _is_from_spreadsheet(found) else None


def has_serials(found: Counter[str]) -> bool:
    """Whether most of a column's cells are day numbers. Placeholders, which may be most of them, do not count."""
    days = found["recent_serial"] + found["early_serial"] - found["year_one"]
    cells = found["cells"] - found["year_one"]
    return 2 * (found["serial"] - found["year_one"]) > cells or 2 * days > cells - found["open_end"]


def _is_from_spreadsheet(found: Counter[str]) -> bool:
    """Whether too many of a column's day numbers would lie after 2042 if they were SAS's.

    Distinct values are compared, since one placeholder may fill most rows. Birth dates have only a share of such days.
    """
    recent, early = found["recent_values"], found["early_values"]
    return bool(found["recent_serial"]) and (not early or recent > early or recent >= max(5, early / 20))


def time(column: str, cell: str, style: DateStyle) -> str:
    """SQL that parses a column of text or numbers as times. `cell` is the SQL of its trimmed text."""
    quick = f"CASE WHEN {looks_iso(column)} THEN try_cast({column} AS timestamp_ntz) END"
    canonical = "x"
    if not style.all_iso:
        canonical = f"regexp_replace(x, '{_YEAR_ONE}', '00010101')"
        canonical = f"regexp_replace({canonical}, '^{_LAST_SERIAL}{_FRACTION}', '99991231')"
    forms = [_YEAR_FIRST] if style.all_iso else [_YEAR_FIRST, _COMPACT, _DAY_NAME, _NAME_DAY]
    if not style.all_iso:
        forms.append((_YEAR_LAST, "321" if style.order == "dmy" else "312"))
    for pattern, groups in forms:
        canonical = f"regexp_replace({canonical}, '{pattern}', '${groups[0]}-${groups[1]}-${groups[2]}$4')"
    parts = f"split(regexp_replace(x, '{_CANONICAL}', '$1|$2|$3|0$4|0$5|0$6|$7|$8'), '[|]')"
    month = f"coalesce(try_cast(p[1] AS int), (instr('{_MONTHS}', p[1]) + 3) div 4)"
    hour = "CASE WHEN p[7] = '' THEN int(p[3]) WHEN int(p[3]) <= 12 THEN int(p[3]) % 12 + if(p[7] = 'pm', 12, 0) END"
    iso = (
        f"concat(p[0], '-', string({month}), '-', p[2], ' ', string({hour}), ':', string(int(p[4])), ':', "
        "string(int(p[5])), '.', p[6], '0')"
    )
    parsed = f"CASE WHEN x RLIKE '{_CANONICAL}' THEN {_let('p', parts, f'try_cast({iso} AS timestamp_ntz)')} END"
    written = f"lower({_with_century(cell, style.earliest_year) if style.earliest_year else cell})"
    slow = _let("x", canonical.replace("(x,", f"({written},", 1), parsed)
    if style.serials:
        seconds = f"bigint(round(double(replace({cell}, ',', '.')) * 86400))"
        day = f"string(date_add(DATE '1899-12-30', int({seconds} div 86400)))"
        clock = f"string({seconds} % 86400 div 3600), ':', string({seconds} % 3600 div 60), ':', string({seconds} % 60)"
        serial = f"try_cast(concat({day}, ' ', {clock}) AS timestamp_ntz)"
        is_serial = f"{cell} RLIKE '^([0-9]{{1,5}}|{_FAR_SERIALS}){_FRACTION}'"
        # The last day is left to the other forms, since its fraction could round up to the year 10000.
        is_in_range = f"try_cast(replace({cell}, ',', '.') AS double) < {_LAST_SERIAL}"
        slow = f"CASE WHEN {is_serial} AND {is_in_range} THEN {serial} ELSE {slow} END"
    if style.sas_unit:
        pattern, unit = (_SAS_DAYS, 86400) if style.sas_unit == "days" else (_SAS_SECONDS, 1)
        seconds = f"bigint(round(double(replace({cell}, ',', '.')) * {unit}))"
        since_1960 = f"make_dt_interval(int({seconds} div 86400), 0, 0, {seconds} % 86400)"
        slow = f"CASE WHEN {cell} RLIKE '{pattern}' THEN TIMESTAMP_NTZ '1960-01-01' + {since_1960} ELSE {slow} END"
    return f"coalesce({quick}, CASE WHEN length({cell}) < 60 THEN {slow} END)"


def seconds_of_day(cell: str) -> str:
    """SQL that reads a time of day, such as 8:05, 14:05:09 or 2 PM's 50400 in SAS. A date before it is passed over."""
    clock = f"^(?:.*[ t]|[0-9]+[a-z]{{3}}[0-9]+:)?{_CLOCK.replace('[:.]', ':')}$"
    hours, minutes, seconds = (f"try_cast(concat('0', regexp_extract(c, '{clock}', {n})) AS int)" for n in (1, 2, 3))
    half = f"regexp_extract(c, '{clock}', 5)"
    hour = f"CASE WHEN {half} = '' THEN {hours} WHEN {hours} <= 12 THEN {hours} % 12 + if({half} = 'pm', 12, 0) END"
    total = (
        "CASE WHEN c RLIKE '^(0|[1-9][0-9]{0,4})([.,]0+)?$' THEN try_cast(regexp_extract(c, '^[0-9]+', 0) AS int) "
        f"WHEN c RLIKE '{clock}' AND {minutes} < 60 AND {seconds} < 60 "
        f"THEN {hour} * 3600 + {minutes} * 60 + {seconds} END"
    )
    return _let("s", _let("c", f"lower({cell})", total), "CASE WHEN s < 86400 THEN s END")


def _with_century(cell: str, earliest: int) -> str:
    before, year, after = (f"regexp_extract(c, '{_SHORT_YEAR}', {group})" for group in (1, 2, 3))
    full = f"string({earliest} + pmod(try_cast({year} AS int) - {earliest}, 100))"
    return _let("c", cell, f"coalesce(concat({before}, {full}, {after}), c)")


def _let(name: str, value: str, body: str) -> str:
    """SQL that binds `name` to `value` in `body`. Spark would otherwise compute the value again at every use."""
    return f"transform(array({value}), {name} -> {body})[0]"
