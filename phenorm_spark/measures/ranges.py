"""Sums, extremes and distinct counts over ranges of keys, with no pair of row and record ever listed."""

import numpy as np
from scipy import sparse


class Ranges:
    """Row i has the records whose key is from `starts[i]` to `starts[i] + width`.

    The width is one number for all rows, or one for each. A row whose width is negative has no records.
    """

    def __init__(self, starts: np.ndarray, width: int | np.ndarray) -> None:
        self.starts, self.ends = starts, starts + np.maximum(width, -1)

    def covers(self, keys: np.ndarray) -> np.ndarray:
        """Whether each record lies in the range of any row."""
        order = np.argsort(self.starts, kind="stable")
        furthest = np.concatenate([[np.iinfo(np.int64).min], np.maximum.accumulate(self.ends[order])])
        return furthest[np.searchsorted(self.starts[order], keys, "right")] >= keys

    def count(self, keys: np.ndarray) -> np.ndarray:
        """The number of each row's records."""
        first, past = self._bounds(np.sort(keys))
        return past - first

    def total(self, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum of the weights of each row's records. The weights are whole numbers, and may wrap around."""
        order = np.argsort(keys)
        first, past = self._bounds(keys[order])
        running = np.concatenate([np.zeros(1, weights.dtype), np.cumsum(weights[order], dtype=weights.dtype)])
        return running[past] - running[first]

    def distinct(self, keys: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The number of different items among each row's records."""
        # A record adds nothing to a row that also has the record before it of the same item.
        order = np.lexsort((keys, items))
        keys, items = keys[order], items[order]
        repeats = np.flatnonzero(items[1:] == items[:-1])
        return self.count(keys) - self._count_pairs(keys[repeats], keys[repeats + 1])

    def highest(self, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The highest value among each row's records, or NaN for a row that has none."""
        slots, slot = np.unique(keys, return_inverse=True)
        by_slot = np.full(len(slots) + 1, -np.inf)
        np.maximum.at(by_slot, slot, values)
        first, past = self._bounds(slots)
        return np.where(past > first, np.maximum.reduceat(by_slot, np.column_stack([first, past]).ravel())[::2], np.nan)

    def outermost(self, keys: np.ndarray, times: np.ndarray, values: np.ndarray, *, last: bool) -> np.ndarray:
        """The value of each row's first or last record, or NaN for a row that has none.

        Records go by key, then by time, and then by value, so that their given order makes no difference.
        """
        order = np.lexsort((values, times, keys))
        first, past = self._bounds(keys[order])
        return np.where(past > first, np.append(values[order], np.nan)[past - 1 if last else first], np.nan)

    def table(self, keys: np.ndarray, columns: np.ndarray, counts: np.ndarray, size: int) -> sparse.csr_array:
        """A matrix of rows by `size` columns, in which each record adds its count to its column."""
        # Records are summed by key first, so that a busy day costs no more than its distinct columns.
        slots, slot = np.unique(keys, return_inverse=True)
        by_slot = sparse.csr_array((counts.astype(float), (slot, columns)), shape=(len(slots), size))
        first, past = self._bounds(slots)
        offsets = np.concatenate([[0], np.cumsum(past - first)])
        members = np.arange(offsets[-1]) + np.repeat(first - offsets[:-1], past - first)
        return sparse.csr_array((np.ones(len(members)), members, offsets), (len(first), len(slots))) @ by_slot

    def _count_pairs(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """How many pairs of keys lie wholly within each row's range."""
        counts, left = np.zeros(len(self.starts), dtype=np.int64), np.argsort(self.starts, kind="stable")
        # Each turn takes the ranges that lie within no other. Their ends ascend, so a pair is in a run of them.
        while len(left) and len(lows):
            is_outer = self.ends[left] == np.maximum.accumulate(self.ends[left])
            rows, left = left[is_outer], left[~is_outer]
            first, past = np.searchsorted(self.ends[rows], highs), np.searchsorted(self.starts[rows], lows, "right")
            lows, highs, first, past = (column[first < past] for column in (lows, highs, first, past))
            steps = np.bincount(first, minlength=len(rows) + 1) - np.bincount(past, minlength=len(rows) + 1)
            counts[rows] = np.cumsum(steps)[:-1]
        return counts

    def _bounds(self, sorted_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = np.searchsorted(sorted_keys, self.starts)
        return first, np.searchsorted(sorted_keys, self.ends, "right")


def starts_run(*columns: np.ndarray) -> np.ndarray:
    """Whether each place is the first, or differs in any column from the place before."""
    starts = np.zeros(len(columns[0]), dtype=bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts
