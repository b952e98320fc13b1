"""The Medical Event Data Standard: one table of subject_id, time, code and numeric_value."""

import operator
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from typing import ClassVar

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Input
from phenorm_spark.errors import InputError
from phenorm_spark.layouts.canonical import COLUMNS, Canonical, group_values, joined, lab_number, spell_sex
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.records import SEPARATOR, SETTINGS, Flag, Kind, parts, united
from phenorm_spark.layouts.site import SiteTable
from phenorm_spark.readers import Reader

_DATA_COLUMNS = ("subject_id", "time", "code", "numeric_value", "text_value", "upper_limit")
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


class Meds(Canonical):
    """Notes, mentions and enrollment are no part of the standard; canonical tables of them are used if present."""

    RENAMABLE: ClassVar[Mapping[str, Collection[str] | None]] = {
        "data": _DATA_COLUMNS,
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

    def doubts(self, domains: Collection[str]) -> list[str]:
        settings, code = self.site.settings.meds, self._data.text("code")
        lists = {
            f"input.meds.{key}.{setting}": codes
            for key in ("encounter_codes", "end_codes")
            for setting, codes in getattr(settings, key).items()
        }
        matches = self._data.select(*(F.count_if(_is_any(code, codes)) for codes in lists.values())).collect()[0]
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
    def _time(self) -> Column:
        return self._data.times("time")[0]

    def encounters(self, groups: Sequence[str]) -> DataFrame:
        """Codes that open encounters at one moment open one, in the most acute of their settings."""
        data, settings = self._data, self.site.settings.meds
        moments = [
            data.select(
                data.text("subject_id").alias("patient_id"),
                self._time.alias("time"),
                F.lit(SETTINGS.index(setting)).alias("setting"),
                F.lit(opens).alias("opens"),
                group_values(data, groups).cast("array<string>").alias("groups"),
                where=_is_any(data.text("code"), codes),
            )
            for opens, by_setting in ((True, settings.encounter_codes), (False, settings.end_codes))
            for setting, codes in by_setting.items()
        ]
        by_moment = united(moments).repartition("patient_id").groupBy("patient_id", "setting", "time")
        opened = (
            by_moment.agg(
                F.max("opens").alias("opens"),
                (~F.min("opens")).alias("ends"),
                F.min(F.when(F.col("opens"), F.col("groups"))).alias("groups"),
            )
            .withColumn("end", _end_of_stay())
            .where("opens")
            .groupBy("patient_id", "time")
            .agg(F.min("setting").alias("setting"), F.max("end").alias("end"), F.min("groups").alias("groups"))
        )
        moment = F.regexp_replace(F.col("time").cast("string"), " ", "T")
        return parts(
            opened,
            **{name: F.col(name) for name in ("patient_id", "time", "end", "groups")},
            encounter_id=F.concat_ws("@", "patient_id", moment),
            code=F.array(*map(F.lit, SETTINGS))[F.col("setting")],
            rest=F.lit(0),
            origin=self.site.part(self.origin_of(Kind.ENCOUNTER)),
        )

    def events(self) -> DataFrame:
        data = self._data
        value, faults = lab_number(data, "numeric_value", Flag.BAD_VALUE)
        limit, limit_faults = lab_number(data, "upper_limit", Flag.BAD_LIMIT)
        written = F.when(value.isNull(), data.bound("text_value"))
        faults = F.when(written.isNotNull(), int(Flag.BOUND)).otherwise(faults)
        self.linked_by_date.append("data")
        events = parts(
            data,
            patient_id=data.text("subject_id"),
            time=self._time,
            code=data.text("code"),
            value=F.coalesce(value, written),
            upper_limit=limit,
            flags=faults.bitwiseOR(limit_faults) + int(Flag.LINK_BY_DATE),
            rest=data.others(set(_DATA_COLUMNS) - {"text_value"}),
            origin=data.origin,
        )
        return self._with_codes_split(events.where(~_describes_patient(F.col("code"))))

    def patients(self, groups: Sequence[str]) -> DataFrame:
        data = self._data
        code = data.text("code")
        facts = data.select(
            data.text("subject_id").alias("patient_id"),
            F.when(code == _BIRTH, self._time).alias("time"),
            F.when(code != _BIRTH, spell_sex(F.regexp_extract(code, _SEX, 1))).alias("code"),
            where=_describes_patient(code),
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


def _end_of_stay() -> Column:
    """A moment that both opens and ends is a visit of its own, unless it lies between a lone opening and a lone end."""
    in_order = Window.partitionBy("patient_id", "setting").orderBy("time")
    following, after = (F.lead(F.struct("opens", "ends", "time"), step).over(in_order) for step in (1, 2))
    is_transfer = ~F.col("ends") & following["ends"] & ~after["opens"]
    return F.when(~following["opens"] | is_transfer, following["time"])


def _describes_patient(code: Column) -> Column:
    return F.coalesce((code == _BIRTH) | code.rlike(_SEX), F.lit(False))


def _is_any(code: Column, patterns: Sequence[str]) -> Column:
    tests = [code.startswith(pattern[:-1]) for pattern in patterns if pattern.endswith("*")]
    return reduce(operator.or_, tests, code.isin(*patterns))
