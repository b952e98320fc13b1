"""The measured labels and the utilization of a chunk's rows. `rows` holds ascending positions in its encounters."""

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk, Reach
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.mentions import Mentions
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.plan import MeasuredLabel, Plan
from phenorm_spark.measures import MEASURES, Matched, Values


def measure_events(chunk: Chunk, rows: np.ndarray, label: MeasuredLabel, events: CodedEvents) -> np.ndarray:
    places = events.in_sets(label.code_sets, once=MEASURES[label.measure].counts_records)
    return _measure(chunk, rows, label.reach, label.measure, places)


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


def tally_values(
    chunk: Chunk, rows: np.ndarray, label: MeasuredLabel, events: CodedEvents, codebook: Codebook, tally: Tally
) -> None:
    """For a measure of values: count the label's events that have one, and the units of those that the rows use."""
    values = MEASURES[label.measure].values
    if values is None:
        return
    places = events.in_sets(label.code_sets)
    has_value = ~np.isnan(_values_at(chunk, places, values))
    tally[Topic.MEASURED, label.name] += int(np.count_nonzero(has_value))
    tally[Topic.UNMEASURED, label.name] += int(np.count_nonzero(~has_value))
    if values.has_unit:
        is_used = has_value & chunk.ranges(label.reach, rows).covers(chunk.keys(label.reach)[places])
        for unit, count in zip(codebook.units, np.bincount(events.units(places[is_used])).tolist(), strict=False):
            if count:
                tally[Topic.UNIT, label.name, *unit] += count


def _measure(
    chunk: Chunk, rows: np.ndarray, reach: Reach, name: str, places: np.ndarray, times: np.ndarray | None = None
) -> np.ndarray:
    """One of MEASURES, of the records at these places. Each stands for as many events or mentions as `times` says."""
    measure = MEASURES[name]
    times = np.ones(len(places), dtype=np.int64) if times is None else times
    values = _values_at(chunk, places, measure.values) if measure.values else np.zeros(len(places))
    has_value = ~np.isnan(values)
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
