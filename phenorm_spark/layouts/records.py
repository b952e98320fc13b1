"""The one shape that every row of every warehouse table takes. Executors import this module.

A layout gives each of its tables as `standard_rows`. `as_records` then readies them for the kernel.
"""

from enum import IntEnum, IntFlag
from typing import TYPE_CHECKING

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.layouts.codes import EventCode

if TYPE_CHECKING:
    from phenorm_spark.layouts.site_table import SiteTable

SECONDS_A_DAY = 86_400
SETTINGS = ("inpatient", "emergency", "outpatient", "other")
# What ETLs write in place of an encounter id where a record has none.
PLACEHOLDER_IDS = ("0", "-1")
# What stands for a cell of a numeric covariate that is no number.
UNREADABLE = "unreadable"
# Spark's hash of a missing patient id. Sets of patients hold it for the rows that name none.
NO_PATIENT_KEY = 42


class Kind(IntEnum):
    """What a record is."""

    ENCOUNTER = 0
    EVENT = 1
    NOTE = 2
    MENTION = 3
    PATIENT = 4
    ENROLLMENT = 5
    # The fingerprint, in `digest`, of a row of the cohort that need not be computed because the caller has it.
    KNOWN_ROW = 6
    # A row of [cohort.table].
    COHORT_ROW = 7
    # What cohort.where says of the anchor that has this `digest`: its `value` is 1 for true, or null for null.
    VERDICT = 8
    # Where phenotypes share records, it says that this patient is one of those of the phenotype numbered `origin`.
    MEMBER = 9


class Flag(IntFlag):
    """What is wrong with a record, and what else the kernel has to know of it."""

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
    # Its table has no encounter ids, so it goes to the encounter that is under way on its day.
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
    # The true value is above its number, as in >600, or below it, as in <5. With OR_EQUAL it may also be that number.
    ABOVE = 1 << 21
    BELOW = 1 << 22
    OR_EQUAL = 1 << 30
    # A note that is too far from any candidate encounter for its text to be needed.
    TEXT_DROPPED = 1 << 23
    # What else an outside system says of a mention. It may have several; with none of them it is current.
    FAMILY = 1 << 24
    HYPOTHETICAL = 1 << 25
    HISTORICAL = 1 << 26
    UNCERTAIN = 1 << 27
    UNKNOWN_STATUS = 1 << 28
    # Its value was a number such as 9999999, which stands for none.
    PLACEHOLDER_VALUE = 1 << 29
    # What its table's map found: a value that `values` does not list, and a cell that it could not read.
    UNLISTED = 1 << 31
    UNREADABLE_BY_MAP = 1 << 32
    # These two are set only where a build asks for positions.
    PRINCIPAL = 1 << 33
    UNKNOWN_POSITION = 1 << 34


STATUS_FLAGS = Flag.NEGATED | Flag.FAMILY | Flag.HYPOTHETICAL | Flag.HISTORICAL | Flag.UNCERTAIN | Flag.UNKNOWN_STATUS

# The flags that are part of what a record says, and so of its digest.
_MEANING = STATUS_FLAGS | Flag.YEAR_OF_BIRTH_ONLY | Flag.ABOVE | Flag.BELOW | Flag.OR_EQUAL | Flag.PRINCIPAL

# The faults for which a row is left out, in words. A row that has several is counted under the first.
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
# The faults with which a row is kept.
KEPT = {
    Flag.BOUND: "with a bound such as >600, read as its number",
    Flag.BAD_VALUE: "with an unreadable value, kept without it",
    Flag.PLACEHOLDER_VALUE: "with a placeholder such as 9999999 for a value, kept without it",
    Flag.BAD_LIMIT: "with an unreadable upper limit, kept without it",
    Flag.BAD_SETTING: "with a missing or unknown setting, taken as other",
    Flag.BAD_END: "whose end is unreadable, a placeholder or before their start, taken to last one day",
    Flag.NO_BIRTH: "with a missing or unreadable birth date, kept with no age",
    Flag.NO_TEXT: "with no text, kept",
    Flag.UNKNOWN_POSITION: "whose position is neither principal nor secondary, taken as not principal",
    Flag.UNLISTED: "with a value that the map does not list, which matches nothing",
    Flag.UNREADABLE_BY_MAP: "with a time of day or a cell of an expression that is unreadable, kept without it",
}
# Those that the kernel finds.
PLACEHOLDER_DATE = "with a placeholder such as 1900-01-01 or 9999-12-31 for a date, kept but in no window"
IMPOSSIBLE_AGE = "at an age that cannot be true, as from a birth date of 1900-01-01, kept with no age"
PART_OF_NOTE = "that have the id of another, so that one note is read as several"
FURTHER_LINE = "that are a further line of a note, joined to its first"
REPEATED_LINE = "that have the note id and the line of another but differ from it, all joined"
NOT_UTF_8 = "whose text is not UTF-8, read as Windows-1252"

_COLUMNS = {
    "patient_id": "string",
    "encounter_id": "string",
    "note_id": "string",
    "time": "timestamp_ntz",
    "end": "timestamp_ntz",
    # An event's code, a mention's concept, an encounter's setting, a patient's sex, or the type of a note to skip.
    "code": "string",
    # An event's number, or which line of its note a row is.
    "value": "double",
    "upper_limit": "double",
    "text": "string",
    "groups": "array<string>",
    "flags": "bigint",
    # A hash of whatever else tells two rows apart. A row in which it is null is never taken for a duplicate.
    "other_columns": "bigint",
    # The row's table, as a position in `Layout.origins`.
    "origin": "int",
}


def flags(conditions: dict[Flag, Column]) -> Column:
    """A column that has each flag set in the rows that meet its condition."""
    return sum((F.when(holds, int(flag)).otherwise(0) for flag, holds in conditions.items()), F.lit(0))


def map_flags(table: "SiteTable") -> Column:
    """The flags of what a table's map found in each row. Ask for them after the row's times."""
    unlisted = table.is_unlisted(*table.mapped.map.values)
    return flags({Flag.UNLISTED: unlisted, Flag.UNREADABLE_BY_MAP: table.is_unreadable_by_map()})


def standard_rows(table: "DataFrame | SiteTable", **given: Column) -> DataFrame:
    """A table's rows under the standard names and types. A standard column that is not given is null.

    The other fields of an `EventCode` may be given too, and so may `result`, an event's result in words; `results`, an
    array of every way in which its row states that; and `aliases`, an array of further ids that records may name an
    encounter by. These are columns only where they are given, as each costs time to send.
    """
    columns = [
        given[name].cast(kind).alias(name) if name in given else F.expr(f"CAST(NULL AS {kind}) AS `{name}`")
        for name, kind in _COLUMNS.items()
    ]
    others = {
        name: "array<string>" if name in ("results", "aliases") else "string" for name in given if name not in _COLUMNS
    }
    return table.select(*columns, *(given[name].cast(kind).alias(name) for name, kind in others.items()))


def as_records(table: DataFrame, kind: Kind, *, ends_matter: bool = True) -> DataFrame:
    """Standard rows as the kernel takes them: ids become hashes, and each row gains a digest.

    Unless `ends_matter`, two rows that differ only in their ends have the same digest.
    """
    faults = {Flag.NO_PATIENT: "patient_id IS NULL"}
    faults[Flag.NO_BIRTH if kind == Kind.PATIENT else Flag.NO_TIME] = f"{_readable('time')} IS NULL"
    if kind == Kind.ENCOUNTER:
        faults[Flag.NO_ID] = "encounter_id IS NULL"
    elif kind != Kind.COHORT_ROW:
        faults[Flag.PLACEHOLDER_ID] = f"encounter_id IN {PLACEHOLDER_IDS}"
    if kind in (Kind.EVENT, Kind.MENTION):
        faults[Flag.NO_CODE] = "code IS NULL"
    code_columns = [name for name in EventCode._fields if name in table.columns]
    # Spark's hash skips nulls, and would not tell a value with no limit from a limit with no value.
    code_parts = ", ".join(f"coalesce({name}, '')" for name in code_columns)
    table = table.selectExpr("*", f"xxhash64({kind:d}, {code_parts}) AS code_key")
    texts = ["text", "result"] if "result" in table.columns else ["text"]
    content = [f"coalesce({name}, '')" for name in ("patient_id", "encounter_id", "note_id", *texts)]
    content += [f"coalesce({name}, double('nan'))" for name in ("value", "upper_limit")]
    has_strings = kind in (Kind.ENCOUNTER, Kind.PATIENT, Kind.COHORT_ROW)
    content += ["code_key", "`time`", *["`end`"] * ends_matter]
    # Spark generates no code for a step that has a `transform`, so the large tables are spared one.
    content += ["transform(`groups`, cell -> coalesce(cell, ''))"] * has_strings
    results = ["results"] * ("results" in table.columns)
    meaning = f"coalesce(flags, 0) & {_MEANING:d}"
    table = table.selectExpr("*", f"xxhash64({kind:d}, {meaning}, {', '.join(content + results)}) AS digest")
    strings = "concat(array(encounter_id, patient_id), `groups`)" if has_strings else "NULL"
    aliases = ["transform(aliases, other -> xxhash64(patient_id, other)) AS aliases"] * ("aliases" in table.columns)
    found = " + ".join(f"if({holds}, {flag:d}, 0)" for flag, holds in faults.items())
    return table.selectExpr(
        # Rows with no patient are spread out, so that they cannot pile up in one task.
        "if(patient_id IS NULL, digest, xxhash64(patient_id)) AS patient",
        f"tinyint({kind:d}) AS kind",
        "smallint(origin) AS origin",
        f"coalesce(flags, 0) | ({found}) AS flags",
        "if(encounter_id IS NULL, NULL, xxhash64(patient_id, encounter_id)) AS encounter",
        "if(note_id IS NULL, NULL, xxhash64(patient_id, note_id)) AS note",
        *aliases,
        f"{_readable('time')} AS `time`",
        f"{_readable('end')} AS `end`",
        "digest",
        "if(other_columns IS NULL, NULL, xxhash64(digest, other_columns, flags, origin)) AS duplicate_key",
        *("code_key", *code_columns, "value", "upper_limit", *texts, *results),
        f"CAST({strings} AS array<string>) AS strings",
    )


def known_row_records(rows: DataFrame) -> DataFrame:
    """A record for each of some rows of the cohort, with only its patient and its fingerprint."""
    return rows.select(
        F.xxhash64("patient_id").alias("patient"),
        F.lit(int(Kind.KNOWN_ROW)).cast("tinyint").alias("kind"),
        F.col("fingerprint").alias("digest"),
    )


def verdict_records(anchors: DataFrame, verdict: Column) -> DataFrame:
    """A record for each of some anchors, given by `patient` and `digest`, for which a condition is not false."""
    kind = F.lit(int(Kind.VERDICT)).cast("tinyint").alias("kind")
    records = anchors.select("patient", kind, "digest", verdict.cast("double").alias("value"))
    return records.where("NOT value <=> 0")


def by_patient(records: DataFrame) -> DataFrame:
    """The records, with each patient's together in one partition."""
    # Spark 4.2 sizes an Arrow batch after each row, and each time walks back over a whole run of null lists.
    lists: list[str] = [name for name in ("aliases", "strings", "results") if name in records.columns]
    no_null_lists = {name: F.expr(f"coalesce({name}, array())") for name in lists}
    return records.repartition("patient").sortWithinPartitions("patient").withColumns(no_null_lists)


def _readable(time: str) -> str:
    """SQL for a time, or null if its year has more than four digits or is before 1."""
    return f"if(`{time}` >= TIMESTAMP_NTZ '0001-01-01' AND `{time}` < TIMESTAMP_NTZ '+10000-01-01', `{time}`, NULL)"
