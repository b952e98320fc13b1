"""A MEDS dataset's rows, as the parts that every layout gives."""

import operator
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from typing import ClassVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.events import Setting
from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.layouts.canonical import (
    COLUMNS,
    Canonical,
    group_values,
    is_bad_span,
    joined,
    lab_number,
    spell_sex,
    with_details,
)
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.meds_stays import stays_from
from phenorm_spark.layouts.records import PLACEHOLDER_IDS, SEPARATOR, SETTINGS, Flag, Kind, flags, parts
from phenorm_spark.layouts.site import SiteTable
from phenorm_spark.readers import Reader, cells
from phenorm_spark.readers.prefilters import Prefilter, may_start_with
from phenorm_spark.session import materialized

# A longer list of codes is joined to the data, and not handed to its scan.
MOST_LISTED = 1_000


def distinct_codes(data: SiteTable) -> DataFrame:
    """Every code of the whole table, as it is `stored` and as the text `code` that it is read as."""
    progress(f"Listing the codes in {data.name}")
    stored = materialized(data.frame.select(data.raw("code").alias("stored")).distinct())
    return stored.withColumn("code", F.expr(cells.text("stored", data.type("code"))))


class RowsByCode:
    """Parts the data into the rows that have one of some `distinct_codes`, and the rest."""

    def __init__(self, data: SiteTable, codes: DataFrame) -> None:
        self._data, self._code, self._stored = data, data.raw("code"), codes.select("stored")
        listed = sorted(code for (code,) in self._stored.limit(MOST_LISTED + 1).collect())
        self._is_listed = data.is_stored_as("code", listed) if len(listed) <= MOST_LISTED else None

    def chosen(self) -> SiteTable:
        return self._joined("left_semi") if self._is_listed is None else self._data.filtered(self._is_listed)

    def rest(self) -> SiteTable:
        if self._is_listed is None:
            return self._joined("left_anti")
        return self._data.filtered(Prefilter(self._code.isNull() | ~self._is_listed.condition))

    def _joined(self, how: str) -> SiteTable:
        return self._data.narrowed(
            lambda rows: rows.join(F.broadcast(self._stored), self._code == F.col("stored"), how)
        )


_DATA_COLUMNS = ("subject_id", "time", "code", "numeric_value", "text_value", "upper_limit")
# The standard lets an extract add columns. These are the ones that the common ETLs add.
_STAY_IDS = ("visit_id", "hadm_id")
_ADDED_COLUMNS = (*_STAY_IDS, "end", "unit")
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
# Extracts of MIMIC write a lab's unit into its code, as in LAB//50931//mg/dL.
_UNIT_IN_CODE = "^LAB//[^/]+//(?!UNK$)(.+?)(?://.*)?$"


class Meds(Canonical):
    """Notes, mentions and enrollment are no part of the standard; canonical tables of them are used if present."""

    RENAMABLE: ClassVar[Mapping[str, Collection[str] | None]] = {
        "data": (*_DATA_COLUMNS, *_ADDED_COLUMNS),
        "codes": ("code", "description"),
    } | {name: COLUMNS[name] for name in ("notes", "mentions", "enrollment")}
    TABLES: ClassVar[Mapping[Kind, str]] = {
        **Canonical.TABLES,
        **dict.fromkeys((Kind.ENCOUNTER, Kind.EVENT, Kind.PATIENT), "data"),
    }

    def __init__(self, settings: Input, reader: Reader) -> None:
        super().__init__(settings, reader)
        if not any(settings.meds.encounter_codes.values()):
            raise InputError(
                "MEDS has no encounters of its own. Say which codes open one, as in "
                'input.meds.encounter_codes.inpatient = ["HOSPITAL_ADMISSION*"].'
            )
        try:
            is_the_data = not self.site.has("data")
        except InputError:  # The source is one file or table, and no folder or schema.
            is_the_data = True
            self.site.has_no_others(self.RENAMABLE)
        if is_the_data:
            self.site.point("data", settings.source)

    def patient_column(self, table: SiteTable) -> str | None:
        return "subject_id" if table.name == "data" else super().patient_column(table)

    def takes_as_written(self, column: str) -> bool:
        return False

    def linking(self, table: SiteTable, id_column: str) -> int:
        return int(Flag.LINK_BY_TIME) if super().linking(table, id_column) else 0

    def doubts(self, domains: Collection[str]) -> list[str]:
        settings, code = self.site.settings.meds, F.col("code")
        lists = {
            f"input.meds.{key}.{setting}": codes
            for key in ("encounter_codes", "end_codes")
            for setting, codes in getattr(settings, key).items()
        }
        matches = self._codes.select(*(F.count_if(_is_any(code, codes)) for codes in lists.values())).collect()[0]
        advice = "matches no code. Letter case matters, and a prefix needs its *."
        return [f"{key} {advice}" for key, rows in zip(lists, matches, strict=True) if not rows]

    def code_descriptions(self) -> DataFrame | None:
        """From metadata/codes, which lies beside the folder `data`."""
        settings, reader = self.site.settings, self.site.reader
        if "codes" not in map(str.lower, settings.tables):
            root = settings.source.rstrip("/").removesuffix("/data")
            metadata = reader.find(root, "metadata") if reader.is_folder(root) else None
            codes = reader.find(metadata, "codes") if metadata and reader.is_folder(metadata) else None
            if codes is None:
                return None
            self.site.point("codes", codes)
        table = self.site.table("codes", "code")
        split = self._with_codes_split(
            table.select(table.text("code").alias("code"), table.text("description").alias("description"))
        )
        pieces = F.split("code", SEPARATOR)
        return split.select(*(pieces[place].alias(name) for place, name in enumerate(Code._fields)), "description")

    def origin_of(self, kind: Kind) -> str:
        return {Kind.ENCOUNTER: "data (encounters)", Kind.PATIENT: "data (subjects)"}.get(kind, self.TABLES[kind])

    @cached_property
    def _data(self) -> SiteTable:
        return self.site.table("data", "subject_id", "time", "code")

    @cached_property
    def _codes(self) -> DataFrame:
        return distinct_codes(self._data)

    @cached_property
    def _marks(self) -> SiteTable:
        """The rows that open or close a stay."""
        settings = self.site.settings.meds
        lists = [*settings.encounter_codes.values(), *settings.end_codes.values()]
        is_mark = _is_any(F.col("code"), [code for codes in lists for code in codes])
        return RowsByCode(self._data, self._codes.where(is_mark)).chosen()

    @cached_property
    def _of_patients(self) -> RowsByCode:
        """Rows of birth and sex are no events."""
        return RowsByCode(self._data, self._codes.where(_describes_patient(F.col("code"))))

    @cached_property
    def _time(self) -> Column:
        return self._data.times("time", "end")[0]

    def encounters(self, groups: Sequence[str]) -> DataFrame:
        """Codes that open encounters at one moment open one, in the most acute of their settings."""
        data, settings = self._marks, self.site.settings.meds
        code, time, (end,) = data.text("code"), self._time, data.times("end")
        roles = [
            F.when(
                _is_any(code, codes),
                F.struct(F.lit(SETTINGS.index(setting)).alias("setting"), F.lit(opens).alias("opens")),
            )
            for opens, by_setting in ((True, settings.encounter_codes), (False, settings.end_codes))
            for setting, codes in by_setting.items()
        ]
        bad_end = F.coalesce(is_bad_span(data, time, end, "end"), F.lit(False))
        marks = data.select(
            data.identifier("subject_id").alias("patient_id"),
            time.alias("time"),
            F.when(~bad_end, end).alias("end"),
            bad_end.alias("bad_end"),
            F.array_compact(F.array(*_stay_ids(data))).alias("ids"),
            group_values(data, groups).cast("array<string>").alias("groups"),
            F.inline(F.array_compact(F.array(*roles))),
        )
        return parts(
            stays_from(marks),
            **{name: F.col(name) for name in ("patient_id", "time", "end", "groups")},
            encounter_id=_encounter_id(F.col("patient_id"), F.col("time")),
            aliases=F.col("ids"),
            code=F.array(*map(F.lit, SETTINGS))[F.col("setting")],
            flags=flags({Flag.BAD_END: F.col("bad_end")}),
            rest=F.lit(0),
            origin=self.site.part(self.origin_of(Kind.ENCOUNTER)),
        )

    def count_encounters(self, rows_of_table: int) -> int:
        data, time, opens = self._marks, self._time, self._is_listed(self.site.settings.meds.encounter_codes)
        progress("Counting the encounters in data")
        with self.site.limited():
            return data.select(data.identifier("subject_id"), time, where=opens).distinct().count()

    def events(self) -> DataFrame:
        return self._events(self._of_patients.rest())

    def events_with(self, codes: Collection[Code]) -> DataFrame:
        own_code = F.substring_index("code", SEPARATOR, -1)
        is_near = may_start_with(own_code, {code.code.rstrip("*") for code in codes})
        near = self._with_codes_split(self._codes.where(~_describes_patient(F.col("code")))).where(is_near)
        return self._events(RowsByCode(self._data, near).chosen())

    def _events(self, data: SiteTable) -> DataFrame:
        settings, code, patient = self.site.settings.meds, data.text("code"), data.identifier("subject_id")
        value, faults = lab_number(data, "numeric_value", Flag.BAD_VALUE)
        limit, limit_faults = lab_number(data, "upper_limit", Flag.BAD_LIMIT)
        written = F.when(value.isNull(), data.bound("text_value"))
        faults = F.when(written.isNotNull(), int(Flag.BOUND)).otherwise(faults)
        opens = self._is_listed(settings.encounter_codes)
        meaning = {
            Flag.STATIC: F.when(self._time.isNull(), data.text("time").isNull()),
            Flag.SUMS_UP_STAY: self._is_listed(settings.end_codes),
        }
        in_code = F.when(code.startswith("LAB//"), F.regexp_extract(code, _UNIT_IN_CODE, 1))
        columns = {
            "patient_id": patient,
            "encounter_id": F.when(opens, _encounter_id(patient, self._time)).otherwise(F.coalesce(*_stay_ids(data))),
            "time": self._time,
            "code": code,
            "value": F.coalesce(value, written),
            "upper_limit": limit,
            "flags": faults.bitwiseOR(limit_faults) + flags(meaning) + int(Flag.LINK_BY_TIME),
            "rest": data.others(set(_DATA_COLUMNS) - {"text_value"}),
            "origin": data.origin,
            "unit": F.coalesce(data.text("unit"), in_code),
        }
        rows = data.select(*(column.alias(name) for name, column in columns.items()))
        events = self._with_codes_split(rows)
        is_diagnosis = flags({Flag.SUMS_UP_STAY: F.col("code").startswith(f"condition{SEPARATOR}")})
        finished = {
            "code": with_details(F.col("code"), unit_name=F.col("unit")),
            "flags": F.col("flags").bitwiseOR(is_diagnosis),
        }
        return parts(events, **({name: F.col(name) for name in columns} | finished))

    def patients(self, groups: Sequence[str]) -> DataFrame:
        data = self._of_patients.chosen()
        code = data.text("code")
        facts = data.select(
            data.identifier("subject_id").alias("patient_id"),
            F.when(code.startswith(_BIRTH), self._time.cast("date")).alias("time"),
            F.when(~code.startswith(_BIRTH), spell_sex(F.regexp_extract(code, _SEX, 1))).alias("code"),
        )
        # Where a subject's rows disagree, the fact is unknown.
        agreed = [F.when(F.min(name) == F.max(name), F.min(name)).alias(name) for name in ("time", "code")]
        return parts(
            facts.groupBy("patient_id").agg(*agreed),
            **{name: F.col(name) for name in ("patient_id", "time", "code")},
            groups=F.array(*(F.lit(None) for _ in groups)),
            rest=F.lit(0),
            origin=self.site.part(self.origin_of(Kind.PATIENT)),
        )

    def _is_listed(self, by_setting: Mapping[Setting, Sequence[str]]) -> Column:
        return _is_any(self._data.text("code"), [code for codes in by_setting.values() for code in codes])

    def _with_codes_split(self, events: DataFrame) -> DataFrame:
        """A code is [DOMAIN WORD/]SYSTEM/code, with one slash or two."""
        code = F.col("code")
        respelled = reduce(
            lambda rest, pair: F.when(code.startswith(pair[0]), F.regexp_replace(code, *pair)).otherwise(rest),
            _SPELLED_APART.items(),
            code,
        )
        events = events.withColumn("code", respelled)
        events = events.withColumns(
            {
                "first": F.upper(F.substring_index(code, "/", 1)),
                "pieces": F.split(F.regexp_replace(code, f"(?i)^(?:{_ANY_WORD})/+(?=(?:{_ANY_SYSTEM})/)", ""), "/+", 2),
            }
        )
        domains = {
            name: domain for table in (_SYSTEMS, _DOMAIN_WORDS) for domain, names in table.items() for name in names
        }
        for domain, names in self.site.settings.meds.domains.items():
            domains |= dict.fromkeys((name.strip().upper() for name in names), domain)
        known = F.create_map(*(F.lit(text) for pair in domains.items() for text in pair))
        domain_of = F.coalesce(F.try_element_at(known, F.col("first")), F.lit("observation"))
        pieces = F.col("pieces")
        split = F.when(F.size(pieces) == 2, joined(F.upper(pieces[0]), pieces[1])).otherwise(
            joined(F.lit("MEDS"), code)
        )
        return events.withColumn("code", joined(domain_of, split)).drop("first", "pieces")


def _encounter_id(patient: Column, start: Column) -> Column:
    return F.concat_ws("@", patient, F.regexp_replace(start.cast("string"), " ", "T"))


def _stay_ids(data: SiteTable) -> list[Column]:
    """A row's ids of its stay, each null where it has none."""
    ids = map(data.identifier, _STAY_IDS)
    return [F.when(~stay.isin(*PLACEHOLDER_IDS), stay) for stay in ids]


def _describes_patient(code: Column) -> Column:
    return F.coalesce(code.startswith(_BIRTH) | code.rlike(_SEX), F.lit(False))


def _is_any(code: Column, patterns: Sequence[str]) -> Column:
    tests = [code.startswith(pattern[:-1]) for pattern in patterns if pattern.endswith("*")]
    return reduce(operator.or_, tests, code.isin(list(patterns)))
