"""The canonical tables. The other layouts give the same parts from tables of their own."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.records import (
    DETAIL,
    DOMAINS,
    PLACEHOLDER_IDS,
    SEPARATOR,
    SETTINGS,
    Flag,
    Kind,
    flags,
    parts,
)
from phenorm_spark.layouts.site import Site, SiteTable
from phenorm_spark.readers import Reader

COLUMNS = {
    "encounters": ("encounter_id", "patient_id", "start", "end", "setting"),
    "events": ("patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit", "unit"),
    "notes": ("note_id", "patient_id", "encounter_id", "time", "text"),
    "mentions": ("note_id", "patient_id", "encounter_id", "time", "concept", "negated", "status"),
    "patients": ("patient_id", "birth_date", "sex"),
    "enrollment": ("patient_id", "start", "end"),
}
_REQUIRED_OF_EVENTS = ("patient_id", "time", "domain", "system", "code")
_PLACEHOLDER_ID = f"^({'|'.join(PLACEHOLDER_IDS)})([.,]0*)?$"
# Our six statuses, each with the words that other systems use for it.
_STATUS_WORDS = {
    0: ("current", "present", "affirmed", "positive", "recent"),
    Flag.NEGATED: ("negated", "absent", "negative"),
    Flag.FAMILY: ("family", "family history", "family member", "associated with someone else"),
    Flag.HYPOTHETICAL: ("hypothetical", "conditional"),
    Flag.HISTORICAL: ("historical", "history", "past"),
    Flag.UNCERTAIN: ("uncertain", "possible", "probable"),
}


class Canonical:
    """Each method that is named for a table gives its rows as `records.parts`."""

    RENAMABLE: ClassVar[Mapping[str, Collection[str] | None]] = COLUMNS
    TABLES: ClassVar[Mapping[Kind, str]] = {
        Kind.ENCOUNTER: "encounters",
        Kind.EVENT: "events",
        Kind.NOTE: "notes",
        Kind.MENTION: "mentions",
        Kind.PATIENT: "patients",
        Kind.ENROLLMENT: "enrollment",
    }
    TEXT = "text"

    def __init__(self, settings: Input, reader: Reader) -> None:
        self.site = Site(settings, reader, self)
        # The tables read so far that have no encounter ids.
        self.linked_by_date: list[str] = []

    def has(self, kind: Kind) -> bool:
        return self.site.has(self.TABLES[kind])

    def origin_of(self, kind: Kind) -> str:
        """The name that encounters, patients or enrollment are counted under."""
        return self.TABLES[kind]

    def has_column(self, kind: Kind, column: str) -> bool:
        return self.has(kind) and self.site.table(self.TABLES[kind]).has(column)

    def patient_column(self, table: SiteTable) -> str | None:
        """None for a table whose rows are no one patient's."""
        return "patient_id" if table.has("patient_id") else None

    def patient_of(self, table: SiteTable) -> Column:
        """Whose each row is, as this layout's parts spell it."""
        return self.identifier(table, self.patient_column(table) or "patient_id")

    def doubts(self, domains: Collection[str]) -> list[str]:
        """Warnings that only this layout can give. `domains` are those that the build uses."""
        return []

    def remarks(self) -> dict[str, int]:
        """Counts for the summary that only this layout can give."""
        return {}

    def advice_on_settings(self) -> str | None:
        """A warning for a build whose entry rules name settings, if some encounters may have the wrong one."""
        return None

    def tables_for(self, codes: Collection[Code]) -> list[str]:
        """The tables that matching these codes chiefly depends on, whether or not the site has them."""
        return [self.TABLES[Kind.EVENT]]

    def identifier(self, table: SiteTable, column: str) -> Column:
        """A patient's or an encounter's id. 11.0 is 11, unless the encounters also have such ids as 11.1."""
        return table.text(column) if self.takes_as_written(column) else table.identifier(column)

    def takes_as_written(self, column: str) -> bool:
        return self.site.table("encounters").has_fraction(column)

    def require_text(self) -> None:
        self.site.table(self.TABLES[Kind.NOTE], self.TEXT)

    def descendants(self, ancestors: Collection[Code]) -> dict[Code, list[Code]]:
        raise InputError('A code set has descendants = true, which needs layout = "omop".')

    def code_descriptions(self) -> DataFrame | None:
        """system, code and description, and the domain where it matters; None if the site has no such table."""
        return None

    def encounters(self, groups: Sequence[str]) -> DataFrame:
        """Ask for these after the records: an encounter's end matters only if some are linked by date."""
        table = self.site.table("encounters", "encounter_id", "patient_id", "start", "setting")
        start, *end = table.times("start", *(["end"] if self.linked_by_date else []))
        setting = F.lower(table.text("setting"))
        is_known = F.coalesce(setting.isin(*SETTINGS), F.lit(False))
        faults = {Flag.BAD_SETTING: ~is_known}
        if end:
            faults[Flag.BAD_END] = is_bad_span(table, start, end[0], "end")
        return parts(
            table,
            patient_id=self.identifier(table, "patient_id"),
            encounter_id=self.identifier(table, "encounter_id"),
            time=start,
            end=end[0] if end else F.lit(None),
            code=F.when(is_known, setting).otherwise("other"),
            groups=group_values(table, groups),
            flags=flags(faults),
            rest=F.lit(0),
            origin=table.origin,
        )

    def count_encounters(self, rows_of_table: int) -> int:
        """All patients' `encounters`, given the number of rows of the table that they come from."""
        return rows_of_table

    def events(self) -> DataFrame:
        return self._events(self.site.table("events", *_REQUIRED_OF_EVENTS))

    def events_with(self, codes: Collection[Code]) -> DataFrame:
        """Those of `events` that go by one of these codes, and perhaps others. A trailing * matches a prefix.

        Only their patient_id, encounter_id and time need be filled.
        """
        table = self.site.table("events", *_REQUIRED_OF_EVENTS)
        return self._events(table.filtered(table.may_start_with("code", {code.code.rstrip("*") for code in codes})))

    def _events(self, table: SiteTable) -> DataFrame:
        domain = F.lower(table.text("domain"))
        value, value_faults = lab_number(table, "value", Flag.BAD_VALUE)
        limit, limit_faults = lab_number(table, "upper_limit", Flag.BAD_LIMIT)
        bad_domain = F.when(domain.isin(*DOMAINS), 0).otherwise(int(Flag.BAD_DOMAIN))
        code = joined(F.coalesce(domain, F.lit("")), F.upper(table.text("system")), table.text("code"))
        return parts(
            table,
            **self._placed(table),
            code=with_details(code, unit_name=table.text("unit")) if table.has("unit") else code,
            value=value,
            upper_limit=limit,
            flags=value_faults.bitwiseOR(limit_faults) + bad_domain + self.linking(table, "encounter_id"),
            rest=table.others(COLUMNS["events"]),
        )

    def notes(self) -> DataFrame:
        table = self.site.table("notes", "note_id", "patient_id", "time")
        return parts(
            table,
            **self._placed(table),
            note_id=table.identifier("note_id"),
            text=table.text("text"),
            flags=text_flags(table, self.TEXT) + self.linking(table, "encounter_id"),
            rest=table.others(COLUMNS["notes"]),
        )

    def mentions(self) -> DataFrame:
        """Equal rows are no duplicates here: a note can mention a concept twice."""
        table = self.site.table("mentions", "note_id", "patient_id", "time", "concept")
        negated = table.flag("negated")
        negation = flags({Flag.NEGATED: negated, Flag.BAD_NEGATION: table.is_unreadable("negated", negated)})
        return parts(
            table,
            **self._placed(table),
            note_id=table.identifier("note_id"),
            code=table.text("concept"),
            flags=negation.bitwiseOR(status_flags(table.text("status"))) + self.linking(table, "encounter_id"),
        )

    def patients(self, groups: Sequence[str]) -> DataFrame:
        table = self.site.table("patients", "patient_id", "birth_date")
        return parts(
            table,
            patient_id=self.identifier(table, "patient_id"),
            time=table.times("birth_date")[0],
            code=spell_sex(table.text("sex")),
            groups=group_values(table, groups),
            rest=F.lit(0),
            origin=table.origin,
        )

    def enrollment(self) -> DataFrame:
        table = self.site.table("enrollment", *COLUMNS["enrollment"])
        return spans(table, self.identifier(table, "patient_id"), "start", "end")

    def linking(self, table: SiteTable, id_column: str) -> int:
        """The flag for a table that links no row to an encounter: its column of ids is absent, or holds none."""
        if table.has_other_than(id_column, _PLACEHOLDER_ID) or not table.has_rows():
            return 0
        self.linked_by_date.append(table.name)
        return int(Flag.LINK_BY_DATE)

    def _placed(self, table: SiteTable) -> dict[str, Column]:
        ids = {name: self.identifier(table, name) for name in ("patient_id", "encounter_id")}
        return ids | {"time": table.times("time")[0], "origin": table.origin}


def joined(*pieces: Column) -> Column:
    """Null if any piece is."""
    return F.concat(*[part for piece in pieces for part in (F.lit(SEPARATOR), piece)][1:])


def with_details(
    code: Column,
    *,
    source_concept: Column | None = None,
    unit_concept: Column | None = None,
    unit_name: Column | None = None,
) -> Column:
    """The text that `codes.EventCode` reads. It is null if the code is."""
    details = [F.lit(None) if given is None else given for given in (source_concept, unit_concept, unit_name)]
    return F.concat(code, *(part for detail in details for part in (F.lit(DETAIL), F.coalesce(detail, F.lit("")))))


def text_flags(table: SiteTable, column: str) -> Column:
    return flags({Flag.NO_TEXT: table.text(column).isNull()} if table.has(column) else {})


def status_flags(status: Column) -> Column:
    """The flag of a mention's status. One that is left empty is current."""
    word = F.translate(F.lower(status), "_-", "  ")
    flag = F.when(status.isNull(), 0)
    for meaning, words in _STATUS_WORDS.items():
        flag = flag.when(word.isin(*words), int(meaning))
    return flag.otherwise(int(Flag.UNKNOWN_STATUS))


def group_values(table: SiteTable, groups: Sequence[str]) -> Column:
    return F.array(*map(table.text, groups))


def spell_sex(text: Column) -> Column:
    sex = F.upper(text)
    return F.when(sex == "FEMALE", "F").when(sex == "MALE", "M").otherwise(sex)


def lab_number(table: SiteTable, column: str, unreadable: Flag) -> tuple[Column, Column]:
    """The number, read from a bound where need be, and the flags that say how that went."""
    plain, bound = table.number(column), table.bound(column)
    faults = F.when(bound.isNotNull(), int(Flag.BOUND)).otherwise(int(unreadable))
    is_odd = table.is_unreadable(column, plain)
    return F.when(is_odd, bound).otherwise(plain), F.when(is_odd, faults).otherwise(0)


def is_bad_span(table: SiteTable, start: Column, end: Column, end_column: str) -> Column:
    return table.is_unreadable(end_column, end) | (end.cast("date") < start.cast("date"))


def spans(table: SiteTable, patient_id: Column, start_column: str, end_column: str) -> DataFrame:
    start, end = table.times(start_column, end_column)
    return parts(
        table,
        patient_id=patient_id,
        time=start,
        end=end,
        flags=flags({Flag.BAD_SPAN: is_bad_span(table, start, end, end_column)}),
        rest=F.lit(0),
        origin=table.origin,
    )
