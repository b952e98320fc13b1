"""The measured labels and variables of a chunk's rows, and their utilization.

`rows` holds ascending positions in the chunk's anchors.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.features.events.kernel.chunk import Chunk, as_texts
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.mentions import Mentions
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.plan import Measured, Plan
from phenorm_spark.features.events.kernel.reach import Reach
from phenorm_spark.layouts.codes import plain_words
from phenorm_spark.layouts.records import Flag
from phenorm_spark.measures import MEASURES, Matched, Values

NEGATIVE, POSITIVE = "negative", "positive"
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
    POSITIVE: (
        ("9191", "4126681", "4181412", "4188539", "45884084", "45877985", "45879438", "45877994"),
        r"^(yes|y|true)$|^\+|\b(pos|positive|detected|reactive|present)\b",
    ),
}


def narrowed(chunk: Chunk, places: np.ndarray, measured: Measured) -> np.ndarray:
    """Those of some records that have the setting, the position and the result that are asked for."""
    return places[_is_chosen(chunk, places, measured)] if measured.is_narrowed else places


def measure_events(chunk: Chunk, rows: np.ndarray, measured: Measured, events: CodedEvents) -> np.ndarray:
    places = narrowed(chunk, events.in_sets(measured.code_sets), measured)
    if MEASURES[measured.measure].counts_records:
        places = events.once_each(places, measured.code_sets)
    return _measure(chunk, rows, measured.reach, measured.measure, places, compared=measured.compared)


def measure_mentions(chunk: Chunk, rows: np.ndarray, measured: Measured, mentions: Mentions) -> np.ndarray:
    """`mentions` are those of its concepts, with any status."""
    mentions = mentions.having(measured.statuses)
    mentions = mentions.where(_is_chosen(chunk, mentions.places, measured))
    if MEASURES[measured.measure].counts_records:
        mentions = mentions.counted_once(chunk, measured.reach)
    return _measure(chunk, rows, measured.reach, measured.measure, mentions.places, mentions.counts)


def measure_utilization(chunk: Chunk, rows: np.ndarray, plan: Plan) -> np.ndarray:
    """Each row's utilization, which is NaN where the config names none."""
    if plan.utilization is None:
        return np.full(len(rows), np.nan)
    if plan.utilization == "days":
        return _measure(chunk, rows, plan.reach, "days", chunk.records)
    if plan.utilization == "notes":
        return _measure(chunk, rows, plan.reach, "notes", np.concatenate([chunk.notes, chunk.mentions]))
    return _measure(chunk, rows, plan.reach, "count", chunk.encounters)


def tally_records(
    chunk: Chunk, rows: np.ndarray, measured: Measured, events: CodedEvents, codebook: Codebook, tally: Tally
) -> None:
    """Count what could make a measure wrong: events with no encounter or no value, mixed units, and mixed results."""
    name, places, values = measured.name, events.in_sets(measured.code_sets), MEASURES[measured.measure].values
    if measured.reach == "encounter" or measured.settings:
        tally[Topic.OF_LABEL, name] += len(places)
        tally[Topic.UNLINKED, name] += int(np.count_nonzero(chunk.encounter[places] < 0))
    for key, is_kept in _narrowings(chunk, places, measured):
        tally[Topic.NARROWED, name, key, "kept"] += int(np.count_nonzero(is_kept))
        tally[Topic.NARROWED, name, key, "left out"] += int(np.count_nonzero(~is_kept))
        if key == "results":
            first_stated = pc.list_slice(chunk.table["results"].take(places[~is_kept]), 0, 1)
            _tally_results(pc.list_flatten(first_stated), (Topic.OTHER_RESULT, name), tally)
    places = narrowed(chunk, places, measured)
    is_used = chunk.ranges(measured.reach, rows).covers(chunk.keys(measured.reach)[places])
    if values is None:
        if "result" in chunk.table.column_names and not measured.results:
            _tally_results(chunk.table["result"].take(places[is_used]), (Topic.RESULT, name), tally)
        return
    has_value = ~np.isnan(_values_at(chunk, places, values))
    tally[Topic.MEASURED, name] += int(np.count_nonzero(has_value))
    tally[Topic.UNMEASURED, name] += int(np.count_nonzero(~has_value))
    if values.has_unit:
        by_unit = np.bincount(events.units(places[is_used & has_value])).tolist()
        for unit, count in zip(codebook.units, by_unit, strict=False):
            if count:
                tally[Topic.UNIT, name, *unit] += count


def kind_of_result(result: str) -> str:
    """Whether a result in words, or an OMOP concept id, is negative, unclear or positive. It never quotes the words."""
    words = " ".join(re.findall(r"[a-z0-9]+|^[-+]+$", result.lower()))
    for kind, (concepts, pattern) in _KINDS_OF_RESULT.items():
        if result in concepts or re.search(pattern, words):
            return kind
    return f"concept {result}" if result.isdecimal() else "other words"


def _tally_results(results: pa.ChunkedArray, key: tuple[str, str], tally: Tally) -> None:
    counts = pc.value_counts(results.drop_null())
    for result, count in zip(as_texts(counts.field("values"))[0], counts.field("counts").to_pylist(), strict=True):
        tally[*key, kind_of_result(result)] += count


def _narrowings(chunk: Chunk, places: np.ndarray, measured: Measured) -> Iterator[tuple[str, np.ndarray]]:
    """Each key of the config that leaves out records, with whether it keeps each of these."""
    if measured.settings:
        yield "settings", chunk.in_settings(places, measured.settings)
    if measured.is_principal:
        yield "position", chunk.has_flag(Flag.PRINCIPAL)[places]
    if measured.results:
        stated = chunk.table["results"].take(places).combine_chunks()
        coded = pc.dictionary_encode(stated.flatten())
        is_listed = np.array([plain_words(text) in measured.results for text in as_texts(coded.dictionary)[0]], bool)
        owners = pc.list_parent_indices(stated).to_numpy()[is_listed[coded.indices.to_numpy()]]
        yield "results", np.bincount(owners, minlength=len(places)) > 0


def _is_chosen(chunk: Chunk, places: np.ndarray, measured: Measured) -> np.ndarray:
    return np.all([np.ones(len(places), bool), *(is_kept for _, is_kept in _narrowings(chunk, places, measured))], 0)


def _measure(
    chunk: Chunk,
    rows: np.ndarray,
    reach: Reach,
    name: str,
    places: np.ndarray,
    times: np.ndarray | None = None,
    *,
    compared: str | None = None,
) -> np.ndarray:
    """One of MEASURES, of the records at these places. Each stands for as many events or mentions as `times` says."""
    measure = MEASURES[name]
    times = np.ones(len(places), dtype=np.int64) if times is None else times
    values = _values_at(chunk, places, measure.values) if measure.values else np.zeros(len(places))
    has_value = ~np.isnan(values)
    if compared and measure.values:
        values = _least_favourable(chunk, places, values, compared)
    places = places[has_value]
    of_records = (column[places] for column in (chunk.keys(reach), chunk.at, chunk.encounter_key, chunk.note))
    matched = Matched._make([*of_records, chunk.moments(places), times[has_value], values[has_value]])
    return measure.compute(chunk.ranges(reach, rows), matched).astype(float)


def _least_favourable(chunk: Chunk, places: np.ndarray, values: np.ndarray, compared: str) -> np.ndarray:
    """Each value as near to failing a threshold as it can be: >600 is above 600, and is below nothing for certain."""
    towards, away, direction = (Flag.ABOVE, Flag.BELOW, 1) if compared == "above" else (Flag.BELOW, Flag.ABOVE, -1)
    is_beyond = chunk.has_flag(towards)[places] & ~chunk.has_flag(Flag.OR_EQUAL)[places]
    values = np.where(is_beyond, np.nextafter(values, direction * np.inf), values)
    return np.where(chunk.has_flag(away)[places], -direction * np.inf, values)


def _values_at(chunk: Chunk, places: np.ndarray, values: Values) -> np.ndarray:
    """The number that a measure reads from each of these events, or NaN where there is none."""
    with np.errstate(all="ignore"):
        numbers = values.read(chunk.numbers("value", np.nan)[places], chunk.numbers("upper_limit", np.nan)[places])
    return np.where(np.isfinite(numbers), numbers, np.nan)
