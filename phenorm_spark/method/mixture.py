"""Two normal components with one shared variance. The upper one is the cases."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

MAX_ROUNDS = 1000
TOLERANCE = 1e-10
# Of the total variance. A label with two values would otherwise drive it to zero.
_LEAST_VARIANCE = 1e-6
_LEAST_SHARE = 1e-12
_LEAST_SEPARATION = 1.0
# The odds would overflow not far above this.
_MOST_LOG_ODDS = 700.0


@dataclass(frozen=True)
class Mixture:
    case_share: float
    lower_mean: float
    upper_mean: float
    sd: float
    converged: bool
    # The means are an SD apart, and by BIC two components fit better than one.
    separated: bool

    def __post_init__(self) -> None:
        if not (0 < self.case_share < 1 and self.sd > 0):
            raise ValueError("a mixture needs a share between 0 and 1 and a positive SD")

    def probability(self, values: np.ndarray) -> np.ndarray:
        """The chance that each value comes from the upper component."""
        slope = (self.upper_mean - self.lower_mean) / self.sd**2
        midpoint = (self.upper_mean + self.lower_mean) / 2
        return expit(slope * (values - midpoint) + math.log(self.case_share / (1 - self.case_share)))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        lower, upper = (ndtr((values - mean) / self.sd) for mean in (self.lower_mean, self.upper_mean))
        return (1 - self.case_share) * lower + self.case_share * upper


def fit_mixture(values: np.ndarray, frequencies: np.ndarray) -> Mixture:
    """Weighted EM on the standardized values, where each round needs only three sums."""
    rows = float(frequencies.sum())
    weights = frequencies / rows
    center = float(weights @ values)
    scale = math.sqrt(weights @ (values - center) ** 2)
    if scale <= 1e-9 * max(1.0, abs(center)):
        return Mixture(0.5, center, center, 1.0, converged=True, separated=False)
    x = (values - center) / scale
    expect = _expectation(x, weights)
    lower, upper = _starting_means(x, frequencies)
    share, variance, likelihood, converged = 0.5, 0.5, -math.inf, False
    for _ in range(MAX_ROUNDS):
        slope = (upper - lower) / variance
        softplus, membership, moment = expect(slope, math.log(share / (1 - share)) - slope * (upper + lower) / 2)
        of_lower = math.log(1 - share) - (math.log(variance) + (1 + lower**2) / variance) / 2
        previous, likelihood = likelihood, of_lower + softplus
        if converged := abs(likelihood - previous) < TOLERANCE:
            break
        share = min(max(membership, _LEAST_SHARE), 1 - _LEAST_SHARE)
        lower, upper = -moment / (1 - share), moment / share
        variance = max(1 - moment**2 / (share * (1 - share)), _LEAST_VARIANCE)
    sd = math.sqrt(variance)
    # On this scale one normal component has the log-likelihood -1/2.
    separated = upper - lower >= _LEAST_SEPARATION * sd and rows * (likelihood + 0.5) > math.log(rows)
    return Mixture(share, center + scale * lower, center + scale * upper, scale * sd, converged, separated)


def _expectation(x: np.ndarray, weights: np.ndarray) -> Callable[[float, float], tuple[float, float, float]]:
    """From the log odds' line in x to the means of log(1 + odds), of the membership, and of x times that.

    A fit calls it up to a thousand times on short arrays, so it makes few NumPy calls and reuses its arrays.
    """
    basis, weighted_x, reach = np.array([x, np.ones(len(x))]), weights * x, float(np.abs(x).max())
    odds, total = np.empty((2, len(x)))

    def expect(slope: float, intercept: float) -> tuple[float, float, float]:
        np.dot((slope, intercept), basis, out=odds)
        beyond = 0.0
        if abs(slope) * reach + intercept > _MOST_LOG_ODDS:
            beyond = float(weights.dot(np.maximum(odds - _MOST_LOG_ODDS, 0)))
            np.minimum(odds, _MOST_LOG_ODDS, out=odds)
        np.exp(odds, odds)
        np.add(odds, basis[1], total)
        membership = np.divide(odds, total, odds)
        softplus = float(weights.dot(np.log(total, total))) + beyond
        return softplus, float(weights.dot(membership)), float(weighted_x.dot(membership))

    return expect


def _starting_means(x: np.ndarray, frequencies: np.ndarray) -> tuple[float, float]:
    order = np.argsort(x)
    cumulative = np.cumsum(frequencies[order])
    lower, upper = x[order][np.searchsorted(3 * cumulative, [cumulative[-1], 2 * cumulative[-1]])]
    if upper - lower < 1e-3:
        # The terciles tie, and from equal means EM would never move: start either side of the mean.
        lower, upper = (np.average(x[side], weights=frequencies[side]) for side in (x <= 0, x > 0))
    return float(lower), float(upper)


def mixture_warnings(mixture: Mixture, subject: str) -> list[str]:
    if not mixture.separated:
        return [f"The mixture of {subject} does not separate into cases and non-cases."]
    if not mixture.converged:
        return [f"The mixture of {subject} did not converge in {MAX_ROUNDS:,} rounds."]
    return []
