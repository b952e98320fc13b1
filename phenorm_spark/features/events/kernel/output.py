"""What the kernel sends back to Spark: five types of result, each with a schema of its own."""

from collections import Counter
from enum import StrEnum
from typing import Any

import pyarrow as pa


class Topic(StrEnum):
    """What a tally counts. Each comment gives the rest of the tally's key, and then its number.

    A "label" may also be a variable.
    """

    READ = "read"  # table: rows
    LEFT_OUT = "left out"  # table, reason: rows
    KEPT = "kept"  # table, fault: rows
    LINKED = "linked"  # table: rows that belong to an encounter
    STATIC = "static"  # table: rows that hold at all times
    REFUSED = "refused"  # an error's message, with {rows} for the number: rows
    USABLE = "usable"  # the encounters that cleaning left
    REMOVED = "removed"  # rule: encounters
    EXCLUDED = "excluded"  # the encounters that are in some Result.EXCLUSION
    COHORT = "cohort"  # the rows of the cohort, known or not
    KNOWN = "known"  # the rows of the cohort that the caller already had
    CODE_SET = "code set"  # code set: records that match
    OTHER_UNIT = "other unit"  # code set: rows that have one of its codes, but not its unit
    MISS = "miss"  # the fields of a codes.Miss, with its pattern as domain, system and code: rows
    DAMAGE = "damage"  # system, how its code was damaged: rows
    ENTERED = "entered"  # an entry rule's name: encounters that meet it
    ENTRY_CODE = "entry code"  # "usable" or "lost": events that have an entry rule's code
    LISTED = "listed"  # "found" or "lacking" in the warehouse: patients of the cohort table
    HIDDEN_ADMISSION = "hidden admission"  # the admissions that gave way to that day's emergency visit
    UNDECIDED = "undecided"  # the anchors for which cohort.where is null
    STAY = "stay"  # "ended" or "open": inpatient encounters, where their ends matter
    SKIPPED = "skipped"  # a type of note: rows
    RESULT = "result"  # label, a kind of result: records that it counts
    OTHER_RESULT = "other result"  # label, a kind of result: records that its `results` leaves out
    NARROWED = "narrowed"  # label, its key settings, position or results, "kept" or "left out": records
    UNLINKED = "unlinked"  # a label with no window: its records that belong to no encounter
    OF_LABEL = "of label"  # the same label: all its records
    UNIT = "unit"  # a label or a code set, a unit's concept, its name: records
    CONCEPT = "concept"  # concept: mentions from an outside system
    STATUS = "status"  # concept, status: mentions that some row draws on
    FEATURE = "feature"  # a covariate that some row has
    INCLUDED = "included"  # an entry of features.include that names something
    SOURCE = "source"  # label, a feature that it is made from
    MEASURED = "measured"  # label: records that have a value
    UNMEASURED = "unmeasured"  # label: records that have none
    # Only a census counts these three.
    PATTERN = "pattern"  # code set, domain, system, pattern: rows
    MATCHED = "matched"  # table, code set: records
    CODE = "code"  # domain, system, code: rows


# Keyed by a topic and then the names that it takes.
Tally = Counter[tuple[str, ...]]


class Result(StrEnum):
    # A row of the cohort.
    ROW = "new_row"
    # A row of the cohort that the caller already has, so that it was not computed.
    KNOWN_ROW = "known_row"
    # How many of one patient's encounters a rule removed.
    EXCLUSION = "exclusion"
    # How many patients have a word. Most words are rare, so these are never all collected.
    WORD = "word"
    TALLY = "tally"


_TEXTS, _NUMBERS = pa.list_(pa.string()), pa.list_(pa.float64())
_SCHEMAS = {
    Result.ROW: pa.schema(
        {
            "encounter_id": pa.string(),
            "patient_id": pa.string(),
            "fingerprint": pa.int64(),
            "date": pa.date32(),
            "end_date": pa.date32(),
            "utilization": pa.float64(),
            # One for each of the plan's `measured`.
            "measures": _NUMBERS,
            # The covariates go by `key_of` their names until the whole vocabulary is known.
            "keys": pa.list_(pa.int64()),
            "values": _NUMBERS,
            # The counts that labels are made from.
            "source_names": _TEXTS,
            "source_counts": _NUMBERS,
            "groups": _TEXTS,
        }
    ),
    Result.KNOWN_ROW: pa.schema({"encounter_id": pa.string(), "fingerprint": pa.int64()}),
    Result.EXCLUSION: pa.schema({"patient": pa.int64(), "rule": pa.string(), "encounters": pa.int64()}),
    Result.WORD: pa.schema({"name": pa.string(), "patients": pa.int64()}),
    Result.TALLY: pa.schema({"key": _TEXTS, "number": pa.int64()}),
}
# A pass of Spark has only one output, so each type of result is a column of it, and is null in the others' rows.
OUTPUT = pa.schema({str(result): pa.struct(schema) for result, schema in _SCHEMAS.items()})


def batch_of(result: Result, **columns: Any) -> pa.RecordBatch:
    """A batch of OUTPUT that holds results of one type."""
    schema = _SCHEMAS[result]
    filled = pa.RecordBatch.from_arrays([columns[name] for name in schema.names], schema=schema).to_struct_array()
    arrays = [filled if field.name == result else pa.nulls(len(filled), field.type) for field in OUTPUT]
    return pa.RecordBatch.from_arrays(arrays, schema=OUTPUT)


def batch_of_tally(tally: Tally) -> pa.RecordBatch:
    return batch_of(Result.TALLY, key=[list(map(str, key)) for key in tally], number=list(tally.values()))
