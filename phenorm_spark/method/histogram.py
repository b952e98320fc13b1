"""Distinct values and their frequencies, in bounded space."""

from dataclasses import dataclass

import numpy as np

MAX_BINS = 8192
# Each coordinate takes 31 bits of a key: the range [-1024, 1024) in steps of about a millionth.
_BITS = 31
_STEPS_PER_UNIT = 2.0**20
_OFFSET = 1024


@dataclass(frozen=True)
class Histogram:
    """Points of one or two coordinates on a log scale, each bin standing at the mean of its points.

    Bins are the finest power of two that leaves at most MAX_BINS of them. Such bins nest, so the result
    does not depend on how the points were split up; and while few points are distinct it is exact.
    """

    keys: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    dropped_bits: int

    @staticmethod
    def of(*coordinates: np.ndarray) -> "Histogram":
        keys = np.zeros(len(coordinates[0]), dtype=np.int64)
        for values in coordinates:
            steps = np.clip((values + _OFFSET) * _STEPS_PER_UNIT, 0, 2**_BITS - 1)
            keys = (keys << _BITS) | steps.astype(np.int64)
        return _binned(keys, np.ones(len(keys)), np.array(coordinates, dtype=float), 0)

    def __add__(self, other: "Histogram") -> "Histogram":
        return _binned(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.weights, other.weights]),
            np.hstack([self.sums, other.sums]),
            max(self.dropped_bits, other.dropped_bits),
        )

    @property
    def points(self) -> np.ndarray:
        """One row for each coordinate."""
        return self.sums / self.weights


def _coarsened(keys: np.ndarray, bits: int) -> np.ndarray:
    low = (1 << bits) - 1
    return keys & ~(low | low << _BITS)


def _distinct(keys: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def _binned(keys: np.ndarray, weights: np.ndarray, sums: np.ndarray, bits: int) -> Histogram:
    if _distinct(_coarsened(keys, bits)) > MAX_BINS:
        too_few, bits = bits, _BITS
        while bits - too_few > 1:
            middle = (bits + too_few) // 2
            too_few, bits = (middle, bits) if _distinct(_coarsened(keys, middle)) > MAX_BINS else (too_few, middle)
    bins, position = np.unique(_coarsened(keys, bits), return_inverse=True)
    totals = np.array([np.bincount(position, coordinate) for coordinate in sums])
    return Histogram(bins, np.bincount(position, weights), totals, bits)
