"""Weighted accuracy against gold labels.

Every figure is a function of a tally: the weight of the non-cases and of the cases at each distinct score.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

THRESHOLD_METRICS = ("sensitivity", "specificity", "ppv", "npv", "accuracy", "f1")
METRICS = ("auc", *THRESHOLD_METRICS)


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval. Each is NaN where it is undefined."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


def auc(labels: ArrayLike, scores: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The chance that a case outscores a non-case, ties counting half. NaN unless there are both."""
    return float(auc_of_tally(*tally(labels, scores, weights)[1:]))


def threshold_metrics(
    labels: ArrayLike, scores: ArrayLike, cutoff: float, weights: ArrayLike | None = None
) -> dict[str, float]:
    """A score at or above the cutoff is positive. NaN where a metric is undefined."""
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


def _either_side(weights: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight under each level, and at or above it. Each is its own sum, so that an empty side is exactly 0."""
    return np.append(0.0, np.cumsum(weights))[levels], np.append(np.cumsum(weights[::-1])[::-1], 0.0)[levels]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=whole > 0)
