"""The simulated cohorts of Wang, Slaughter, Nelson and Williamson. `truth` is the condition."""

import numpy as np
import pandas as pd

FLIPPED_SHARE = 0.2
MISSED_SHARE = 0.4


def main_cohort(rng: np.random.Generator, prevalence: float = 0.5, rows: int = 1000) -> pd.DataFrame:
    """Ten covariates, a count label, and two binary labels with each kind of error."""
    truth = rng.random(rows) < prevalence
    covariates = rng.normal(np.where(truth, 0.7, 0.3), 0.5, (10, rows))
    utilization = rng.poisson(2, rows) + 1
    labels = {
        "count": count_label(rng.normal(np.where(truth, 1.0, 0.5), 0.4), utilization),
        "one-sided 1": one_sided(rng, truth),
        "one-sided 2": one_sided(rng, truth),
        "two-sided 1": two_sided(rng, truth),
        "two-sided 2": two_sided(rng, truth),
    }
    return _table(truth, utilization, labels, covariates)


def sparse_cohort(rng: np.random.Generator, rows: int = 500) -> pd.DataFrame:
    """Of 100 covariates five tell of the condition, and three of those also move the count label."""
    truth = rng.random(rows) < 0.5
    covariates = rng.normal(size=(100, rows))
    covariates[:5] += 0.6 * truth
    utilization = rng.poisson(2, rows) + 1
    log_rate = rng.normal(0.5 + 0.5 * truth + np.array([0.8, 0.6, -0.5]) @ covariates[:3], 0.6)
    labels = {"count": count_label(log_rate, utilization), "two-sided 1": two_sided(rng, truth)}
    return _table(truth, utilization, labels, covariates)


def count_label(log_rate: np.ndarray, utilization: np.ndarray) -> np.ndarray:
    """The paper takes a log here, and then normalizes the result like any count."""
    return np.log(np.ceil(np.exp(log_rate) * np.sqrt(utilization)))


def one_sided(rng: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    """Misses some cases, and is never wrong when it is 1."""
    return truth & (rng.random(len(truth)) >= MISSED_SHARE)


def two_sided(rng: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    """Wrong in an exact share of the rows."""
    return truth ^ (rng.permutation(len(truth)) < round(FLIPPED_SHARE * len(truth)))


def _table(
    truth: np.ndarray, utilization: np.ndarray, labels: dict[str, np.ndarray], covariates: np.ndarray
) -> pd.DataFrame:
    names = ["truth", "utilization", *labels, *(f"z{number}" for number in range(1, len(covariates) + 1))]
    return pd.DataFrame(np.vstack([truth, utilization, *labels.values(), covariates]).T, columns=names)
