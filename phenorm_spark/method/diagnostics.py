"""Judging a fit with no gold label: the plain average that it has to beat, and the signs of a bad fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phenorm_spark.method.base import Standardization
from phenorm_spark.method.cohort import Cohort, Sums, by_block
from phenorm_spark.method.mixture import MOST_CASES
from phenorm_spark.method.sums import Covariance, Histogram

_MANY_TIED = 0.1
_LEAST_AGREEMENT = 0.5


@dataclass(frozen=True)
class Maximum:
    """The highest value, and how many rows have it."""

    value: float
    rows: int

    @staticmethod
    def of(values: np.ndarray) -> "Maximum":
        return Maximum(float(values.max()), int(np.count_nonzero(values == values.max())))

    def __add__(self, other: "Maximum") -> "Maximum":
        if self.value == other.value:
            return Maximum(self.value, self.rows + other.rows)
        return self if self.value > other.value else other


def summarize_combined(combined: np.ndarray, labels: np.ndarray) -> Sums:
    """Summarize one block's combined scores, for the link and the warnings. `labels` are on the log scale."""
    return {
        "histogram": Histogram.of(combined),
        "covariance": Covariance.of(np.column_stack([combined, labels])),
        "highest": Maximum.of(combined),
        "lowest": Maximum.of(-combined),
    }


def score_warnings(sums: Sums, scores: np.ndarray) -> list[str]:
    """Warn of a poor fit, from the total of `summarize_combined` and the final score of each histogram bin."""
    covariance: Covariance = sums["covariance"]
    if not covariance.sd[0]:
        return ["Every row has the same score, so it ranks nothing."]
    warnings = [
        f"{share:.0%} of the rows tie at the {end} score, so it cannot rank them."
        for end in ("highest", "lowest")
        if (share := sums[end].rows / covariance.rows) > _MANY_TIED
    ]
    if (share := np.average(scores >= 0.5, weights=sums["histogram"].weights)) > MOST_CASES:
        warnings.append(f"The score is 0.5 or more for {share:.1%} of the rows, so that cutoff calls nearly all cases.")
    correlations = covariance.correlations
    # The plain average is the sum of the standardized labels, to a factor.
    spread = np.sqrt(max(correlations[1:, 1:].sum(), 1e-12))
    if (agreement := correlations[0, 1:].sum() / spread) < _LEAST_AGREEMENT:
        warnings.append(
            f"The score barely agrees with the plain average of the labels (correlation {agreement:.2f}). "
            "Check it against reviewed charts before you use it."
        )
    return warnings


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
