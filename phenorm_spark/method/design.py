"""The regression's x: normalized labels, then adjusted covariates, each about its mean."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from phenorm_spark.method.cohort import Block
from phenorm_spark.method.scale import Normalizer, Scale, select_columns


@dataclass(frozen=True)
class Design:
    """Every column of x is `value - slope * u`. A label's value is already normalized, so its slope is 0."""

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
        """Not yet adjusted, so still sparse."""
        chosen = select_columns(block.features, self.columns)
        return self.scale.features(chosen, self.value_means[self.label_count :])

    def centered(self, block: Block) -> np.ndarray:
        x = np.hstack([self.labels(block), self.covariates(block).toarray()])
        x -= self.value_means
        x -= np.outer(self.scale.utilization(block) - self.mean_utilization, self.slopes)
        return x
