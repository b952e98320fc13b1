"""Which stay a MEDS record belongs to, where stays may touch, overlap and lie within each other."""

import numpy as np

from phenorm_spark.layouts.records import SECONDS_A_DAY, SETTINGS
from phenorm_spark.measures.ranges import starts_run

_INPATIENT, _EMERGENCY = SETTINGS.index("inpatient"), SETTINGS.index("emergency")
_LAST_SECOND = SECONDS_A_DAY - 1


class Stays:
    """Finds each record's stay, as a position in `starts`, or -1 for none.

    Times are seconds on one line for all patients, on which each patient lies far from the next.
    """

    def __init__(self, starts: np.ndarray, ends: np.ndarray, settings: np.ndarray) -> None:
        """`starts` ascend. An unknown end is any time before its start. `settings` are positions in SETTINGS."""
        self._starts, self._settings = starts, settings
        # An end at midnight is a date with no time of day, and takes in that whole day.
        self._ends_exactly = (ends > starts) & (ends % SECONDS_A_DAY > 0)
        self._has_no_end = ends <= starts
        self._ends = np.where(self._ends_exactly, ends, _end_of_day(np.maximum(starts, ends)))
        # An emergency visit with no end is over once the patient is admitted.
        admissions = np.append(starts[settings == _INPATIENT], np.iinfo(np.int64).max)
        cut = self._has_no_end & (settings == _EMERGENCY)
        self._ends[cut] = np.minimum(self._ends[cut], admissions[np.searchsorted(admissions, starts[cut], "right")] - 1)

    def by_alias(self, aliases: np.ndarray, owners: np.ndarray, keys: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """For each record, the stay that has the record's key as an alias. `owners` holds each alias's stay.

        Stays may share one, as an emergency visit and its admission do. A record is then of the one under way, or
        else of the most acute.
        """
        found = np.full(len(keys), -1)
        if not len(aliases):
            return found
        order = np.lexsort((owners, self._settings[owners], aliases))
        aliases, owners = aliases[order], owners[order]
        firsts = np.flatnonzero(starts_run(aliases))
        group = np.searchsorted(aliases[firsts], keys).clip(max=len(firsts) - 1)
        is_known = aliases[firsts[group]] == keys
        found[is_known] = owners[firsts[group[is_known]]]

        sizes = np.diff([*firsts, len(aliases)])
        shared = np.flatnonzero(is_known & (sizes[group] > 1))
        if len(shared):
            groups = np.repeat(np.arange(len(firsts)), sizes)
            chief = owners[firsts[groups]]
            # A registration that was stamped after its admission, and has no end, takes nothing from the admission.
            is_late = self._has_no_end[owners] & (self._settings[owners] > self._settings[chief]) & (owners > chief)
            members = np.flatnonzero(~is_late)
            members = members[np.lexsort((owners[members], groups[members]))]
            stays = owners[members]
            # Ranks in place of times leave room to put each group on a stretch of its own.
            times = np.concatenate([self._starts[stays], self._ends[stays], moments[shared]])
            stretches = np.concatenate([groups[members], groups[members], group[shared]]) * len(times)
            line = np.unique(times, return_inverse=True)[1] + stretches
            inner = _innermost(*np.split(line, [len(stays), 2 * len(stays)]))
            found[shared] = np.where(inner >= 0, stays[inner], found[shared])
        return found

    def by_time(self, among: np.ndarray, moments: np.ndarray, sums_up: np.ndarray) -> np.ndarray:
        """For each moment, the latest of the stays `among` that is under way, or else the next to begin that day.

        `sums_up` marks the records that are written as a stay ends.
        """
        if not len(among) or not len(moments):
            return np.full(len(moments), -1)
        starts, ends, clock = self._starts[among], self._ends[among], moments % SECONDS_A_DAY
        found = _innermost(starts, ends, moments)

        exact = np.flatnonzero(self._ends_exactly[among])
        if len(exact):
            exact = exact[np.argsort(ends[exact], kind="stable")]
            ending = exact[(np.searchsorted(ends[exact], moments, "right") - 1).clip(min=0)]
            is_guess = self._has_no_end[among][found] & (starts[found] < moments)
            found = np.where((ends[ending] == moments) & (sums_up | is_guess), ending, found)

        # ETLs write a date with no time of day as midnight, or as the day's last second.
        late = np.flatnonzero((found < 0) & (clock == _LAST_SECOND))
        found[late] = _innermost(starts, _end_of_day(ends), moments[late])
        following = np.searchsorted(starts, moments).clip(max=len(starts) - 1)
        is_ahead = (starts[following] >= moments) & (starts[following] <= _end_of_day(moments))
        found = np.where(is_ahead & ((found < 0) | (clock == 0)), following, found)
        return np.where(found >= 0, among[found], -1)


def _end_of_day(moments: np.ndarray) -> np.ndarray:
    return moments - moments % SECONDS_A_DAY + _LAST_SECOND


def _innermost(starts: np.ndarray, ends: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each moment, the last span that holds it, or -1. `starts` ascend, and both ends are included."""
    # For each span, the nearest earlier one that outlasts it.
    outer = np.arange(len(starts)) - 1
    pending = np.flatnonzero(outer >= 0)
    while len(pending := pending[(outer[pending] >= 0) & (ends[outer[pending]] <= ends[pending])]):
        outer[pending] = outer[outer[pending]]
    found = np.searchsorted(starts, moments, "right") - 1
    pending = np.arange(len(moments))
    while len(pending := pending[(found[pending] >= 0) & (ends[found[pending]] < moments[pending])]):
        found[pending] = outer[found[pending]]
    return found
