"""One block's coded events: the conditions' own codes and labs, and a background of made-up codes."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from phenorm_spark.simulate.warehouse import findings
from phenorm_spark.simulate.warehouse.findings import FINDINGS, GROUP_2, Code
from phenorm_spark.simulate.warehouse.population import (
    HOUR,
    SECOND,
    Population,
    Recipe,
    logistic,
    numbered,
    places_within,
)

_BATCH_ROWS = 100_000
_DOMAINS = ["condition", "procedure", "drug", "observation"]
_COLUMNS = ["patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit"]


def heavy_blocks(recipe: Recipe) -> int:
    return math.ceil(recipe.heavy_patient_events / _BATCH_ROWS)


def events(recipe: Recipe, block: int) -> Iterator[pa.RecordBatch]:
    """The blocks past the last block of encounters hold the heavy patient's further events."""
    random = recipe.generator("events", block)
    if block >= recipe.blocks:
        yield _heavy_events(recipe, block - recipe.blocks, random)
        return
    people = Population(recipe, block)
    yield from pa.Table.from_batches(list(_clinical_events(people, random))).combine_chunks().to_batches()
    yield from _background_events(recipe, people, random)


def _clinical_events(people: Population, random: np.random.Generator) -> Iterator[pa.RecordBatch]:
    patient, count = people.patient, people.encounter_count
    likeness = people.likeness[patient]
    anaphylaxis, pancreatitis = people.suspected["anaphylaxis"][patient], people.suspected["pancreatitis"][patient]
    as_allergy = people.is_index & people.coded_as_allergy[patient]
    carried_forward = random.random(count) < logistic(0.7 * likeness - 0.2)
    diagnosed = people.is_index | people.is_transfer | people.is_earlier | carried_forward
    variant = random.integers(0, 4, people.size)[patient]
    for number, code in enumerate(findings.ANAPHYLAXIS_CODES):
        yield _coded(people, anaphylaxis & diagnosed & ~as_allergy & (variant == number), code)
    yield _coded(people, anaphylaxis & as_allergy, findings.ALLERGY_CODE)
    for number, code in enumerate(findings.PANCREATITIS_CODES):
        yield _coded(people, pancreatitis & diagnosed & ~people.is_earlier & (variant == number), code)
    yield _coded(people, pancreatitis & people.is_earlier, findings.CHRONIC_PANCREATITIS_CODE)
    for number, finding in enumerate(FINDINGS):
        if finding.code:
            yield _coded(people, people.is_index & people.coded[patient, number], finding.code)
    # The pharmacy records most injections that are billed, and some that were for something else.
    dispensed = random.random(count) < np.where(people.was_coded(GROUP_2[1:])[patient], 0.7, 0.12)
    yield _coded(people, people.is_index & anaphylaxis & dispensed, findings.EPINEPHRINE)

    tested = random.random(count) < np.where(pancreatitis, np.where(people.is_index, 0.88, 0.15), 0.03)
    log_ratio = np.where(pancreatitis & people.is_index, 0.9 + 0.7 * likeness, -0.6) + random.normal(0, 0.7, count)
    limit = random.choice([60.0, 82.0, 300.0], people.size)[patient]
    yield _coded(people, tested, findings.LIPASE, (np.ceil(limit * np.exp(log_ratio)), limit))


def _coded(
    people: Population, where: np.ndarray, code: Code, lab: tuple[np.ndarray, np.ndarray] | None = None
) -> pa.RecordBatch:
    rows = where.nonzero()[0]
    coding = [pa.repeat(part, len(rows)) for part in code]
    return _batch(people, rows, people.start[rows] + HOUR, coding, [pa.array(part[rows]) for part in lab or ()])


def _background_events(recipe: Recipe, people: Population, random: np.random.Generator) -> Iterator[pa.RecordBatch]:
    least = recipe.events_per_encounter
    counts = least + random.poisson(0.1 * least * people.utilization[people.patient])
    step = max(_BATCH_ROWS // max(least, 1), 1)
    for first in range(0, people.encounter_count, step):
        sizes = counts[first : first + step]
        rows, place = first + np.repeat(np.arange(len(sizes)), sizes), places_within(sizes)
        # The warehouse's first events go through the vocabulary once, so that even its rarest code occurs.
        turn = (people.first_number + rows) * least + place
        codes = np.where((place < least) & (turn < recipe.vocabulary), turn, _long_tail(recipe, len(rows), random))
        yield _batch(people, rows, people.start[rows] + place * SECOND, _background_coding(codes), [])


def _heavy_events(recipe: Recipe, part: int, random: np.random.Generator) -> pa.RecordBatch:
    """Spread evenly over the 12 days after the index encounter, which lie within both cohorts' windows."""
    people, total = Population(recipe, 0), recipe.heavy_patient_events
    numbers = np.arange(part * _BATCH_ROWS, min((part + 1) * _BATCH_ROWS, total))
    times = people.start[0] + 3 * HOUR + numbers * (12 * 24 * HOUR // total)
    coding = _background_coding(_long_tail(recipe, len(numbers), random))
    return _batch(people, np.zeros_like(numbers), times, coding, [])


def _long_tail(recipe: Recipe, size: int, random: np.random.Generator) -> np.ndarray:
    """Code k is about k times rarer than the commonest."""
    return np.minimum((recipe.vocabulary + 1.0) ** random.random(size), recipe.vocabulary).astype(np.int64) - 1


def _background_coding(codes: np.ndarray) -> list[pa.Array]:
    distinct, positions = np.unique(codes, return_inverse=True)
    domains = pa.array(_DOMAINS).take(codes % len(_DOMAINS))
    return [domains, pa.repeat("LOCAL", len(codes)), numbered("X", distinct).take(positions)]


def _batch(
    people: Population, rows: np.ndarray, times: np.ndarray, coding: list[pa.Array], lab: list[pa.Array]
) -> pa.RecordBatch:
    ids = [people.patient_ids.take(people.patient[rows]), people.encounter_ids.take(rows)]
    values = lab or [pa.nulls(len(rows), pa.float64())] * 2
    return pa.RecordBatch.from_arrays([*ids, pa.array(times), *coding, *values], _COLUMNS)
