"""What a layout is: a way to read a site's tables as standard rows. It holds no state."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.maps import LocatedTable
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.code_spelling import WHOLE_NUMBER_SYSTEMS, scan_prefixes
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.key_sets import Among
from phenorm_spark.layouts.records import PLACEHOLDER_IDS, UNREADABLE, Flag, Kind, flags, map_flags, standard_rows
from phenorm_spark.layouts.site import COHORT_TABLE, Schema, Site
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.readers import Reader
from phenorm_spark.readers.expressions import referenced_names

_PLACEHOLDER_ID = f"^({'|'.join(PLACEHOLDER_IDS)})([.,]0*)?$"
# What systems write as the number of a result that is text.
_PLACEHOLDER_VALUES = [sign * (10.0**digits - 1) for digits in range(7, 13) for sign in (1, -1)]
# An encounter that ends in this year or later, and lasts for years, has no known end. Shifted dates are as late.
_FAR_YEAR, _MOST_YEARS_OF_A_STAY = 2049, 10


@dataclass(frozen=True)
class Request:
    """What a build asks of a layout: which tables, and whose rows."""

    kinds: tuple[Kind, ...]
    patients: Among = ()
    # More columns of encounters or patients: some to be read as text, and some as numbers.
    groups: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    # Whether the notes' text is needed, and not only their dates.
    with_text: bool = False
    # Whether a rule goes by these: when encounters end, which diagnoses are principal, and the column `results`.
    with_ends: bool = False
    with_positions: bool = False
    with_results: bool = False
    # The types of note to skip, as `plain_words` spells them.
    skipped_note_types: frozenset[str] = frozenset()
    # What the build will use, so that the layout warns only of what matters.
    domains: frozenset[str] = frozenset()
    systems: frozenset[str] = frozenset()
    uses_settings: bool = False
    # Where several requests want these patients' rows: those rows, by table, so that each table is scanned once.
    held: dict[str, DataFrame] | None = None


class Layout(ABC):
    """A data model. Each method that is named for a kind of record gives those as `records.standard_rows`.

    Those six are all that a layout must define. The other methods have defaults that suit plain tables.
    """

    SCHEMA: Schema
    # The table that holds each kind of record.
    TABLES: ClassVar[Mapping[Kind, str]]
    # Where one table holds several kinds: the names that the rows of the others are counted under.
    COUNTED_AS: ClassVar[Mapping[Kind, str]] = {}
    # What its tables call these columns.
    PATIENT_ID: ClassVar[str] = "patient_id"
    ENCOUNTER_ID: ClassVar[str] = "encounter_id"
    TEXT: ClassVar[str] = "text"
    # The columns that may say what type a note is, and those that may say whether a diagnosis is principal.
    NOTE_TYPE: ClassVar[tuple[str, ...]] = ("type",)
    POSITION: ClassVar[tuple[str, ...]] = ("position",)
    # How the rows of a table with no encounter ids find their encounter.
    LINK_WITHOUT_IDS: ClassVar[Flag] = Flag.LINK_BY_DATE

    @abstractmethod
    def encounters(self, site: Site, request: Request) -> DataFrame: ...
    @abstractmethod
    def events(self, site: Site, request: Request) -> DataFrame: ...
    @abstractmethod
    def notes(self, site: Site, request: Request) -> DataFrame: ...
    @abstractmethod
    def mentions(self, site: Site, request: Request) -> DataFrame: ...
    @abstractmethod
    def patients(self, site: Site, request: Request) -> DataFrame: ...
    @abstractmethod
    def enrollment(self, site: Site, request: Request) -> DataFrame: ...

    # Where the tables are.

    def open(
        self, settings: Input, reader: Reader, results: dict[Hashable, Any] | None, cohort: LocatedTable | None
    ) -> Site:
        return Site(settings, reader, self.SCHEMA, results, cohort)

    def tables(self, site: Site, kind: Kind) -> list[str]:
        """The site's tables that hold a kind of record. If it has none, this names one that it lacks."""
        return [COHORT_TABLE] if kind == Kind.COHORT_ROW else site.parts(self.TABLES[kind])

    def has(self, site: Site, kind: Kind) -> bool:
        return any(map(site.has, self.tables(site, kind)))

    def record_tables(self, site: Site, kinds: Collection[Kind]) -> list[str]:
        """The tables whose column of encounter ids places the events, notes and mentions among these kinds."""
        placed = (kind for kind in (Kind.EVENT, Kind.NOTE, Kind.MENTION) if kind in kinds)
        return [name for kind in placed for name in self.tables(site, kind)]

    def tables_for(self, site: Site, codes: Collection[Code]) -> list[str]:
        """The tables that matching these codes chiefly depends on, whether or not the site has them."""
        return self.tables(site, Kind.EVENT)

    # How ids are read.

    def patient_column(self, table: SiteTable) -> str | None:
        """The column that says whose each row is, or None for a table such as a vocabulary."""
        column = "patient_id" if table.name == COHORT_TABLE else self.PATIENT_ID
        return column if table.has(column) else None

    def has_decimal_ids(self, site: Site, column: str) -> bool:
        """Whether ids such as 11.1 occur, so that 11.0 is an id of its own and not 11 saved as a float."""
        return False

    # What only some layouts have.

    def coded_events(self, site: Site, request: Request, sought: Sequence[frozenset[Code]]) -> DataFrame:
        """The patient_id, encounter_id and time of the events that may have a code of any of some sets.

        The column `sought` says for each set whether the event may, and that must not depend on the other sets. A
        layout should rule out as many events as it cheaply can. The codes are `ListedCode.patterns`.
        """
        everywhere = F.array_repeat(F.lit(True), len(sought)).alias("sought")
        return self.events(site, request).select("patient_id", "encounter_id", "time", everywhere)

    def findings(self, site: Site, request: Request) -> Journal:
        """The warnings and counts that only this layout can give. They are about all patients' rows."""
        return Journal()

    def count_encounters(self, site: Site, rows_of_tables: int) -> int:
        """The number of all patients' encounters, given the number of rows of the tables that they come from."""
        return rows_of_tables

    def code_descriptions(self, site: Site) -> DataFrame | None:
        """The columns system, code, description and perhaps domain; or None if the site has no such table."""
        return None

    def ids_named(self, site: Site, words: Collection[str]) -> dict[str, set[str]]:
        """For some `plain_words`, such as a result or a type of note, the ids that the site may write for each."""
        return {}

    def synonyms(self, site: Site, names: Collection[str]) -> dict[str, set[str]]:
        """For some names in lower case, the other names that the site's vocabulary has for the same thing."""
        return {}

    def label_settings(self, settings: Input) -> dict[str, Any]:
        """Its keys of the config that shape labels and features. A model is refused where these have changed."""
        return {}

    def cohort_settings(self, settings: Input) -> dict[str, Any]:
        """Its keys of the config that only shape the cohort. A change of these since the fit is warned of."""
        return {}

    # For the layouts' own use, and not to be overridden.

    def origins(self, site: Site) -> tuple[str, ...]:
        """The names that rows are counted under. A record's `origin` is a position in these."""
        return (*site.names, *self.COUNTED_AS.values())

    def origin(self, site: Site, name: str) -> Column:
        return F.lit(self.origins(site).index(name))

    def counted_as(self, site: Site, kind: Kind) -> list[str]:
        return [self.COUNTED_AS[kind]] if kind in self.COUNTED_AS else self.tables(site, kind)

    def rows_of(self, site: Site, table: SiteTable, **given: Column) -> DataFrame:
        """The `standard_rows` of a table, with their origin and with the flags of what its map found."""
        found = given.pop("flags", F.lit(0)) + map_flags(table)
        return standard_rows(table, **given, flags=found, origin=self.origin(site, table.name))

    def table(self, site: Site, request: Request, name: str, *required: str) -> SiteTable:
        """A table with only the rows of the requested patients, if it says whose its rows are."""
        table = site.table(name, *required)
        for patients in request.patients if self.patient_column(table) else ():
            table = table.of_patients(patients, partial(self.patient_id, site))
        return table if request.held is None else table.held_in(request.held)

    def patient_id(self, site: Site, table: SiteTable) -> Column:
        return self._identifier(site, table, self.patient_column(table) or self.PATIENT_ID)

    def ids(self, site: Site, table: SiteTable) -> dict[str, Column]:
        """The standard columns patient_id and encounter_id."""
        encounter_id = self._identifier(site, table, self.ENCOUNTER_ID)
        return {"patient_id": self.patient_id(site, table), "encounter_id": encounter_id}

    def link_flag(self, table: SiteTable) -> int:
        """LINK_WITHOUT_IDS for a table whose column of encounter ids is absent or holds none, and otherwise 0."""
        has_ids = table.has_other_than(self.ENCOUNTER_ID, _PLACEHOLDER_ID)
        return 0 if has_ids or not table.has_rows() else int(self.LINK_WITHOUT_IDS)

    def tables_without_ids(self, site: Site, kinds: Collection[Kind]) -> list[str]:
        """Those of the `record_tables` that have no encounter ids."""
        return [name for name in self.record_tables(site, kinds) if self.link_flag(site.table(name))]

    def needs_ends(self, site: Site, request: Request) -> bool:
        """Whether rows depend on when encounters end. Otherwise an end is only shown, and a bad one is no fault."""
        return request.with_ends or bool(self.tables_without_ids(site, request.kinds))

    def skipped_type(self, table: SiteTable, request: Request, columns: Sequence[str] | None = None) -> Column:
        """A note's type if it is one to skip, and otherwise null. It is sought in NOTE_TYPE, or in these `columns`."""
        if not request.skipped_note_types:
            return F.lit(None)
        types = [
            F.lower(F.regexp_replace(table.identifier(name), r"(?U)\s+", " ")) for name in columns or self.NOTE_TYPE
        ]
        return F.coalesce(*(F.when(its.isin(sorted(request.skipped_note_types)), its) for its in types))

    def spans(self, site: Site, table: SiteTable, start_column: str, end_column: str) -> DataFrame:
        """Standard rows of enrollment."""
        start, end = table.times(start_column, end_column)
        return self.rows_of(
            site,
            table,
            patient_id=self.patient_id(site, table),
            time=start,
            end=end,
            flags=flags({Flag.BAD_SPAN: is_bad_span(table, start, end, end_column)}),
            other_columns=F.lit(0),
        )

    def cohort_rows(self, site: Site, request: Request) -> DataFrame:
        """Standard rows of [cohort.table], each of whole days, with the id PATIENT@YYYY-MM-DD."""
        table = self.table(site, request, COHORT_TABLE, "patient_id", "start")
        _refuse_mixed_cohorts(site.table(COHORT_TABLE))
        patient, (start, end) = self.patient_id(site, table), table.times("start", "end")
        return self.rows_of(
            site,
            table,
            patient_id=patient,
            encounter_id=F.concat(patient, F.lit("@"), start.cast("date").cast("string")),
            time=start.cast("date"),
            end=F.coalesce(end, start).cast("date"),
            groups=group_values(table, request),
            flags=flags({Flag.BAD_SPAN: is_bad_span(table, start, end, "end")}),
            other_columns=F.lit(0),
        )

    def _identifier(self, site: Site, table: SiteTable, column: str) -> Column:
        return table.text(column) if self.has_decimal_ids(site, column) else table.identifier(column)


def _refuse_mixed_cohorts(table: SiteTable, column: str = "cohort_definition_id") -> None:
    # A filter that names the column may choose several on purpose.
    if table.has(column) and not referenced_names(table.mapped.map.where or "", [column]):
        ids = table.select(table.identifier(column).alias("id")).dropna().distinct().orderBy("id").limit(100)
        if len(found := [row.id for row in ids.collect()]) > 1:
            raise InputError(
                f"{COHORT_TABLE} holds several cohorts, whose {column} is {some_of(found)}. "
                f'Choose among them, as in {COHORT_TABLE}.where = "{column} = {found[0]}".'
            )


def lab_columns(
    table: SiteTable, value: str, upper_limit: str, as_text: str | None = None, side: Column | None = None
) -> dict[str, Column]:
    """The standard columns value, upper_limit and flags, from the table's columns of these names.

    A bound such as >600 is read as its number, and flagged. `as_text` is a column that may hold the value as it was
    reported. `side` is as `SiteTable.bound_side` gives it, for a table that has a column for that.
    """
    number, faults = _lab_number(table, value, Flag.BAD_VALUE)
    limit, limit_faults = _lab_number(table, upper_limit, Flag.BAD_LIMIT)
    side = table.bound_side(value) if side is None else F.coalesce(side, table.bound_side(value))
    is_placeholder = F.coalesce(number.isin(_PLACEHOLDER_VALUES) & side.isNull(), F.lit(False))
    number, faults = (
        F.when(~is_placeholder, number),
        F.when(is_placeholder, int(Flag.PLACEHOLDER_VALUE)).otherwise(faults),
    )
    if as_text:
        written = F.when(number.isNull() | (number == table.bound(as_text)), table.bound(as_text))
        side = F.coalesce(side, F.when(written.isNotNull(), table.bound_side(as_text)))
        number, faults = F.coalesce(number, written), F.when(written.isNotNull(), int(Flag.BOUND)).otherwise(faults)
    sides = flags(
        {Flag.ABOVE: side.startswith(">"), Flag.BELOW: side.startswith("<"), Flag.OR_EQUAL: side.endswith("=")}
    )
    return {
        "value": number,
        "upper_limit": F.when(~limit.isin(_PLACEHOLDER_VALUES), limit),
        "flags": faults.bitwiseOR(limit_faults) + sides,
    }


def _lab_number(table: SiteTable, column: str, unreadable: Flag) -> tuple[Column, Column]:
    plain, bound = table.number(column), table.bound(column)
    faults = F.when(bound.isNotNull(), int(Flag.BOUND)).otherwise(int(unreadable))
    is_odd = table.is_unreadable(column, plain)
    return F.when(is_odd, bound).otherwise(plain), F.when(is_odd, faults).otherwise(0)


def result_in_words(table: SiteTable, column: str) -> Column:
    """A column's text, in the rows where it is neither a number nor a bound."""
    return F.when(table.number(column).isNull() & table.bound(column).isNull(), table.text(column))


def position_flags(table: SiteTable, request: Request) -> Column:
    """The flags for what the column `position` says, if the request needs them."""
    if not request.with_positions:
        return F.lit(0)
    position = F.lower(table.text("position"))
    is_principal = position.isin("principal", "primary")
    return flags({Flag.PRINCIPAL: is_principal, Flag.UNKNOWN_POSITION: ~is_principal & (position != "secondary")})


def stated_results(table: SiteTable, request: Request, *columns: str) -> dict[str, Column]:
    """The standard column `results`, from these columns, if the request needs it."""
    return {"results": F.array_compact(F.array(*map(table.identifier, columns)))} if request.with_results else {}


def sought_rows(table: SiteTable, tests: Sequence[Column], **columns: Column) -> DataFrame:
    """Rows for `Layout.coded_events`, given a test of the `raw` columns for each set."""
    named = (column.alias(name) for name, column in columns.items())
    return table.marked("sought", F.array(*tests)).select(*named, F.col("sought"))


def prefixes_of(codes: Iterable[Code]) -> set[str]:
    """What to scan a column of codes for, so as to miss no spelling of these patterns."""
    return {prefix for code in codes for prefix in scan_prefixes(code.system, code.code)}


def numeric_code_findings(table: SiteTable, column: str, systems: Collection[str]) -> Journal:
    """A warning if a column of codes is stored as numbers, and some of these systems' codes cannot survive that."""
    harmed = sorted(set(systems) - set(WHOLE_NUMBER_SYSTEMS))
    if not (harmed and table.is_numeric(column)):
        return Journal()
    return Journal(
        [
            f"The column {column} of {table.name} is stored as numbers, so its codes have lost any leading or "
            f"trailing zeros. Codes of {', '.join(harmed)} may be missed or mistaken for others. Export it as text."
        ]
    )


def text_flags(table: SiteTable, column: str) -> Column:
    """NO_TEXT for a note with no text, unless the table has no text at all."""
    return flags({Flag.NO_TEXT: table.text(column).isNull()} if table.has(column) else {})


def group_values(table: SiteTable, request: Request) -> Column:
    """The cells of the request's groups, and then of its numbers. One that is no readable number gives UNREADABLE."""
    numbers = [
        F.when(table.is_unreadable(name, table.number(name)), UNREADABLE).otherwise(table.number(name).cast("string"))
        for name in request.numbers
    ]
    return F.array(*map(table.text, request.groups), *numbers)


def spell_sex(text: Column) -> Column:
    sex = F.upper(text)
    return F.when(sex == "FEMALE", "F").when(sex == "MALE", "M").otherwise(sex)


def is_bad_span(table: SiteTable, start: Column, end: Column, end_column: str) -> Column:
    """Whether the end cannot be read, or is on a day before the start."""
    return table.is_unreadable(end_column, end) | (end.cast("date") < start.cast("date"))


def encounter_end(table: SiteTable, start: Column, end: Column, end_column: str) -> tuple[Column, Column]:
    """An encounter's end if it is a true one, and whether it is not: unreadable, too early, or such as 9999-12-31."""
    is_open = F.year(end) >= F.greatest(F.lit(_FAR_YEAR), F.year(start) + _MOST_YEARS_OF_A_STAY)
    is_bad = F.coalesce(is_bad_span(table, start, end, end_column) | is_open, F.lit(False))
    return F.when(~is_bad, end), is_bad
