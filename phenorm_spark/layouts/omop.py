"""OMOP's clinical tables, as the parts that every layout gives."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.layouts import omop_vocabulary
from phenorm_spark.layouts.canonical import (
    Canonical,
    group_values,
    is_bad_span,
    joined,
    lab_number,
    spans,
    spell_sex,
    text_flags,
    with_details,
)
from phenorm_spark.layouts.codes import OMOP, SOURCE, Code
from phenorm_spark.layouts.key_sets import KeySet
from phenorm_spark.layouts.omop_modifiers import mention_flags, modifier_flags
from phenorm_spark.layouts.omop_vocabulary import VisitSettings, Vocabulary, as_numbers, concept_id, ids_in
from phenorm_spark.layouts.records import SEPARATOR, Flag, Kind, flags, parts, united
from phenorm_spark.layouts.site import SiteTable
from phenorm_spark.readers import Reader
from phenorm_spark.session import materialized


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
_FEMALE, _MALE = "8532", "8507"


class Omop(Canonical):
    TABLES: ClassVar[Mapping[Kind, str]] = {
        Kind.ENCOUNTER: "visit_occurrence",
        Kind.NOTE: "note",
        Kind.MENTION: "note_nlp",
        Kind.PATIENT: "person",
        Kind.ENROLLMENT: "observation_period",
    }
    RENAMABLE: ClassVar[Mapping[str, Collection[str] | None]] = dict.fromkeys(
        [*TABLES.values(), *_EVENT_TABLES, *omop_vocabulary.TABLES]
    )

    TEXT = "note_text"

    def __init__(self, settings: Input, reader: Reader) -> None:
        super().__init__(settings, reader)
        self._vocabulary = Vocabulary(self.site)
        self._visits = VisitSettings(self.site, self._vocabulary)

    def has(self, kind: Kind) -> bool:
        """A row of note_nlp names no patient, so it is of no use without its note."""
        return super().has(kind) and (kind != Kind.MENTION or super().has(Kind.NOTE))

    def patient_column(self, table: SiteTable) -> str | None:
        return "person_id" if table.has("person_id") and table.name != "note_nlp" else None

    def takes_as_written(self, column: str) -> bool:
        return False

    def doubts(self, domains: Collection[str]) -> list[str]:
        return [
            f"There is no table {name}, so no {domain} is counted."
            for domain, name in _TABLE_OF_DOMAIN.items()
            if domain in domains and not self.site.has_content(name)
        ]

    def remarks(self) -> dict[str, int]:
        return {f"visits of {concept}, taken as other": n for concept, n in self._visits.commonest_unknown.items()}

    def advice_on_settings(self) -> str | None:
        unknown = [f"{visits:,} of {concept}" for concept, visits in self._visits.commonest_unknown.items()]
        if not unknown:
            return None
        supply = "" if self.site.has_content("concept_ancestor") else ", or supply the table concept_ancestor"
        return (
            f"Some visits were taken as other. The commonest: {'; '.join(unknown)}. Give them their setting in "
            f"input.omop.visit_concepts or input.omop.visit_source_values{supply}."
        )

    def tables_for(self, codes: Collection[Code]) -> list[str]:
        domains = {code.domain for code in codes}
        needs_concepts = any(code.system not in (OMOP, SOURCE) for code in codes)
        return [name for domain, name in _TABLE_OF_DOMAIN.items() if domain in domains] + ["concept"] * needs_concepts

    def descendants(self, ancestors: Collection[Code]) -> dict[Code, list[Code]]:
        below: dict[str, list[str]] = {}
        for ancestor, descendant, _ in self._vocabulary.lineage({code.code for code in ancestors}):
            below.setdefault(ancestor, []).append(descendant)
        return {code: [code._replace(code=lower) for lower in below.get(code.code, [])] for code in ancestors}

    def code_descriptions(self) -> DataFrame | None:
        return self._vocabulary.descriptions()

    def encounters(self, groups: Sequence[str]) -> DataFrame:
        table = self.site.table("visit_occurrence", "visit_occurrence_id", "person_id", "visit_concept_id")
        start, setting = _time(table, "visit_start"), self._visits.setting()
        faults = {Flag.BAD_SETTING: setting.isNull()}
        end: Column = F.lit(None)
        if self.linked_by_date:
            end = F.coalesce(*table.times("visit_end_date", "visit_end_datetime"))
            faults[Flag.BAD_END] = is_bad_span(table, start, end, "visit_end_date")
        return parts(
            table,
            **_ids(table),
            time=start,
            end=end,
            code=F.coalesce(setting, F.lit("other")),
            groups=group_values(table, groups),
            flags=flags(faults),
            rest=F.lit(0),
            origin=table.origin,
        )

    def events(self) -> DataFrame:
        """A record's code lists every name that it goes by, so that it is one record however it is matched."""
        events = united(map(self._rows_of, self._event_tables()))
        standard, source, unit = map(F.col, ("standard", "source", "unit"))
        names = [joined(F.lit(OMOP), concept) for concept in (standard, source)]
        unit_name = F.col("unit_value")
        if self._vocabulary.has_concepts:
            for role in ("source", "standard", "unit"):
                named = self._used_concepts.toDF(f"{role}_id", f"{role}_vocabulary", f"{role}_code")
                events = events.join(F.broadcast(named), F.col(role) == F.col(f"{role}_id"), "left")
            names += [joined(F.col(f"{role}_vocabulary"), F.col(f"{role}_code")) for role in ("source", "standard")]
            # An ETL that converts a value leaves the old unit in the source value.
            unit_name = F.coalesce("unit_code", unit_name)
        names.append(joined(F.lit(SOURCE), F.col("source_value")))
        names.append(F.when(F.coalesce(standard, source).isNull(), joined(F.lit(OMOP), F.lit("0"))))
        code = with_details(
            F.concat_ws(SEPARATOR, "domain", *names),
            source_concept=F.coalesce(F.when(standard.isNotNull(), source), F.lit("0")),
            unit_concept=unit,
            unit_name=unit_name,
        )
        kept = ("patient_id", "encounter_id", "time", "value", "upper_limit", "flags", "rest", "origin")
        return parts(events, code=code, **{name: F.col(name) for name in kept})

    def events_with(self, codes: Collection[Code]) -> DataFrame:
        concepts = [code.code for code in codes if code.system == OMOP]
        found = self._vocabulary.ids_of([code for code in codes if code.system not in (OMOP, SOURCE)])
        numbers = as_numbers(ids := {*concepts, *(found or [])})
        # A prefix of ids, or the 0 of unmapped rows, cannot be listed for the scan.
        can_list = found is not None and 0 not in numbers and len(numbers) == len(ids)

        def placed(table: SiteTable) -> DataFrame:
            domain, coded, dated = _EVENT_TABLES[table.name]
            self.linking(table, "visit_occurrence_id")
            if can_list:
                values = {code.code.rstrip("*") for code in codes if code[:2] == (domain, SOURCE)}
                tests = [table.is_among(f"{coded}_{role}concept_id", numbers) for role in ("", "source_")]
                table = table.filtered(tests[0] | tests[1] | table.may_start_with(f"{coded}_source_value", values))
            return parts(table, **_ids(table), time=_time(table, dated))

        return united(map(placed, self._event_tables()))

    def notes(self) -> DataFrame:
        table = self.site.table("note", "note_id", "person_id")
        return parts(
            table,
            **_ids(table),
            note_id=table.identifier("note_id"),
            time=_time(table, "note"),
            text=table.text(self.TEXT),
            flags=text_flags(table, self.TEXT) + self.linking(table, "visit_occurrence_id"),
            rest=F.lit(0),
            origin=table.origin,
        )

    def mentions(self) -> DataFrame:
        table = self.site.table("note_nlp", "note_id", "note_nlp_concept_id")
        exists = table.flag("term_exists")
        names = [concept_id(table, "note_nlp_concept_id"), concept_id(table, "note_nlp_source_concept_id")]
        code = F.concat_ws(SEPARATOR, F.coalesce(*names, F.lit("0")), names[1], table.text("lexical_variant"))
        mentions = table.select(
            table.identifier("note_id").alias("note_id"),
            code.alias("code"),
            exists.alias("exists"),
            table.is_unreadable("term_exists", exists).alias("is_unreadable"),
            table.text("term_modifiers").alias("modifiers"),
            table.text("term_temporal").alias("temporal"),
            _key(table).alias("rest"),
        )
        notes = self.notes().where("note_id IS NOT NULL").groupBy("note_id")
        places = notes.agg(F.min(F.struct("patient_id", "time", "encounter_id")).alias("note"))
        if self.site.is_limited:
            # A mention names no patient, so other patients' are told by their notes, before any is shuffled.
            places = materialized(places)
            wanted = KeySet(places.select(F.xxhash64("note_id")), places.count())
            placed = wanted.keep(mentions, F.xxhash64("note_id")).join(places, "note_id")
        else:
            placed = mentions.join(places, "note_id", "left")
        status = mention_flags(F.col("exists"), F.col("is_unreadable"), F.col("stated"))
        return parts(
            placed.withColumn("stated", modifier_flags(F.col("modifiers"), F.col("temporal"))),
            **{name: F.col(f"note.{name}") for name in ("patient_id", "encounter_id", "time")},
            **{name: F.col(name) for name in ("note_id", "code", "rest")},
            flags=status + self.linking(self.site.table("note"), "visit_occurrence_id"),
            origin=table.origin,
        )

    def patients(self, groups: Sequence[str]) -> DataFrame:
        table = self.site.table("person", "person_id", "year_of_birth")
        year, month, day = (
            F.nullif(table.identifier(f"{part}_of_birth"), F.lit("0")) for part in ("year", "month", "day")
        )
        (stated,) = table.times("birth_datetime")
        pieces = [year, F.lit("-"), F.coalesce(month, F.lit("7")), F.lit("-"), F.coalesce(day, F.lit("1"))]
        made = F.concat(*pieces).alias("made")
        gender = table.identifier("gender_concept_id")
        sex = F.when(gender == _FEMALE, "F").when(gender == _MALE, "M")
        people = table.select(
            table.identifier("person_id").alias("patient_id"),
            made,
            F.when(day.isNull() | month.isNull(), stated).alias("preferred"),
            stated.alias("stated"),
            sex.otherwise(spell_sex(table.text("gender_source_value"))).alias("code"),
            group_values(table, groups).alias("groups"),
            flags({Flag.YEAR_OF_BIRTH_ONLY: month.isNull()}).alias("flags"),
        )
        return parts(
            people,
            **{name: F.col(name) for name in ("patient_id", "code", "groups", "flags")},
            time=F.coalesce("preferred", F.expr("CAST(try_cast(made AS date) AS timestamp_ntz)"), "stated"),
            rest=F.lit(0),
            origin=table.origin,
        )

    def enrollment(self) -> DataFrame:
        ends = ("observation_period_start_date", "observation_period_end_date")
        table = self.site.table("observation_period", "person_id", *ends)
        return spans(table, table.identifier("person_id"), *ends)

    def _event_tables(self) -> list[SiteTable]:
        tables = [
            self.site.table(name, "person_id", f"{shape.coded}_concept_id")
            for name, shape in _EVENT_TABLES.items()
            if self.site.has_content(name)
        ]
        if not tables:
            raise InputError(f"{self.site.settings.source} has none of the tables {', '.join(_EVENT_TABLES)}.")
        return tables

    @cached_property
    def _used_concepts(self) -> DataFrame:
        """Those of all patients' events, which are quicker to list than those of some."""
        tables, ids = self._event_tables(), []
        progress(f"Looking up in concept the concepts of {', '.join(table.name for table in tables)}")
        for table in tables:
            coded = _EVENT_TABLES[table.name].coded
            ids.append(ids_in(table, [f"{coded}_concept_id", f"{coded}_source_concept_id", "unit_concept_id"]))
        return self._vocabulary.codes_of(united(ids))

    def _rows_of(self, table: SiteTable) -> DataFrame:
        domain, coded, dated = _EVENT_TABLES[table.name]
        value, faults = lab_number(table, "value_as_number", Flag.BAD_VALUE)
        limit, limit_faults = lab_number(table, "range_high", Flag.BAD_LIMIT)
        written = F.when(value.isNull(), table.bound("value_source_value"))
        faults = F.when(written.isNotNull(), int(Flag.BOUND)).otherwise(faults)
        columns = _ids(table) | {
            "time": _time(table, dated),
            "domain": F.lit(domain),
            "standard": concept_id(table, f"{coded}_concept_id"),
            "source": concept_id(table, f"{coded}_source_concept_id"),
            "source_value": table.text(f"{coded}_source_value"),
            "unit": concept_id(table, "unit_concept_id"),
            "unit_value": table.text("unit_source_value"),
            "value": F.coalesce(value, written),
            "upper_limit": limit,
            "flags": faults.bitwiseOR(limit_faults) + self.linking(table, "visit_occurrence_id"),
            "rest": _key(table) if table.has(f"{table.name}_id") else table.others(()),
            "origin": table.origin,
        }
        return table.select(*(column.alias(name) for name, column in columns.items()))


def _ids(table: SiteTable) -> dict[str, Column]:
    return {"patient_id": table.identifier("person_id"), "encounter_id": table.identifier("visit_occurrence_id")}


def _key(table: SiteTable) -> Column:
    key = table.identifier(f"{table.name}_id")
    return F.when(key.isNotNull(), F.xxhash64(key))


def _time(table: SiteTable, prefix: str) -> Column:
    """The date is the field that the model requires, so it settles the day; the datetime adds the hour."""
    if not table.has(f"{prefix}_datetime"):
        table.require(f"{prefix}_date")
    date, moment = table.times(f"{prefix}_date", f"{prefix}_datetime")
    return F.when(date.isNull() | (moment.cast("date") == date.cast("date")), moment).otherwise(date)
