"""The small pieces that a method learns from a cohort."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from phenorm_spark.method.mixture import Mixture

# Past this many SDs the logistic curve is within 1e-8 of its end, and would soon round to it.
_FAR = 20.0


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
    """A logistic curve that is 0.5 at `cut`, in units of `sd`."""

    cut: float
    sd: float

    def __post_init__(self) -> None:
        if not self.sd > 0:
            raise ValueError("the score's link needs a positive SD")

    def apply(self, combined: np.ndarray) -> np.ndarray:
        distance = (combined - self.cut) / self.sd
        # The cases of a very rare condition lie far out. Drawn in, they keep their order and stay under 1.
        beyond = np.maximum(np.abs(distance) - _FAR, 0)
        return expit(np.clip(distance, -_FAR, _FAR) + np.sign(distance) * np.log1p(beyond))
