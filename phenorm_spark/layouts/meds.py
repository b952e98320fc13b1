"""The layout "meds": the Medical Event Data Standard, one table of subject_id, time, code and numeric_value."""

import operator
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, ClassVar

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from phenorm_spark.config.events import Setting
from phenorm_spark.config.maps import LocatedTable
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.base import (
    Request,
    encounter_end,
    group_values,
    lab_columns,
    position_flags,
    prefixes_of,
    result_in_words,
    sought_rows,
    spell_sex,
    stated_results,
)
from phenorm_spark.layouts.canonical import COLUMNS, Canonical
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.records import PLACEHOLDER_IDS, SETTINGS, Flag, Kind, flags, map_flags, standard_rows
from phenorm_spark.layouts.site import Schema, Site
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.readers import Reader, cells
from phenorm_spark.readers.cells import may_start_with
from phenorm_spark.session import materialized

# A longer list of codes is joined to the data, and not handed to its scan.
MOST_LISTED = 1_000
_DATA_COLUMNS = ("subject_id", "time", "code", "numeric_value", "text_value", "upper_limit")
# The standard lets an extract add columns. These are the ones that the common ETLs add.
_STAY_IDS = ("visit_id", "hadm_id")
_ADDED_COLUMNS = (*_STAY_IDS, "end", "unit", "position")
_SYSTEMS = {
    "condition": ("ICD10CM", "ICD9CM", "ICD10", "ICD9"),
    "procedure": ("ICD10PCS", "ICD9PROC", "CPT4", "HCPCS"),
    "drug": ("RXNORM", "RXNORM EXTENSION", "NDC", "ATC"),
    "measurement": ("LOINC",),
}
_DOMAIN_WORDS = {
    "condition": ("CONDITION", "DIAGNOSIS"),
    "procedure": ("PROCEDURE",),
    "drug": ("DRUG", "MEDICATION"),
    "measurement": ("MEASUREMENT", "LAB"),
    "observation": ("OBSERVATION",),
}
_ANY_WORD = "|".join(word for words in _DOMAIN_WORDS.values() for word in words)
_ANY_SYSTEM = "|".join([*(system for systems in _SYSTEMS.values() for system in systems), "SNOMED", "OMOP"])
# MEDS extracts of MIMIC spell the ICD systems in two parts.
_SPELLED_APART = {
    "DIAGNOSIS//ICD//9//": "DIAGNOSIS//ICD9CM//",
    "DIAGNOSIS//ICD//10//": "DIAGNOSIS//ICD10CM//",
    "PROCEDURE//ICD//9//": "PROCEDURE//ICD9CM//",
    "PROCEDURE//ICD//10//": "PROCEDURE//ICD10PCS//",
}
_SEX = r"(?i)^(?:GENDER|SEX)/+(.+)$"
_BIRTH = "MEDS_BIRTH"
# With no table of notes, a text_value is a note if its code says so or it has three words or more.
_COLUMNS_OF_NOTES = {"patient_id": "subject_id", "text": "text_value", "type": "code"}
_NOTE_CODE = "(?i)note|report|summary|document|narrative"
_SENTENCE = r"\S\s+\S+\s+\S"
_LONGEST_RESULT = 200
# Extracts of MIMIC write a lab's unit into its code, as in LAB//50931//mg/dL.
_UNIT_IN_CODE = "^LAB//[^/]+//(?!UNK$)(.+?)(?://.*)?$"


class Meds(Canonical):
    """Notes, mentions and enrollment are no part of the standard, so our own tables of them are read if present."""

    SCHEMA = Schema(
        {"data": (*_DATA_COLUMNS, *_ADDED_COLUMNS), "codes": ("code", "description")}
        | {name: COLUMNS[name] for name in ("notes", "mentions", "enrollment")},
        reference_tables=("codes",),
    )
    TABLES: ClassVar[Mapping[Kind, str]] = {
        **Canonical.TABLES,
        **dict.fromkeys((Kind.ENCOUNTER, Kind.EVENT, Kind.PATIENT), "data"),
    }
    COUNTED_AS: ClassVar[Mapping[Kind, str]] = {Kind.ENCOUNTER: "data (encounters)", Kind.PATIENT: "data (subjects)"}
    LINK_WITHOUT_IDS = Flag.LINK_BY_TIME

    def encounters(self, site: Site, request: Request) -> DataFrame:
        """The stays that the config's codes open. Codes at one moment open one stay, in the most acute setting."""
        data, settings = _rows_with_code(site, self._data(site, request), *_stay_codes(site)), site.settings.meds
        code, time = data.code("code"), _time(data)
        end, bad_end = encounter_end(data, time, data.times("end")[0], "end")
        roles = [
            F.when(
                _is_any(code, codes),
                F.struct(F.lit(SETTINGS.index(setting)).alias("setting"), F.lit(opens).alias("opens")),
            )
            for opens, by_setting in ((True, settings.encounter_codes), (False, settings.end_codes))
            for setting, codes in by_setting.items()
        ]
        marks = data.select(
            data.identifier("subject_id").alias("patient_id"),
            time.alias("time"),
            end.alias("end"),
            bad_end.alias("bad_end"),
            F.array_compact(F.array(*_stay_ids(data))).alias("ids"),
            group_values(data, request).cast("array<string>").alias("groups"),
            F.inline(F.array_compact(F.array(*roles))),
        )
        return standard_rows(
            stays_from(marks),
            **{name: F.col(name) for name in ("patient_id", "time", "end", "groups")},
            encounter_id=_encounter_id(F.col("patient_id"), F.col("time")),
            aliases=F.col("ids"),
            code=F.array(*map(F.lit, SETTINGS))[F.col("setting")],
            flags=flags({Flag.BAD_END: F.col("bad_end")}),
            other_columns=F.lit(0),
            origin=self.origin(site, self.COUNTED_AS[Kind.ENCOUNTER]),
        )

    def events(self, site: Site, request: Request) -> DataFrame:
        """Every row but those that give a birth or a sex."""
        data = _rows_with_code(site, self._data(site, request), *_patient_codes(site), wanted=False)
        code, time, settings = data.code("code"), _time(data), site.settings.meds
        meaning = {
            Flag.STATIC: F.when(time.isNull(), data.text("time").isNull()),
            Flag.SUMS_UP_STAY: _is_listed(code, settings.end_codes),
        }
        columns = lab_columns(data, "numeric_value", "upper_limit", as_text="text_value")
        columns["flags"] += flags(meaning) + int(Flag.LINK_BY_TIME) + map_flags(data) + position_flags(data, request)
        columns |= stated_results(data, request, "text_value")
        if data.has("text_value"):
            is_result = F.length(data.text("text_value")) <= _LONGEST_RESULT
            columns["result"] = F.when(columns["value"].isNull() & is_result, result_in_words(data, "text_value"))
        unit_in_code = F.when(code.startswith("LAB//"), F.regexp_extract(code, _UNIT_IN_CODE, 1))
        columns |= {
            **_whose_and_when(site, data),
            "code": code,
            "unit_name": F.coalesce(data.text("unit"), unit_in_code),
            "other_columns": data.hash_of_others(set(_DATA_COLUMNS) - {"text_value"}),
            "origin": self.origin(site, data.name),
        }
        events = _with_codes_split(site, data.select(*(column.alias(name) for name, column in columns.items())))
        is_diagnosis = flags({Flag.SUMS_UP_STAY: F.col("domain") == "condition"})
        events = events.withColumn("flags", F.col("flags").bitwiseOR(is_diagnosis))
        return standard_rows(events, **{name: F.col(name) for name in (*columns, "domain", "system")})

    def coded_events(self, site: Site, request: Request, sought: Sequence[frozenset[Code]]) -> DataFrame:
        codes = _with_codes_split(site, _distinct_codes(site).where(~_describes_patient(F.col("code"))))
        # The system may not have been split off, if it is spelled in an unusual way.
        whole, last = F.col("code"), F.substring_index("code", "/", -1)
        tests = [may_start_with(whole, its) | may_start_with(last, its) for its in map(prefixes_of, sought)]
        near = codes.select("stored", F.array(*tests).alias("sought")).where(F.array_contains("sought", True))
        data = _rows_with_code(site, self._data(site, request), tuple(sought), near)
        columns = _whose_and_when(site, data)
        if len(sought) == 1:
            return sought_rows(data, [F.lit(True)], **columns)
        named = (column.alias(name) for name, column in columns.items())
        events = data.marked("stored", data.raw("code")).select(*named, F.col("stored"))
        return events.join(F.broadcast(near), "stored").drop("stored")

    def notes(self, site: Site, request: Request) -> DataFrame:
        """The table `notes`, or else the rows of the data whose text_value is a note."""
        if "notes" not in site.views:
            return super().notes(site, request)
        table = self.table(site, request, "notes")
        text = table.text("text")
        is_note = table.text("code").rlike(_NOTE_CODE) | text.rlike(_SENTENCE)
        columns = {
            "patient_id": self.patient_id(site, table),
            "encounter_id": F.coalesce(*_stay_ids(table)),
            "time": _time(table),
            "text": text,
            "code": self.skipped_type(table, request),
            "flags": F.lit(int(Flag.LINK_BY_TIME)),
            "other_columns": table.hash_of_others(()),
            "origin": self.origin(site, "notes"),
        }
        named = (column.alias(name) for name, column in columns.items())
        notes = table.select(*named, where=text.isNotNull() & table.number("numeric_value").isNull() & is_note)
        return standard_rows(notes, **{name: F.col(name) for name in columns})

    def patients(self, site: Site, request: Request) -> DataFrame:
        data = _rows_with_code(site, self._data(site, request), *_patient_codes(site))
        code = data.code("code")
        facts = data.select(
            data.identifier("subject_id").alias("patient_id"),
            F.when(code.startswith(_BIRTH), _time(data).cast("date")).alias("time"),
            F.when(~code.startswith(_BIRTH), spell_sex(F.regexp_extract(code, _SEX, 1))).alias("code"),
        )
        # Where a subject's rows disagree, the fact is unknown.
        agreed = [F.when(F.min(name) == F.max(name), F.min(name)).alias(name) for name in ("time", "code")]
        return standard_rows(
            facts.groupBy("patient_id").agg(*agreed),
            **{name: F.col(name) for name in ("patient_id", "time", "code")},
            groups=F.array(*(F.lit(None) for _ in (*request.groups, *request.numbers))),
            other_columns=F.lit(0),
            origin=self.origin(site, self.COUNTED_AS[Kind.PATIENT]),
        )

    def open(
        self, settings: Input, reader: Reader, results: dict[Hashable, Any] | None, cohort: LocatedTable | None
    ) -> Site:
        """input.source may be the dataset's folder, or the data itself."""
        site, is_folder = super().open(settings, reader, results, cohort), True
        if cohort is None and not any(settings.meds.encounter_codes.values()):
            raise InputError(
                "MEDS has no encounters of its own. Say which codes open one, as in "
                'input.meds.encounter_codes.inpatient = ["HOSPITAL_ADMISSION*"].'
            )
        try:
            has_data = site.has("data")
        except InputError:  # The source is one file or table, and no folder or schema.
            has_data = is_folder = False
        opened = partial(Site, settings, reader, self.SCHEMA, results, cohort, is_folder=is_folder)
        sources = {} if has_data else {"data": settings.source}
        has_own_notes = any(map(opened(sources=sources).has, ("notes", "mentions")))
        return opened(sources=sources, views={} if has_own_notes else {"notes": ("data", _COLUMNS_OF_NOTES)})

    def has(self, site: Site, kind: Kind) -> bool:
        if kind == Kind.ENCOUNTER and not any(site.settings.meds.encounter_codes.values()):
            return False
        if kind == Kind.NOTE and "notes" in site.views:
            return site.table("data").is_text("text_value")
        return super().has(site, kind)

    def needs_ends(self, site: Site, request: Request) -> bool:
        """Records are given to stays by their time."""
        return True

    def record_tables(self, site: Site, kinds: Collection[Kind]) -> list[str]:
        """Events are left out, since they are always given to stays by their time."""
        return super().record_tables(site, set(kinds) - {Kind.EVENT})

    def patient_column(self, table: SiteTable) -> str | None:
        return "subject_id" if table.name == "data" else super().patient_column(table)

    def has_decimal_ids(self, site: Site, column: str) -> bool:
        return False

    def findings(self, site: Site, request: Request) -> Journal:
        lists = {
            f"input.meds.{key}.{setting}": codes
            for key in ("encounter_codes", "end_codes")
            for setting, codes in getattr(site.settings.meds, key).items()
        }
        if not lists:
            return Journal()
        matches = _distinct_codes(site).select(*(F.count_if(_is_any(F.col("code"), codes)) for codes in lists.values()))
        counts = site.once("codes of stays", matches.collect)[0]
        advice = "matches no code. Letter case matters, and a prefix needs its *."
        return Journal([f"{key} {advice}" for key, count in zip(lists, counts, strict=True) if not count])

    def count_encounters(self, site: Site, rows_of_tables: int) -> int:
        data = _rows_with_code(site, site.table("data"), *_stay_codes(site))
        opens = _is_listed(data.code("code"), site.settings.meds.encounter_codes)
        progress("Counting the encounters in data")
        return site.once(
            "encounters", data.select(data.identifier("subject_id"), _time(data), where=opens).distinct().count
        )

    def code_descriptions(self, site: Site) -> DataFrame | None:
        """The descriptions in metadata/codes, which lies beside the folder `data`."""
        settings, reader = site.settings, site.reader
        if "codes" not in map(str.lower, settings.tables):
            root = settings.source.rstrip("/").removesuffix("/data")
            metadata = reader.find(root, "metadata") if reader.is_folder(root) else None
            codes = reader.find(metadata, "codes") if metadata and reader.is_folder(metadata) else None
            if codes is None:
                return None
            site = Site(settings, reader, self.SCHEMA, sources={"codes": codes})
        table = site.table("codes", "code")
        described = table.select(table.text("code").alias("code"), table.text("description").alias("description"))
        return (
            _with_codes_split(site, described)
            .select("domain", "system", "code", "description")
            .fillna({"domain": "observation"})
        )

    def label_settings(self, settings: Input) -> dict[str, Any]:
        return {"input.meds": settings.meds.model_dump()}

    def _data(self, site: Site, request: Request) -> SiteTable:
        return self.table(site, request, "data", "subject_id", "time", "code")


def _distinct_codes(site: Site) -> DataFrame:
    """Every code of the whole table, both as it is `stored` and as the text `code` that it is read as.

    Rows are picked by their code through this list, so that each code is tested once and not once a row.
    """
    data = site.table("data", "subject_id", "time", "code")

    def list_codes() -> DataFrame:
        progress(f"Listing the codes in {data.name}")
        stored = materialized(data.frame.select(data.raw("code").alias("stored")).distinct())
        is_sodium = F.col("stored").cast("string") == "NA"
        return stored.withColumn(
            "code", F.when(is_sodium, "NA").otherwise(F.expr(cells.text("stored", data.type("code"))))
        )

    return site.once("distinct codes", list_codes)


def _stay_codes(site: Site) -> tuple[str, DataFrame]:
    code, settings = F.col("code"), site.settings.meds
    is_mark = _is_listed(code, settings.encounter_codes) | _is_listed(code, settings.end_codes)
    return "stays", _distinct_codes(site).where(is_mark)


def _patient_codes(site: Site) -> tuple[str, DataFrame]:
    return "patients", _distinct_codes(site).where(_describes_patient(F.col("code")))


def _rows_with_code(site: Site, data: SiteTable, key: Hashable, codes: DataFrame, *, wanted: bool = True) -> SiteTable:
    """The rows that have one of some `_distinct_codes` or, if those are not `wanted`, the other rows.

    `key` names that choice of codes, so that they are listed only once.
    """
    code, stored = data.raw("code"), codes.select("stored")
    listed = site.once(("codes", key), lambda: sorted(text for (text,) in stored.limit(MOST_LISTED + 1).collect()))
    if len(listed) <= MOST_LISTED:
        return data.where(code.isin(listed) if wanted else code.isNull() | ~code.isin(listed))
    how = "left_semi" if wanted else "left_anti"
    return data.filtered(lambda rows: rows.join(F.broadcast(stored), code == F.col("stored"), how))


def _with_codes_split(site: Site, rows: DataFrame) -> DataFrame:
    """The rows, with their `code` split into domain, system and code.

    A MEDS code is written [DOMAIN WORD/]SYSTEM/code, with one slash or two. One with no slash has the system MEDS.
    The domain is null where the code does not show it.
    """
    code = F.col("code")
    respelled = reduce(
        lambda rest, pair: F.when(code.startswith(pair[0]), F.regexp_replace(code, *pair)).otherwise(rest),
        _SPELLED_APART.items(),
        code,
    )
    rows = rows.withColumn("code", respelled).withColumns(
        {
            "first": F.upper(F.substring_index(code, "/", 1)),
            "pieces": F.split(F.regexp_replace(code, f"(?i)^(?:{_ANY_WORD})/+(?=(?:{_ANY_SYSTEM})/)", ""), "/+", 2),
        }
    )
    domains = {name: domain for table in (_SYSTEMS, _DOMAIN_WORDS) for domain, names in table.items() for name in names}
    for domain, names in site.settings.meds.domains.items():
        domains |= dict.fromkeys((name.strip().upper() for name in names), domain)
    known = F.create_map(*(F.lit(text) for pair in domains.items() for text in pair))
    pieces = F.col("pieces")
    has_system = F.size(pieces) == 2
    split = {
        "domain": F.try_element_at(known, F.col("first")),
        "system": F.when(has_system, F.upper(pieces[0])).otherwise("MEDS"),
        "code": F.when(has_system, pieces[1]).otherwise(code),
    }
    return rows.withColumns(split).drop("first", "pieces")


def _whose_and_when(site: Site, data: SiteTable) -> dict[str, Column]:
    patient, time = data.identifier("subject_id"), _time(data)
    opened = F.when(_is_listed(data.code("code"), site.settings.meds.encounter_codes), _encounter_id(patient, time))
    return {"patient_id": patient, "encounter_id": opened.otherwise(F.coalesce(*_stay_ids(data))), "time": time}


def _time(data: SiteTable) -> Column:
    return data.times("time", "end")[0]


def _is_listed(code: Column, by_setting: Mapping[Setting, Sequence[str]]) -> Column:
    return _is_any(code, [pattern for patterns in by_setting.values() for pattern in patterns])


def _encounter_id(patient: Column, start: Column) -> Column:
    return F.concat_ws("@", patient, F.regexp_replace(start.cast("string"), " ", "T"))


def _stay_ids(data: SiteTable) -> list[Column]:
    """A row's ids of its stay, each null where it has none."""
    ids = map(data.identifier, _STAY_IDS)
    return [F.when(~stay.isin(*PLACEHOLDER_IDS), stay) for stay in ids]


def _describes_patient(code: Column) -> Column:
    return F.coalesce(code.startswith(_BIRTH) | code.rlike(_SEX), F.lit(False))


def _is_any(code: Column, patterns: Sequence[str]) -> Column:
    """Whether the code is one of these. A trailing * matches a prefix."""
    tests = [code.startswith(pattern[:-1]) for pattern in patterns if pattern.endswith("*")]
    return reduce(operator.or_, tests, code.isin(list(patterns)))


def stays_from(marks: DataFrame) -> DataFrame:
    """One row for each patient and moment at which a stay opens: patient_id, time, setting, end, ids, groups, bad_end.

    `marks` has those columns and `opens`, which is false for an end code. Its settings are numbers, the most acute
    lowest. A stay ends at the first of these that there is: the `end` of its own row, the last end code with its id,
    and the end code that pairs with it in order of time.
    """
    paired = _paired_in_order(_by_moment(_paired_by_id(marks.repartition("patient_id"))))
    return (
        paired.where("opens")
        .groupBy("patient_id", "time")
        .agg(
            F.min("setting").alias("setting"),
            F.max("end").alias("end"),
            F.array_distinct(F.flatten(F.collect_list("ids"))).alias("ids"),
            F.min("groups").alias("groups"),
            (F.max("bad_end") & F.max("end").isNull()).alias("bad_end"),
        )
    )


def _paired_by_id(marks: DataFrame) -> DataFrame:
    """The marks, with `end` filled from an end code of the same id, and `is_loose` for those still to be paired."""
    stay_id, opens, time = F.get("ids", 0), F.col("opens"), F.col("time")
    same_id = Window.partitionBy("patient_id", "setting", stay_id)
    closed = F.when(stay_id.isNotNull(), F.max(F.when(~opens, time)).over(same_id))
    opened = F.when(stay_id.isNotNull(), F.min(F.when(opens, time)).over(same_id))
    is_paired = F.coalesce(F.when(opens, closed >= time).otherwise(opened <= time), F.lit(False))
    return marks.withColumns({"end": F.coalesce("end", closed), "is_loose": time.isNotNull() & ~is_paired})


def _by_moment(marks: DataFrame) -> DataFrame:
    """One row for each patient, setting and moment. It `rises` or `falls` if a loose mark opens or ends a stay."""
    opens, is_loose, end = F.col("opens"), F.col("is_loose"), F.col("end")
    return marks.groupBy("patient_id", "setting", "time").agg(
        F.max(opens).alias("opens"),
        F.max(is_loose & opens).alias("rises"),
        F.max(is_loose & ~opens).alias("falls"),
        F.max(F.when(opens & (end >= F.col("time").cast("date")), end)).alias("end"),
        F.flatten(F.collect_set(F.when(opens, F.col("ids")))).alias("ids"),
        F.flatten(F.collect_set(F.when(is_loose & ~opens, F.col("ids")))).alias("closing_ids"),
        F.min(F.when(opens, F.col("groups"))).alias("groups"),
        F.max(opens & F.col("bad_end")).alias("bad_end"),
    )


def _paired_in_order(moments: DataFrame) -> DataFrame:
    """The moments, with the ends of the remaining stays. As with brackets, an end closes the latest that is open.

    A moment that has both is a transfer if a stay was left open before it, and either the moment has a time of day
    or a lone end is still to come. Otherwise it is a visit of its own.
    """
    rises, falls, time = F.col("rises"), F.col("falls"), F.col("time")
    in_setting = Window.partitionBy("patient_id", "setting")
    so_far, from_the_end = (
        in_setting.orderBy(order).rowsBetween(Window.unboundedPreceding, Window.currentRow)
        for order in (time, time.desc())
    )
    is_lone = rises != falls
    was_open = F.last(F.when(is_lone, rises), ignorenulls=True).over(so_far)
    will_end = F.last(F.when(is_lone, falls), ignorenulls=True).over(from_the_end)
    is_transfer = rises & falls & was_open & (will_end | (time > time.cast("date")))
    depth = F.sum(rises.cast("int") - falls.cast("int")).over(so_far)
    levelled = moments.withColumn("level", F.when(is_lone, depth + falls.cast("int")).when(is_transfer, depth))

    at_level = Window.partitionBy("patient_id", "setting", "level").orderBy("time")
    closing = F.lead(F.struct("time", "closing_ids")).over(at_level)
    # Had the two the same id, they would be paired already.
    ids_agree = (F.size("ids") == 0) | (F.size(closing["closing_ids"]) == 0)
    closing = F.when(F.col("level").isNotNull() & rises & ids_agree, closing)
    return levelled.withColumns(
        {
            "end": F.coalesce("end", closing["time"]),
            "ids": F.coalesce(F.concat("ids", closing["closing_ids"]), "ids"),
        }
    )
