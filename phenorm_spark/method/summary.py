"""The first pass: everything that alpha, the adjustment and the screens need."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from phenorm_spark.method.cohort import Block, Sums
from phenorm_spark.method.design import Scale
from phenorm_spark.method.sums import Histogram

# Keeps a sum of counts finite.
_MOST_LOG_COUNT = 300


@dataclass(frozen=True)
class ColumnStats:
    """Each column's spread, and its co-movement with some dense targets, over the rows where it is known.

    Sums are about the mean and merge by Chan's rule, so a large offset (a year, a timestamp) loses nothing.
    They equal the sums over all rows once missing values are filled with the mean.
    """

    known: np.ndarray
    nonzero: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    target_mean: np.ndarray
    products: np.ndarray

    @staticmethod
    def of(matrix: sparse.csr_array, targets: np.ndarray) -> "ColumnStats":
        rows, width = matrix.shape
        center = targets.mean(axis=0)
        targets = targets - center
        missing = np.isnan(matrix.data)
        values = np.where(missing, 0.0, matrix.data)

        def column_sums(entries: np.ndarray) -> np.ndarray:
            return np.bincount(matrix.indices, entries, minlength=width)

        def times_targets(entries: np.ndarray) -> np.ndarray:
            return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape).T @ targets

        known = np.full(width, float(rows))
        target_sums = np.tile(targets.sum(axis=0), (width, 1))
        if missing.any():
            known -= column_sums(missing)
            target_sums -= times_targets(missing.astype(float))
        present = values != 0
        nonzero = column_sums(present)
        mean = column_sums(values) / np.maximum(known, 1)
        squares = column_sums(present * (values - mean[matrix.indices]) ** 2) + (known - nonzero) * mean**2
        products = times_targets(values) - mean[:, None] * target_sums
        target_mean = center + target_sums / np.maximum(known, 1)[:, None]
        return ColumnStats(known, nonzero, mean, squares, target_mean, products)

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        known = self.known + other.known
        share = other.known / np.maximum(known, 1)
        step, target_step = other.mean - self.mean, other.target_mean - self.target_mean
        lever = self.known * share * step
        return ColumnStats(
            known,
            self.nonzero + other.nonzero,
            self.mean + share * step,
            self.squares + other.squares + lever * step,
            self.target_mean + share[:, None] * target_step,
            self.products + other.products + lever[:, None] * target_step,
        )


@dataclass(frozen=True)
class LabelSummary:
    """One label beside the log utilization, which is all that a normalization learns from."""

    # Of (the label on the log scale, the log utilization).
    pairs: Histogram
    # The rows above 0 and their log utilization; then the same with each row weighted by its count.
    sums: np.ndarray

    @staticmethod
    def of(values: np.ndarray, utilization: np.ndarray) -> "LabelSummary":
        weights = np.array([values > 0, np.expm1(np.minimum(values, _MOST_LOG_COUNT))])
        return LabelSummary(Histogram.of(values, utilization), np.array([weights.sum(axis=1), weights @ utilization]))

    def __add__(self, other: "LabelSummary") -> "LabelSummary":
        return LabelSummary(self.pairs + other.pairs, self.sums + other.sums)

    @property
    def utilization_where_positive(self) -> float:
        return float(self.sums[1, 0] / self.sums[0, 0])

    @property
    def utilization_of_counts(self) -> float:
        return float(self.sums[1, 1] / self.sums[0, 1])


def summarize(block: Block, scale: Scale) -> Sums:
    """The targets are the log utilization, then each label before normalization."""
    utilization, labels = scale.utilization(block), scale.labels(block)
    targets = np.column_stack([utilization, labels])
    sums: Sums = {
        "targets": ColumnStats.of(sparse.csr_array(targets), targets),
        "features": ColumnStats.of(scale.features(block.features), targets),
    }
    return sums | {position: LabelSummary.of(label, utilization) for position, label in enumerate(labels.T)}
