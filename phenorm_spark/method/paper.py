"""The paper's method: subtract log utilization, and turn count labels into probabilities by a mixture."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from phenorm_spark.method.base import BinaryScale, FittedLabel, LabelKind, LabelSummary, Line, Normalization
from phenorm_spark.method.mixture import choose_alpha, fit_mixture, mixture_warnings
from phenorm_spark.method.sums import Histogram


class PaperMethod:
    title = "the paper's method"
    defaults: ClassVar[Mapping[str, Any]] = {"adjust_features": True, "binary_scale": "raw"}
    label_cutoff: float | None = 0.5
    uses_link = False

    def learn_normalization(self, name: str, summary: LabelSummary, alpha: float | None) -> Normalization:
        pairs = summary.pairs
        alpha, mixture = choose_alpha(pairs, alpha)
        values, utilization = pairs.points
        data = self.normalize(values, utilization, alpha, 0.0), pairs.weights
        warnings = mixture_warnings(mixture, f"label {name!r}, once normalized,", data)
        return Normalization(alpha, mixture=mixture, warnings=warnings)

    def normalize(self, values: np.ndarray, utilization: np.ndarray, alpha: float, origin: float) -> np.ndarray:
        return values - utilization * alpha

    def formula(self, label: FittedLabel) -> str:
        return f"log(1 + label) - {label.alpha:g} log(1 + utilization)"

    def scales(self, kind: LabelKind) -> bool:
        return kind != "binary"

    def summarize_denoised(self, denoised: np.ndarray) -> Histogram:
        return Histogram.of(denoised)

    def learn_scale(self, label: FittedLabel, summary: Histogram) -> tuple[FittedLabel, list[str]]:
        data = summary.points[0], summary.weights
        mixture = fit_mixture(*data)
        return replace(label, mixture=mixture), mixture_warnings(mixture, f"label {label.name!r}, once denoised,", data)

    def has_scale(self, label: FittedLabel) -> bool:
        return (label.mixture is not None) == self.scales(label.kind) and label.standardization is None

    def label_score(self, label: FittedLabel, binary_scale: BinaryScale | None, denoised: np.ndarray) -> np.ndarray:
        if label.mixture is not None:
            return label.mixture.probability(denoised)
        if binary_scale == "truncate":
            return np.clip(denoised, 0, 1)
        return expit(denoised) if binary_scale == "logistic" else denoised

    def label_line(self, label: FittedLabel, binary_scale: BinaryScale | None) -> Line:
        if label.mixture is not None:
            intercept = float(label.mixture.log_odds(np.zeros(1))[0])
            return Line(label.mixture.slope, intercept, "the log odds of the label's score")
        gives = {"truncate": "the label's score, before it is kept within 0 to 1"}
        gives["logistic"] = "the log odds of the label's score"
        return Line(1.0, 0.0, gives.get(binary_scale or "", "the label's score"))

    def learn_link(self, combined: Histogram, sd: float) -> None:
        return None
