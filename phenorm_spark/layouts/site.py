"""A site's tables, under our names for them and for their columns."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import partial, reduce
from typing import Any, TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config.events import TableSource
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, Table
from phenorm_spark.readers.cells import is_plain_id, may_start_with
from phenorm_spark.readers.spellings import SPACES

_BOUND_SIGNS = "<>=\u2264\u2265"
# More partitions than any scan has, so that coalescing to it merges none.
_ANY_PARTITIONS = 1 << 24

Result = TypeVar("Result")


class SiteTable:
    """One of a site's tables, with its columns under our names. A column that the table lacks reads as null.

    Each column is parsed once, in a step of its own that `select` puts first. Spelled out at each use, the
    parsers would make a plan that takes Spark longer to compile than to run.
    """

    def __init__(self, table: Table, renamed: Mapping[str, str]) -> None:
        self.name, self.stored, self._renamed = table.name, table, renamed
        self._parsed: dict[tuple[str, str], Column] = {}
        self._filters: tuple[Callable[[DataFrame], DataFrame], ...] = ()
        self._is_staged = True
        self.require(*renamed)

    def select(self, *columns: Column, where: Column | None = None) -> DataFrame:
        """These columns, which come from `text`, `number` and the like, of the rows that pass the table's filters."""
        frame = reduce(lambda rows, keep: keep(rows), self._filters, self.stored.frame)
        if self._filters:
            # Coalescing ends the scan's generated code. With the parsers in it, it is too long for the JVM to compile.
            frame = frame.coalesce(_ANY_PARTITIONS)
        frame = frame.select(*(column.alias(f"_parsed{place}") for place, column in enumerate(self._parsed.values())))
        return (frame if where is None else frame.where(where)).select(*columns)

    def filtered(self, keep: Callable[[DataFrame], DataFrame]) -> "SiteTable":
        """The table with only the rows that `keep` leaves of the stored ones.

        Questions about the table, such as how its dates are written, are still answered from all of its rows.
        """
        table = copy.copy(self)
        table._filters += (keep,)
        return table

    def where(self, condition: Column) -> "SiteTable":
        """The table with only the rows that meet a condition on `raw` columns, which Spark can hand to the scan."""
        return self.filtered(lambda frame: frame.where(condition))

    def of_patients(self, patients: Patients, patient_id: Callable[["SiteTable"], Column]) -> "SiteTable":
        """The table with only these patients' rows. `patient_id` gives the column that says whose each row is."""
        # The id is parsed within the filter, since Spark would not move the filter below the step that parses.
        unstaged = copy.copy(self)
        unstaged._is_staged = False
        return self.filtered(partial(patients.keep, patient_id=patient_id(unstaged)))

    def for_rows_of(self, table: Table) -> "SiteTable":
        """Other rows, such as those of some new files, under this table's names for the columns."""
        return SiteTable(table, self._renamed)

    def raw(self, column: str) -> Column:
        """The column as it is stored, for a filter."""
        return self.stored.raw(self._theirs(column)) if self.has(column) else F.lit(None).cast("string")

    def type(self, column: str) -> T.DataType:
        return self.stored.type(self._theirs(column)) if self.has(column) else T.StringType()

    def may_start_with(self, column: str, prefixes: Collection[str]) -> Column:
        """A filter that keeps every cell with one of these prefixes, whatever its padding, case and dots."""
        if not (self.has(column) and prefixes):
            return F.lit(False)
        return may_start_with(
            self.raw(column) if self.is_text(column) else self.stored.text(self._theirs(column)), prefixes
        )

    def is_among(self, column: str, numbers: Collection[int]) -> Column:
        """A filter that keeps the rows whose `identifier` is one of these numbers."""
        return self.stored.is_among(self._theirs(column), numbers) if self.has(column) else F.lit(False)

    def has_other_than(self, column: str, pattern: str) -> bool:
        """Whether any cell of the whole table is neither missing nor a match for the pattern."""
        return self.has(column) and self.stored.has_other_than(self._theirs(column), pattern)

    def has_fraction(self, column: str) -> bool:
        """Whether the whole table has a text such as 11.1 in the column."""
        return self.has(column) and self.stored.has_fraction(self._theirs(column))

    def has(self, column: str) -> bool:
        return self.stored.has(self._theirs(column))

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                theirs = self._theirs(column)
                # In a file with no header, a name with digits may be an id.
                names = [name for name in self.stored.columns if not any(map(str.isdigit, name))]
                raise InputError(
                    f"The table {self.name} has no column {theirs!r}.{suggest(theirs, names)} "
                    f"If it has another name, set input.tables.{self.name}.columns.{column}."
                )

    def text(self, column: str) -> Column:
        return self._read(column, "text", "string", self.stored.text)

    def code(self, column: str) -> Column:
        """Like `text`, but NA is a code."""

        def parse(name: str) -> Column:
            is_sodium = F.btrim(self.stored.raw(name).cast("string"), F.lit(SPACES)) == "NA"
            return F.coalesce(self.stored.text(name), F.when(is_sodium, "NA"))

        return self._read(column, "code", "string", parse)

    def identifier(self, column: str) -> Column:
        """Text, in which a whole number that was saved as 33.0 or 1e+05 is spelled in plain digits again."""
        spelled = self._read(column, "identifier", "string", self.stored.identifier)
        if self._is_staged or not isinstance(self.type(column), T.StringType):
            return spelled
        return F.when(is_plain_id(self.raw(column)), self.raw(column)).otherwise(spelled)

    def number(self, column: str) -> Column:
        return self._read(column, "number", "double", self.stored.number)

    def flag(self, column: str) -> Column:
        return self._read(column, "flag", "boolean", self.stored.flag)

    def bound(self, column: str) -> Column:
        """The number in a cell such as >600, and null for any other cell."""

        def parse(name: str) -> Column:
            return F.when(F.substring(self.stored.text(name), 1, 1).isin(*_BOUND_SIGNS), self.stored.bound(name))

        return self._read(column, "bound", "double", parse)

    def bound_side(self, column: str) -> Column:
        """The sign > for a cell such as >600, and < for <5 or <=5. It is null for any other cell, and for >=600."""

        def parse(name: str) -> Column:
            start = F.substring(self.stored.text(name), 1, 2)
            is_below = start.startswith("<") | start.startswith("\u2264") | (start == "=<")
            return F.when(is_below, "<").when(start.startswith(">") & (start != ">="), ">")

        return self._read(column, "side", "string", parse) if self.is_text(column) else F.lit(None).cast("string")

    def is_text(self, column: str) -> bool:
        return self.has(column) and isinstance(self.type(column), T.StringType)

    def times(self, *columns: str) -> list[Column]:
        present = [self._theirs(column) for column in columns if self.has(column)]
        is_new = any((name, "time") not in self._parsed for name in present)
        parsed = self.stored.times(*present) if is_new else {}
        return [self._read(column, "time", "timestamp_ntz", parsed.__getitem__) for column in columns]

    def is_unreadable(self, column: str, parsed: Column) -> Column:
        return parsed.isNull() & self.text(column).isNotNull()

    def hash_of_others(self, known: Collection[str]) -> Column:
        """A hash of every column but the `known` ones."""
        skipped = {self.stored.resolve(self._theirs(column)) for column in known if self.has(column)}
        rest = [self._stage(name, "text", self.stored.text) for name in self.stored.columns if name not in skipped]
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


class Site:
    """The tables that one phenotype's input names. Each is found and opened on first use.

    `known_tables` are the layout's, each with the columns that can be renamed, or None for any. `sources` places tables
    that the config does not. Any other is looked for in input.source, unless `is_folder` is false. `views` are tables
    that are read from another: each has that other's name, and the columns of it that stand for its own.
    """

    def __init__(
        self,
        settings: Input,
        reader: Reader,
        known_tables: Mapping[str, Collection[str] | None],
        results: dict[Hashable, Any] | None = None,
        *,
        sources: Mapping[str, str] | None = None,
        is_folder: bool = True,
        views: Mapping[str, tuple[str, Mapping[str, str]]] | None = None,
    ) -> None:
        self.settings, self.reader = settings, reader
        self.views = views or {}
        self.opened: dict[str, SiteTable] = {}
        self._given = {name.lower(): given for name, given in settings.tables.items()}
        _check_names(self._given, known_tables)
        self._sources = {**(sources or {}), **{name: its.source for name, its in self._given.items() if its.source}}
        self._is_folder, self._results = is_folder, {} if results is None else results

    def has(self, name: str) -> bool:
        return self._source_of(name) is not None

    def has_content(self, name: str) -> bool:
        """Like `has`, but false for the file of 0 bytes that some exports write for a table that they do not fill."""
        source = self._source_of(name)
        return source is not None and (name in self.opened or not self.reader.is_empty_file(source))

    def options(self, name: str) -> ReadOptions:
        """How to read a table: by its own keys, and else by those of [input]."""
        given = self._settings_of(name)
        return ReadOptions(
            **{key: getattr(given, key) or getattr(self.settings, key) for key in ReadOptions.model_fields}
        )

    def table(self, name: str, *required: str) -> SiteTable:
        """All rows of a table, which must have the `required` columns."""
        if name not in self.opened:
            source = self._source_of(name)
            if source is None:
                raise InputError(
                    f"There is no table {name} in {self.settings.source}. "
                    f"Check input.source and input.layout, or set input.tables.{name}.source."
                )
            renamed = {ours.lower(): theirs for ours, theirs in self._settings_of(name).columns.items()}
            if name in self.views:
                renamed |= {ours: renamed.get(other, other) for ours, other in self.views[name][1].items()}
            self.opened[name] = SiteTable(self.reader.table(source, self.options(name), name), renamed)
        self.opened[name].require(*required)
        return self.opened[name]

    def once(self, key: Hashable, query: Callable[[], Result]) -> Result:
        """The result of a query that depends on the input alone. Phenotypes with the same input run it only once.

        Open its tables before, and not within, the query, so that each phenotype records what it depends on.
        """
        if key not in self._results:
            self._results[key] = query()
        return self._results[key]

    def _settings_of(self, name: str) -> TableSource:
        return self._given.get(self.views[name][0] if name in self.views else name, TableSource())

    def _source_of(self, name: str) -> str | None:
        if name in self.views:
            return self._source_of(self.views[name][0])
        if name in self._sources:
            return self._sources[name]
        return self.reader.find(self.settings.source, name) if self._is_folder else None


def _check_names(given: Mapping[str, TableSource], known_tables: Mapping[str, Collection[str] | None]) -> None:
    for name, table in given.items():
        if name not in known_tables:
            raise InputError(f"input.tables.{name} is no table of this layout.{suggest(name, known_tables)}")
        known = known_tables[name]
        for column in table.columns:
            if known is not None and column.lower() not in known:
                raise InputError(
                    f"input.tables.{name}.columns.{column} is none of {', '.join(known)}. "
                    f"Our name goes on the left, and the site's on the right.{suggest(column, known)}"
                )
