"""Learning a calibration from gold labels, and choosing a cutoff."""

from typing import Literal

import numpy as np
from scipy.special import expit
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression

from phenorm_spark.method.calibration import Calibration, log_odds
from phenorm_spark.method.metrics import metrics_by_cutoff

CalibrationMethod = Literal["platt", "isotonic"]
# Any PPV can be had by flagging only the top row or two, and would not hold beyond them.
MIN_FLAGGED = 10
# The inverse of a ridge penalty so slight that it only keeps the slope finite where the classes do not overlap.
_PLATT_C = 100.0


def fit_calibration(
    method: CalibrationMethod, is_case: np.ndarray, scores: np.ndarray, weights: np.ndarray, *, refined: bool = False
) -> Calibration:
    """Fit a curve from scores to probabilities. Platt's is fitted to the log odds of a `refined` model's scores."""
    if method == "isotonic":
        steps = IsotonicRegression(y_min=0, y_max=1).fit(scores, is_case.astype(float), sample_weight=weights)
        return Calibration(method, scores=steps.X_thresholds_.tolist(), probabilities=steps.y_thresholds_.tolist())
    scores = log_odds(scores) if refined else scores
    center, spread = float(scores.mean()), float(scores.std()) if np.ptp(scores) else 1.0
    line = LogisticRegression(C=_PLATT_C, tol=1e-10, max_iter=1000)
    line.fit(((scores - center) / spread)[:, None], is_case, sample_weight=weights / weights.mean())
    slope = float(line.coef_[0, 0]) / spread
    return Calibration(method, slope=slope, intercept=float(line.intercept_[0]) - slope * center, on_log_odds=refined)


def cross_validated_probabilities(
    method: CalibrationMethod,
    is_case: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    *,
    refined: bool = False,
) -> np.ndarray:
    """Two rows: each chart's probability by the calibration of the other folds, and the prevalence in those."""
    calibrated, prevalence = both = np.empty((2, len(scores)))
    for fold in np.unique(folds):
        held_out, rest = folds == fold, folds != fold
        calibrated[held_out] = prevalence[held_out] = np.average(is_case[rest], weights=weights[rest])
        if len(np.unique(is_case[rest])) == 2:
            calibration = fit_calibration(method, is_case[rest], scores[rest], weights[rest], refined=refined)
            calibrated[held_out] = calibration.probability(scores[held_out])
    return both


def brier(is_case: np.ndarray, probabilities: np.ndarray, weights: np.ndarray) -> float:
    return float(np.average((probabilities - is_case) ** 2, weights=weights))


def cutoff_for(
    metric: str, wanted: float, is_case: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[float | None, float]:
    """The lowest cutoff with the wanted "ppv", or highest with the "sensitivity", or None; and the metric's maximum."""
    cutoffs = np.unique(scores)
    if metric == "ppv":
        cutoffs = cutoffs[cutoffs <= np.sort(scores)[-MIN_FLAGGED:][0]]
    values = metrics_by_cutoff(is_case, scores, cutoffs, weights)[metric]
    reaching = cutoffs[values >= wanted - 1e-12]
    return float(reaching[0 if metric == "ppv" else -1]) if len(reaching) else None, float(values.max())


def even_odds_cutoff(calibration: Calibration) -> float | None:
    """The score at which the probability rises to one half."""
    if calibration.method == "refined":
        return 0.5
    if calibration.method == "platt":
        if calibration.slope <= 0:
            return None
        crossing = -calibration.intercept / calibration.slope
        return float(expit(crossing)) if calibration.on_log_odds else crossing
    above = int(np.searchsorted(calibration.probabilities, 0.5))
    if above == len(calibration.scores):
        return None
    around = slice(max(above - 1, 0), above + 1)
    return float(np.interp(0.5, calibration.probabilities[around], calibration.scores[around]))
