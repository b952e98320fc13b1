"""The rules that decide which anchors are in the cohort. Each also says how the attrition table words it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, as_texts
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.reach import Days, Reach
from phenorm_spark.layouts.records import IMPOSSIBLE_AGE, SETTINGS, Flag, Kind
from phenorm_spark.measures.ranges import starts_run

# The key of the rule that lets encounters in, and that of the cleaning that comes before every rule.
ENTRY, UNUSABLE = "entry", "unusable"
# Later than any date, with any window after it.
_STILL_ENROLLED = 3_100_000
# An age over the first cannot be true. Nor, in practice, can one over the second that comes from a birth in 1900 or
# before, which is what systems write for an unknown one.
_OLDEST, _OLDEST_IF_BORN_BY_1900 = 120, 89
_LAST_DAY_OF_1900 = int(np.datetime64("1900-12-31").astype(int))


class People:
    """What the patients table says of each anchor's patient. Each array has an entry for every anchor."""

    def __init__(self, chunk: Chunk, has_table: bool) -> None:
        rows, anchors = chunk.places(Kind.PATIENT), chunk.anchors
        # Several tables may each have the same row.
        rows = rows[np.unique(chunk.digest[rows], return_index=True)[1]]
        is_sole = np.bincount(chunk.patient[rows], minlength=chunk.patient_count)[chunk.patient[rows]] == 1
        chunk.count_by_table(rows[~is_sole], Topic.LEFT_OUT, "that disagree with another of the same patient")
        by_patient = np.full(chunk.patient_count, -1)
        by_patient[chunk.patient[rows[is_sole]]] = rows[is_sole]
        # The place of the patient's own record, or -1.
        self.place = by_patient[chunk.patient[anchors]]
        self.is_known = self.place >= 0
        self.digest = np.where(self.is_known, chunk.digest[self.place], 0)
        self.sex = np.array(as_texts(chunk.table["code"].take(pa.array(self.place, mask=~self.is_known)))[0], object)
        years = (_as_digits(chunk.day[anchors]) - _as_digits(chunk.day[self.place])) // 10_000
        # An assumed birthday may fall after an infant's first visits.
        is_birth_year = _as_digits(chunk.day[anchors]) // 10_000 == _as_digits(chunk.day[self.place]) // 10_000
        years[is_birth_year & chunk.has_flag(Flag.YEAR_OF_BIRTH_ONLY)[self.place]] = 0
        has_birth = self.is_known & ~chunk.has_flag(Flag.NO_BIRTH)[self.place]
        is_too_old = years > np.where(chunk.day[self.place] <= _LAST_DAY_OF_1900, _OLDEST_IF_BORN_BY_1900, _OLDEST)
        self.age = np.where(has_birth & (years >= 0) & ~is_too_old, years, np.nan)
        chunk.count_by_table(anchors[has_birth & is_too_old], Topic.KEPT, IMPOSSIBLE_AGE)
        chunk.count_by_table(
            anchors[has_birth & (years < 0)], Topic.KEPT, "before their patient's birth, kept with no age"
        )
        if has_table:
            which = "of patients that the patients table lacks, kept with no age or sex"
            chunk.count_by_table(anchors[~self.is_known], Topic.KEPT, which)


class Evidence:
    """What a rule can look at. Wherever `rows` is passed, it holds ascending positions in `chunk.anchors`.

    `events_in` gives the places of the events that are in any of some code sets.
    """

    def __init__(
        self, chunk: Chunk, people: People, events_in: Callable[[frozenset[str]], np.ndarray], tally: Tally
    ) -> None:
        self.chunk, self.people, self.events_in, self.tally = chunk, people, events_in, tally
        # For each anchor, the name of the first entry rule that its episode meets, or "". `MeetsEntry` fills it in.
        self.entry_rule = np.full(len(chunk.anchors), "", dtype=object)

    def has_code(self, rows: np.ndarray, code_sets: frozenset[str], reach: Reach) -> np.ndarray:
        return self.chunk.ranges(reach, rows).count(self.chunk.keys(reach)[self.events_in(code_sets)]) > 0


@dataclass(frozen=True)
class Rule(ABC):
    KIND: ClassVar[str]
    # The rule's line in the attrition table.
    description: str

    @property
    def key(self) -> str:
        """What tells it from a cohort's other rules. The table `exclusions` stores this, so it must not change."""
        return self.KIND

    @abstractmethod
    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        """Whether each of the anchors that the earlier rules left stays in the cohort."""


class Entry(NamedTuple):
    """One entry rule. A part that is empty asks for nothing."""

    # Its name in the config, or else such as "number 2".
    name: str
    settings: tuple[str, ...]
    code_sets: frozenset[str]
    same_day: tuple[frozenset[str], ...]
    is_principal: bool = False


@dataclass(frozen=True)
class MeetsEntry(Rule):
    """Some encounter of the episode meets one of the rules, by itself."""

    KIND = ENTRY
    entries: tuple[Entry, ...]

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        episodes, holds = evidence.chunk.episode[rows], np.zeros(len(rows), dtype=bool)
        for entry in self.entries:
            enters = ~holds & np.isin(episodes, episodes[self._meets(entry, evidence, rows)])
            evidence.entry_rule[rows[enters]] = entry.name
            holds |= enters
        return holds

    @staticmethod
    def _meets(entry: Entry, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        chunk = evidence.chunk
        holds = chunk.in_settings(chunk.anchors[rows], entry.settings or SETTINGS)
        if entry.code_sets:
            coded = evidence.events_in(entry.code_sets)
            if entry.is_principal:
                coded = coded[chunk.has_flag(Flag.PRINCIPAL)[coded]]
            holds &= np.isin(rows, chunk.encounter[coded])
        for code_sets in entry.same_day:
            holds &= evidence.has_code(rows, code_sets, Days(0, 0))
        evidence.tally[Topic.ENTERED, entry.name] += int(np.count_nonzero(holds))
        return holds


class OpensEpisode(Rule):
    KIND = "episode"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        return evidence.chunk.episode[rows] == rows


class InWarehouse(Rule):
    """The patient has some record besides those of the cohort table. One who has none could only get a wrong score."""

    KIND = "warehouse"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        chunk = evidence.chunk
        patients = chunk.patient[chunk.anchors[rows]]
        holds = np.isin(patients, chunk.patient[chunk.is_from_input & (chunk.kind != Kind.COHORT_ROW)])
        evidence.tally[Topic.LISTED, "lacking"] += len(np.unique(patients[~holds]))
        evidence.tally[Topic.LISTED, "found"] += len(np.unique(patients[holds]))
        return holds


class FirstOfDay(Rule):
    KIND = "day"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        chunk, places = evidence.chunk, evidence.chunk.anchors[rows]
        is_first = starts_run(chunk.at[places])
        # A row of a cohort table has no encounter, and so takes the last entry.
        is_stay = np.append(chunk.episode_settings == SETTINGS.index("inpatient"), False)[chunk.encounter[places]]
        is_hidden = is_stay & ~is_stay[is_first][np.cumsum(is_first) - 1]
        evidence.tally[Topic.HIDDEN_ADMISSION,] += int(np.count_nonzero(is_hidden))
        return is_first


class FirstOfPatient(Rule):
    KIND = "patient"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        return starts_run(evidence.chunk.patient[evidence.chunk.anchors[rows]])


@dataclass(frozen=True)
class WithinDates(Rule):
    KIND = "dates"
    # Days from 1970.
    first: int
    last: int

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        days = evidence.chunk.day[evidence.chunk.anchors[rows]]
        return (days >= self.first) & (days <= self.last)


@dataclass(frozen=True)
class WithinAges(Rule):
    """An encounter whose age is unknown is removed."""

    KIND = "age"
    youngest: float
    oldest: float

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        ages = evidence.people.age[rows]
        return (ages >= self.youngest) & (ages <= self.oldest)


@dataclass(frozen=True)
class Enrolled(Rule):
    """One span of enrollment covers these days around the encounter, once the spans are merged.

    Two spans are merged if at most `gap` days lie between them.
    """

    KIND = "enrollment"
    before: int
    after: int
    gap: int = 0

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        chunk = evidence.chunk
        spans, at = chunk.places(Kind.ENROLLMENT), chunk.at[chunk.anchors[rows]]
        if not len(spans):
            return np.zeros(len(at), dtype=bool)
        spans = spans[np.argsort(chunk.at[spans])]
        firsts = chunk.at[spans]
        lasts = np.maximum.accumulate(chunk.on_line(chunk.patient[spans], chunk.last_days(spans, _STILL_ENROLLED)))
        opens = starts_run(chunk.patient[spans])
        opens[1:] |= firsts[1:] > lasts[:-1] + 1 + self.gap
        firsts, lasts = firsts[opens], lasts[np.append(opens[1:], True)]
        span = np.searchsorted(firsts, at - self.before, "right") - 1
        return (span >= 0) & (lasts[span] >= at + self.after)


@dataclass(frozen=True)
class Washout(Rule):
    KIND = "washout"
    code_sets: frozenset[str]
    days: int

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        return ~evidence.has_code(rows, self.code_sets, Days(self.days, -1))


@dataclass(frozen=True)
class Excluded(Rule):
    """The anchor has no code of these sets within reach."""

    KIND = "exclusion"
    number: int
    code_sets: frozenset[str]
    reach: Reach

    @property
    def key(self) -> str:
        return f"{self.KIND} {self.number}"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        return ~evidence.has_code(rows, self.code_sets, self.reach)


class MeetsCondition(Rule):
    """cohort.where is true. Only Spark can evaluate it, so its verdicts come with the records."""

    KIND = "where"

    def holds(self, evidence: Evidence, rows: np.ndarray) -> np.ndarray:
        chunk = evidence.chunk
        digests, verdicts = chunk.digest[chunk.anchors[rows]], chunk.kind == Kind.VERDICT
        is_true = chunk.numbers("value") == 1
        evidence.tally[Topic.UNDECIDED,] += int(np.isin(digests, chunk.digest[verdicts & ~is_true]).sum())
        return np.isin(digests, chunk.digest[verdicts & is_true])


def select_cohort(evidence: Evidence, rules: Iterable[Rule]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The cohort, as ascending positions in `chunk.anchors`; and the places that each rule removed."""
    anchors = evidence.chunk.anchors
    rows, removed = np.arange(len(anchors)), {}
    for rule in rules:
        stays = rule.holds(evidence, rows)
        rows, removed[rule.key] = rows[stays], anchors[rows[~stays]]
    return rows, removed


def _as_digits(days: np.ndarray) -> np.ndarray:
    """Each day as the number YYYYMMDD, less a constant, so that a difference in ten thousands is one in years."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years, month = np.divmod(months.astype(np.int64), 12)
    return years * 10_000 + month * 100 + (dates - months).astype(np.int64)
