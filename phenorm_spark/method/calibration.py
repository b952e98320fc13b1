"""From a score to a probability, learned on gold labels."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit, logit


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
    """Finite even at 0 and 1."""
    return logit(np.clip(probabilities, 1e-15, 1 - 1e-15))
