"""What a model has learned from gold labels: its calibration, and its refinement."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from phenorm_spark.hashing import fold_of

FOLDS = 10


@dataclass(frozen=True)
class Calibration:
    # Under "refined" the score is a probability already, and stays as it is.
    method: Literal["platt", "isotonic", "refined"]
    # Platt: the log odds are a line in the score or, for a refined model, in the score's own log odds.
    slope: float = 0.0
    intercept: float = 0.0
    # Isotonic: straight lines between these knots.
    scores: list[float] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    # A score at or above this is a case; None where no cutoff was chosen.
    cutoff: float | None = None
    # The cross-validated Brier score on the gold labels that it was learned from.
    brier: float | None = None
    on_log_odds: bool = False

    def probability(self, scores: np.ndarray) -> np.ndarray:
        if self.method == "refined":
            return scores
        if self.method == "platt":
            return expit(self.slope * (log_odds(scores) if self.on_log_odds else scores) + self.intercept)
        return np.interp(scores, self.scores, self.probabilities)


def log_odds(probabilities: np.ndarray) -> np.ndarray:
    """The logit of each probability, clipped so that it is finite even at 0 and 1."""
    return logit(np.clip(probabilities, 1e-15, 1 - 1e-15))


@dataclass(frozen=True)
class LogOdds:
    """The log odds of being a case: the intercept, plus each coefficient times its value."""

    intercept: float
    # The coefficients of the combined label scores, and of log(1 + utilization).
    combined: float
    utilization: float
    # By label: of its denoised value, and of its normalized one.
    denoised: dict[str, float]
    normalized: dict[str, float]
    # By feature, on the regression's scale; only those that are not 0.
    features: dict[str, float]


@dataclass(frozen=True)
class Refinement:
    """The regression on all the charts, which gives the score, and one more without each fold of patients.

    A patient's fold is a hash of the id. So any chart, anywhere, can be judged by a regression that never saw its
    patient, with no record of which charts were learned from.
    """

    log_odds: LogOdds
    held_out: list[LogOdds]
    fold_seed: int
    # The charts in each fold, the cases among them, and the sum of their combined label scores.
    fold_sizes: list[int]
    cases: int
    checksum: float

    def __post_init__(self) -> None:
        if len(self.held_out) != FOLDS or len(self.fold_sizes) != FOLDS:
            raise ValueError(f"its refinement must have {FOLDS} folds")

    @property
    def charts(self) -> int:
        return sum(self.fold_sizes)

    def folds(self, patient_keys: np.ndarray) -> np.ndarray:
        return fold_of(patient_keys, self.fold_seed, FOLDS)

    def matches(self, labels: set[str], features: set[str]) -> bool:
        """Whether every regression has a coefficient for exactly these labels, and for no other features."""
        return all(
            set(fit.denoised) == set(fit.normalized) == labels and features.issuperset(fit.features)
            for fit in (self.log_odds, *self.held_out)
        )
