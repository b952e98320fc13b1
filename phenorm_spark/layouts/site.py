"""The tables that a phenotype's input names: which there are, where each is, and its map."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import functions as F

from phenorm_spark.config.maps import LocatedTable, TableMap, TableSource
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.layouts.maps import Map, MappedTable
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.locations import is_database
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader
from phenorm_spark.readers.table import count_rows
from phenorm_spark.session import union_all

# What the table of [cohort.table] is called, here and in messages.
COHORT_TABLE = "cohort.table"
_COHORT_MAP = TableMap(
    columns={
        "patient_id": ["patient_id", "subject_id"],
        "start": ["start", "cohort_start_date"],
        "end": ["end", "cohort_end_date"],
    }
)
# A database's table is split among tasks by the first of these that it has.
_SPLIT_BY = ("patient_id", "person_id", "subject_id", "note_id")

# The columns whose values `check` may show, since they identify nobody.
_COLUMNS_SHOWN = ("setting", "domain", "system", "code", "comparator", "unit", "position", "sex", "status", "negated")
_MOST_VALUES = 50

Result = TypeVar("Result")


class Unmatched(NamedTuple):
    table: str
    column: str
    # The site's values, each with its number of rows, the commonest first. Empty if they are too many to be shown.
    values: dict[str, int]


@dataclass
class Use:
    """What a query asked of a site. A table that was absent or empty counts, since it may be filled later."""

    opened: dict[str, SiteTable] = field(default_factory=dict)
    looked_for: set[str] = field(default_factory=set)
    tested_for_content: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Schema:
    """The tables that a layout reads."""

    # Each table, with the columns that a map may give, or None for any.
    columns: Mapping[str, Collection[str] | None]
    # The values that a map may give to the columns of these names.
    choices: Mapping[str, Collection[str]] = field(default_factory=dict)
    # Whether several of a site's tables may make up one of these.
    takes_parts: bool = False
    # Tables such as vocabularies, which hold no patient's records.
    reference_tables: Collection[str] = ()
    # A data model's own tables, each mapped into one of `columns`. A site need not have them all.
    shipped: Mapping[str, TableSource] = field(default_factory=dict)


class Site:
    """The tables of one phenotype. Each is found and opened on first use.

    `sources` places tables that the config does not. Any other is looked for in input.source, unless `is_folder` is
    false. `views` are tables that are read from another: each has that other's name, and the columns of it that stand
    for its own.
    """

    def __init__(
        self,
        settings: Input,
        reader: Reader,
        schema: Schema,
        results: dict[Hashable, Any] | None = None,
        cohort: LocatedTable | None = None,
        *,
        sources: Mapping[str, str] | None = None,
        is_folder: bool = True,
        views: Mapping[str, tuple[str, Mapping[str, str]]] | None = None,
    ) -> None:
        self.settings, self.reader, self.schema, self.cohort = settings, reader, schema, cohort
        self.views = views or {}
        self.opened: dict[str, SiteTable] = {}
        self._row_counts: dict[str, int] = {}
        # What has been asked since `with_use` last began.
        self._use = Use()
        self._sources, self._is_folder, self._results = sources or {}, is_folder, {} if results is None else results
        given = {name.lower(): table for name, table in settings.tables.items()}
        self._given: dict[str, LocatedTable] = {**given, **({} if cohort is None else {COHORT_TABLE: cohort})}
        # Each table that the config or the layout declares -> the table of ours that it is, or is a part of.
        self._targets = {name: self._target(name, given.get(name)) for name in {**schema.shipped, **given}}
        for name, target in self._targets.items():
            self.map_of(name).check_names(schema.columns[target], schema.choices)
        self.map_of(COHORT_TABLE).check_names(_COHORT_MAP.columns, {})

    @property
    def names(self) -> list[str]:
        """Every table that may be read, whether or not the site has it."""
        return list(dict.fromkeys([*self.schema.columns, *self._targets, COHORT_TABLE]))

    def declared_parts(self, name: str) -> list[str]:
        """The tables that the config or the layout maps into one of ours, whether or not the site has them."""
        return [part for part, target in self._targets.items() if target == name]

    def parts(self, name: str) -> list[str]:
        """The site's tables that make up one of ours. If it has none, this names one that it lacks."""
        declared = self.declared_parts(name)
        if declared in ([], [name]):
            return [name]
        parts = [part for part in declared if part in self._given or self.has_content(part)]
        # A table of our own name is a part too, unless the layout has its own, or it is already read as another.
        is_apart = name in self._targets or any(part in self.schema.shipped for part in declared)
        if not is_apart and self.has(name) and self._source_of(name) not in map(self._source_of, parts):
            parts.insert(0, name)
        return parts or declared[:1]

    def has(self, name: str) -> bool:
        self._use.looked_for.add(name)
        return self._source_of(name) is not None

    def has_content(self, name: str) -> bool:
        """Like `has`, but false for the file of 0 bytes that some exports write for a table that they do not fill."""
        self._use.tested_for_content.add(name)
        source = self._source_of(name)
        return source is not None and (name in self.opened or not self.reader.is_empty_file(source))

    def options(self, name: str) -> ReadOptions:
        """How to read a table: by its own keys, and else by those of [input]."""
        given = self._settings_of(name)
        return ReadOptions(
            **{key: getattr(given, key) or getattr(self.settings, key) for key in ReadOptions.model_fields}
        )

    def map_of(self, name: str) -> Map:
        if name in self.views:
            other, columns = self.views[name]
            its = self.map_of(other)
            renamed = {ours: its.columns.get(theirs, [theirs]) for ours, theirs in columns.items()}
            return replace(its, columns={**its.columns, **renamed})
        if name == COHORT_TABLE:
            return Map.of(name, self._settings_of(name), _COHORT_MAP)
        given, shipped = self._settings_of(name), self.schema.shipped.get(name)
        map_ = Map.of(f"input.tables.{name}", given, shipped)
        return replace(map_, may_name_absent_columns=shipped is None and given.only_renames)

    def table(self, name: str, *required: str) -> SiteTable:
        """All rows that a table's map keeps. It must have the `required` columns."""
        if name not in self.opened:
            source, map_ = self._source_of(name), self.map_of(name)
            if source is None:
                folder = self._settings_of(name).source or self.settings.source
                raise InputError(
                    f"There is no table {self._name_at_site(name)} in {folder}. "
                    f"Check input.source and input.layout, or set {map_.key}.source or {map_.key}.name."
                )
            stored = self.reader.table(source, self.options(name), name)
            stored.may_have_sas_dates = bool(self.schema.shipped)
            split_by = None if name in self.schema.reference_tables else _SPLIT_BY
            self.opened[name] = SiteTable(MappedTable(stored, map_, split_by))
            self.reader.journal.include(self.opened[name].mapped.findings)
        self.opened[name].require(*required)
        return self._use.opened.setdefault(name, self.opened[name])

    def with_use(self, query: Callable[[], Result]) -> tuple[Result, Use]:
        """A query's result, and what it asked of the site. With `adopt`, another phenotype can use that result."""
        self._use = Use()
        try:
            return query(), self._use
        finally:
            self._use = Use()

    def adopt(self, use: Use) -> None:
        """Ask what another phenotype with the same input asked, so that this one records that it depends on it."""
        for name in sorted(use.looked_for):
            self.has(name)
        for name in sorted(use.tested_for_content):
            self.has_content(name)
        for name, table in use.opened.items():
            self.table(name).stored.choices.update(table.stored.choices)

    def key_of(self, name: str) -> Hashable:
        """What names a table among phenotypes with the same input, each of which may have its own cohort table."""
        return (name, repr(self.cohort)) if name == COHORT_TABLE else name

    @property
    def input_key(self) -> Hashable:
        """A key that is the same for the phenotypes that have the same input."""
        return id(self._results)

    def count_rows(self, names: Collection[str]) -> dict[str, int]:
        """How many rows each table's map keeps. The reader's journal is told of those that a filter leaves out."""
        counts = self._row_counts
        tables = {name: self.table(name).mapped for name in names if name not in counts}
        counts |= count_rows({name: table.stored for name, table in tables.items() if table.verdicts is None})
        filtered = {name: ("filter", self.key_of(name)) for name, its in tables.items() if its.verdicts is not None}
        if unknown := [name for name, key in filtered.items() if key not in self._results]:
            totals = union_all(tables[name].filter_counts().withColumn("name", F.lit(name)) for name in unknown)
            self._results |= {filtered[name]: numbers for *numbers, name in totals.collect()}
        for name, key in filtered.items():
            rows, counts[name], decided = self._results[key]
            self.reader.journal.include(tables[name].filter_findings(rows, counts[name], decided))
        return {name: counts[name] for name in names}

    def unmatched_values(self) -> Iterator[Unmatched]:
        """In each table that has been opened, the values that its map does not list or that are none of ours."""
        for name, table in self.opened.items():
            listed, choices = table.mapped.map.values, self.schema.choices
            for column in (column for column in _COLUMNS_SHOWN if table.has(column)):
                if column in listed:
                    is_unmatched = table.is_unlisted(column)
                elif column in choices and column in (self.schema.columns.get(self._targets.get(name, name)) or ()):
                    is_unmatched = ~F.lower(table.text(column)).isin(*choices[column])
                else:
                    continue
                counts = (
                    table.select(table.unmapped(column).alias("value"), where=is_unmatched).groupBy("value").count()
                )
                rows = counts.orderBy(F.desc("count"), "value").limit(_MOST_VALUES + 1).collect()
                if rows:
                    # So many values suggest a column of ids or of text, mapped by mistake.
                    is_shown = len(rows) <= _MOST_VALUES or column == "code"
                    yield Unmatched(name, column, dict(rows) if is_shown else {})

    def once(self, key: Hashable, query: Callable[[], Result]) -> Result:
        """The result of a query that depends on the input alone. Phenotypes with the same input run it only once.

        Open its tables before, and not within, the query, so that each phenotype records what it depends on.
        """
        if key not in self._results:
            self._results[key] = query()
        return self._results[key]

    def _target(self, name: str, given: TableSource | None) -> str:
        schema, key = self.schema, f"input.tables.{name}"
        if given is not None and given.into is not None:
            if not schema.takes_parts:
                raise InputError(f'{key}.into does not apply to layout = "{self.settings.layout}".')
            if given.into.lower() not in schema.columns:
                known = ", ".join(schema.columns)
                raise InputError(f"{key}.into must be one of {known}.{suggest(given.into, schema.columns)}")
            return given.into.lower()
        if name in schema.shipped:
            return schema.shipped[name].into or name
        if name not in schema.columns:
            advice = ' If it is a part of one, say which, as in into = "events".' if schema.takes_parts else ""
            hint = suggest(name, [*schema.shipped, *schema.columns])
            raise InputError(f"{key} is no table of this layout.{hint}{advice}")
        return name

    def _settings_of(self, name: str) -> LocatedTable:
        return self._given.get(self.views[name][0] if name in self.views else name, LocatedTable())

    def _name_at_site(self, name: str) -> str:
        return self._settings_of(name).name or ("cohort" if name == COHORT_TABLE else name)

    def _source_of(self, name: str) -> str | None:
        if name in self.views:
            return self._source_of(self.views[name][0])
        if name == COHORT_TABLE and self.cohort is None:
            return None
        given = self._settings_of(name)
        if given.source is not None:
            is_within = given.name is not None or is_database(given.source)
            return self.reader.find(given.source, self._name_at_site(name)) if is_within else given.source
        if name in self._sources:
            return self._sources[name]
        return self.reader.find(self.settings.source, self._name_at_site(name)) if self._is_folder else None
