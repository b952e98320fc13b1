"""The OMOP Common Data Model, 5.3 and 5.4."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.layouts.canonical import (
    Canonical,
    group_values,
    is_bad_span,
    joined,
    lab_number,
    spans,
    spell_sex,
    text_flags,
)
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.records import SEPARATOR, Flag, Kind, flags, parts, united
from phenorm_spark.layouts.site import SiteTable

MAX_DESCENDANTS = 1_000_000

# Domain -> its table, and what the names of its date columns start with.
_EVENT_TABLES = {
    "condition": ("condition_occurrence", "condition_start"),
    "procedure": ("procedure_occurrence", "procedure"),
    "drug": ("drug_exposure", "drug_exposure_start"),
    "measurement": ("measurement", "measurement"),
    "observation": ("observation", "observation"),
}
_VISIT_CONCEPTS = {
    "inpatient": ("9201", "262", "8717", "32037"),
    "emergency": ("9203", "8870"),
    "outpatient": ("9202", "8756", "581477"),
}
_WHOLE_FLOAT = r"^([0-9]{1,15}[.]0*|[0-9]([.][0-9]{1,14})?[eE][+](0[0-9]|1[0-4]))$"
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
        [*TABLES.values(), *(name for name, _ in _EVENT_TABLES.values()), "concept", "concept_ancestor"]
    )

    TEXT = "note_text"

    def has(self, kind: Kind) -> bool:
        """Only its note says whose a mention is."""
        return super().has(kind) and (kind != Kind.MENTION or super().has(Kind.NOTE))

    def doubts(self, domains: Collection[str]) -> list[str]:
        return [
            f"There is no table {name}, so no {domain} is counted."
            for domain, (name, _) in _EVENT_TABLES.items()
            if domain in domains and not self.site.has(name)
        ]

    def descendants(self, ancestors: Collection[Code]) -> dict[Code, list[Code]]:
        table = self.site.table("concept_ancestor", "ancestor_concept_id", "descendant_concept_id")
        pairs = table.select(
            _id(table, "ancestor_concept_id").alias("ancestor"), _id(table, "descendant_concept_id").alias("descendant")
        )
        wanted = pairs.where(F.col("ancestor").isin(*{code.code for code in ancestors})).dropna()
        found = wanted.distinct().limit(MAX_DESCENDANTS + 1).collect()
        if len(found) > MAX_DESCENDANTS:
            raise InputError(f"The code sets have more than {MAX_DESCENDANTS:,} descendants. Name narrower concepts.")
        below: dict[str, list[str]] = {}
        for ancestor, descendant in found:
            below.setdefault(ancestor, []).append(descendant)
        return {code: [code._replace(code=lower) for lower in below.get(code.code, [])] for code in ancestors}

    def code_descriptions(self) -> DataFrame | None:
        """Each concept twice: by its id, and by its own vocabulary and code."""
        if not self.site.has("concept") or not (table := self.site.table("concept")).has("concept_name"):
            return None
        names = [(F.lit("OMOP"), _id(table, "concept_id")), (table.text("vocabulary_id"), table.text("concept_code"))]
        structs = [F.struct(system.alias("system"), code.alias("code")) for system, code in names]
        return table.select(F.inline(F.array(*structs)), table.text("concept_name").alias("description"))

    def encounters(self, groups: Sequence[str]) -> DataFrame:
        table = self.site.table("visit_occurrence", "visit_occurrence_id", "person_id", "visit_concept_id")
        start, bad_setting = _time(table, "visit_start"), F.lit(True)
        setting: Column = F.lit("other")
        for name, concepts in _VISIT_CONCEPTS.items():
            is_this = F.coalesce(_id(table, "visit_concept_id").isin(*concepts), F.lit(False))
            setting, bad_setting = F.when(is_this, name).otherwise(setting), bad_setting & ~is_this
        faults = {Flag.BAD_SETTING: bad_setting}
        end: Column = F.lit(None)
        if self.linked_by_date:
            (end,) = table.times("visit_end_date")
            faults[Flag.BAD_END] = is_bad_span(table, start, end, "visit_end_date")
        return parts(
            table,
            **_ids(table),
            time=start,
            end=end,
            code=setting,
            groups=group_values(table, groups),
            flags=flags(faults),
            rest=F.lit(0),
            origin=table.origin,
        )

    def events(self) -> DataFrame:
        """A record's code lists every name that it goes by, so that it is one record however it is matched."""
        tables = [self._events_of(domain) for domain, (name, _) in _EVENT_TABLES.items() if self.site.has(name)]
        if not tables:
            expected = ", ".join(name for name, _ in _EVENT_TABLES.values())
            raise InputError(f"{self.site.settings.source} has none of the tables {expected}.")
        events = united(tables)
        domain, standard, source, source_value = (F.split("code", SEPARATOR)[place] for place in range(4))
        events = events.withColumns({"standard": _unless_empty(standard), "source": _unless_empty(source)})
        names = [joined(F.lit("OMOP"), F.col(concept)) for concept in ("standard", "source")]
        if self.site.has("concept"):
            for concept in ("source", "standard"):
                # Records with no concept are spread out, or one task would get them all.
                key = F.coalesce(concept, F.concat(F.lit("none "), "patient_id"))
                concepts = self._concepts().toDF(f"{concept}_id", f"{concept}_code")
                events = events.join(concepts, key == F.col(f"{concept}_id"), "left")
                names.append(F.col(f"{concept}_code"))
        unmapped = F.coalesce("standard", "source").isNull()
        names.append(F.when(unmapped, joined(F.lit("SOURCE"), _unless_empty(source_value))))
        names.append(F.when(unmapped, joined(F.lit("OMOP"), F.lit("0"))))
        return events.withColumn("code", F.concat_ws(SEPARATOR, domain, *names)).select(tables[0].columns)

    def notes(self) -> DataFrame:
        table = self.site.table("note", "note_id", "person_id")
        return parts(
            table,
            **_ids(table),
            note_id=_id(table, "note_id"),
            time=_time(table, "note"),
            text=table.text(self.TEXT),
            flags=text_flags(table, self.TEXT) + self.linking(table, "visit_occurrence_id"),
            rest=F.lit(0),
            origin=table.origin,
        )

    def mentions(self) -> DataFrame:
        table = self.site.table("note_nlp", "note_id", "note_nlp_concept_id")
        exists = table.flag("term_exists")
        names = [_concept(table, "note_nlp_concept_id"), _concept(table, "note_nlp_source_concept_id")]
        mentions = table.select(
            _id(table, "note_id").alias("note_id"),
            F.concat_ws(SEPARATOR, F.coalesce(*names, F.lit("0")), names[1], table.text("lexical_variant")).alias(
                "code"
            ),
            flags({Flag.NEGATED: ~exists, Flag.BAD_NEGATION: table.is_unreadable("term_exists", exists)}).alias(
                "flags"
            ),
            _key(table).alias("rest"),
        )
        notes = self.notes().where("note_id IS NOT NULL").groupBy("note_id")
        places = notes.agg(F.min(F.struct("patient_id", "time", "encounter_id")).alias("note"))
        linking = self.linking(self.site.table("note"), "visit_occurrence_id")
        return parts(
            mentions.join(places, "note_id", "left"),
            **{name: F.col(f"note.{name}") for name in ("patient_id", "encounter_id", "time")},
            **{name: F.col(name) for name in ("note_id", "code", "rest")},
            flags=F.col("flags") + linking,
            origin=table.origin,
        )

    def patients(self, groups: Sequence[str]) -> DataFrame:
        table = self.site.table("person", "person_id", "year_of_birth")
        year, month, day = (_id(table, f"{part}_of_birth") for part in ("year", "month", "day"))
        (stated,) = table.times("birth_datetime")
        pieces = [year, F.lit("-"), F.coalesce(month, F.lit("7")), F.lit("-"), F.coalesce(day, F.lit("1"))]
        made = F.concat(*pieces).alias("made")
        gender = _id(table, "gender_concept_id")
        sex = F.when(gender == _FEMALE, "F").when(gender == _MALE, "M")
        people = table.select(
            _id(table, "person_id").alias("patient_id"),
            made,
            F.when(day.isNull() | month.isNull(), stated).alias("preferred"),
            stated.alias("stated"),
            sex.otherwise(spell_sex(table.text("gender_source_value"))).alias("code"),
            group_values(table, groups).alias("groups"),
        )
        return parts(
            people,
            **{name: F.col(name) for name in ("patient_id", "code", "groups")},
            time=F.coalesce("preferred", F.expr("CAST(try_cast(made AS date) AS timestamp_ntz)"), "stated"),
            rest=F.lit(0),
            origin=table.origin,
        )

    def enrollment(self) -> DataFrame:
        ends = ("observation_period_start_date", "observation_period_end_date")
        table = self.site.table("observation_period", "person_id", *ends)
        return spans(table, _id(table, "person_id"), *ends)

    def _events_of(self, domain: str) -> DataFrame:
        name, dated = _EVENT_TABLES[domain]
        table = self.site.table(name, "person_id", f"{domain}_concept_id")
        pieces = [_concept(table, f"{domain}_concept_id"), _concept(table, f"{domain}_source_concept_id")]
        pieces.append(table.text(f"{domain}_source_value"))
        value, faults = lab_number(table, "value_as_number", Flag.BAD_VALUE)
        limit, limit_faults = lab_number(table, "range_high", Flag.BAD_LIMIT)
        written = F.when(value.isNull(), table.bound("value_source_value"))
        faults = F.when(written.isNotNull(), int(Flag.BOUND)).otherwise(faults)
        key = _key(table)
        return parts(
            table,
            **_ids(table),
            time=_time(table, dated),
            code=joined(F.lit(domain), *(F.coalesce(piece, F.lit("")) for piece in pieces)),
            value=F.coalesce(value, written),
            upper_limit=limit,
            flags=faults.bitwiseOR(limit_faults) + self.linking(table, "visit_occurrence_id"),
            rest=key if table.has(f"{name}_id") else table.others(()),
            origin=table.origin,
        )

    def _concepts(self) -> DataFrame:
        table = self.site.table("concept", "concept_id", "vocabulary_id", "concept_code")
        code = joined(table.text("vocabulary_id"), table.text("concept_code"))
        concepts = table.select(_id(table, "concept_id").alias("id"), code.alias("code"))
        return concepts.groupBy("id").agg(F.min("code"))


def _id(table: SiteTable, column: str) -> Column:
    """OMOP's ids are whole numbers, which pandas and R may have saved as 33.0 or 1e+05."""
    text = table.text(column)
    is_float = (text.contains(".") | text.contains("+")) & text.rlike(_WHOLE_FLOAT)
    return F.when(is_float, text.cast("double").cast("bigint").cast("string")).otherwise(text)


def _ids(table: SiteTable) -> dict[str, Column]:
    return {"patient_id": _id(table, "person_id"), "encounter_id": _id(table, "visit_occurrence_id")}


def _key(table: SiteTable) -> Column:
    key = table.text(f"{table.name}_id")
    return F.when(key.isNotNull(), F.xxhash64(key))


def _concept(table: SiteTable, column: str) -> Column:
    return F.nullif(_id(table, column), F.lit("0"))


def _unless_empty(text: Column) -> Column:
    return F.nullif(text, F.lit(""))


def _time(table: SiteTable, prefix: str) -> Column:
    """The date is the field that the model requires, so it settles the day; the datetime adds the hour."""
    if not table.has(f"{prefix}_datetime"):
        table.require(f"{prefix}_date")
    date, moment = table.times(f"{prefix}_date", f"{prefix}_datetime")
    return F.when(date.isNull() | (moment.cast("date") == date.cast("date")), moment).otherwise(date)
