"""The interface of a method (`Method`), and the values that a method reads and learns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from phenorm_spark.method.mixture import Mixture
from phenorm_spark.method.sums import Histogram

LabelKind = Literal["count", "continuous", "binary"]
BinaryScale = Literal["raw", "truncate", "logistic"]
# Past this many SDs the logistic curve is within 1e-8 of its end, and would soon round to it.
_TAIL_START = 20.0
# Keeps a sum of counts finite.
_MOST_LOG_COUNT = 300


@dataclass(frozen=True)
class LabelSummary:
    """The sums of one label and the log utilization from which a method learns its normalization."""

    # The histogram of (the label on the log scale, the log utilization).
    pairs: Histogram
    # [[the rows above 0, the sum of the counts], [the log utilization summed with each of those two weights]].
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


@dataclass(frozen=True)
class Normalization:
    """How utilization is taken out of one label. The defaults leave it as it is."""

    alpha: float = 0.0
    # The log utilization at which the label is left unchanged.
    origin: float = 0.0
    mixture: Mixture | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Standardization:
    """The mean and SD of some values in the fit's cohort. With an SD of 0, every value counts as 0."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        if self.sd < 0:
            raise ValueError("an SD cannot be negative")

    def apply(self, values: np.ndarray) -> np.ndarray:
        return (values - self.mean) / self.sd if self.sd else np.zeros_like(values)


@dataclass(frozen=True)
class Link:
    """The logistic curve that turns the combined label scores into the score. It is 0.5 at `cut`, in units of `sd`."""

    cut: float
    sd: float

    def __post_init__(self) -> None:
        if not self.sd > 0:
            raise ValueError("the score's link needs a positive SD")

    def apply(self, combined: np.ndarray) -> np.ndarray:
        distance = (combined - self.cut) / self.sd
        # The cases of a very rare condition lie far out. Compressed, they keep their order and stay under 1.
        beyond = np.maximum(np.abs(distance) - _TAIL_START, 0)
        return expit(np.clip(distance, -_TAIL_START, _TAIL_START) + np.sign(distance) * np.log1p(beyond))


@dataclass(frozen=True)
class PenaltyPath:
    reg_params: list[float]
    # The cross-validated mean squared error, and the mean number of non-zero coefficients.
    errors: list[float]
    nonzero: list[float]


@dataclass(frozen=True)
class FittedLabel:
    """A label's denoised value is the intercept plus each coefficient times its value.

    Those values are u = log(1 + utilization), the normalized labels, and the features on the regression's
    scale but not adjusted: the adjustment is folded into the intercept and the coefficient of u.
    """

    name: str
    kind: LabelKind
    alpha: float
    reg_param: float
    intercept: float
    utilization_coefficient: float
    label_coefficients: dict[str, float]
    # Only those that are not 0.
    feature_coefficients: dict[str, float]
    # The paper's method: of the normalized label and of the denoised one; None for a binary label.
    normalized_mixture: Mixture | None
    mixture: Mixture | None
    penalty_path: PenaltyPath | None
    # The robust method: the log utilization at which the label is left unchanged, and the denoised label's scale.
    utilization_origin: float = 0.0
    standardization: Standardization | None = None


class Line(NamedTuple):
    """A line in a label's denoised value, and what it gives, in words."""

    slope: float
    intercept: float
    gives: str


class Method(Protocol):
    """Steps 1 and 4 of a fit: how labels are normalized and scored. Labels and utilization arrive as log(1 + x)."""

    # Its name in a sentence, such as "the robust method".
    title: str
    # The defaults of the options that depend on the method. One that is absent means nothing under it.
    defaults: ClassVar[Mapping[str, Any]]
    # A natural cutoff for one label's own score, if there is one.
    label_cutoff: float | None

    def learn_normalization(self, name: str, summary: LabelSummary, alpha: float | None) -> Normalization:
        """Decide how to take utilization out of a count or continuous label. A given `alpha` is kept."""

    def normalize(self, values: np.ndarray, utilization: np.ndarray, alpha: float, origin: float) -> np.ndarray:
        """Take utilization out of one label."""

    def formula(self, label: FittedLabel) -> str:
        """The normalization in a few symbols, for a chart's axis."""

    def scales(self, kind: LabelKind) -> bool:
        """Whether a label of this kind learns a scale (a mixture or a standardization) from its denoised values."""

    def summarize_denoised(self, denoised: np.ndarray) -> Any:
        """Summarize one block's denoised values for `learn_scale`, in a form that merges with `+`."""

    def learn_scale(self, label: FittedLabel, summary: Any) -> tuple[FittedLabel, list[str]]:
        """Return the label with its scale filled in, and any warnings."""

    def has_scale(self, label: FittedLabel) -> bool:
        """Whether the label holds exactly what `label_score` needs."""

    def label_score(self, label: FittedLabel, binary_scale: BinaryScale | None, denoised: np.ndarray) -> np.ndarray:
        """Turn one label's denoised values into its score."""

    def label_line(self, label: FittedLabel, binary_scale: BinaryScale | None) -> Line:
        """The part of `label_score` that is linear, so that a score can be explained as a sum."""

    # Whether the combined label scores pass through a Link to become the score.
    uses_link: bool

    def learn_link(self, combined: Histogram, sd: float) -> Link | None:
        """Learn the curve from the combined label scores to the score. None if they are the score already."""
