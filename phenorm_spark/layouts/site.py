"""A site's tables, under our names for them and for their columns."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from typing import ClassVar, Protocol

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config.events import TableSource
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, Table, sieves
from phenorm_spark.readers.prefilters import Prefilter, is_plain_id, may_start_with, plain_prefixes

_BOUND_SIGNS = "<>=\u2264\u2265"
# More partitions than any scan has, so that coalescing to it merges none.
_ANY_PARTITIONS = 1 << 24


class SiteTable:
    """A column that the table lacks reads as null.

    Each column is parsed once, in a step of its own that `select` puts first. Spelled out at each use, the
    parsers would make a plan that takes Spark longer to compile than to run.
    """

    def __init__(self, site: "Site", name: str, table: Table, renamed: Mapping[str, str]) -> None:
        self.name, self.origin = name, site.part(name)
        self._site, self._table, self._renamed = site, table, renamed
        self._parsed: dict[tuple[str, str], Column] = {}
        self._answers: dict[tuple[str, str], bool] = {}
        self._steps: tuple[Callable[[DataFrame], DataFrame], ...] = ()
        self._sieves: tuple[sieves.Sieve, ...] = ()
        self._is_staged = True
        self.require(*renamed)

    @property
    def frame(self) -> DataFrame:
        """All rows, as they are stored."""
        return self._table.frame

    def select(self, *columns: Column, where: Column | None = None) -> DataFrame:
        """While the site is limited, this gives only the wanted patients' rows."""
        parsed = [column.alias(f"_parsed{place}") for place, column in enumerate(self._parsed.values())]
        frame = self._wanted_rows().select(*parsed)
        return (frame if where is None else frame.where(where)).select(*columns)

    def _wanted_rows(self) -> DataFrame:
        """The limit is put on the stored columns, since Spark would not move it below the parsers."""
        layout, steps, column = self._site.layout, list(self._steps), self._site.layout.patient_column(self)
        limits = self._site.limits if column else ()
        if limits:
            unstaged = copy.copy(self)
            unstaged._is_staged = False
            steps += [partial(patients.keep, patient_id=layout.patient_of(unstaged)) for patients in limits]
        if not steps:
            return self.frame
        tested = list(self._sieves)
        if column and self._table.can_test(self._theirs(column)) and self._table.can_sift():
            tested += [{self._theirs(column): patients.test} for patients in limits if patients.test]
        frame = self._table.sifted(tested)
        # Coalescing ends the scan's generated code. With the parsers in it, it is too long for the JVM to compile.
        return reduce(lambda rows, step: step(rows), steps, frame).coalesce(_ANY_PARTITIONS)

    def filtered(self, prefilter: Prefilter) -> "SiteTable":
        """The rows that meet a condition on `raw` columns, which Spark can hand to the scan."""
        table = self.narrowed(lambda frame: frame.where(prefilter.condition))
        table._sieves += (prefilter.sieve,) if prefilter.sieve else ()
        return table

    def narrowed(self, step: Callable[[DataFrame], DataFrame]) -> "SiteTable":
        """The rows that `step` keeps of the stored ones.

        The two tables share their parsed columns, and the whole table still settles how dates are written.
        """
        table = copy.copy(self)
        table._steps += (step,)
        return table

    def for_rows_of(self, table: Table) -> "SiteTable":
        """Other rows, such as those of some new files, under this table's names for the columns."""
        return SiteTable(self._site, self.name, table, self._renamed)

    def raw(self, column: str) -> Column:
        """The column as it is stored, for `filtered` only."""
        return self._table.raw(self._theirs(column)) if self.has(column) else F.lit(None).cast("string")

    def type(self, column: str) -> T.DataType:
        return self._table.type(self._theirs(column)) if self.has(column) else T.StringType()

    def may_start_with(self, column: str, prefixes: Collection[str]) -> Prefilter:
        """Keeps every cell that starts so, whatever its padding, case and dots."""
        if not (self.has(column) and prefixes):
            return Prefilter(F.lit(False), {})
        is_text = isinstance(self.type(column), T.StringType)
        condition = may_start_with(self.raw(column) if is_text else self._table.text(self._theirs(column)), prefixes)
        return self._prefilter(condition, column, sieves.starting_with(plain_prefixes(prefixes)))

    def is_among(self, column: str, numbers: Collection[int]) -> Prefilter:
        """Keeps the rows whose `identifier` is one of these."""
        if not self.has(column):
            return Prefilter(F.lit(False), {})
        condition = self._table.is_among(self._theirs(column), numbers)
        return self._prefilter(condition, column, sieves.naming_one_of(set(map(str, numbers))))

    def is_stored_as(self, column: str, cells: Collection[object]) -> Prefilter:
        return self._prefilter(self.raw(column).isin(list(cells)), column, sieves.equal_to(set(map(str, cells))))

    def _prefilter(self, condition: Column, column: str, test: sieves.CellTest) -> Prefilter:
        name = self._table.resolve(self._theirs(column))
        return Prefilter(condition, {name: test} if self._table.can_test(name) else None)

    def has_rows(self) -> bool:
        """Whether the whole table has any, whatever the site is limited to."""
        return self._table.has_rows()

    def count_rows(self) -> int:
        """Of the whole table, whatever the site is limited to."""
        return self._table.count_rows()

    def has_other_than(self, column: str, pattern: str) -> bool:
        """Whether any cell of the whole table is neither missing nor a match for the pattern."""
        return self._answer(column, pattern, lambda name: self._table.has_other_than(name, pattern))

    def has_fraction(self, column: str) -> bool:
        """Whether the whole table has a text such as 11.1 in the column."""
        return self._answer(column, "fraction", self._table.has_fraction)

    def _answer(self, column: str, question: str, ask: Callable[[str], bool]) -> bool:
        if (column, question) not in self._answers:
            self._answers[column, question] = self.has(column) and ask(self._theirs(column))
        return self._answers[column, question]

    def has(self, column: str) -> bool:
        return self._table.has(self._theirs(column))

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                theirs = self._theirs(column)
                # In a file with no header, a name with digits may be an id.
                names = [name for name in self._table.columns if not any(map(str.isdigit, name))]
                raise InputError(
                    f"The table {self.name} has no column {theirs!r}.{suggest(theirs, names)} "
                    f"If it has another name, set input.tables.{self.name}.columns.{column}."
                )

    def text(self, column: str) -> Column:
        return self._read(column, "text", "string", self._table.text)

    def identifier(self, column: str) -> Column:
        """Text, in which a whole number that was saved as 33.0 or 1e+05 is spelled in plain digits again."""
        spelled = self._read(column, "identifier", "string", self._table.identifier)
        if self._is_staged or not isinstance(self.type(column), T.StringType):
            return spelled
        return F.when(is_plain_id(self.raw(column)), self.raw(column)).otherwise(spelled)

    def number(self, column: str) -> Column:
        return self._read(column, "number", "double", self._table.number)

    def flag(self, column: str) -> Column:
        return self._read(column, "flag", "boolean", self._table.flag)

    def bound(self, column: str) -> Column:
        def parse(name: str) -> Column:
            return F.when(F.substring(self._table.text(name), 1, 1).isin(*_BOUND_SIGNS), self._table.bound(name))

        return self._read(column, "bound", "double", parse)

    def times(self, *columns: str) -> list[Column]:
        present = [self._theirs(column) for column in columns if self.has(column)]
        is_new = any((name, "time") not in self._parsed for name in present)
        parsed = self._table.times(*present) if is_new else {}
        return [self._read(column, "time", "timestamp_ntz", parsed.__getitem__) for column in columns]

    def is_unreadable(self, column: str, parsed: Column) -> Column:
        return parsed.isNull() & self.text(column).isNotNull()

    def others(self, known: Collection[str]) -> Column:
        """A hash of every column but these."""
        skipped = {self._table.resolve(self._theirs(column)) for column in known if self.has(column)}
        rest = [self._stage(name, "text", self._table.text) for name in self._table.columns if name not in skipped]
        return F.xxhash64(F.lit(0), *(F.coalesce(column, F.lit("")) for column in rest))

    def _read(self, column: str, form: str, kind: str, parse: Callable[[str], Column]) -> Column:
        return self._stage(self._theirs(column), form, parse) if self.has(column) else F.lit(None).cast(kind)

    def _stage(self, name: str, form: str, parse: Callable[[str], Column]) -> Column:
        if not self._is_staged:
            return parse(name)
        if (name, form) not in self._parsed:
            self._parsed[name, form] = parse(name)
        return F.col(f"_parsed{list(self._parsed).index((name, form))}")

    def _theirs(self, column: str) -> str:
        return self._renamed.get(column, column)


class Layout(Protocol):
    """What a site needs to know of its layout."""

    # Its tables, each with the columns that can be renamed, or None for any.
    RENAMABLE: ClassVar[Mapping[str, Collection[str] | None]]

    def patient_column(self, table: SiteTable) -> str | None: ...
    def patient_of(self, table: SiteTable) -> Column: ...


class Site:
    """Finds and opens each table once."""

    def __init__(self, settings: Input, reader: Reader, layout: Layout) -> None:
        self.settings, self.reader, self.layout, tables = settings, reader, layout, layout.RENAMABLE
        self.limits: tuple[Patients, ...] = ()
        # The tables that were opened, in order, and the location and version of each.
        self.names: list[str] = []
        self.inputs: dict[str, str] = {}
        self._given = {name.lower(): given for name, given in settings.tables.items()}
        self._sources = {name: given.source for name, given in self._given.items() if given.source}
        self._absent: set[str] = set()
        self._opened: dict[str, SiteTable] = {}
        for name, given in self._given.items():
            if name not in tables:
                raise InputError(f"input.tables.{name} is no table of this layout.{suggest(name, tables)}")
            known = tables[name]
            for column in given.columns:
                if known is not None and column.lower() not in known:
                    raise InputError(
                        f"input.tables.{name}.columns.{column} is none of {', '.join(known)}. "
                        f"Our name goes on the left, and the site's on the right.{suggest(column, known)}"
                    )

    @property
    def is_limited(self) -> bool:
        return bool(self.limits)

    @contextmanager
    def limited(self, *limits: Patients) -> Iterator[None]:
        """Within the block, tables of patients' rows give only those of the patients who are in all of these sets."""
        outer, self.limits = self.limits, limits
        try:
            yield
        finally:
            self.limits = outer

    def has(self, name: str) -> bool:
        if name not in self._sources and name not in self._absent:
            if source := self.reader.find(self.settings.source, name):
                self._sources[name] = source
            else:
                self._absent.add(name)
        return name in self._sources

    def has_content(self, name: str) -> bool:
        """Like `has`, but not for the file of 0 bytes that some exports write for a table that they do not fill."""
        return self.has(name) and (name in self._opened or not self.reader.is_empty_file(self._sources[name]))

    def part(self, name: str) -> Column:
        """The origin of rows that are counted under this name."""
        if name not in self.names:
            self.names.append(name)
        return F.lit(self.names.index(name))

    def has_no_others(self, names: Collection[str]) -> None:
        """Of these tables, only those with a source of their own are there."""
        self._absent.update(names)

    def point(self, name: str, source: str) -> None:
        self._sources[name] = source

    def options(self, name: str) -> ReadOptions:
        given = self._given.get(name, TableSource())
        return ReadOptions(
            **{key: getattr(given, key) or getattr(self.settings, key) for key in ReadOptions.model_fields}
        )

    def table(self, name: str, *required: str) -> SiteTable:
        if not self.has(name):
            raise InputError(
                f"There is no table {name} in {self.settings.source}. "
                f"Check input.source and input.layout, or set input.tables.{name}.source."
            )
        if name not in self._opened:
            given = self._given.get(name, TableSource())
            table = self.reader.table(self._sources[name], self.options(name), name)
            renamed = {ours.lower(): theirs for ours, theirs in given.columns.items()}
            self._opened[name] = SiteTable(self, name, table, renamed)
            self.inputs[name] = table.version
        self._opened[name].require(*required)
        return self._opened[name]
