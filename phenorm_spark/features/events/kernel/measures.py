"""Labels, utilization and fingerprints: each is one number for each row."""

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.mentions import Mentions
from phenorm_spark.features.events.kernel.plan import Measured, Plan, Reach
from phenorm_spark.method.hashing import scramble

VALUE_MEASURES = ("max", "max_over_limit")


def values_of(chunk: Chunk, events: np.ndarray, measure: str) -> np.ndarray:
    """NaN where an event has nothing to measure."""
    values = chunk.numbers("value", np.nan)[events]
    with np.errstate(all="ignore"):
        if measure == "max_over_limit":
            limits = chunk.numbers("upper_limit", np.nan)[events]
            # Rounded, or 180.3 would be a hair over 3 times 60.1.
            values = np.round(values / np.where(limits > 0, limits, np.nan), 12)
    return np.where(np.isfinite(values), values, np.nan)


def measure_events(chunk: Chunk, rows: np.ndarray, label: Measured, events: np.ndarray) -> np.ndarray:
    if label.measure not in VALUE_MEASURES:
        return count_records(chunk, rows, label.reach, label.measure, events)
    values = values_of(chunk, events, label.measure)
    known = ~np.isnan(values)
    return chunk.ranges(label.reach, rows).highest(chunk.keys(label.reach)[events[known]], values[known])


def measure_mentions(chunk: Chunk, rows: np.ndarray, label: Measured, mentions: Mentions) -> np.ndarray:
    if label.measure != "count":
        return count_records(chunk, rows, label.reach, label.measure, mentions.places)
    mentions = mentions.counted_once(chunk, label.reach)
    return chunk.ranges(label.reach, rows).total(chunk.keys(label.reach)[mentions.places], mentions.counts)


def count_records(chunk: Chunk, rows: np.ndarray, reach: Reach, measure: str, places: np.ndarray) -> np.ndarray:
    ranges, keys = chunk.ranges(reach, rows), chunk.keys(reach)
    if measure == "count":
        return ranges.count(keys[places])
    if measure == "encounters":
        places = places[chunk.encounter_key[places] != 0]
    items = {"days": chunk.at, "encounters": chunk.encounter_key, "notes": chunk.note}[measure]
    return ranges.distinct(keys[places], items[places])


def utilization(chunk: Chunk, rows: np.ndarray, plan: Plan) -> np.ndarray:
    if plan.utilization is None:
        return np.full(len(rows), np.nan)
    if plan.utilization != "encounters":
        places = chunk.records if plan.utilization == "days" else np.concatenate([chunk.notes, chunk.mentions])
        return count_records(chunk, rows, plan.reach, plan.utilization, places)
    if plan.reach == "encounter":
        return np.ones(len(rows))
    return count_records(chunk, rows, plan.reach, "count", chunk.encounters)


def fingerprints(
    chunk: Chunk, rows: np.ndarray, salt: int, own: list[np.ndarray], feeds: list[tuple[Reach, np.ndarray]]
) -> np.ndarray:
    """`own` holds the rows' whole-number attributes, and `feeds` the records that each reach draws on."""
    # A record that is linked by date changes when its encounter does.
    digests = scramble(chunk.digest.view(np.uint64) ^ scramble(chunk.encounter_key.astype(np.uint64)))
    sums = [chunk.ranges(reach, rows).total(chunk.keys(reach)[places], digests[places]) for reach, places in feeds]
    result = np.full(len(rows), salt, dtype=np.int64).view(np.uint64)
    for part in (*own, *sums):
        result = scramble(result + part.astype(np.uint64))
    return result.view(np.int64)
