"""Applying a declared map to one table: its filter, and the columns that each of ours is read from."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config.maps import Derived, TableMap
from phenorm_spark.errors import InputError, plural, suggest
from phenorm_spark.journal import Journal
from phenorm_spark.readers import Table
from phenorm_spark.readers.expressions import referenced_names, with_null_for_absent
from phenorm_spark.readers.prefilters import prefilter
from phenorm_spark.readers.spellings import SPACES
from phenorm_spark.readers.typed_columns import TypedColumns

# SAS has 27 more ways to say that a number is missing, such as .S for a stay that has not ended.
_SAS_MISSING = "^[.][A-Z_]$"
# The columns of any layout that hold a number or a time.
_NUMBER_OR_TIME = re.compile("value|upper_limit|value_as_number|range_high|numeric_value|start|end|.*(date|time)")
_UNREADABLE = "unreadable by the map"


@dataclass(frozen=True)
class Map:
    """A table's map: the config's, laid over any that ships with the package. Column names are in lower case."""

    # The config's section, for messages.
    key: str
    columns: Mapping[str, list[str | Derived]] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Mapping[str, list[str]]] = field(default_factory=dict)
    where: str | None = None
    # A shipped map suits many sites, so any column that it names may be absent, and then reads as empty.
    shipped_where: str | None = None
    shipped_columns: frozenset[str] = frozenset()
    # The columns that the shipped map reads for those of ours that the config gives anew.
    replaced_names: frozenset[str] = frozenset()
    # A section that only renames columns has always been allowed to name an optional one that the table lacks.
    may_name_absent_columns: bool = False

    @classmethod
    def of(cls, key: str, given: TableMap, shipped: TableMap | None = None) -> "Map":
        shipped = shipped or TableMap()
        columns, constants = given.alternatives(), {ours.lower(): cell for ours, cell in given.constants.items()}
        values = {ours: listed for ours, listed in shipped.values.items() if ours not in constants}
        for ours, listed in given.values.items():
            taken = {value.upper() for theirs in listed.values() for value in theirs}
            before = values.get(ours.lower(), {})
            values[ours.lower()] = {
                meaning: [*listed.get(meaning, ()), *(v for v in before.get(meaning, ()) if v.upper() not in taken)]
                for meaning in {**before, **listed}
            }
        kept = {ours: its for ours, its in shipped.alternatives().items() if ours not in {*columns, *constants}}
        constants |= {ours: cell for ours, cell in shipped.constants.items() if ours not in {*columns, *constants}}
        replaced = frozenset(name for ours in columns for name in _names_in(shipped.alternatives().get(ours, ())))
        return cls(key, kept | columns, constants, values, given.where, shipped.where, frozenset(kept), replaced)

    def possible_values(self, column: str) -> set[str] | None:
        """The only values that one of our columns can have, or None if the map does not limit them."""
        if column in self.values:
            return set(self.values[column])
        return {self.constants[column]} if column in self.constants else None

    def only(self, columns: Collection[str]) -> "Map":
        """The map of some columns alone, for all rows."""
        return Map(
            self.key,
            {ours: its for ours, its in self.columns.items() if ours in columns},
            {ours: its for ours, its in self.constants.items() if ours in columns},
            {ours: its for ours, its in self.values.items() if ours in columns},
            shipped_columns=self.shipped_columns.intersection(columns),
            may_name_absent_columns=self.may_name_absent_columns,
        )

    def check_names(self, known: Collection[str] | None, choices: Mapping[str, Collection[str]]) -> None:
        """Refuse a column that is not among the `known`, or a value that is not among its column's `choices`."""
        for part in ("columns", "constants", "values"):
            for column in getattr(self, part):
                if known is not None and column not in known:
                    raise InputError(
                        f"{self.key}.{part}.{column} is none of {', '.join(known)}. "
                        f"Our name goes on the left, and the site's on the right.{suggest(column, known)}"
                    )
        for column, allowed in choices.items():
            for value in sorted(self.possible_values(column) or ()):
                if value.lower() not in allowed:
                    raise InputError(
                        f"{self.key}: the {column} {value!r} is none of {', '.join(allowed)}. "
                        f"Our value goes on the left, and the site's on the right.{suggest(value, allowed)}"
                    )


def _names_in(sources: Iterable[str | Derived]) -> set[str]:
    """The site's columns that some of a shipped map's sources read. Its SQL has each in backticks."""
    names: set[str] = set()
    for source in sources:
        if isinstance(source, str):
            names.add(source)
        else:
            names.update(filter(None, (source.date, source.time)), re.findall("`(.+?)`", source.expr or ""))
    return names


class Source(NamedTuple):
    """A column that one of ours is read from, and for a date any column that holds its time of day."""

    table: Table
    name: str
    clock: str | None = None

    @property
    def type(self) -> T.DataType:
        return self.table.type(self.name)

    def is_filled(self) -> Column:
        """Whether a row has something in this column, so that the next alternative is not tried."""
        if not isinstance(self.type, T.StringType | T.FloatType | T.DoubleType):
            return self.table.raw(self.name).isNotNull()
        return F.coalesce(~self.table.text(self.name).rlike(_SAS_MISSING), F.lit(False))

    def code(self) -> Column:
        """The cell as text, in which NA is a code, that of sodium, and no missing value."""
        is_sodium = F.btrim(self.table.raw(self.name).cast("string"), F.lit(SPACES)) == "NA"
        return F.coalesce(self.table.text(self.name), F.when(is_sodium, "NA"))


def first_filled(alternatives: list[tuple[Column, Column]]) -> Column:
    """From pairs of a condition and a value: the value of the first whose condition holds, or else of the last."""
    return reduce(lambda rest, pair: F.when(*pair).otherwise(rest), alternatives[-2::-1], alternatives[-1][1])


class MappedTable:
    """A table with its map applied.

    `whole` has the rows that pass the map's filter. It has the stored columns, and one more for each constant,
    expression and map of values. `sources` says which of all these stand for one of ours.
    """

    def __init__(self, stored: Table, map_: Map, split_by: Collection[str] | None = ()) -> None:
        """A database's table is read once, split by the first of the columns `split_by` that it has.

        With None for those, it is a reference table, which is large and stays the same, and so is queried in place.
        """
        self.map, self.stored = map_, stored
        conditions = self._conditions()
        prefilters = [found for text in conditions.values() if (found := prefilter(stored, text)) is not None]
        coarse = reduce(operator.and_, prefilters) if prefilters else None
        if split_by is not None:
            plain = (name for ours in split_by for name in map_.columns.get(ours, [ours]) if isinstance(name, str))
            self.stored = stored.read_once(next(filter(stored.has, plain), None), coarse)
        # Whether the database has dropped rows, so that they cannot be counted.
        self.is_prefiltered = self.stored is not stored and coarse is not None
        # For a table with a filter: every stored row, with the filter's answer as the column `is_kept`.
        self.verdicts: DataFrame | None = None
        self.whole = self._with_expressions(conditions, coarse)
        # The table to ask about a stored column. Without a filter it is the stored one, which may know the answer.
        self._unchanged = self.whole if conditions else self.stored
        self._computed = self.whole
        self.findings = Journal()
        for column in sorted(map_.columns.keys() - map_.shipped_columns):
            self._check_sources(column)
        self._check_shipped_sql()
        if listed := [column for column in map_.values if self.unmapped_sources(column)]:
            added = {f"values.{column}": (self._our_value(column), ()) for column in listed}
            self.whole = self.whole.extended(self.whole.frame, added)
        for column in map_.values.keys() - map_.shipped_columns:
            self.require(column)

    def sources(self, column: str) -> list[Source]:
        """The columns that one of ours is read from, in the order in which they are tried. There may be none."""
        if column in self.map.values and self.whole.has(f"values.{column}"):
            return [Source(self.whole, f"values.{column}")]
        return self.unmapped_sources(column)

    def unmapped_sources(self, column: str) -> list[Source]:
        """Like `sources`, but for the site's own values."""
        if column in self.map.constants:
            return [Source(self._computed, f"constants.{column}")]
        found = []
        for place, given in enumerate(self.map.columns.get(column, [column])):
            name, clock = (given, None) if isinstance(given, str) else (given.date, given.time)
            if name is None:
                found.append(Source(self._computed, self._expression_name(column, place)))
            elif self.stored.has(name):
                found.append(Source(self._unchanged, name, clock if clock and self.stored.has(clock) else None))
        return found

    def stored_source(self, name: str) -> Source:
        return Source(self._unchanged, name)

    @property
    def unreadable(self) -> Source | None:
        """A column that is true where an expression met a cell that is not of the type that it needs."""
        return Source(self._computed, _UNREADABLE) if self._computed.has(_UNREADABLE) else None

    def require(self, column: str) -> None:
        if not self.sources(column):
            first = self.map.columns.get(column, [column])[0]
            raise InputError(self._no_column(column, first if isinstance(first, str) else first.date or column))

    def filter_counts(self) -> DataFrame:
        """For a table with a filter, one row with the arguments of `filter_findings`."""
        assert self.verdicts is not None
        return self.verdicts.selectExpr("count(*) AS rows", "count_if(is_kept) AS kept", "count(is_kept) AS decided")

    def filter_findings(self, rows: int, kept: int, decided: int) -> Journal:
        """What to say of a filter that was true in `kept` of the stored rows, and true or false in `decided`."""
        journal, key, name = Journal(), self.map.key, self.stored.name
        if not self.is_prefiltered:
            journal.count(f"rows of {name} that its filter leaves out", rows - kept)
        if rows > decided:
            journal.warn(
                f"{key}.where is neither true nor false in {plural(rows - decided, 'row')}, where a cell "
                "is empty or unreadable. They were left out. To keep them, add OR and a test such as x IS NULL."
            )
        if not kept and (rows or self.is_prefiltered) and self.map.where:
            journal.warn(f"{key}.where leaves no row of {name}.")
        return journal

    def _check_sources(self, column: str) -> None:
        for given in self.map.columns[column]:
            names = [given] if isinstance(given, str) else filter(None, (given.date, given.time))
            for absent in (name for name in names if not self.stored.has(name)):
                if not self.map.may_name_absent_columns:
                    raise InputError(self._no_column(column, absent))
                self.findings.warn(f"{self._no_column(column, absent)} It was read as empty.")

    def _check_shipped_sql(self) -> None:
        """Warn where a shipped map reads as empty a column that the site more likely has under another name."""
        map_, lacks = self.map, f"The table {self.stored.name} has no column"
        for name in sorted(_names_in([Derived(expr=map_.shipped_where)])):
            if not self.stored.has(name):
                self.findings.warn(
                    f"{lacks} {name!r}, so the layout's own filter keeps every row. If it has another name, "
                    f"filter by it in {map_.key}.where."
                )
        for column in sorted(map_.shipped_columns):
            for name in sorted(_names_in(map_.columns[column]) & map_.replaced_names):
                if not self.stored.has(name):
                    self.findings.warn(
                        f"{lacks} {name!r}, which the layout also reads for {column}. If it has another name, "
                        f"set {map_.key}.columns.{column} too."
                    )

    def _no_column(self, ours: str, theirs: str) -> str:
        # In a file with no header, a name with digits may be an id.
        names = [name for name in self.stored.columns if not any(map(str.isdigit, name))]
        return (
            f"The table {self.stored.name} has no column {theirs!r}.{suggest(theirs, names)} "
            f"If it has another name, set {self.map.key}.columns.{ours}."
        )

    def _conditions(self) -> dict[str, str]:
        conditions = {f"{self.map.key}.where": self.map.where}
        if self.map.shipped_where:
            conditions["The layout's own filter"] = with_null_for_absent(self.map.shipped_where, self.stored.columns)
        return {key: text for key, text in conditions.items() if text}

    def _expression_name(self, column: str, place: int) -> str:
        return f"columns.{column}" + (f"[{place}]" if len(self.map.columns[column]) > 1 else "")

    def _with_expressions(self, conditions: dict[str, str], coarse: Column | None) -> Table:
        """The rows that meet the conditions, with a column for each constant and expression."""
        stored, section = self.stored, f"{self.map.key}."
        own: dict[str, str] = {}
        shipped: dict[str, str] = {}
        give_text: set[str] = set()
        for column, alternatives in self.map.columns.items():
            for place, given in enumerate(alternatives):
                if isinstance(given, Derived) and given.expr is not None:
                    key = section + self._expression_name(column, place)
                    if not _NUMBER_OR_TIME.fullmatch(column):
                        give_text.add(key)
                    if column in self.map.shipped_columns:
                        shipped[key] = with_null_for_absent(given.expr, stored.columns)
                    else:
                        own[key] = given.expr
        expressions = shipped | own
        if not (conditions or expressions or self.map.constants):
            return stored
        typed = TypedColumns(stored, conditions | expressions, set(), give_text)
        added: dict[str, tuple[Column, Collection[str]]] = {
            f"constants.{column}": (F.lit(cell), ()) for column, cell in self.map.constants.items()
        }
        for key, text in expressions.items():
            value, kind = typed.compile(key, any_type=True)
            value = value.cast("string") if isinstance(kind, T.NullType) else value
            added[key.removeprefix(section)] = value, referenced_names(text, stored.columns)
        # A data model lets some columns hold words or numbers, so its expressions expect cells that they cannot read.
        if faults := [rows for key in own for rows in typed.unreadable(key).values()]:
            added[_UNREADABLE] = reduce(operator.or_, faults), ()
        rows = typed.frame
        if conditions:
            is_kept = reduce(operator.and_, (_truth(typed, key) for key in conditions))
            self.verdicts = rows.select(is_kept.alias("is_kept"))
            rows = (rows if coarse is None else rows.where(coarse)).where(is_kept)
        return stored.extended(rows, added)

    def _our_value(self, column: str) -> Column:
        """Our value for each of the site's that the map lists, and null for any other."""
        meanings, is_exact = _meanings(self.map.values[column])
        sources = self.unmapped_sources(column)
        cells = [source.code() if "NA" in meanings else source.table.text(source.name) for source in sources]
        cell = first_filled([(its.isNotNull(), its) for its in cells])
        pairs = (F.lit(text) for pair in meanings.items() for text in pair)
        lookup = F.create_map(*pairs).cast("map<string, string>")
        return F.try_element_at(lookup, F.coalesce(cell if is_exact else F.upper(cell), F.lit("")))


def _truth(typed: TypedColumns, key: str) -> Column:
    condition, kind = typed.compile(key, any_type=True)
    if not isinstance(kind, T.BooleanType):
        raise InputError(f"{key} must be true or false, as in status = 'final', but it gives {kind.typeName()}.")
    return condition


def _meanings(listed: Mapping[str, list[str]]) -> tuple[dict[str, str], bool]:
    """Our value by each of the site's, and whether letter case matters, as it does if the map tells values apart by it.

    An export may turn 09 into 9 or 9.0, so these are one value unless the map lists them apart.
    """
    written = {value.strip(SPACES): ours for ours, theirs in listed.items() for value in theirs}
    upper = {value.upper(): ours for value, ours in written.items()}
    is_exact = any(upper[value.upper()] != ours for value, ours in written.items())
    numbers: dict[int, set[str]] = {}
    for value, ours in written.items():
        if value.isascii() and value.isdecimal():
            numbers.setdefault(int(value), set()).add(ours)
    respelled = {
        form: min(ours) for n, ours in numbers.items() if len(ours) == 1 for form in (f"{n}", f"{n:02}", f"{n}.0")
    }
    return respelled | (written if is_exact else upper), is_exact
