"""The measured labels and the utilization of a chunk's rows. `rows` holds ascending positions in its anchors."""

import re

import numpy as np
import pyarrow.compute as pc

from phenorm_spark.features.events.kernel.chunk import Chunk, Reach, as_texts
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.mentions import Mentions
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.plan import MeasuredLabel, Plan
from phenorm_spark.layouts.records import Flag
from phenorm_spark.measures import MEASURES, Matched, Values

NEGATIVE = "negative"
# Each kind of result, with OMOP's concepts for it and a pattern for its words. The first that fits is taken.
_KINDS_OF_RESULT = {
    "unclear": (
        ("45877990", "45884091", "4172976"),
        r"\b(inconclusive|indeterminate|equivocal|invalid|cancell?ed|pending|not (done|performed|tested)|qns)\b",
    ),
    NEGATIVE: (
        ("9189", "9190", "4132135", "4188540", "45878583", "45880296", "45884086", "45878245"),
        r"^(no|n|none|false|nd|-)\b|^-$|\b(neg|negative|not|non ?reactive|absent|undetect\w*|none|no growth)\b",
    ),
    "positive": (
        ("9191", "4126681", "4181412", "4188539", "45884084", "45877985", "45879438", "45877994"),
        r"^(yes|y|true)$|^\+|\b(pos|positive|detected|reactive|present)\b",
    ),
}


def measure_events(chunk: Chunk, rows: np.ndarray, label: MeasuredLabel, events: CodedEvents) -> np.ndarray:
    places = events.in_sets(label.code_sets, once=MEASURES[label.measure].counts_records)
    return _measure(chunk, rows, label.reach, label.measure, places, for_threshold=label.is_binary)


def measure_mentions(chunk: Chunk, rows: np.ndarray, label: MeasuredLabel, mentions: Mentions) -> np.ndarray:
    """`mentions` are those of the label's concepts, with any status."""
    mentions = mentions.having(label.statuses)
    if MEASURES[label.measure].counts_records:
        mentions = mentions.counted_once(chunk, label.reach)
    return _measure(chunk, rows, label.reach, label.measure, mentions.places, mentions.counts)


def measure_utilization(chunk: Chunk, rows: np.ndarray, plan: Plan) -> np.ndarray:
    """Each row's utilization, which is NaN where the config names none."""
    if plan.utilization is None:
        return np.full(len(rows), np.nan)
    if plan.utilization == "days":
        return _measure(chunk, rows, plan.reach, "days", chunk.records)
    if plan.utilization == "notes":
        return _measure(chunk, rows, plan.reach, "notes", np.concatenate([chunk.notes, chunk.mentions]))
    if plan.reach == "encounter":
        return np.ones(len(rows))
    return _measure(chunk, rows, plan.reach, "count", chunk.encounters)


def tally_records(
    chunk: Chunk, rows: np.ndarray, label: MeasuredLabel, events: CodedEvents, codebook: Codebook, tally: Tally
) -> None:
    """Count what could make a label wrong: events with no encounter or no value, mixed units, and mixed results."""
    places, values = events.in_sets(label.code_sets), MEASURES[label.measure].values
    if label.reach == "encounter":
        tally[Topic.OF_LABEL, label.name] += len(places)
        tally[Topic.UNLINKED, label.name] += int(np.count_nonzero(chunk.encounter[places] < 0))
    is_used = chunk.ranges(label.reach, rows).covers(chunk.keys(label.reach)[places])
    if values is None:
        if "result" in chunk.table.column_names:
            counts = pc.value_counts(chunk.table["result"].take(places[is_used]).drop_null())
            for result, count in zip(
                as_texts(counts.field("values"))[0], counts.field("counts").to_pylist(), strict=True
            ):
                tally[Topic.RESULT, label.name, kind_of_result(result)] += count
        return
    has_value = ~np.isnan(_values_at(chunk, places, values))
    tally[Topic.MEASURED, label.name] += int(np.count_nonzero(has_value))
    tally[Topic.UNMEASURED, label.name] += int(np.count_nonzero(~has_value))
    if values.has_unit:
        by_unit = np.bincount(events.units(places[is_used & has_value])).tolist()
        for unit, count in zip(codebook.units, by_unit, strict=False):
            if count:
                tally[Topic.UNIT, label.name, *unit] += count


def kind_of_result(result: str) -> str:
    """Whether a result in words, or an OMOP concept id, is negative, unclear or positive. It never quotes the words."""
    words = " ".join(re.findall(r"[a-z0-9]+|^[-+]+$", result.lower()))
    for kind, (concepts, pattern) in _KINDS_OF_RESULT.items():
        if result in concepts or re.search(pattern, words):
            return kind
    return f"concept {result}" if result.isdecimal() else "other words"


def _measure(
    chunk: Chunk,
    rows: np.ndarray,
    reach: Reach,
    name: str,
    places: np.ndarray,
    times: np.ndarray | None = None,
    *,
    for_threshold: bool = False,
) -> np.ndarray:
    """One of MEASURES, of the records at these places. Each stands for as many events or mentions as `times` says."""
    measure = MEASURES[name]
    times = np.ones(len(places), dtype=np.int64) if times is None else times
    values = _values_at(chunk, places, measure.values) if measure.values else np.zeros(len(places))
    has_value = ~np.isnan(values)
    if for_threshold and measure.values:
        # The least that each value can be: >600 is above 600, and <0.04 is not known to be above anything.
        values = np.where(chunk.has_flag(Flag.ABOVE)[places], np.nextafter(values, np.inf), values)
        values = np.where(chunk.has_flag(Flag.AT_MOST)[places], -np.inf, values)
    of_records = (
        column[places[has_value]] for column in (chunk.keys(reach), chunk.at, chunk.encounter_key, chunk.note)
    )
    matched = Matched._make([*of_records, times[has_value], values[has_value]])
    return measure.compute(chunk.ranges(reach, rows), matched).astype(float)


def _values_at(chunk: Chunk, places: np.ndarray, values: Values) -> np.ndarray:
    """The number that a measure reads from each of these events, or NaN where there is none."""
    with np.errstate(all="ignore"):
        numbers = values.read(chunk.numbers("value", np.nan)[places], chunk.numbers("upper_limit", np.nan)[places])
    return np.where(np.isfinite(numbers), numbers, np.nan)
