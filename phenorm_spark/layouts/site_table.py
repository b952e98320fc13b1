"""One of a site's tables, with its columns under our names."""

import copy
import operator
from collections.abc import Callable, Collection
from functools import partial, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.layouts.maps import MappedTable, Source, first_filled
from phenorm_spark.readers import Table
from phenorm_spark.readers.cells import is_plain_id, may_start_with
from phenorm_spark.session import ANY_PARTITIONS, materialized

_BOUND_SIGNS = "<>=\u2264\u2265"

Parser = Callable[[Source], Column]


class SiteTable:
    """A table whose columns are found through its map. A column that the table lacks reads as null.

    Each column is parsed once, in a step of its own that `select` puts first. Spelled out at each use, the
    parsers would make a plan that takes Spark longer to compile than to run.
    """

    def __init__(self, mapped: MappedTable) -> None:
        self.name, self.mapped, self.stored = mapped.stored.name, mapped, mapped.stored
        self._parsed: dict[tuple[str, str], Column] = {}
        self._filters: tuple[Callable[[DataFrame], DataFrame], ...] = ()
        self._marks: tuple[Column, ...] = ()
        self._is_staged = True

    @property
    def frame(self) -> DataFrame:
        """All rows that the map keeps, for `raw` columns."""
        return self.mapped.whole.frame

    def select(self, *columns: Column, where: Column | None = None) -> DataFrame:
        """These columns, which come from `text`, `number` and the like, of the rows that pass the table's filters."""
        # Coalescing ends a piece of generated code. The parsers get their own, or it is too long for Java to compile.
        frame = self._kept_rows().coalesce(ANY_PARTITIONS) if self._filters else self.frame
        parsed = (column.alias(f"_parsed{place}") for place, column in enumerate(self._parsed.values()))
        frame = frame.select(*parsed, *self._marks).coalesce(ANY_PARTITIONS)
        return (frame if where is None else frame.where(where)).select(*columns)

    def filtered(self, keep: Callable[[DataFrame], DataFrame]) -> "SiteTable":
        """The table with only the rows that `keep` leaves of its `frame`.

        Questions about the table, such as how its dates are written, are still answered from all of its rows.
        """
        table = copy.copy(self)
        table._filters += (keep,)
        return table

    def where(self, condition: Column) -> "SiteTable":
        """The table with only the rows that meet a condition on `raw` columns, which Spark can hand to the scan."""
        return self.filtered(lambda frame: frame.where(condition))

    def marked(self, name: str, value: Column) -> "SiteTable":
        """The table with one more column for `select` to name, which is made from `raw` columns."""
        table = copy.copy(self)
        table._marks += (value.alias(name),)
        return table

    def held_in(self, held: dict[str, DataFrame]) -> "SiteTable":
        """The table, with its rows scanned now into `held`, unless that has them already."""
        if self.name not in held:
            held[self.name] = materialized(self._kept_rows(), eager=True)
        table = copy.copy(self)
        table._filters = (lambda _: held[self.name],)
        return table

    def of_patients(self, patients: Patients, patient_id: Callable[["SiteTable"], Column]) -> "SiteTable":
        """The table with only these patients' rows. `patient_id` gives the column that says whose each row is."""
        # The id is parsed within the filter, since Spark would not move the filter below the step that parses.
        unstaged = copy.copy(self)
        unstaged._is_staged = False
        return self.filtered(partial(patients.keep, patient_id=patient_id(unstaged)))

    def for_rows_of(self, table: Table, columns: Collection[str]) -> "SiteTable":
        """Other rows, such as those of some new files, with this table's map of some columns and with no filter."""
        return SiteTable(MappedTable(table, self.mapped.map.only(columns)))

    def raw(self, column: str) -> Column:
        """The column as it is stored, for a filter. One that has several sources is text."""
        sources = self.mapped.sources(column)
        if len(sources) > 1:
            return first_filled([(source.is_filled(), _text(source)) for source in sources])
        return sources[0].table.raw(sources[0].name) if sources else F.lit(None).cast("string")

    def type(self, column: str) -> T.DataType:
        """The type of the `raw` column."""
        sources = self.mapped.sources(column)
        return sources[0].type if len(sources) == 1 else T.StringType()

    def is_text(self, column: str) -> bool:
        return any(isinstance(source.type, T.StringType) for source in self.mapped.sources(column))

    def is_numeric(self, column: str) -> bool:
        return any(isinstance(source.type, T.NumericType) for source in self.mapped.sources(column))

    def may_start_with(self, column: str, prefixes: Collection[str]) -> Column:
        """A filter that keeps every cell with one of these prefixes, whatever its padding, case and dots."""
        cells = [
            source.table.raw(source.name) if isinstance(source.type, T.StringType) else _text(source)
            for source in self.mapped.sources(column)
        ]
        return _any([may_start_with(cell, prefixes) for cell in cells])

    def is_among(self, column: str, numbers: Collection[int]) -> Column:
        """A filter that keeps the rows whose `identifier` is one of these numbers."""
        tests = [(its.is_filled(), its.table.is_among(its.name, numbers)) for its in self.mapped.sources(column)]
        return first_filled(tests) if tests else F.lit(False)

    def has_rows(self) -> bool:
        return (self.stored if self.mapped.verdicts is None else self.mapped.whole).has_rows()

    def has_other_than(self, column: str, pattern: str) -> bool:
        """Whether any cell of the whole table is neither missing nor a match for the pattern."""
        return any(source.table.has_other_than(source.name, pattern) for source in self.mapped.sources(column))

    def has_fraction(self, column: str) -> bool:
        """Whether the whole table has a text such as 11.1 in the column."""
        return any(source.table.has_fraction(source.name) for source in self.mapped.sources(column))

    def has(self, column: str) -> bool:
        return bool(self.mapped.sources(column))

    def require(self, *columns: str) -> None:
        for column in columns:
            self.mapped.require(column)

    def text(self, column: str) -> Column:
        return self._read(column, "text", "string", _text)

    def code(self, column: str) -> Column:
        """Like `text`, but NA is a code."""
        return self._read(column, "code", "string", Source.code)

    def identifier(self, column: str) -> Column:
        """Text, in which a whole number that was saved as 33.0 or 1e+05 is spelled in plain digits again."""
        spelled = self._read(column, "identifier", "string", lambda source: source.table.identifier(source.name))
        if self._is_staged or not isinstance(self.type(column), T.StringType):
            return spelled
        return F.when(is_plain_id(self.raw(column)), self.raw(column)).otherwise(spelled)

    def number(self, column: str) -> Column:
        return self._read(column, "number", "double", lambda source: source.table.number(source.name))

    def flag(self, column: str) -> Column:
        return self._read(column, "flag", "boolean", lambda source: source.table.flag(source.name))

    def bound(self, column: str) -> Column:
        """The number in a cell such as >600, and null for any other cell."""

        def parse(source: Source) -> Column:
            return F.when(F.substring(_text(source), 1, 1).isin(*_BOUND_SIGNS), source.table.bound(source.name))

        return self._read(column, "bound", "double", parse)

    def bound_side(self, column: str) -> Column:
        """The sign that a cell such as >600 starts with, as one of <, <=, > and >=. It is null for any other cell."""

        def parse(source: Source) -> Column:
            start = F.substring(_text(source), 1, 2)
            return (
                F.when(start.startswith("\u2264") | start.isin("<=", "=<"), "<=")
                .when(start.startswith("\u2265") | start.isin(">=", "=>"), ">=")
                .when(start.startswith("<"), "<")
                .when(start.startswith(">"), ">")
            )

        return self._read(column, "side", "string", parse) if self.is_text(column) else F.lit(None).cast("string")

    def times(self, *columns: str) -> list[Column]:
        sources = [source for column in columns for source in self.mapped.sources(column)]
        parsed: dict[str, Column] = {}
        if any((source.name, "time") not in self._parsed for source in sources):
            for table in dict.fromkeys(source.table for source in sources):
                parsed |= table.times(*dict.fromkeys(source.name for source in sources if source.table is table))

        def time(source: Source) -> Column:
            date = self._stage(source, "time", lambda _: parsed[source.name])
            if source.clock is None:
                return date
            clock = F.make_dt_interval(F.lit(0), F.lit(0), F.lit(0), self._seconds(source.table, source.clock))
            return F.coalesce(date.cast("date").cast("timestamp_ntz") + clock, date)

        return [self._first_filled(self.mapped.sources(column), "timestamp_ntz", time) for column in columns]

    def is_unreadable(self, column: str, parsed: Column) -> Column:
        return parsed.isNull() & self.text(column).isNotNull()

    def unmapped(self, column: str) -> Column:
        """The site's own text in a column, before the map's `values` are applied."""
        return self._first_filled(self.mapped.unmapped_sources(column), "string", self._staged_text)

    def is_unlisted(self, *columns: str) -> Column:
        """Whether a row has a value that the map's `values` do not list, in any of these columns."""
        listed = [column for column in columns if column in self.mapped.map.values]
        return _any([self.code(column).isNull() & self.unmapped(column).isNotNull() for column in listed])

    def is_unreadable_by_map(self) -> Column:
        """Whether a row has a time of day, or a cell that an expression needs, that cannot be read."""
        dated = (source for column in self.mapped.map.columns for source in self.mapped.sources(column))
        faults = [
            self._seconds(table, clock).isNull() & self._stage(Source(table, clock), "filled", Source.is_filled)
            for table, _, clock in dated
            if clock and (clock, "seconds") in self._parsed
        ]
        if unreadable := self.mapped.unreadable:
            faults.append(self._stage(unreadable, "flag", lambda source: source.table.raw(source.name)))
        return _any(faults)

    def hash_of_others(self, known: Collection[str]) -> Column:
        """A hash of every stored column but those that are read, just as they are, as one of the `known`."""
        plain = [sources[0].name for column in known if len(sources := self.mapped.sources(column)) == 1]
        skipped = {self.stored.resolve(name) for name in plain if self.stored.has(name)}
        rest = [self.mapped.stored_source(name) for name in self.stored.columns if name not in skipped]
        return F.xxhash64(F.lit(0), *(F.coalesce(self._staged_text(source), F.lit("")) for source in rest))

    def _kept_rows(self) -> DataFrame:
        return reduce(lambda rows, keep: keep(rows), self._filters, self.frame)

    def _read(self, column: str, form: str, kind: str, parse: Parser) -> Column:
        return self._first_filled(self.mapped.sources(column), kind, lambda source: self._stage(source, form, parse))

    def _first_filled(self, sources: list[Source], kind: str, read: Parser) -> Column:
        if not sources:
            return F.lit(None).cast(kind)
        earlier = [(self._stage(source, "filled", Source.is_filled), read(source)) for source in sources[:-1]]
        return first_filled([*earlier, (F.lit(True), read(sources[-1]))])

    def _staged_text(self, source: Source) -> Column:
        return self._stage(source, "text", _text)

    def _seconds(self, table: Table, clock: str) -> Column:
        return self._stage(Source(table, clock), "seconds", lambda source: table.seconds_of_day(clock))

    def _stage(self, source: Source, form: str, parse: Parser) -> Column:
        if not self._is_staged:
            return parse(source)
        if (source.name, form) not in self._parsed:
            self._parsed[source.name, form] = parse(source)
        return F.col(f"_parsed{list(self._parsed).index((source.name, form))}")


def _text(source: Source) -> Column:
    return source.table.text(source.name)


def _any(conditions: list[Column]) -> Column:
    return reduce(operator.or_, conditions) if conditions else F.lit(False)
