import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from phenorm_spark.method.mixture import cdf_distance, choose_alpha, fit_mixture
from phenorm_spark.method.sums import Histogram
from tests.cohorts import wide_cohort


def logs(seed):
    table = wide_cohort(features=0, seed=seed)
    return np.log1p(table["icd"].to_numpy()), np.log1p(table["visits"].to_numpy())


def slow_distance(values):
    fitted = fit_mixture(values, np.ones(len(values)))
    grid = np.linspace(fitted.lower_mean - 5 * fitted.sd, fitted.upper_mean + 5 * fitted.sd, 50_000)
    empirical = np.searchsorted(np.sort(values), grid, side="right") / len(values)
    lower, upper = (norm.cdf(grid, mean, fitted.sd) for mean in (fitted.lower_mean, fitted.upper_mean))
    return np.abs(empirical - (1 - fitted.case_share) * lower - fitted.case_share * upper).mean() * np.ptp(grid)


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_the_distance_is_the_area_between_the_cdfs(alpha):
    count, utilization = logs(0)
    values, frequencies = np.unique(count - alpha * utilization, return_counts=True)
    distance = cdf_distance(values[::-1], frequencies[::-1], fit_mixture(values, frequencies))
    assert distance == pytest.approx(slow_distance(count - alpha * utilization), rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_walk_keeps_the_step_before_the_first_rise(seed):
    count, utilization = logs(seed)
    alpha, fitted = choose_alpha(Histogram.of(count, utilization))
    steps = np.diff([slow_distance(count - step / 20 * utilization) for step in range(round(alpha * 20) + 2)])
    assert (steps[:-1] <= 0).all() and steps[-1] > 0
    assert fitted.upper_mean == pytest.approx(fit_mixture(count - alpha * utilization, np.ones(400)).upper_mean)


def test_a_constant_utilization_gives_zero_unless_alpha_is_fixed():
    pairs = Histogram.of(logs(0)[0], np.full(400, 2.0))
    (free, plain), (fixed, shifted) = choose_alpha(pairs), choose_alpha(pairs, 0.33)
    assert (free, fixed) == (0, 0.33)
    assert shifted.lower_mean == pytest.approx(plain.lower_mean - 0.66)


def test_it_is_within_a_step_of_r(shared_data):
    table = pd.read_csv(shared_data / "phecap_ehr.csv.gz", usecols=["main_ICD", "main_NLP", "healthcare_utilization"])
    icd, nlp, utilization = (table[name].to_numpy() for name in ("main_ICD", "main_NLP", "healthcare_utilization"))
    alphas = [choose_alpha(Histogram.of(np.log1p(c), np.log1p(utilization)))[0] for c in (icd, nlp, icd + nlp)]
    assert alphas == pytest.approx([1.05, 0.90, 1.15], abs=0.0501)
