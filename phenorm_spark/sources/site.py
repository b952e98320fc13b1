"""A site's tables, under our names for them and for their columns."""

from collections.abc import Collection, Mapping

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.events import TableSource
from phenorm_spark.config.files import ReadOptions
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.sources.files import Reader, Table


class SiteTable:
    """A column that the table lacks reads as null."""

    def __init__(self, name: str, origin: Column, table: Table, renamed: Mapping[str, str]) -> None:
        self.name, self.origin, self._table, self._renamed = name, origin, table, renamed
        self.require(*renamed)

    @property
    def frame(self) -> DataFrame:
        return self._table.frame

    def has(self, column: str) -> bool:
        return self._table.has(self._theirs(column))

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                theirs = self._theirs(column)
                raise InputError(
                    f"The table {self.name} has no column {theirs!r}.{suggest(theirs, self._table.columns)} "
                    f"If it has another name, set input.tables.{self.name}.columns.{column}."
                )

    def text(self, column: str) -> Column:
        return self._table.text(self._theirs(column)) if self.has(column) else F.lit(None).cast("string")

    def number(self, column: str) -> Column:
        return self._table.number(self._theirs(column)) if self.has(column) else F.lit(None).cast("double")

    def flag(self, column: str) -> Column:
        return self._table.flag(self._theirs(column)) if self.has(column) else F.lit(None).cast("boolean")

    def bound(self, column: str) -> Column:
        return self._table.bound(self._theirs(column)) if self.has(column) else F.lit(None).cast("double")

    def times(self, *columns: str) -> list[Column]:
        present = [self._theirs(column) for column in columns if self.has(column)]
        parsed = self._table.times(*present) if present else {}
        return [parsed.get(self._theirs(column), F.lit(None).cast("timestamp_ntz")) for column in columns]

    def is_unreadable(self, column: str, parsed: Column) -> Column:
        return parsed.isNull() & self.text(column).isNotNull()

    def others(self, known: Collection[str]) -> Column:
        """A hash of every column but these."""
        skipped = {self._table.resolve(self._theirs(column)) for column in known if self.has(column)}
        rest = [self._table.text(column) for column in self._table.columns if column not in skipped]
        return F.xxhash64(F.lit(0), *(F.coalesce(column, F.lit("")) for column in rest))

    def _theirs(self, column: str) -> str:
        return self._renamed.get(column, column)


class Site:
    """Finds and opens each table once."""

    def __init__(self, settings: Input, reader: Reader, tables: Mapping[str, Collection[str] | None]) -> None:
        """`tables` holds the layout's tables, each with the columns that can be renamed, or None for any."""
        self.settings, self.reader = settings, reader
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

    def has(self, name: str) -> bool:
        if name not in self._sources and name not in self._absent:
            if source := self.reader.find(self.settings.source, name):
                self._sources[name] = source
            else:
                self._absent.add(name)
        return name in self._sources

    def part(self, name: str) -> Column:
        """The origin of rows that are counted under this name."""
        if name not in self.names:
            self.names.append(name)
        return F.lit(self.names.index(name))

    def point(self, name: str, source: str) -> None:
        self._sources[name] = source

    def table(self, name: str, *required: str) -> SiteTable:
        if not self.has(name):
            raise InputError(
                f"There is no table {name} in {self.settings.source}. "
                f"Check input.source and input.layout, or set input.tables.{name}.source."
            )
        if name not in self._opened:
            given = self._given.get(name, TableSource())
            options = {key: getattr(given, key) or getattr(self.settings, key) for key in ReadOptions.model_fields}
            table = self.reader.table(self._sources[name], ReadOptions(**options), name)
            renamed = {ours.lower(): theirs for ours, theirs in given.columns.items()}
            self._opened[name] = SiteTable(name, self.part(name), table, renamed)
            self.inputs[name] = table.version
        self._opened[name].require(*required)
        return self._opened[name]
