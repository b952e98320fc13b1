"""Cutoffs at a quantile of a cohort, in one pass. Executors import this."""

import math
from collections.abc import Callable

import numpy as np

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block

_GRID = np.arange(-1000, 2001) / 1000


def quantile_cutoffs(
    cohort: Cohort, measure: Callable[[Block], np.ndarray], reviewed: np.ndarray, quantile: float
) -> np.ndarray:
    """A cutoff for each column of `measure` that divides the `reviewed` values exactly as its quantile would.

    It is the quantile, raised to the next reviewed value or thousandth, so only counts leave the executors.
    """
    candidates = [np.union1d(column, _GRID) for column in reviewed.T]

    def summarize(block: Block) -> Sums:
        return {
            place: np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
            for place, (edges, values) in enumerate(zip(candidates, measure(block).T, strict=True))
        }

    counts = cohort.total(by_block(summarize))
    cutoffs = []
    for place, edges in enumerate(candidates):
        at_or_under = np.cumsum(counts[place])
        rank = math.ceil(quantile * (at_or_under[-1] - 1) - 1e-9)
        cutoffs.append(np.append(edges, edges[-1] + 1)[np.searchsorted(at_or_under, rank, side="right")])
    return np.array(cutoffs)
