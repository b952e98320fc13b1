"""How much of the utilization to take out of a count label."""

import math

import numpy as np

from phenorm_spark.method.histogram import Histogram
from phenorm_spark.method.mixture import Mixture, fit_mixture

ALPHAS = [step / 20 for step in range(25)]
_GRID_POINTS = 512


def choose_alpha(pairs: Histogram, fixed: float | None = None) -> tuple[float, Mixture]:
    """Alpha and the normalized label's mixture, from the pairs (log count, log utilization)."""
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
