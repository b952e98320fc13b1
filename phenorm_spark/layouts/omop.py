"""The layout "omop": the OMOP Common Data Model, 5.3 and 5.4."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts import omop_vocabulary as vocabulary
from phenorm_spark.layouts.base import (
    Layout,
    Request,
    encounter_end,
    group_values,
    lab_columns,
    numeric_code_findings,
    prefixes_of,
    result_in_words,
    sought_rows,
    spell_sex,
    stated_results,
    text_flags,
)
from phenorm_spark.layouts.codes import NO_CONCEPT, OMOP, SOURCE, Code
from phenorm_spark.layouts.key_sets import KeySet
from phenorm_spark.layouts.omop_modifiers import mention_flags, modifier_flags
from phenorm_spark.layouts.omop_vocabulary import concept_id, unless_zero
from phenorm_spark.layouts.records import Flag, Kind, flags, map_flags, standard_rows
from phenorm_spark.layouts.site import Schema, Site
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.session import materialized, union_all


class _EventTable(NamedTuple):
    domain: str
    # What the names of its concept columns start with, and those of its date columns.
    coded: str
    dated: str


_EVENT_TABLES = {
    "condition_occurrence": _EventTable("condition", "condition", "condition_start"),
    "procedure_occurrence": _EventTable("procedure", "procedure", "procedure"),
    "drug_exposure": _EventTable("drug", "drug", "drug_exposure_start"),
    "measurement": _EventTable("measurement", "measurement", "measurement"),
    "observation": _EventTable("observation", "observation", "observation"),
    "device_exposure": _EventTable("procedure", "device", "device_exposure_start"),
}
_TABLE_OF_DOMAIN = {shape.domain: name for name, shape in _EVENT_TABLES.items() if shape.coded == shape.domain}
_RESULT_COLUMNS = ("value_as_concept_id", "value_as_string", "value_source_value")
_OPERATORS = {"4172704": ">", "4171755": ">=", "4171756": "<", "4171754": "<="}
# The concepts that make a diagnosis the principal one. Vocabularies from before 2020 have them among the types.
_PRINCIPAL = {
    "condition_status_concept_id": ("32902", "32903"),
    "condition_type_concept_id": ("44786627", "38000183", "38000199", "38000200", "38000215", "38000230"),
}
_FEMALE, _MALE = "8532", "8507"


class Omop(Layout):
    TABLES: ClassVar[Mapping[Kind, str]] = {
        Kind.ENCOUNTER: "visit_occurrence",
        Kind.NOTE: "note",
        Kind.MENTION: "note_nlp",
        Kind.PATIENT: "person",
        Kind.ENROLLMENT: "observation_period",
    }
    SCHEMA = Schema(
        dict.fromkeys([*TABLES.values(), *_EVENT_TABLES, *vocabulary.VOCABULARY_TABLES]),
        reference_tables=vocabulary.VOCABULARY_TABLES,
    )
    PATIENT_ID = "person_id"
    ENCOUNTER_ID = "visit_occurrence_id"
    TEXT = "note_text"
    NOTE_TYPE = ("note_title", "note_source_value", "note_class_concept_id", "note_type_concept_id")
    POSITION = tuple(_PRINCIPAL)

    def encounters(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "visit_occurrence", "visit_occurrence_id", "person_id", "visit_concept_id")
        start, setting = _time(table, "visit_start"), vocabulary.visit_setting(site, table)
        faults = {Flag.BAD_SETTING: setting.isNull()}
        needs_ends = self.needs_ends(site, request)
        try:
            end = F.coalesce(*table.times("visit_end_date", "visit_end_datetime"))
        except InputError:
            if needs_ends:
                raise
            # Where no rule goes by them, ends are only shown, so they must not stop a build.
            end = F.lit(None).cast("timestamp_ntz")
        end, is_bad = encounter_end(table, start, end, "visit_end_date")
        faults |= {Flag.BAD_END: is_bad} if needs_ends else {}
        return self.rows_of(
            site,
            table,
            **self.ids(site, table),
            time=start,
            end=end,
            code=F.coalesce(setting, F.lit("other")),
            groups=group_values(table, request),
            flags=flags(faults),
            other_columns=F.lit(0),
        )

    def events(self, site: Site, request: Request) -> DataFrame:
        """One record for each row, with every code that the row goes by, so it counts once however it matches."""
        tables = self._tables_of_events(site, request)
        events = union_all(self._events_of(site, request, table) for table in tables)
        return _with_vocabulary_codes(site, events, tables) if site.has("concept") else events

    def coded_events(self, site: Site, request: Request, sought: Sequence[frozenset[Code]]) -> DataFrame:
        """The vocabulary is asked first, so that the events are found with no join."""
        tables = self._tables_of_events(site, request)
        concepts = _concepts_of(site, sought)
        every = None if None in concepts else set[int]().union(*filter(None, concepts))

        def matching(table: SiteTable) -> DataFrame:
            near = table.where(_may_have(table, frozenset().union(*sought), every))
            tests = [_may_have(table, codes, numbers) for codes, numbers in zip(sought, concepts, strict=True)]
            return sought_rows(near, tests, **self.ids(site, near), time=_time(near, _EVENT_TABLES[table.name].dated))

        return union_all(map(matching, tables))

    def notes(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "note", "note_id", "person_id")
        return self.rows_of(
            site,
            table,
            **self.ids(site, table),
            note_id=table.identifier("note_id"),
            time=_time(table, "note"),
            text=table.text(self.TEXT),
            code=self.skipped_type(table, request),
            value=table.number("line"),
            flags=text_flags(table, self.TEXT) + self.link_flag(table),
            other_columns=F.lit(0),
        )

    def mentions(self, site: Site, request: Request) -> DataFrame:
        """A row of note_nlp names only its note, and takes its patient, encounter and time from that."""
        table = site.table("note_nlp", "note_id", "note_nlp_concept_id")
        exists, source = table.flag("term_exists"), concept_id(table, "note_nlp_source_concept_id")
        mentions = table.select(
            table.identifier("note_id").alias("note_id"),
            F.coalesce(concept_id(table, "note_nlp_concept_id"), source, F.lit(NO_CONCEPT)).alias("code"),
            source.alias("source_concept"),
            table.text("lexical_variant").alias("source_value"),
            exists.alias("exists"),
            table.is_unreadable("term_exists", exists).alias("is_unreadable"),
            table.text("term_modifiers").alias("modifiers"),
            table.text("term_temporal").alias("temporal"),
            _primary_key(table).alias("other_columns"),
        )
        # Should patients share a note's id, each gets its mentions, so that it does not matter who else is read.
        notes = self.notes(site, request).where("note_id IS NOT NULL").groupBy("note_id", "patient_id")
        notes_by_id = notes.agg(F.min(F.struct("patient_id", "time", "encounter_id")).alias("note")).drop("patient_id")
        if request.patients:
            # Other patients' mentions are dropped by their notes' ids, before any mention is shuffled.
            notes_by_id = materialized(notes_by_id)
            wanted = KeySet(notes_by_id.select(F.xxhash64("note_id")), notes_by_id.count())
            placed = wanted.keep(mentions, F.xxhash64("note_id")).join(notes_by_id, "note_id")
        else:
            placed = mentions.join(notes_by_id, "note_id", "left")
        status = mention_flags(F.col("exists"), F.col("is_unreadable"), F.col("stated"))
        return standard_rows(
            placed.withColumn("stated", modifier_flags(F.col("modifiers"), F.col("temporal"))),
            **{name: F.col(f"note.{name}") for name in ("patient_id", "encounter_id", "time")},
            **{name: F.col(name) for name in ("note_id", "code", "source_concept", "source_value", "other_columns")},
            flags=status + self.link_flag(site.table("note")),
            origin=self.origin(site, table.name),
        )

    def patients(self, site: Site, request: Request) -> DataFrame:
        table = self.table(site, request, "person", "person_id", "year_of_birth")
        year, month, day = (unless_zero(table.identifier(f"{part}_of_birth")) for part in ("year", "month", "day"))
        (stated,) = table.times("birth_datetime")
        pieces = [year, F.lit("-"), F.coalesce(month, F.lit("7")), F.lit("-"), F.coalesce(day, F.lit("1"))]
        gender = table.identifier("gender_concept_id")
        sex = F.when(gender == _FEMALE, "F").when(gender == _MALE, "M")
        people = table.select(
            self.patient_id(site, table).alias("patient_id"),
            F.concat(*pieces).alias("made"),
            F.when(day.isNull() | month.isNull(), stated).alias("preferred"),
            stated.alias("stated"),
            sex.otherwise(spell_sex(table.text("gender_source_value"))).alias("code"),
            group_values(table, request).alias("groups"),
            (flags({Flag.YEAR_OF_BIRTH_ONLY: month.isNull()}) + map_flags(table)).alias("flags"),
        )
        return standard_rows(
            people,
            **{name: F.col(name) for name in ("patient_id", "code", "groups", "flags")},
            time=F.coalesce("preferred", F.expr("CAST(try_cast(made AS date) AS timestamp_ntz)"), "stated"),
            other_columns=F.lit(0),
            origin=self.origin(site, table.name),
        )

    def enrollment(self, site: Site, request: Request) -> DataFrame:
        ends = ("observation_period_start_date", "observation_period_end_date")
        return self.spans(site, self.table(site, request, "observation_period", "person_id", *ends), *ends)

    def has(self, site: Site, kind: Kind) -> bool:
        """Mentions are of no use without their notes."""
        return super().has(site, kind) and (kind != Kind.MENTION or super().has(site, Kind.NOTE))

    def tables(self, site: Site, kind: Kind) -> list[str]:
        return _event_tables(site) if kind == Kind.EVENT else super().tables(site, kind)

    def record_tables(self, site: Site, kinds: Collection[Kind]) -> list[str]:
        events = _event_tables(site) if Kind.EVENT in kinds else []
        return [*events, "note"] if Kind.NOTE in kinds or Kind.MENTION in kinds else events

    def tables_for(self, site: Site, codes: Collection[Code]) -> list[str]:
        domains = {code.domain for code in codes}
        needs_concepts = any(code.system not in (OMOP, SOURCE) for code in codes)
        return [name for domain, name in _TABLE_OF_DOMAIN.items() if domain in domains] + ["concept"] * needs_concepts

    def patient_column(self, table: SiteTable) -> str | None:
        return None if table.name == "note_nlp" else super().patient_column(table)

    def findings(self, site: Site, request: Request) -> Journal:
        findings = Journal()
        unknown = vocabulary.visits_without_setting(site) if Kind.ENCOUNTER in request.kinds else {}
        for concept, visits in unknown.items():
            findings.count(f"visits of {concept}, taken as other", visits)
        if unknown and request.uses_settings:
            commonest = "; ".join(f"{visits:,} of {concept}" for concept, visits in unknown.items())
            supply = "" if site.has_content("concept_ancestor") else ", or supply the table concept_ancestor"
            findings.warn(
                f"Some visits were taken as other. The commonest: {commonest}. Give them their setting in "
                f"input.omop.visit_concepts or input.omop.visit_source_values{supply}."
            )
        for domain, name in _TABLE_OF_DOMAIN.items():
            if domain in request.domains and not site.has_content(name):
                findings.warn(f"There is no table {name}, so no {domain} is counted.")
        for name in _event_tables(site):
            column = f"{_EVENT_TABLES[name].coded}_source_value"
            findings.include(numeric_code_findings(site.table(name), column, request.systems & {SOURCE}))
        return findings

    def code_descriptions(self, site: Site) -> DataFrame | None:
        return vocabulary.descriptions(site)

    def ids_named(self, site: Site, words: Collection[str]) -> dict[str, set[str]]:
        return vocabulary.ids_named(site, words)

    def synonyms(self, site: Site, names: Collection[str]) -> dict[str, set[str]]:
        return vocabulary.synonyms(site, names)

    def cohort_settings(self, settings: Input) -> dict[str, Any]:
        return {"input.omop": settings.omop.model_dump(exclude_defaults=True) or None}

    def _events_of(self, site: Site, request: Request, table: SiteTable) -> DataFrame:
        domain, coded, dated = _EVENT_TABLES[table.name]
        operator = table.identifier("operator_concept_id")
        side = F.coalesce(*(F.when(operator == concept, sign) for concept, sign in _OPERATORS.items()))
        lab = lab_columns(table, "value_as_number", "range_high", "value_source_value", side)
        if any(map(table.has, _RESULT_COLUMNS)):
            as_concept, *as_text = _RESULT_COLUMNS
            in_words = [F.when(lab["value"].isNull(), result_in_words(table, column)) for column in as_text]
            lab["result"] = F.coalesce(concept_id(table, as_concept), *in_words)
        lab |= stated_results(table, request, *_RESULT_COLUMNS)
        lab["flags"] += self.link_flag(table)
        if request.with_positions:
            status, type_ = (table.identifier(column).isin(*concepts) for column, concepts in _PRINCIPAL.items())
            lab["flags"] += flags({Flag.PRINCIPAL: status | type_})
        return self.rows_of(
            site,
            table,
            **self.ids(site, table),
            time=_time(table, dated),
            domain=F.lit(domain),
            code=F.coalesce(table.identifier(f"{coded}_concept_id"), F.lit(NO_CONCEPT)),
            source_concept=F.coalesce(table.identifier(f"{coded}_source_concept_id"), F.lit(NO_CONCEPT)),
            source_value=table.code(f"{coded}_source_value"),
            unit_concept=concept_id(table, "unit_concept_id"),
            unit_name=table.text("unit_source_value"),
            **lab,
            other_columns=_primary_key(table) if table.has(f"{table.name}_id") else table.hash_of_others(()),
        )

    def _tables_of_events(self, site: Site, request: Request) -> list[SiteTable]:
        return [
            self.table(site, request, name, "person_id", f"{_EVENT_TABLES[name].coded}_concept_id")
            for name in _event_tables(site)
        ]


def _concepts_of(site: Site, sought: Sequence[frozenset[Code]]) -> list[set[int] | None]:
    """For each set, the concepts that have its codes; or None if they cannot be listed for a scan."""
    in_vocabulary = [[code for code in codes if code.system not in (OMOP, SOURCE)] for codes in sought]
    concepts: list[set[int] | None] = []
    for codes, found in zip(sought, vocabulary.ids_of(site, in_vocabulary), strict=True):
        ids = {*(code.code for code in codes if code.system == OMOP), *(found or [])}
        numbers = vocabulary.as_numbers(ids)
        # A prefix of ids cannot, nor can the 0 of unmapped rows.
        concepts.append(numbers if found is not None and 0 not in numbers and len(numbers) == len(ids) else None)
    return concepts


def _may_have(table: SiteTable, codes: Collection[Code], concepts: set[int] | None) -> Column:
    if concepts is None:
        return F.lit(True)
    domain, coded, _ = _EVENT_TABLES[table.name]
    values = prefixes_of(code for code in codes if code[:2] == (domain, SOURCE))
    standard, source = (table.is_among(f"{coded}_{role}concept_id", concepts) for role in ("", "source_"))
    return standard | source | table.may_start_with(f"{coded}_source_value", values)


def _event_tables(site: Site) -> list[str]:
    names = [name for name in _EVENT_TABLES if site.has_content(name)]
    if not names:
        raise InputError(f"{site.settings.source} has none of the tables {', '.join(_EVENT_TABLES)}.")
    return names


def _with_vocabulary_codes(site: Site, events: DataFrame, tables: list[SiteTable]) -> DataFrame:
    """The events, with the vocabulary and the code that `concept` gives each of their concepts."""
    progress(f"Looking up in concept the concepts of {', '.join(table.name for table in tables)}")
    # The concepts of all patients' events are quicker to list than those of some.
    ids = []
    for table in tables:
        coded = _EVENT_TABLES[table.name].coded
        columns = [f"{coded}_concept_id", f"{coded}_source_concept_id", "unit_concept_id"]
        ids.append(vocabulary.distinct_ids(table, columns))
    used = vocabulary.codes_of(site, union_all(ids)).where(F.col("id") != NO_CONCEPT)
    concepts = site.once("concepts in use", lambda: materialized(used))
    for role, column in {"source": "source_concept", "standard": "code", "unit": "unit_concept"}.items():
        named = concepts.toDF("id", f"{role}_system", f"{role}_code")
        events = events.join(F.broadcast(named), F.col(column) == F.col("id"), "left").drop("id")
    # An ETL that converts a value leaves the old unit in the source value.
    return events.withColumn("unit_name", F.coalesce("unit_code", "unit_name")).drop("unit_system", "unit_code")


def _primary_key(table: SiteTable) -> Column:
    key = table.identifier(f"{table.name}_id")
    return F.when(key.isNotNull(), F.xxhash64(key))


def _time(table: SiteTable, prefix: str) -> Column:
    """A row's time. The model requires the date, so that gives the day, and the datetime only adds the hour."""
    if not table.has(f"{prefix}_datetime"):
        table.require(f"{prefix}_date")
    date, moment = table.times(f"{prefix}_date", f"{prefix}_datetime")
    return F.when(date.isNull() | (moment.cast("date") == date.cast("date")), moment).otherwise(date)
