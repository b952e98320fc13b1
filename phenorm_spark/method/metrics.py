"""Weighted accuracy against gold labels, the number of cases that they imply, and cutoffs at a quantile.

Every metric is a function of a tally: the weight of the non-cases and of the cases at each distinct score.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block

THRESHOLD_METRICS = ("sensitivity", "specificity", "ppv", "npv", "accuracy", "f1")
METRICS = ("auc", *THRESHOLD_METRICS)
COUNT_TITLES = ("cohort", "prevalence", "95% CI", "cases", "95% CI", "cases of reviewed")
_GRID = np.arange(-1000, 2001) / 1000


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval. Each is NaN where it is undefined."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True)
class CaseCount:
    """The prevalence and number of cases that the reviewed rows imply for the cohort, or for one subgroup of it."""

    cohort_rows: int
    reviewed: int
    reviewed_cases: int
    prevalence: Estimate

    @property
    def cases(self) -> Estimate:
        """The prevalence times the cohort's size. Its interval stops at what the charts that were read rule out."""
        share, rows = self.prevalence, self.cohort_rows
        fewest, most = self.reviewed_cases, rows - (self.reviewed - self.reviewed_cases)
        value = share.value * rows
        return Estimate(value, min(max(share.lower * rows, fewest), value), max(min(share.upper * rows, most), value))

    def cells(self) -> tuple[str, str, str, str, str, str]:
        """The figures as text for a table's row, in the order of COUNT_TITLES."""
        share, cases = self.prevalence, self.cases
        has_interval = not math.isnan(share.lower)
        return (
            f"{self.cohort_rows:,}",
            _percent(share.value),
            f"{_percent(share.lower)}-{_percent(share.upper)}" if has_interval else "",
            f"{cases.value:,.0f}",
            f"{cases.lower:,.0f}-{cases.upper:,.0f}" if has_interval else "",
            f"{self.reviewed_cases:,} of {self.reviewed:,}",
        )


def auc(labels: ArrayLike, scores: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The chance that a case outscores a non-case, ties counting half. NaN unless there are both."""
    return float(auc_of_tally(*tally(labels, scores, weights)[1:]))


def threshold_metrics(
    labels: ArrayLike, scores: ArrayLike, cutoff: float, weights: ArrayLike | None = None
) -> dict[str, float]:
    """THRESHOLD_METRICS where a score at or above the cutoff is positive. An undefined metric is NaN."""
    return {name: float(values[0]) for name, values in metrics_by_cutoff(labels, scores, [cutoff], weights).items()}


def metrics_by_cutoff(
    labels: ArrayLike, scores: ArrayLike, cutoffs: ArrayLike, weights: ArrayLike | None = None
) -> dict[str, np.ndarray]:
    levels, others, cases = tally(labels, scores, weights)
    first_positive = np.searchsorted(levels, np.asarray(cutoffs))
    return metrics_of_table(*_either_side(others, first_positive), *_either_side(cases, first_positive))


def tally(
    labels: ArrayLike, scores: ArrayLike, weights: ArrayLike | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct scores, ascending, and the weight of the non-cases and of the cases at each."""
    is_case, values = np.asarray(labels) == 1, np.asarray(scores, dtype=float)
    if np.isnan(values).any() or not (is_case | (np.asarray(labels) == 0)).all():
        raise ValueError("Each label must be 0 or 1, and each score a number.")
    weight = np.ones(len(values)) if weights is None else np.asarray(weights, dtype=float)
    levels, level = np.unique(values, return_inverse=True)
    return levels, np.bincount(level, weight * ~is_case), np.bincount(level, weight * is_case)


def auc_of_tally(others: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The AUC of a tally, or of each column of several."""
    beaten = np.cumsum(others, axis=0) - others / 2
    return np.minimum(_share((cases * beaten).sum(axis=0), cases.sum(axis=0) * others.sum(axis=0)), 1.0)


def metrics_of_table(
    true_negative: np.ndarray, false_positive: np.ndarray, false_negative: np.ndarray, true_positive: np.ndarray
) -> dict[str, np.ndarray]:
    """THRESHOLD_METRICS, from the weight in each cell of the two-by-two table."""
    right, wrong = true_positive + true_negative, false_positive + false_negative
    return {
        "sensitivity": _share(true_positive, true_positive + false_negative),
        "specificity": _share(true_negative, true_negative + false_positive),
        "ppv": _share(true_positive, true_positive + false_positive),
        "npv": _share(true_negative, true_negative + false_negative),
        "accuracy": _share(right, right + wrong),
        "f1": _share(2 * true_positive, 2 * true_positive + wrong),
    }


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


def _either_side(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight under each level, and at or above it. Each is its own sum, so that an empty side is exactly 0."""
    return np.append(0.0, np.cumsum(weights))[levels], np.append(np.cumsum(weights[::-1])[::-1], 0.0)[levels]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=whole > 0)


def _percent(share: float) -> str:
    if share >= 0.01 or not share:
        return f"{share:.1%}"
    return f"{share:.3%}" if share < 0.001 else f"{share:.2%}"
