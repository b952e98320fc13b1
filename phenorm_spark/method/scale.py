"""Putting raw values on the scale that the regression uses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from phenorm_spark.method.cohort import Block
from phenorm_spark.method.methods import Method
from phenorm_spark.method.options import Feature, LabelSpec


@dataclass(frozen=True)
class Scale:
    """Which labels and features become log(1 + x). With `log_scale`, counts and utilization already are."""

    log_utilization: bool
    log_labels: np.ndarray
    log_features: np.ndarray

    @staticmethod
    def of(labels: Sequence[LabelSpec], features: Sequence[Feature], log_scale: bool) -> "Scale":
        logged = ("continuous",) if log_scale else ("continuous", "count")
        return Scale(
            not log_scale,
            np.array([label.kind in logged for label in labels], dtype=bool),
            np.array([feature.kind in logged for feature in features], dtype=bool),
        )

    def utilization(self, block: Block) -> np.ndarray:
        return np.log1p(block.utilization) if self.log_utilization else block.utilization

    def labels(self, block: Block) -> np.ndarray:
        return np.where(self.log_labels, np.log1p(block.labels), block.labels)

    def features(self, raw: sparse.csr_array, fill: np.ndarray | None = None) -> sparse.csr_array:
        """`raw` has one column for each of this scale's features; `fill` replaces missing values."""
        if self.log_features.all():
            values = np.log1p(raw.data)
        else:
            values = raw.data.copy()
            logged = self.log_features[raw.indices]
            values[logged] = np.log1p(values[logged])
            if fill is not None:
                missing = np.flatnonzero(np.isnan(values))
                values[missing] = fill[raw.indices[missing]]
        return sparse.csr_array((values, raw.indices, raw.indptr), shape=raw.shape)


@dataclass(frozen=True)
class Normalizer:
    """Takes utilization out of every label, as the method learned to."""

    method: Method
    # Each label's alpha and origin.
    settings: list[tuple[float, float]]

    def apply(self, scale: Scale, block: Block) -> np.ndarray:
        utilization, labels = scale.utilization(block), scale.labels(block)
        for values, (alpha, origin) in zip(labels.T, self.settings, strict=True):
            values[:] = self.method.normalize(values, utilization, alpha, origin)
        return labels


def select_columns(matrix: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """The given columns in the given order, so that sums along a row do not depend on the vocabulary."""
    if len(columns) != matrix.shape[1] or not np.array_equal(columns, np.arange(len(columns))):
        matrix = matrix[:, columns]
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()
