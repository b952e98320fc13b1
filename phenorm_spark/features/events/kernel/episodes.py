"""Episodes: runs of encounters, such as an emergency visit, its admission and a transfer, that are one row."""

from dataclasses import dataclass

import numpy as np

from phenorm_spark.layouts.records import SETTINGS


@dataclass(frozen=True)
class Episodes:
    # An encounter joins an episode if it starts at most this many days after the latest end in it.
    gap_days: int
    # An encounter in any other setting is an episode by itself.
    settings: tuple[str, ...]

    def firsts(self, starts: np.ndarray, ends: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """For each encounter, the position of the first of its episode.

        `starts` ascend. They and `ends` are days on a line on which each patient lies far from the next.
        `settings` are positions in SETTINGS.
        """
        firsts = np.arange(len(starts))
        members = np.flatnonzero(np.isin(settings, [SETTINGS.index(setting) for setting in self.settings]))
        opens = np.ones(len(members), dtype=bool)
        opens[1:] = starts[members[1:]] - np.maximum.accumulate(ends[members])[:-1] > self.gap_days
        firsts[members] = np.maximum.accumulate(members * opens)
        return firsts
