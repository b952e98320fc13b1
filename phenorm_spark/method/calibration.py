"""From a score to a probability, learned on gold labels."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit


@dataclass(frozen=True)
class Calibration:
    method: Literal["platt", "isotonic"]
    # Platt: the log odds are a line in the score.
    slope: float = 0.0
    intercept: float = 0.0
    # Isotonic: straight lines between these knots.
    scores: list[float] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    # A score at or above this is a case; None where no cutoff was chosen.
    cutoff: float | None = None
    # The cross-validated Brier score on the gold labels that it was learned from.
    brier: float | None = None

    def probability(self, scores: np.ndarray) -> np.ndarray:
        if self.method == "platt":
            return expit(self.slope * scores + self.intercept)
        return np.interp(scores, self.scores, self.probabilities)
