"""The design matrix x of the regressions: normalized labels, then adjusted covariates, each centered."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from phenorm_spark.method.base import Method
from phenorm_spark.method.cohort import Block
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
        """Put raw features, one column for each of this scale's, on the regression's scale. `fill` replaces NaN."""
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
    """Take these columns, with sorted indices, so that sums along a row do not depend on the vocabulary's order."""
    if len(columns) != matrix.shape[1] or not np.array_equal(columns, np.arange(len(columns))):
        matrix = matrix[:, columns]
    return matrix if matrix.has_sorted_indices else matrix.sorted_indices()


@dataclass(frozen=True)
class Design:
    """How a block becomes x. Each column is `value - slope * u`; a label is already normalized, so its slope is 0."""

    # Covers the labels and the chosen covariates.
    scale: Scale
    normalizer: Normalizer
    # The covariates' positions in the vocabulary.
    columns: np.ndarray
    is_numeric: np.ndarray
    # The rest have one entry for each column of x.
    name_keys: np.ndarray
    slopes: np.ndarray
    value_means: np.ndarray
    mean_utilization: float

    @property
    def label_count(self) -> int:
        return len(self.scale.log_labels)

    @property
    def width(self) -> int:
        return len(self.slopes)

    def labels(self, block: Block) -> np.ndarray:
        return self.normalizer.apply(self.scale, block)

    def covariates(self, block: Block) -> sparse.csr_array:
        """The chosen covariates on the regression's scale. They are not adjusted yet, so they are still sparse."""
        chosen = select_columns(block.features, self.columns)
        return self.scale.features(chosen, self.value_means[self.label_count :])

    def centered(self, block: Block) -> np.ndarray:
        x = np.hstack([self.labels(block), self.covariates(block).toarray()])
        x -= self.value_means
        x -= np.outer(self.scale.utilization(block) - self.mean_utilization, self.slopes)
        return x
