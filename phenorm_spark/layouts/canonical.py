"""The layout "events": our own six tables, each of which may be mapped from several of a site's."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from importlib import resources
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.maps import TableSource
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import (
    Layout,
    Request,
    encounter_end,
    group_values,
    lab_columns,
    numeric_code_findings,
    position_flags,
    prefixes_of,
    result_in_words,
    sought_rows,
    spell_sex,
    stated_results,
    text_flags,
)
from phenorm_spark.layouts.code_spelling import standard_system
from phenorm_spark.layouts.codes import DOMAINS, Code
from phenorm_spark.layouts.records import SETTINGS, Flag, Kind, flags
from phenorm_spark.layouts.site import Schema, Site
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.session import union_all

COLUMNS = {
    "encounters": ("encounter_id", "patient_id", "start", "end", "setting"),
    "events": (
        "patient_id",
        "encounter_id",
        "time",
        "domain",
        "system",
        "code",
        "value",
        "comparator",
        "upper_limit",
        "unit",
        "result",
        "position",
    ),
    "notes": ("note_id", "patient_id", "encounter_id", "time", "text", "type", "line"),
    "mentions": ("note_id", "patient_id", "encounter_id", "time", "concept", "negated", "status"),
    "patients": ("patient_id", "birth_date", "sex"),
    "enrollment": ("patient_id", "start", "end"),
}
_NEEDED_OF_EVENTS = ("patient_id", "time", "domain", "system", "code")
_CHOICES = {
    "setting": SETTINGS,
    "domain": DOMAINS,
    "comparator": ("<", "<=", "=", ">=", ">"),
    "position": ("principal", "secondary"),
}
# The system of an event whose system or code its map does not list.
_UNLISTED = "UNLISTED"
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
    SCHEMA = Schema(COLUMNS, _CHOICES, takes_parts=True)
    TABLES: ClassVar[Mapping[Kind, str]] = {
        Kind.ENCOUNTER: "encounters",
        Kind.EVENT: "events",
        Kind.NOTE: "notes",
        Kind.MENTION: "mentions",
        Kind.PATIENT: "patients",
        Kind.ENROLLMENT: "enrollment",
    }

    def has_decimal_ids(self, site: Site, column: str) -> bool:
        kind = Kind.ENCOUNTER if site.cohort is None or self.has(site, Kind.ENCOUNTER) else Kind.COHORT_ROW
        return any(site.table(name).has_fraction(column) for name in self.tables(site, kind))

    def tables_for(self, site: Site, codes: Collection[Code]) -> list[str]:
        domains, present = {code.domain for code in codes}, self.tables(site, Kind.EVENT)
        absent = _of_domains(site, site.declared_parts(self.TABLES[Kind.EVENT]), domains)
        return _of_domains(site, present, domains) or absent[:1] or present

    def findings(self, site: Site, request: Request) -> Journal:
        findings, present = Journal(), self.tables(site, Kind.EVENT)
        for name in present:
            listed = site.map_of(name).possible_values("system")
            systems = request.systems if listed is None else request.systems & set(map(standard_system, listed))
            findings.include(numeric_code_findings(site.table(name), "code", systems))
        for domain in sorted(request.domains):
            declared = _of_domains(site, site.declared_parts(self.TABLES[Kind.EVENT]), {domain})
            if declared and not _of_domains(site, present, {domain}):
                findings.warn(f"There is no table {' or '.join(declared)}, so no {domain} is counted.")
        return findings

    def encounters(self, site: Site, request: Request) -> DataFrame:
        tables = self._parts(site, request, Kind.ENCOUNTER, "encounter_id", "patient_id", "start", "setting")
        return union_all(self._encounters_of(site, request, table) for table in tables)

    def events(self, site: Site, request: Request) -> DataFrame:
        tables = self._parts(site, request, Kind.EVENT, *_NEEDED_OF_EVENTS)
        return union_all(self._events_of(site, request, table) for table in tables)

    def coded_events(self, site: Site, request: Request, sought: Sequence[frozenset[Code]]) -> DataFrame:
        tables = self._parts(site, request, Kind.EVENT, *_NEEDED_OF_EVENTS)
        wanted = [
            {*self.tables_for(site, codes)} & {its.name for its in tables} or {tables[0].name} for codes in sought
        ]
        found = []
        for table in (table for table in tables if any(table.name in names for names in wanted)):
            each = [
                prefixes_of(codes if table.name in names else ()) for codes, names in zip(sought, wanted, strict=True)
            ]
            near = table.where(table.may_start_with("code", set().union(*each)))
            tests = [table.may_start_with("code", prefixes) for prefixes in each]
            found.append(sought_rows(near, tests, **self._whose_and_when(site, near)))
        return union_all(found)

    def notes(self, site: Site, request: Request) -> DataFrame:
        return union_all(
            self.rows_of(
                site,
                table,
                **self._whose_and_when(site, table),
                note_id=table.identifier("note_id"),
                text=table.text(self.TEXT),
                code=self.skipped_type(table, request),
                value=table.number("line"),
                flags=text_flags(table, self.TEXT) + self.link_flag(table),
                other_columns=table.hash_of_others(set(COLUMNS["notes"]) - {"type", "line"}),
            )
            for table in self._parts(site, request, Kind.NOTE, "note_id", "patient_id", "time")
        )

    def mentions(self, site: Site, request: Request) -> DataFrame:
        """Rows that are equal are all kept, since a note can mention a concept twice."""
        tables = self._parts(site, request, Kind.MENTION, "note_id", "patient_id", "time", "concept")
        return union_all(self._mentions_of(site, table) for table in tables)

    def patients(self, site: Site, request: Request) -> DataFrame:
        return union_all(
            self.rows_of(
                site,
                table,
                patient_id=self.patient_id(site, table),
                time=table.times("birth_date")[0],
                code=spell_sex(table.text("sex")),
                groups=group_values(table, request),
                other_columns=F.lit(0),
            )
            for table in self._parts(site, request, Kind.PATIENT, "patient_id", "birth_date")
        )

    def enrollment(self, site: Site, request: Request) -> DataFrame:
        tables = self._parts(site, request, Kind.ENROLLMENT, *COLUMNS["enrollment"])
        return union_all(self.spans(site, table, "start", "end") for table in tables)

    def _parts(self, site: Site, request: Request, kind: Kind, *required: str) -> list[SiteTable]:
        return [self.table(site, request, name, *required) for name in self.tables(site, kind)]

    def _encounters_of(self, site: Site, request: Request, table: SiteTable) -> DataFrame:
        setting = F.lower(table.text("setting"))
        is_known = F.coalesce(setting.isin(*SETTINGS), F.lit(False))
        faults = {Flag.BAD_SETTING: ~is_known}
        needs_ends = self.needs_ends(site, request)
        try:
            start, end = table.times("start", "end")
        except InputError:
            if needs_ends:
                raise
            # Where no rule goes by them, ends are only shown, so they must not stop a build.
            start, end = table.times("start")[0], F.lit(None).cast("timestamp_ntz")
        end, is_bad = encounter_end(table, start, end, "end")
        faults |= {Flag.BAD_END: is_bad} if needs_ends else {}
        return self.rows_of(
            site,
            table,
            **self.ids(site, table),
            time=start,
            end=end,
            code=F.when(is_known, setting).otherwise("other"),
            groups=group_values(table, request),
            flags=flags(faults),
            other_columns=F.lit(0),
        )

    def _events_of(self, site: Site, request: Request, table: SiteTable) -> DataFrame:
        domain, system, code = F.lower(table.text("domain")), F.upper(table.text("system")), table.code("code")
        side = table.bound_side("comparator") if table.has("comparator") else None
        lab = lab_columns(table, "value", "upper_limit", side=side)
        lab["flags"] += F.when(domain.isin(*DOMAINS), 0).otherwise(int(Flag.BAD_DOMAIN)) + self.link_flag(table)
        lab["flags"] += position_flags(table, request)
        if in_words := [column for column in ("result", "value") if table.is_text(column)]:
            lab["result"] = F.coalesce(*(result_in_words(table, column) for column in in_words))
        lab |= stated_results(table, request, "value", "result")
        if {"system", "code"} & table.mapped.map.values.keys():
            system = F.when(table.is_unlisted("system", "code"), _UNLISTED).otherwise(system)
            code = F.coalesce(code, table.unmapped("code"))
        # R writes a missing value as NA, which only a site's own system can have as a code.
        is_missing = system.isNull() | ((code == "NA") & system.rlike(_PUBLIC_SYSTEM))
        return self.rows_of(
            site,
            table,
            **self._whose_and_when(site, table),
            domain=domain,
            system=system,
            code=F.when(~is_missing, code),
            **({"unit_name": table.text("unit")} if table.has("unit") else {}),
            **lab,
            other_columns=table.hash_of_others(set(COLUMNS["events"]) - {"comparator", "result", "position"}),
        )

    def _mentions_of(self, site: Site, table: SiteTable) -> DataFrame:
        negated = table.flag("negated")
        is_unreadable = table.is_unreadable("negated", negated) | table.is_unlisted("negated")
        negation = flags({Flag.NEGATED: negated, Flag.BAD_NEGATION: is_unreadable})
        status = F.when(table.is_unlisted("status"), _UNLISTED).otherwise(table.text("status"))
        return self.rows_of(
            site,
            table,
            **self._whose_and_when(site, table),
            note_id=table.identifier("note_id"),
            code=table.text("concept"),
            flags=negation.bitwiseOR(_status_flag(status)) + self.link_flag(table),
        )

    def _whose_and_when(self, site: Site, table: SiteTable) -> dict[str, Column]:
        return self.ids(site, table) | {"time": table.times("time")[0]}


class ShippedMap(Canonical):
    """A data model that is read through a map in the folder `shipped`, and needs no code."""

    def __init__(self, name: str) -> None:
        text = resources.files("phenorm_spark.layouts").joinpath("shipped", f"{name}.toml").read_text("utf-8")
        tables = {table: TableSource.model_validate(its) for table, its in tomllib.loads(text).items()}
        self.SCHEMA = replace(Canonical.SCHEMA, shipped=tables)


def _of_domains(site: Site, tables: list[str], domains: set[str]) -> list[str]:
    """Those of some tables of events whose maps let them hold one of these domains."""
    possible = {name: site.map_of(name).possible_values("domain") for name in tables}
    return [name for name, its in possible.items() if its is None or domains & set(map(str.lower, its))]


def _status_flag(status: Column) -> Column:
    """The flag of a mention's status. A status that is left empty is current."""
    word = F.translate(F.lower(status), "_-", "  ")
    flag = F.when(status.isNull(), 0)
    for meaning, words in _STATUS_WORDS.items():
        flag = flag.when(word.isin(*words), int(meaning))
    return flag.otherwise(int(Flag.UNKNOWN_STATUS))
