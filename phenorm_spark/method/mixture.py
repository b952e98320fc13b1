"""The paper's mixture of two normal components, and the search for alpha that is judged by it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from phenorm_spark.method.sums import Histogram

MAX_ROUNDS = 1000
TOLERANCE = 1e-10
# A fit that calls more of a cohort cases has most likely split off a few low outliers.
MOST_CASES = 0.95
_HIGH_QUANTILES = (0.9, 0.99, 0.999)
_SAME_LIKELIHOOD = 1e-9
# A floor on the components' share of the variance, which a label with two values would drive to zero.
_LEAST_VARIANCE = 1e-6
_LEAST_SHARE = 1e-12
_LEAST_SEPARATION = 1.0
# The odds would overflow not far above this.
_MOST_LOG_ODDS = 700.0
ALPHAS = [step / 20 for step in range(25)]
_GRID_POINTS = 512

_Expectation = Callable[[float, float], tuple[float, float, float]]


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

    @property
    def slope(self) -> float:
        """How fast the log odds of the upper component rise with the value."""
        return (self.upper_mean - self.lower_mean) / self.sd**2

    def log_odds(self, values: np.ndarray) -> np.ndarray:
        midpoint = (self.upper_mean + self.lower_mean) / 2
        return self.slope * (values - midpoint) + math.log(self.case_share / (1 - self.case_share))

    def probability(self, values: np.ndarray) -> np.ndarray:
        """The chance that each value comes from the upper component."""
        return expit(self.log_odds(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        lower, upper = (ndtr((values - mean) / self.sd) for mean in (self.lower_mean, self.upper_mean))
        return (1 - self.case_share) * lower + self.case_share * upper


class _Fit(NamedTuple):
    """A mixture of standardized values, and its mean log-likelihood less a constant."""

    share: float
    lower: float
    upper: float
    variance: float
    likelihood: float = -math.inf
    converged: bool = False

    def separates(self, rows: float) -> bool:
        # On this scale one normal component has the log-likelihood -1/2.
        is_apart = self.upper - self.lower >= _LEAST_SEPARATION * math.sqrt(self.variance)
        return is_apart and rows * (self.likelihood + 0.5) > math.log(rows)


def fit_mixture(values: np.ndarray, frequencies: np.ndarray) -> Mixture:
    """Fit the mixture by weighted EM from the terciles, and from high splits too if that misses a rare group."""
    rows = float(frequencies.sum())
    weights = frequencies / rows
    center = float(weights @ values)
    scale = math.sqrt(weights @ (values - center) ** 2)
    if scale <= 1e-9 * max(1.0, abs(center)):
        return Mixture(0.5, center, center, 1.0, converged=True, separated=False)
    x = (values - center) / scale
    expect = _expectation(x, weights)
    best = _run_em(expect, _Fit(0.5, *_starting_means(x, frequencies), 0.5))
    if not best.separates(rows):
        for start in _high_splits(x, frequencies):
            if (other := _run_em(expect, start)).likelihood > best.likelihood + _SAME_LIKELIHOOD:
                best = other
    means = center + scale * best.lower, center + scale * best.upper
    return Mixture(best.share, *means, scale * math.sqrt(best.variance), best.converged, best.separates(rows))


def mixture_warnings(mixture: Mixture, subject: str, data: tuple[np.ndarray, np.ndarray] | None = None) -> list[str]:
    """Warn of a mixture that cannot be trusted. `data` holds the values and frequencies that it was fitted to."""
    if not mixture.separated:
        return [f"The mixture of {subject} does not separate into cases and non-cases."]
    warnings = [] if mixture.converged else [f"The mixture of {subject} did not converge in {MAX_ROUNDS:,} rounds."]
    called = mixture.case_share if data is None else np.average(mixture.probability(data[0]) >= 0.5, weights=data[1])
    if called > MOST_CASES:
        warnings.append(f"The mixture of {subject} calls {called:.1%} of the rows cases.")
    return warnings


def choose_alpha(pairs: Histogram, fixed: float | None = None) -> tuple[float, Mixture]:
    """Raise alpha until the mixture fits worse, and return both. `pairs` are (log count, log utilization)."""
    count, utilization = pairs.points
    if fixed is None and np.ptp(utilization) < 1e-9:
        fixed = 0.0
    if fixed is not None:
        return fixed, fit_mixture(count - fixed * utilization, pairs.weights)
    walked: list[tuple[float, Mixture]] = []
    least = math.inf
    for alpha in ALPHAS:
        normalized = count - alpha * utilization
        mixture = fit_mixture(normalized, pairs.weights)
        distance = cdf_distance(normalized, pairs.weights, mixture)
        if distance > least:
            break
        least = distance
        walked.append((alpha, mixture))
    return walked[-1]


def cdf_distance(values: np.ndarray, frequencies: np.ndarray, mixture: Mixture) -> float:
    """The area between the empirical CDF and the mixture's, to five SDs beyond its means."""
    start, end = mixture.lower_mean - 5 * mixture.sd, mixture.upper_mean + 5 * mixture.sd
    order = np.argsort(values)
    steps = values[order]
    heights = np.concatenate([[0.0], np.cumsum(frequencies[order]) / frequencies.sum()])
    # With an edge at every step, the integrand is smooth between edges.
    edges = np.sort(np.concatenate([np.linspace(start, end, _GRID_POINTS), np.clip(steps, start, end)]))
    middles = (edges[1:] + edges[:-1]) / 2
    gap = heights[np.searchsorted(steps, middles, side="right")] - mixture.cdf(middles)
    return float(np.abs(gap) @ np.diff(edges))


def _run_em(expect: _Expectation, fit: _Fit) -> _Fit:
    """Run EM from `fit` until it converges. The values are standardized, so each round needs only three sums."""
    share, lower, upper, variance, likelihood, converged = fit
    for _ in range(MAX_ROUNDS):
        slope = (upper - lower) / variance
        softplus, membership, moment = expect(slope, math.log(share / (1 - share)) - slope * (upper + lower) / 2)
        of_lower = math.log(1 - share) - (math.log(variance) + (1 + lower**2) / variance) / 2
        previous, likelihood = likelihood, of_lower + softplus
        if converged := abs(likelihood - previous) < TOLERANCE:
            break
        share, lower, upper, variance = _maximize(membership, moment)
    return _Fit(share, lower, upper, variance, likelihood, converged)


def _maximize(membership: float, moment: float) -> tuple[float, float, float, float]:
    """The M step: the share, two means and variance, from the mean membership and the mean of x times that."""
    share = min(max(membership, _LEAST_SHARE), 1 - _LEAST_SHARE)
    return share, -moment / (1 - share), moment / share, max(1 - moment**2 / (share * (1 - share)), _LEAST_VARIANCE)


def _starting_means(x: np.ndarray, frequencies: np.ndarray) -> tuple[float, float]:
    order = np.argsort(x)
    cumulative = np.cumsum(frequencies[order])
    lower, upper = x[order][np.searchsorted(3 * cumulative, [cumulative[-1], 2 * cumulative[-1]])]
    if upper - lower < 1e-3:
        # The terciles tie, and from equal means EM would never move: start either side of the mean.
        lower, upper = (np.average(x[side], weights=frequencies[side]) for side in (x <= 0, x > 0))
    return float(lower), float(upper)


def _high_splits(x: np.ndarray, frequencies: np.ndarray) -> list[_Fit]:
    """Starting points for EM that take the rows above a high quantile for the cases."""
    order = np.argsort(x)
    cumulative = np.cumsum(frequencies[order])
    splits = x[order][np.searchsorted(cumulative, np.array(_HIGH_QUANTILES) * cumulative[-1] - 1e-6)]
    weights = frequencies / cumulative[-1]
    sides = (x > split if split < x.max() else x == split for split in np.unique(splits))
    return [_Fit(*_maximize(float(weights[side].sum()), float(weights[side] @ x[side]))) for side in sides]


def _expectation(x: np.ndarray, weights: np.ndarray) -> _Expectation:
    """Make the E step: from the log odds' slope and intercept, the means of log(1 + odds), membership, and x times it.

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
