"""The one shape that every row of every warehouse table takes. Executors import this module."""

from collections.abc import Iterable
from enum import IntEnum, IntFlag
from functools import reduce
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

if TYPE_CHECKING:
    from phenorm_spark.layouts.site import SiteTable

# Joins a domain, a system and a code, and any further systems and codes that the same record goes by.
SEPARATOR = "\x1f"
# Sets off the details that may follow an event's codes; see `codes.EventCode`.
DETAIL = "\x1e"
SECONDS_A_DAY = 86_400
DOMAINS = ("condition", "procedure", "drug", "measurement", "observation")
SETTINGS = ("inpatient", "emergency", "outpatient", "other")
# What ETLs write in place of an encounter id where a record has none.
PLACEHOLDER_IDS = ("0", "-1")
# Spark's hash of a missing patient id. Sets of patients hold it for the rows that name none.
NO_PATIENT_KEY = 42

_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # 0001-01-01 and 9999-12-31


class Kind(IntEnum):
    ENCOUNTER = 0
    EVENT = 1
    NOTE = 2
    MENTION = 3
    PATIENT = 4
    ENROLLMENT = 5
    # A row of the last build: only its fingerprint, in `digest`.
    PREVIOUS = 6


class Flag(IntFlag):
    NO_PATIENT = 1
    NO_ID = 2
    NO_TIME = 4
    NO_CODE = 8
    BAD_DOMAIN = 16
    BAD_SPAN = 32
    BAD_NEGATION = 64
    BOUND = 128
    BAD_VALUE = 256
    BAD_LIMIT = 512
    BAD_SETTING = 1024
    BAD_END = 2048
    NO_BIRTH = 4096
    NO_TEXT = 8192
    # The rest are no faults.
    NEGATED = 16384
    LINK_BY_DATE = 32768
    # Unless its id names a stay, the record goes to the stay that is under way at its time of day.
    LINK_BY_TIME = 1 << 16
    # A discharge or a diagnosis: where one stay ends just as the next begins, it is the first one's.
    SUMS_UP_STAY = 1 << 17
    # Its encounter id is 0 or -1, which means none unless the patient has such an encounter.
    PLACEHOLDER_ID = 1 << 18
    # A MEDS fact that holds at all times.
    STATIC = 1 << 19
    # The patient's month of birth is unknown.
    YEAR_OF_BIRTH_ONLY = 1 << 20
    # A note that is too far from any candidate encounter for its text to be needed.
    TEXT_LEFT_BEHIND = 1 << 23
    # What else an outside system says of a mention. It may have several; with none of them it is current.
    FAMILY = 1 << 24
    HYPOTHETICAL = 1 << 25
    HISTORICAL = 1 << 26
    UNCERTAIN = 1 << 27
    UNKNOWN_STATUS = 1 << 28


STATUS_FLAGS = Flag.NEGATED | Flag.FAMILY | Flag.HYPOTHETICAL | Flag.HISTORICAL | Flag.UNCERTAIN | Flag.UNKNOWN_STATUS


# A row with several of these is counted under the first.
LEFT_OUT = {
    Flag.NO_PATIENT: "with no patient",
    Flag.NO_ID: "with no encounter id",
    Flag.NO_TIME: "with a missing or unreadable date",
    Flag.NO_CODE: "with no code, system or concept",
    Flag.BAD_DOMAIN: "with an unknown domain",
    Flag.BAD_SPAN: "whose end is unreadable or before their start",
    Flag.BAD_NEGATION: "whose negation is unreadable",
}
REPEATED = "that repeat another exactly"
UNKNOWN_PATIENT = "of unknown patients (with no encounter)"
KEPT = {
    Flag.BOUND: "with a bound such as >600, read as its number",
    Flag.BAD_VALUE: "with an unreadable value, kept without it",
    Flag.BAD_LIMIT: "with an unreadable upper limit, kept without it",
    Flag.BAD_SETTING: "with a missing or unknown setting, taken as other",
    Flag.BAD_END: "whose end is unreadable or before their start, taken to last one day",
    Flag.NO_BIRTH: "with a missing or unreadable birth date, kept with no age",
    Flag.NO_TEXT: "with no text, kept",
}

_PARTS = {
    "patient_id": "string",
    "encounter_id": "string",
    "note_id": "string",
    # Further ids that records may name an encounter by.
    "aliases": "array<string>",
    "time": "timestamp_ntz",
    "end": "timestamp_ntz",
    # An event's code, a mention's concept, an encounter's setting or a patient's sex.
    "code": "string",
    "value": "double",
    "upper_limit": "double",
    "text": "string",
    "groups": "array<string>",
    "flags": "int",
    # What else tells two rows apart. Where it is null, no row is a duplicate.
    "rest": "bigint",
    # The row's table, as a position in Site.names.
    "origin": "int",
}


def flags(conditions: dict[Flag, Column]) -> Column:
    return sum((F.when(holds, int(flag)).otherwise(0) for flag, holds in conditions.items()), F.lit(0))


def parts(table: "DataFrame | SiteTable", **given: Column) -> DataFrame:
    """The columns that `as_records` takes; those not given are null."""
    columns = (
        given[name].cast(kind).alias(name) if name in given else F.expr(f"CAST(NULL AS {kind}) AS `{name}`")
        for name, kind in _PARTS.items()
    )
    return table.select(*columns)


def united(tables: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), tables)


def as_records(table: DataFrame, kind: Kind) -> DataFrame:
    """Ids become hashes, times become seconds, and each row gains a digest of its content."""
    faults = {Flag.NO_PATIENT: "patient_id IS NULL"}
    faults[Flag.NO_BIRTH if kind == Kind.PATIENT else Flag.NO_TIME] = f"{_day('time')} IS NULL"
    if kind == Kind.ENCOUNTER:
        faults[Flag.NO_ID] = "encounter_id IS NULL"
    else:
        faults[Flag.PLACEHOLDER_ID] = f"encounter_id IN {PLACEHOLDER_IDS}"
    if kind in (Kind.EVENT, Kind.MENTION):
        faults[Flag.NO_CODE] = "code IS NULL"
    # Spark's hash skips nulls, and would not tell a value with no limit from a limit with no value.
    content = [f"coalesce({name}, '')" for name in ("patient_id", "encounter_id", "note_id", "code", "text")]
    content += [f"coalesce({name}, double('nan'))" for name in ("value", "upper_limit")]
    content += ["`time`", "`end`", "transform(`groups`, cell -> coalesce(cell, ''))"]
    meaning = f"coalesce(flags, 0) & {STATUS_FLAGS | Flag.YEAR_OF_BIRTH_ONLY:d}"
    table = table.selectExpr("*", f"xxhash64({kind:d}, {meaning}, {', '.join(content)}) AS digest")
    has_strings = kind in (Kind.ENCOUNTER, Kind.PATIENT)
    strings = "concat(array(encounter_id, patient_id), `groups`)" if has_strings else "NULL"
    aliases = "transform(aliases, other -> xxhash64(patient_id, other))" if kind == Kind.ENCOUNTER else "NULL"
    found = " + ".join(f"if({holds}, {flag:d}, 0)" for flag, holds in faults.items())
    return table.selectExpr(
        # Rows with no patient are spread out, so that they cannot pile up in one task.
        "if(patient_id IS NULL, digest, xxhash64(patient_id)) AS patient",
        f"tinyint({kind:d}) AS kind",
        "tinyint(origin) AS origin",
        f"coalesce(flags, 0) | ({found}) AS flags",
        "if(encounter_id IS NULL, NULL, xxhash64(patient_id, encounter_id)) AS encounter",
        "if(note_id IS NULL, NULL, xxhash64(patient_id, note_id)) AS note",
        f"CAST({aliases} AS array<bigint>) AS aliases",
        f"{_seconds('time')} AS `time`",
        f"{_seconds('end')} AS `end`",
        "digest",
        "if(rest IS NULL, NULL, xxhash64(digest, rest, flags, origin)) AS `identity`",
        *("code", "value", "upper_limit", "text"),
        f"CAST({strings} AS array<string>) AS strings",
    )


def previous_records(rows: DataFrame) -> DataFrame:
    """`united` fills the columns that these lack."""
    return rows.select(
        F.xxhash64("patient_id").alias("patient"),
        F.lit(int(Kind.PREVIOUS)).cast("tinyint").alias("kind"),
        F.col("fingerprint").alias("digest"),
    )


def _seconds(name: str) -> str:
    return f"bigint({_day(name)}) * {SECONDS_A_DAY} + hour(`{name}`) * 3600 + minute(`{name}`) * 60 + second(`{name}`)"


def _day(name: str) -> str:
    day = f"unix_date(CAST(`{name}` AS date))"
    return f"if({day} >= {_FIRST_DAY} AND {day} <= {_LAST_DAY}, {day}, NULL)"
