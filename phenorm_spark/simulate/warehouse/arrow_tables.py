"""One block's rows of each table of the synthetic warehouse."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.simulate.warehouse import population
from phenorm_spark.simulate.warehouse.population import (
    CLOSINGS,
    DAY,
    FINDINGS,
    GROUP_2,
    HOUR,
    INPATIENT,
    OPENINGS,
    SECOND,
    SETTINGS,
    Code,
    Population,
    WarehouseSpec,
    logistic,
    numbered,
    places_within,
)

PLANTED_RATIO, UNEXPOSED_PER_EXPOSED = 2, 8
_SITES = ["north", "central", "south"]
# How many charts to expect from each stratum: hospital care, then outpatient care.
_REVIEWS = np.array([200, 100])
_BATCH_ROWS = 100_000
_DOMAINS = ["condition", "procedure", "drug", "observation"]
_COLUMNS = ["patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit"]


def encounters(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(spec, block), spec.generator("encounters", block)
    nights = random.integers(1, 6, people.encounter_count) * (people.setting == INPATIENT)
    yield pa.RecordBatch.from_pydict(
        {
            "encounter_id": people.encounter_ids,
            "patient_id": people.patient_ids.take(people.patient),
            "start": people.start,
            "end": people.start + 3 * HOUR + nights * DAY,
            "setting": pa.array(SETTINGS).take(people.setting),
            "site": pa.array(_SITES).take(random.integers(0, len(_SITES), people.size)[people.patient]),
        }
    )


def patients(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(spec, block), spec.generator("patients", block)
    age = np.where(people.too_young, random.uniform(5, 15, people.size), random.uniform(19, 88, people.size))
    yield pa.RecordBatch.from_pydict(
        {
            "patient_id": people.patient_ids,
            "birth_date": people.index_day - (age * 365.25).astype(int) * DAY,
            "sex": pa.array(["F", "M"]).take(random.integers(0, 2, people.size)),
        }
    )


def enrollment(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(spec, block), spec.generator("enrollment", block)
    size, day = people.size, people.index_day
    days_before = np.where(people.newly_enrolled, random.integers(70, 365, size), random.integers(365, 1800, size))
    start, end = day - days_before * DAY, day + random.integers(30, 900, size) * DAY
    # A change of plan splits some patients' cover into two spans that touch.
    changed = random.random(size) < 0.2
    change = day - random.integers(1, 60, size) * DAY
    yield pa.RecordBatch.from_pydict(
        {
            "patient_id": pa.concat_arrays([people.patient_ids, people.patient_ids.filter(changed)]),
            "start": np.concatenate([start, change[changed]]),
            "end": np.concatenate([np.where(changed, change - DAY, end), end[changed]]),
        }
    )


def notes(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(spec, block), spec.generator("notes", block)
    is_acute = people.is_index | people.is_transfer
    counts = 1 + random.poisson(people.utilization[people.patient] * np.where(is_acute, 1.2, 0.2))
    row, place = np.repeat(np.arange(people.encounter_count), counts), places_within(counts)
    has, relevant = people.has[people.patient[row]], people.relevant[people.patient[row]]
    detail = np.where(is_acute, 1.0, 0.5)[row, None]
    draw = random.random(has.shape, np.float32)
    # Some sentences affirm what the patient does not have, as copied text does.
    affirms = relevant & (draw < detail * np.where(has, 0.6, 0.03))
    denies = relevant & ~has & (draw > 1 - 0.35 * detail) & np.array([bool(finding.denied) for finding in FINDINGS])
    opens, closes = (
        random.random((len(row), len(stock))) < [chance for chance, _ in stock] for stock in (OPENINGS, CLOSINGS)
    )
    sentences = [text for _, text in OPENINGS]
    sentences += [finding.affirmed for finding in FINDINGS] + [finding.denied for finding in FINDINGS]
    sentences += [text for _, text in CLOSINGS]
    written = np.hstack([opens, affirms, denies, closes])
    offsets = np.concatenate([[0], written.sum(axis=1).cumsum()]).astype(np.int32)
    by_note = pa.ListArray.from_arrays(offsets, pa.array(sentences).take(written.nonzero()[1]))
    encounter_ids = people.encounter_ids.take(row)
    yield pa.RecordBatch.from_pydict(
        {
            "note_id": pc.binary_join_element_wise(encounter_ids, pa.array(place + 1).cast(pa.string()), "-"),
            "patient_id": people.patient_ids.take(people.patient[row]),
            "encounter_id": encounter_ids,
            "time": people.start[row] + (place + 1) * 300 * SECOND,
            "text": pc.binary_join(by_note, " "),
        }
    )


def gold(spec: WarehouseSpec, block: int, condition: str) -> Iterator[pa.RecordBatch]:
    """A stratified sample of charts. Each is drawn on its own, so its weight is exactly one over its chance."""
    people = Population(spec, block)
    chance = _review_chances(spec, condition)[_stratum(people)]
    drawn = people.admitted(condition) & (spec.generator("gold", block).random(people.size) < chance)
    yield pa.RecordBatch.from_pydict(
        {
            "encounter_id": people.encounter_ids.take(people.index_row[drawn]),
            "label": people.is_case[drawn].astype(np.int32),
            "weight": 1 / chance[drawn],
        }
    )


def exposure(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    """Who took a drug. Its true risk ratio is PLANTED_RATIO, where UNEXPOSED_PER_EXPOSED are at risk for each who did.

    Doctors suspect more in those who took it, so among the non-cases, the look-alikes are more often exposed.
    """
    people = Population(spec, block)
    of_cases = PLANTED_RATIO / (PLANTED_RATIO + UNEXPOSED_PER_EXPOSED)
    chance = np.where(people.is_case, of_cases, logistic(0.7 + 1.5 * people.likeness))
    random = spec.generator("exposure", block)
    draws, planted = random.random(people.size), people.is_case & people.admitted("pancreatitis")
    # Evenly spread draws give this cohort the planted ratio itself, and not one that chance has moved.
    draws[planted] = (random.permutation(planted.sum()) + 0.5) / max(planted.sum(), 1)
    is_exposed = draws < chance
    yield pa.RecordBatch.from_pydict(
        {"patient_id": people.patient_ids, "drug": np.where(is_exposed, "exposed", "unexposed")}
    )


def _stratum(people: Population) -> np.ndarray:
    return (people.index_setting > INPATIENT).astype(int)


@lru_cache(maxsize=2)
def _review_chances(spec: WarehouseSpec, condition: str) -> np.ndarray:
    """Each stratum's chance of review, set from the first block to give a few hundred charts at any size."""
    pilot = Population(spec, 0)
    shares = np.bincount(_stratum(pilot)[pilot.admitted(condition)], minlength=2) / pilot.encounter_count
    return _REVIEWS / np.maximum(shares * spec.encounters, _REVIEWS)


def heavy_blocks(spec: WarehouseSpec) -> int:
    return math.ceil(spec.heavy_patient_events / _BATCH_ROWS)


def events(spec: WarehouseSpec, block: int) -> Iterator[pa.RecordBatch]:
    """One block's events. The blocks past the last block of encounters hold the heavy patient's further events."""
    random = spec.generator("events", block)
    if block >= spec.blocks:
        yield _heavy_events(spec, block - spec.blocks, random)
        return
    people = Population(spec, block)
    yield from pa.Table.from_batches(list(_clinical_events(people, random))).combine_chunks().to_batches()
    yield from _background_events(spec, people, random)


def _clinical_events(people: Population, random: np.random.Generator) -> Iterator[pa.RecordBatch]:
    patient, count = people.patient, people.encounter_count
    likeness = people.likeness[patient]
    anaphylaxis, pancreatitis = people.suspected["anaphylaxis"][patient], people.suspected["pancreatitis"][patient]
    as_allergy = people.is_index & people.coded_as_allergy[patient]
    carried_forward = random.random(count) < logistic(0.7 * likeness - 0.2)
    diagnosed = people.is_index | people.is_transfer | people.is_earlier | carried_forward
    variant = random.integers(0, 4, people.size)[patient]
    for number, code in enumerate(population.ANAPHYLAXIS_CODES):
        yield _coded(people, anaphylaxis & diagnosed & ~as_allergy & (variant == number), code)
    yield _coded(people, anaphylaxis & as_allergy, population.ALLERGY_CODE)
    for number, code in enumerate(population.PANCREATITIS_CODES):
        yield _coded(people, pancreatitis & diagnosed & ~people.is_earlier & (variant == number), code)
    yield _coded(people, pancreatitis & people.is_earlier, population.CHRONIC_PANCREATITIS_CODE)
    for number, finding in enumerate(FINDINGS):
        if finding.code:
            yield _coded(people, people.is_index & people.coded[patient, number], finding.code)
    # The pharmacy records most injections that are billed, and some that were for something else.
    dispensed = random.random(count) < np.where(people.was_coded(GROUP_2[1:])[patient], 0.7, 0.12)
    yield _coded(people, people.is_index & anaphylaxis & dispensed, population.EPINEPHRINE)

    tested = random.random(count) < np.where(pancreatitis, np.where(people.is_index, 0.88, 0.15), 0.03)
    log_ratio = np.where(pancreatitis & people.is_index, 0.9 + 0.7 * likeness, -0.6) + random.normal(0, 0.7, count)
    limit = random.choice([60.0, 82.0, 300.0], people.size)[patient]
    yield _coded(people, tested, population.LIPASE, (np.ceil(limit * np.exp(log_ratio)), limit))


def _coded(
    people: Population, where: np.ndarray, code: Code, lab: tuple[np.ndarray, np.ndarray] | None = None
) -> pa.RecordBatch:
    rows = where.nonzero()[0]
    coding = [pa.repeat(part, len(rows)) for part in code]
    return _batch(people, rows, people.start[rows] + HOUR, coding, [pa.array(part[rows]) for part in lab or ()])


def _background_events(
    spec: WarehouseSpec, people: Population, random: np.random.Generator
) -> Iterator[pa.RecordBatch]:
    least = spec.events_per_encounter
    counts = least + random.poisson(0.1 * least * people.utilization[people.patient])
    step = max(_BATCH_ROWS // max(least, 1), 1)
    for first in range(0, people.encounter_count, step):
        sizes = counts[first : first + step]
        rows, place = first + np.repeat(np.arange(len(sizes)), sizes), places_within(sizes)
        # The warehouse's first events go through the vocabulary once, so that even its rarest code occurs.
        turn = (people.first_number + rows) * least + place
        codes = np.where((place < least) & (turn < spec.vocabulary), turn, _long_tail(spec, len(rows), random))
        yield _batch(people, rows, people.start[rows] + place * SECOND, _background_coding(codes), [])


def _heavy_events(spec: WarehouseSpec, part: int, random: np.random.Generator) -> pa.RecordBatch:
    """The heavy patient's events, spread over the 12 days after the index encounter, within both cohorts' windows."""
    people, total = Population(spec, 0), spec.heavy_patient_events
    numbers = np.arange(part * _BATCH_ROWS, min((part + 1) * _BATCH_ROWS, total))
    times = people.start[0] + 3 * HOUR + numbers * (12 * 24 * HOUR // total)
    coding = _background_coding(_long_tail(spec, len(numbers), random))
    return _batch(people, np.zeros_like(numbers), times, coding, [])


def _long_tail(spec: WarehouseSpec, size: int, random: np.random.Generator) -> np.ndarray:
    """Draw background codes, of which code k is about k times rarer than the commonest."""
    return np.minimum((spec.vocabulary + 1.0) ** random.random(size), spec.vocabulary).astype(np.int64) - 1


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
