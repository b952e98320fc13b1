"""One block's rows of each table but events."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.simulate.warehouse.findings import CLOSINGS, FINDINGS, OPENINGS
from phenorm_spark.simulate.warehouse.population import (
    DAY,
    HOUR,
    INPATIENT,
    SECOND,
    SETTINGS,
    Population,
    Recipe,
    places_within,
)

_SITES = ["north", "central", "south"]
# How many charts to expect from each stratum: hospital care, then outpatient care.
_REVIEWS = np.array([200, 100])


def encounters(recipe: Recipe, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(recipe, block), recipe.generator("encounters", block)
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


def patients(recipe: Recipe, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(recipe, block), recipe.generator("patients", block)
    age = np.where(people.too_young, random.uniform(5, 15, people.size), random.uniform(19, 88, people.size))
    yield pa.RecordBatch.from_pydict(
        {
            "patient_id": people.patient_ids,
            "birth_date": people.index_day - (age * 365.25).astype(int) * DAY,
            "sex": pa.array(["F", "M"]).take(random.integers(0, 2, people.size)),
        }
    )


def enrollment(recipe: Recipe, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(recipe, block), recipe.generator("enrollment", block)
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


def notes(recipe: Recipe, block: int) -> Iterator[pa.RecordBatch]:
    people, random = Population(recipe, block), recipe.generator("notes", block)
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


def gold(recipe: Recipe, block: int, condition: str) -> Iterator[pa.RecordBatch]:
    """Each chart is drawn on its own, with its stratum's chance, so its weight is exactly one over that chance."""
    people = Population(recipe, block)
    chance = _review_chances(recipe, condition)[_stratum(people)]
    drawn = people.admitted(condition) & (recipe.generator("gold", block).random(people.size) < chance)
    yield pa.RecordBatch.from_pydict(
        {
            "encounter_id": people.encounter_ids.take(people.index_row[drawn]),
            "label": people.is_case[drawn].astype(np.int32),
            "weight": 1 / chance[drawn],
        }
    )


def _stratum(people: Population) -> np.ndarray:
    return (people.index_setting > INPATIENT).astype(int)


@lru_cache(maxsize=2)
def _review_chances(recipe: Recipe, condition: str) -> np.ndarray:
    """Set from the first block, so that the sample stays a few hundred charts in a warehouse of any size."""
    pilot = Population(recipe, 0)
    shares = np.bincount(_stratum(pilot)[pilot.admitted(condition)], minlength=2) / pilot.encounter_count
    return _REVIEWS / np.maximum(shares * recipe.encounters, _REVIEWS)
