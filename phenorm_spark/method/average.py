"""The plain average of the labels: the baseline that a method has to beat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phenorm_spark.method.cohort import Cohort, by_block
from phenorm_spark.method.covariance import Covariance
from phenorm_spark.method.learned import Standardization


@dataclass(frozen=True)
class PlainAverage:
    """The mean of the standardized log(1 + label). Standardized, a binary label is the same with or without the log."""

    labels: Sequence[Standardization]

    @staticmethod
    def of(cohort: Cohort) -> "PlainAverage":
        spread = cohort.total(by_block(lambda block: {"labels": Covariance.of(np.log1p(block.labels))}))["labels"]
        return PlainAverage(list(map(Standardization, spread.mean.tolist(), spread.sd.tolist())))

    def apply(self, raw: np.ndarray) -> np.ndarray:
        """`raw` has one column for each label."""
        columns = (label.apply(values) for label, values in zip(self.labels, np.log1p(raw).T, strict=True))
        return sum(columns, np.zeros(len(raw))) / len(self.labels)
