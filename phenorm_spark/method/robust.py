"""The robust method: labels become rates, so that zero stays zero, and are combined as standard scores."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from phenorm_spark.method.base import (
    BinaryScale,
    FittedLabel,
    LabelKind,
    LabelSummary,
    Line,
    Link,
    Normalization,
    Standardization,
)
from phenorm_spark.method.sums import Covariance, Histogram


class RobustMethod:
    title = "the robust method"
    defaults: ClassVar[Mapping[str, Any]] = {"adjust_features": False}
    label_cutoff: float | None = None
    uses_link = True

    def learn_normalization(self, name: str, summary: LabelSummary, alpha: float | None) -> Normalization:
        return Normalization(poisson_slope(summary) if alpha is None else alpha, summary.utilization_where_positive)

    def normalize(self, values: np.ndarray, utilization: np.ndarray, alpha: float, origin: float) -> np.ndarray:
        # This is log(1 + c * factor), from log(1 + c), in a form that no count can overflow.
        factor = np.exp(-alpha * (utilization - origin))
        return values + np.log(np.exp(-values) - np.expm1(-values) * factor) if alpha else values

    def formula(self, label: FittedLabel) -> str:
        return f"log(1 + label) at a utilization of {math.expm1(label.utilization_origin):.3g}"

    def scales(self, kind: LabelKind) -> bool:
        return True

    def summarize_denoised(self, denoised: np.ndarray) -> Covariance:
        return Covariance.of(denoised[:, None])

    def learn_scale(self, label: FittedLabel, summary: Covariance) -> tuple[FittedLabel, list[str]]:
        standardization = Standardization(float(summary.mean[0]), float(summary.sd[0]))
        constant = f"The score of label {label.name!r} is constant, so it counts as 0."
        return replace(label, standardization=standardization), [] if standardization.sd else [constant]

    def has_scale(self, label: FittedLabel) -> bool:
        return label.standardization is not None and label.mixture is None

    def label_score(self, label: FittedLabel, binary_scale: BinaryScale | None, denoised: np.ndarray) -> np.ndarray:
        assert label.standardization is not None
        return label.standardization.apply(denoised)

    def label_line(self, label: FittedLabel, binary_scale: BinaryScale | None) -> Line:
        assert label.standardization is not None
        at_0, at_1 = label.standardization.apply(np.arange(2.0)).tolist()
        return Line(at_1 - at_0, at_0, "the label's score")

    def learn_link(self, combined: Histogram, sd: float) -> Link:
        return Link(best_split(combined), sd or 1.0)


def poisson_slope(summary: LabelSummary) -> float:
    """The slope of a Poisson regression of the label on log utilization, with an intercept, clipped to [0, 1].

    At the optimum, the fitted counts have the same mean utilization as the real ones. That mean rises with the slope.
    """
    from scipy.optimize import brentq  # Slow to load, and executors never need it.

    utilization, log_weights = summary.pairs.points[1], np.log(summary.pairs.weights)

    def excess(slope: float) -> float:
        return float(softmax(log_weights + slope * utilization) @ utilization) - summary.utilization_of_counts

    if np.ptp(utilization) < 1e-9 or excess(0) >= 0:
        return 0.0
    return 1.0 if excess(1) <= 0 else float(brentq(excess, 0, 1))


def best_split(histogram: Histogram) -> float:
    """The cut that leaves the least variance within two groups. It lies halfway between their means."""
    values, weights = histogram.points[0], histogram.weights
    if len(values) == 1:
        return float(values[0])
    rows, sums = np.cumsum(weights), np.cumsum(weights * values)
    lower, upper = sums[:-1] / rows[:-1], (sums[-1] - sums[:-1]) / (rows[-1] - rows[:-1])
    between = rows[:-1] * (rows[-1] - rows[:-1]) * (upper - lower) ** 2
    # Of splits that tie, rounding must not choose.
    best = int(np.argmax(between >= between.max() * (1 - 1e-12)))
    return float(lower[best] + upper[best]) / 2
