"""The layout "events": our own six tables, of which only encounters and events are needed."""

from collections.abc import Collection, Mapping
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import (
    Layout,
    Request,
    encounter_end,
    group_values,
    lab_columns,
    numeric_code_findings,
    prefixes_of,
    result_in_words,
    spell_sex,
    text_flags,
)
from phenorm_spark.layouts.codes import DOMAINS
from phenorm_spark.layouts.records import SETTINGS, Flag, Kind, flags, standard_rows
from phenorm_spark.layouts.site import Site, SiteTable

COLUMNS = {
    "encounters": ("encounter_id", "patient_id", "start", "end", "setting"),
    "events": ("patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit", "unit"),
    "notes": ("note_id", "patient_id", "encounter_id", "time", "text"),
    "mentions": ("note_id", "patient_id", "encounter_id", "time", "concept", "negated", "status"),
    "patients": ("patient_id", "birth_date", "sex"),
    "enrollment": ("patient_id", "start", "end"),
}
_PUBLIC_SYSTEM = "^(ICD|SNOMED|SCT|LOINC|RX|NDC|ATC|CPT|HCPCS|OMOP|HTTP|URN:|2[.]16[.])"
# Our six statuses, each with the words that other systems use for it.
_STATUS_WORDS = {
    0: ("current", "present", "affirmed", "positive", "recent"),
    Flag.NEGATED: ("negated", "absent", "negative"),
    Flag.FAMILY: ("family", "family history", "family member", "associated with someone else"),
    Flag.HYPOTHETICAL: ("hypothetical", "conditional"),
    Flag.HISTORICAL: ("historical", "history", "past"),
    Flag.UNCERTAIN: ("uncertain", "possible", "probable"),
}


class Canonical(Layout):
    COLUMNS: ClassVar[Mapping[str, Collection[str] | None]] = COLUMNS
    TABLES: ClassVar[Mapping[Kind, str]] = {
        Kind.ENCOUNTER: "encounters",
        Kind.EVENT: "events",
        Kind.NOTE: "notes",
        Kind.MENTION: "mentions",
        Kind.PATIENT: "patients",
        Kind.ENROLLMENT: "enrollment",
    }

    def has_decimal_ids(self, site: Site, column: str) -> bool:
        return site.table("encounters").has_fraction(column)

    def findings(self, site: Site, request: Request) -> Journal:
        return numeric_code_findings(site.table("events"), "code", request.systems)

    def encounters(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "encounters", "encounter_id", "patient_id", "start", "setting")
        setting = F.lower(table.text("setting"))
        is_known = F.coalesce(setting.isin(*SETTINGS), F.lit(False))
        faults = {Flag.BAD_SETTING: ~is_known}
        if self.tables_without_ids(site, request.kinds):
            start, end = table.times("start", "end")
            end, faults[Flag.BAD_END] = encounter_end(table, start, end, "end")
        else:
            start, end = table.times("start")[0], F.lit(None)
        return standard_rows(
            table,
            **self.ids(site, table),
            time=start,
            end=end,
            code=F.when(is_known, setting).otherwise("other"),
            groups=group_values(table, request.groups),
            flags=flags(faults),
            other_columns=F.lit(0),
            origin=self.origin(table.name),
        )

    def events(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "events", "patient_id", "time", "domain", "system", "code")
        if request.codes is not None:
            table = table.where(table.may_start_with("code", prefixes_of(request.codes)))
        domain, system = F.lower(table.text("domain")), F.upper(table.text("system"))
        lab = lab_columns(table, "value", "upper_limit")
        lab["flags"] += F.when(domain.isin(*DOMAINS), 0).otherwise(int(Flag.BAD_DOMAIN)) + self.link_flag(table)
        if table.is_text("value"):
            lab["result"] = result_in_words(table, "value")
        # R writes a missing value as NA, which only a site's own system can have as a code.
        code = table.code("code")
        is_missing = system.isNull() | ((code == "NA") & system.rlike(_PUBLIC_SYSTEM))
        return standard_rows(
            table,
            **self._whose_and_when(site, table),
            domain=domain,
            system=system,
            code=F.when(~is_missing, code),
            **({"unit_name": table.text("unit")} if table.has("unit") else {}),
            **lab,
            other_columns=table.hash_of_others(COLUMNS["events"]),
        )

    def notes(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "notes", "note_id", "patient_id", "time")
        return standard_rows(
            table,
            **self._whose_and_when(site, table),
            note_id=table.identifier("note_id"),
            text=table.text(self.TEXT),
            flags=text_flags(table, self.TEXT) + self.link_flag(table),
            other_columns=table.hash_of_others(COLUMNS["notes"]),
        )

    def mentions(self, site: Site, request: Request) -> DataFrame:
        """Rows that are equal are all kept, since a note can mention a concept twice."""
        table = self.table(site, request, "mentions", "note_id", "patient_id", "time", "concept")
        negated = table.flag("negated")
        negation = flags({Flag.NEGATED: negated, Flag.BAD_NEGATION: table.is_unreadable("negated", negated)})
        return standard_rows(
            table,
            **self._whose_and_when(site, table),
            note_id=table.identifier("note_id"),
            code=table.text("concept"),
            flags=negation.bitwiseOR(_status_flag(table.text("status"))) + self.link_flag(table),
        )

    def patients(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "patients", "patient_id", "birth_date")
        return standard_rows(
            table,
            patient_id=self.patient_id(site, table),
            time=table.times("birth_date")[0],
            code=spell_sex(table.text("sex")),
            groups=group_values(table, request.groups),
            other_columns=F.lit(0),
            origin=self.origin(table.name),
        )

    def enrollment(self, site: Site, request: Request) -> DataFrame:
        return self.spans(site, self.table(site, request, "enrollment", *COLUMNS["enrollment"]), "start", "end")

    def _whose_and_when(self, site: Site, table: SiteTable) -> dict[str, Column]:
        return self.ids(site, table) | {"time": table.times("time")[0], "origin": self.origin(table.name)}


def _status_flag(status: Column) -> Column:
    """The flag of a mention's status. A status that is left empty is current."""
    word = F.translate(F.lower(status), "_-", "  ")
    flag = F.when(status.isNull(), 0)
    for meaning, words in _STATUS_WORDS.items():
        flag = flag.when(word.isin(*words), int(meaning))
    return flag.otherwise(int(Flag.UNKNOWN_STATUS))
