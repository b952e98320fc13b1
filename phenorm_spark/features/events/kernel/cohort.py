"""Which encounters are in the cohort, and which rule removed each of the others."""

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.codebook import CodedEvents
from phenorm_spark.features.events.kernel.plan import CohortRules, Entry, Reach, Tally, Topic
from phenorm_spark.features.events.kernel.ranges import starts_run
from phenorm_spark.layouts.records import Flag, Kind

# Later than any date, with any window after it.
_STILL_ENROLLED = 3_100_000


class People:
    """Each array has a place for every encounter of the chunk."""

    def __init__(self, chunk: Chunk, has_table: bool) -> None:
        rows, encounters = chunk.places(Kind.PATIENT), chunk.encounters
        is_sole = np.bincount(chunk.patient[rows], minlength=chunk.patient_count)[chunk.patient[rows]] == 1
        chunk.report(Topic.LEFT_OUT, "that disagree with another of the same patient", rows[~is_sole])
        by_patient = np.full(chunk.patient_count, -1)
        by_patient[chunk.patient[rows[is_sole]]] = rows[is_sole]
        # The place of the patient's own record, or -1.
        self.place = by_patient[chunk.patient[encounters]]
        self.is_known = self.place >= 0
        self.digest = np.where(self.is_known, chunk.digest[self.place], 0)
        self.sex = np.where(self.is_known, np.array(chunk.codes, dtype=object)[chunk.code[self.place]], "")
        years = (_as_digits(chunk.day[encounters]) - _as_digits(chunk.day[self.place])) // 10_000
        # An assumed birthday may fall after an infant's first visits.
        is_birth_year = _as_digits(chunk.day[encounters]) // 10_000 == _as_digits(chunk.day[self.place]) // 10_000
        years[is_birth_year & chunk.has_flag(Flag.YEAR_OF_BIRTH_ONLY)[self.place]] = 0
        has_birth = self.is_known & ~chunk.has_flag(Flag.NO_BIRTH)[self.place]
        self.age = np.where(has_birth & (years >= 0), years, np.nan)
        chunk.report(Topic.KEPT, "before their patient's birth, kept with no age", encounters[has_birth & (years < 0)])
        if has_table:
            which = "of patients that the patients table lacks, kept with no age or sex"
            chunk.report(Topic.KEPT, which, encounters[~self.is_known])


def is_enrolled(chunk: Chunk, before: int, after: int) -> np.ndarray:
    """Whether one span, once those that touch or overlap are merged, covers these days around each encounter."""
    spans, at = chunk.places(Kind.ENROLLMENT), chunk.at[chunk.encounters]
    if not len(spans):
        return np.zeros(len(at), dtype=bool)
    spans = spans[np.argsort(chunk.at[spans])]
    firsts = chunk.at[spans]
    lasts = np.maximum.accumulate(chunk.on_line(chunk.patient[spans], chunk.last_days(spans, _STILL_ENROLLED)))
    opens = starts_run(chunk.patient[spans])
    opens[1:] |= firsts[1:] > lasts[:-1] + 1
    firsts, lasts = firsts[opens], lasts[np.append(opens[1:], True)]
    span = np.searchsorted(firsts, at - before, "right") - 1
    return (span >= 0) & (lasts[span] >= at + after)


def _as_digits(days: np.ndarray) -> np.ndarray:
    """As YYYYMMDD, less a constant."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    return years * 10_000 + month * 100 + (dates - months).astype(np.int64)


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
