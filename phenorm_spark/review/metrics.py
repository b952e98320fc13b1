"""Weighted accuracy against gold labels, and its bootstrap intervals.

Every figure is a function of a tally: the weight of the non-cases and of the cases at each distinct score.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

THRESHOLD_METRICS = ("sensitivity", "specificity", "ppv", "npv", "accuracy", "f1")
METRICS = ("auc", *THRESHOLD_METRICS)
# Past these, the bootstrap pools patients at random and neighbouring scores, so that its cost is bounded.
_MOST_CLUSTERS = 2000
_MOST_LEVELS = 512


@dataclass(frozen=True)
class Estimate:
    """NaN where undefined."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


def auc(labels: ArrayLike, scores: ArrayLike, weights: ArrayLike | None = None) -> float:
    """The chance that a case outscores a non-case, ties counting half. NaN unless there are both."""
    return float(_auc(*tally(labels, scores, weights)[1:]))


def threshold_metrics(
    labels: ArrayLike, scores: ArrayLike, cutoff: float, weights: ArrayLike | None = None
) -> dict[str, float]:
    """A score at or above the cutoff is positive. NaN where a metric is undefined."""
    return {name: float(values[0]) for name, values in metrics_by_cutoff(labels, scores, [cutoff], weights).items()}


def metrics_by_cutoff(
    labels: ArrayLike, scores: ArrayLike, cutoffs: ArrayLike, weights: ArrayLike | None = None
) -> dict[str, np.ndarray]:
    levels, others, cases = tally(labels, scores, weights)
    return _at_levels(others, cases, np.searchsorted(levels, cutoffs))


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


class Bootstrap:
    """Seeded resamples of reviewed rows. Rows of one cluster, a patient, are drawn together.

    All scorers meet the same resamples. The draws follow the clusters' sorted order, not the rows' order.
    """

    def __init__(
        self, labels: np.ndarray, weights: np.ndarray, clusters: Sequence | np.ndarray, replicates: int, seed: int
    ) -> None:
        self._labels, self._weights = labels, weights
        random = np.random.default_rng(seed)
        names, cluster = np.unique(clusters, return_inverse=True)
        count = min(len(names), _MOST_CLUSTERS)
        self._cluster = random.permutation(len(names))[cluster] % count
        drawn = random.integers(count, size=(count, replicates)) * replicates + np.arange(replicates)
        self._times = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)

    def estimates(self, scores: np.ndarray, cutoff: float) -> dict[str, Estimate]:
        """Each of METRICS, with its 95% percentile interval."""
        levels, others, cases = tally(self._labels, scores, self._weights)
        values = _all_metrics(others, cases, np.searchsorted(levels, cutoff))
        if not self._times.size or len(self._times) < 2:
            return {name: Estimate(float(value)) for name, value in values.items()}
        resampled = self._resampled(scores, cutoff)
        return {name: _with_interval(float(values[name]), resampled[name]) for name in METRICS}

    def auc_difference(self, scores: np.ndarray, baseline: np.ndarray) -> Estimate:
        """How much higher the AUC of `scores` is than that of `baseline`, on the same resamples."""
        value = auc(self._labels, scores, self._weights) - auc(self._labels, baseline, self._weights)
        if not self._times.size or len(self._times) < 2:
            return Estimate(value)
        ours, theirs = (self._resampled(values, values.min())["auc"] for values in (scores, baseline))
        return _with_interval(value, ours - theirs)

    def _resampled(self, scores: np.ndarray, cutoff: float) -> dict[str, np.ndarray]:
        levels = np.unique(scores)
        edges = np.union1d(levels[:: -(-len(levels) // _MOST_LEVELS)], [cutoff])
        cell = np.searchsorted(edges, scores, side="right") - 1 + len(edges) * (self._labels == 1)
        cells = sparse.csr_array((self._weights, (cell, self._cluster)), shape=(2 * len(edges), len(self._times)))
        others, cases = np.split(cells @ self._times, 2)
        resampled = _all_metrics(others, cases, np.searchsorted(edges, cutoff))
        # Pooled scores tie, which moves the AUC a little: put that back.
        pooling = auc(self._labels, scores, self._weights) - _auc(*np.split(cells.sum(axis=1), 2))
        return resampled | {"auc": np.clip(resampled["auc"] + pooling, 0, 1)}


def _with_interval(value: float, resampled: np.ndarray) -> Estimate:
    defined = resampled[~np.isnan(resampled)]
    if np.isnan(value) or not len(defined):
        return Estimate(value)
    return Estimate(value, *np.quantile(defined, [0.025, 0.975]).tolist())


def _all_metrics(others: np.ndarray, cases: np.ndarray, first_positive: np.ndarray | np.intp) -> dict[str, np.ndarray]:
    return {"auc": _auc(others, cases), **_at_levels(others, cases, first_positive)}


def _auc(others: np.ndarray, cases: np.ndarray) -> np.ndarray:
    beaten = np.cumsum(others, axis=0) - others / 2
    return np.minimum(_share((cases * beaten).sum(axis=0), cases.sum(axis=0) * others.sum(axis=0)), 1.0)


def _at_levels(others: np.ndarray, cases: np.ndarray, first_positive: np.ndarray | np.intp) -> dict[str, np.ndarray]:
    true_negative, false_positive = _either_side(others, first_positive)
    false_negative, true_positive = _either_side(cases, first_positive)
    right, wrong = true_positive + true_negative, false_positive + false_negative
    return {
        "sensitivity": _share(true_positive, true_positive + false_negative),
        "specificity": _share(true_negative, true_negative + false_positive),
        "ppv": _share(true_positive, true_positive + false_positive),
        "npv": _share(true_negative, true_negative + false_negative),
        "accuracy": _share(right, right + wrong),
        "f1": _share(2 * true_positive, 2 * true_positive + wrong),
    }


def _either_side(weights: np.ndarray, level: np.ndarray | np.intp) -> tuple[np.ndarray, np.ndarray]:
    """The weight under a level, and at or above it. Each is its own sum, so that an empty side is exactly 0."""
    if np.ndim(level) == 0:
        return weights[:level].sum(axis=0), weights[level:].sum(axis=0)  # type: ignore[misc]
    return np.append(0.0, np.cumsum(weights))[level], np.append(np.cumsum(weights[::-1])[::-1], 0.0)[level]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.full(np.shape(part), np.nan), where=whole > 0)
