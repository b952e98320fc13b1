"""Which encounters are in the cohort, and which rule removed each of the others."""

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.codebook import CodedEvents
from phenorm_spark.features.events.kernel.people import People, is_enrolled
from phenorm_spark.features.events.kernel.plan import CohortRules, Entry, Reach, Tally, Topic
from phenorm_spark.features.events.kernel.ranges import starts_run


def select_cohort(
    chunk: Chunk,
    events: CodedEvents,
    people: People,
    rules: CohortRules,
    tally: Tally,
    removed: dict[str, np.ndarray] | None = None,
) -> np.ndarray:
    """Ascending positions in `chunk.encounters`. `removed` gains the places that each rule after the entry removed."""
    encounters = chunk.encounters
    rows = np.arange(len(encounters))
    tally[Topic.COHORT, "encounters"] += len(rows)

    def keep(rule: str, stays: np.ndarray) -> np.ndarray:
        tally[Topic.RULE, rule] += int(np.count_nonzero(~stays))
        if removed is not None and rule != "entry":
            removed[rule] = encounters[rows[~stays]]
        return rows[stays]

    def has_code(code_sets: frozenset[str], reach: Reach) -> np.ndarray:
        return chunk.ranges(reach, rows).count(chunk.keys(reach)[events.in_sets(code_sets)]) > 0

    def meets(entry: Entry) -> np.ndarray:
        settings = np.array([not entry.settings or code in entry.settings for code in chunk.codes])
        holds = settings[chunk.code[encounters]]
        if entry.code_sets:
            holds &= has_code(entry.code_sets, "encounter")
        for code_sets in entry.same_day:
            holds &= has_code(code_sets, (0, 0))
        return holds

    if rules.entries:
        rows = keep("entry", np.any([meets(entry) for entry in rules.entries], axis=0))
        rows = keep("day", starts_run(chunk.at[encounters[rows]]))
    rows = keep("dates", _is_within(chunk.day[encounters[rows]], *rules.days))
    rows = keep("age", _is_within(people.age[rows], *rules.ages))
    if rules.enrolled:
        rows = keep("enrollment", is_enrolled(chunk, *rules.enrolled)[rows])
    if rules.washout_days:
        rows = keep("washout", ~has_code(rules.washout_sets, (rules.washout_days, -1)))
    if rules.by_patient:
        rows = keep("patient", starts_run(chunk.patient[encounters[rows]]))
    tally[Topic.COHORT, "rows"] += len(rows)
    return rows


def _is_within(values: np.ndarray, lowest: int | None, highest: int | None) -> np.ndarray:
    holds = np.ones(len(values), dtype=bool)
    if lowest is not None:
        holds &= values >= lowest
    if highest is not None:
        holds &= values <= highest
    return holds
