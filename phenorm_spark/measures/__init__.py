"""The measures that a label can take of its records, such as their number or their highest value.

A new measure is one entry in MEASURES. The config, the kernel and the warnings all go by that entry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phenorm_spark.errors import suggest
from phenorm_spark.measures.ranges import Ranges


class Matched(NamedTuple):
    """The records that match a label. Each field is an array with one entry for each record."""

    # What `Ranges` finds a row's records by.
    key: np.ndarray
    # Numbers that are equal for records of the same patient and day, encounter or note. No encounter is 0.
    day: np.ndarray
    encounter: np.ndarray
    note: np.ndarray
    # Seconds, which put a patient's records in order of time.
    moment: np.ndarray
    # How many events or mentions the record stands for.
    times: np.ndarray
    # As `Values.read` gave it. A record with no value has been left out.
    value: np.ndarray


@dataclass(frozen=True)
class Values:
    """How a measure gets a number from each event."""

    # From the events' values and upper limits. A result that is not finite means that the event has no number.
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    # What an event needs for that, in words: "has ..." and "with no ...".
    needed: str
    lacking: str
    # Whether numbers in different units cannot be compared.
    has_unit: bool


@dataclass(frozen=True)
class Measure:
    # One number for each row, or NaN where a row has nothing to measure.
    compute: Callable[[Ranges, Matched], np.ndarray]
    # What it is, in words that "records" or "mentions" follows.
    in_words: str
    # Only for a measure of values, which mentions do not have.
    values: Values | None = None
    needs_concepts: bool = False
    # Whether a record that is there twice would change the result, so that the kernel must first drop one of them.
    counts_records: bool = False
    # Whether 0 would be a finding of its own, so that a label cannot be 0 for want of a record.
    needs_fill: bool = False


def _count(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.total(records.key, records.times)


def _days(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.distinct(records.key, records.day)


def _encounters(rows: Ranges, records: Matched) -> np.ndarray:
    has_one = records.encounter != 0
    return rows.distinct(records.key[has_one], records.encounter[has_one])


def _notes(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.distinct(records.key, records.note)


def _highest(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.highest(records.key, records.value)


def _lowest(rows: Ranges, records: Matched) -> np.ndarray:
    return -rows.highest(records.key, -records.value)


def _first(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.outermost(records.key, records.moment, records.value, last=False)


def _last(rows: Ranges, records: Matched) -> np.ndarray:
    return rows.outermost(records.key, records.moment, records.value, last=True)


def _over_limit(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    # Rounded, or 180.3 would be a hair over 3 times 60.1.
    return np.round(values / np.where(limits > 0, limits, np.nan), 12)


_AS_GIVEN = Values(lambda values, limits: values, "a value", "value", has_unit=True)
_OVER_LIMIT = Values(_over_limit, "both a value and an upper limit", "value or no upper limit", has_unit=False)

MEASURES = {
    "count": Measure(_count, "the number of", counts_records=True),
    "days": Measure(_days, "the number of days with"),
    "encounters": Measure(_encounters, "the number of encounters with"),
    "notes": Measure(_notes, "the number of notes with", needs_concepts=True),
    "max": Measure(_highest, "the highest value among", _AS_GIVEN),
    "max_over_limit": Measure(_highest, "the highest multiple of the upper limit among", _OVER_LIMIT),
    "min": Measure(_lowest, "the lowest value among", _AS_GIVEN, needs_fill=True),
    "first": Measure(_first, "the first value among", _AS_GIVEN, needs_fill=True),
    "last": Measure(_last, "the last value among", _AS_GIVEN, needs_fill=True),
}


def check_measure(name: str) -> str:
    if name not in MEASURES:
        raise ValueError(f"should be one of {', '.join(map(repr, MEASURES))}.{suggest(name, MEASURES)}")
    return name
