import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.mixture import GaussianMixture

from phenorm_spark.method import mixture
from phenorm_spark.method.mixture import Mixture, fit_mixture, mixture_warnings


def draw(seed, gap=3.0, rows=600):
    rng = np.random.default_rng(seed)
    return rng.normal(size=rows) + gap * (rng.random(rows) < 0.3)


def fit(values):
    return fit_mixture(values, np.ones(len(values)))


def numbers(fitted):
    return [fitted.case_share, fitted.lower_mean, fitted.upper_mean, fitted.sd]


def textbook_em(values):
    means = np.quantile(values, [1 / 3, 2 / 3], method="inverted_cdf")
    shares, sd, previous = np.array([0.5, 0.5]), np.sqrt(values.var() / 2), -np.inf
    for _ in range(1000):
        joint = np.log(shares) + norm.logpdf(values[:, None], means, sd)
        total = logsumexp(joint, axis=1, keepdims=True)
        if abs(total.mean() - previous) < 1e-10:
            break
        previous, membership = total.mean(), np.exp(joint - total)
        shares, means = membership.mean(axis=0), values @ membership / membership.sum(axis=0)
        sd = np.sqrt((membership * (values[:, None] - means) ** 2).sum() / len(values))
    return [shares[1], *means, sd]


# At a gap of 200 the odds of the cases would overflow.
@pytest.mark.parametrize("gap", [2, 4, 30])
def test_it_is_the_textbook_em(gap):
    values = draw(gap, gap, rows=301)
    np.testing.assert_allclose(numbers(fit(values)), textbook_em(values), rtol=1e-7, atol=1e-7)


def test_it_agrees_with_scikit_learn():
    values = draw(1)
    theirs = GaussianMixture(2, covariance_type="tied", tol=1e-12, reg_covar=0, max_iter=2000, means_init=[[0], [3]])
    theirs.set_params(random_state=0).fit(values[:, None])
    ours = fit(values)
    expected = [theirs.weights_[1], *theirs.means_[:, 0], np.sqrt(theirs.covariances_[0, 0])]
    np.testing.assert_allclose(numbers(ours), expected, atol=1e-4)
    np.testing.assert_allclose(ours.probability(values), theirs.predict_proba(values[:, None])[:, 1], atol=1e-4)
    assert mixture_warnings(ours, "it") == []


def test_it_agrees_with_r(shared_data):
    table = np.log1p(pd.read_csv(shared_data / "phecap_ehr.csv.gz", usecols=["main_ICD", "healthcare_utilization"]))
    fitted = fit_mixture(*np.unique(table["main_ICD"] - table["healthcare_utilization"], return_counts=True))
    np.testing.assert_allclose(numbers(fitted), [0.3148, -3.6363, -1.2217, 0.9339], atol=1e-3)


def test_frequencies_stand_for_repeated_rows():
    values = draw(2).round(1)
    np.testing.assert_allclose(numbers(fit_mixture(*np.unique(values, return_counts=True))), numbers(fit(values)))


@pytest.mark.parametrize("sign", [1, -1])
def test_tied_terciles_still_find_both_groups(sign):
    values = sign * np.concatenate([np.zeros(900), np.random.default_rng(0).normal(3, 0.3, 100)])
    fitted = fit(values)
    assert fitted.converged and fitted.separated
    assert fitted.case_share == pytest.approx(0.1 if sign == 1 else 0.9, abs=1e-6)
    assert [fitted.lower_mean, fitted.upper_mean] == pytest.approx(sorted([0, values[900:].mean()]), abs=1e-6)


def test_two_values_are_told_apart():
    fitted = fit_mixture(np.array([0.0, 1.0]), np.array([1e7, 3.0]))
    assert fitted.probability(np.array([0.0, 1.0])).tolist() == [0, 1]


@pytest.mark.parametrize("values", [np.full(50, 2.5), norm.ppf(np.linspace(0.001, 0.999, 500))])
def test_one_group_gives_a_warning_and_finite_scores(values):
    fitted = fit(values)
    assert "label 'a' does not separate" in mixture_warnings(fitted, "label 'a'")[0]
    assert np.isfinite(fitted.probability(values)).all()


def test_running_out_of_rounds_gives_a_warning(monkeypatch):
    monkeypatch.setattr(mixture, "MAX_ROUNDS", 15)
    assert "did not converge" in mixture_warnings(fit(draw(1)), "it")[0]


def test_the_cdf_is_that_of_its_components():
    at = np.linspace(-4, 6, 11)
    expected = 0.75 * norm.cdf(at, -1, 0.5) + 0.25 * norm.cdf(at, 2, 0.5)
    np.testing.assert_allclose(Mixture(0.25, -1, 2, 0.5, True, True).cdf(at), expected)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_units_and_order_change_no_probability(seed, scale, shift):
    values = draw(seed, rows=200)
    moved = values * scale + shift
    np.testing.assert_allclose(fit(moved[::-1]).probability(moved), fit(values).probability(values), atol=1e-4)


@settings(max_examples=60)
@given(st.dictionaries(st.integers(-400, 400), st.integers(1, 10**7), min_size=2, max_size=12))
def test_any_table_keeps_its_mean_with_the_cases_on_top(table):
    values, frequencies = np.array(sorted(table.items()), dtype=float).T
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        fitted = fit_mixture(values, frequencies)
    mean = fitted.case_share * fitted.upper_mean + (1 - fitted.case_share) * fitted.lower_mean
    assert mean == pytest.approx(np.average(values, weights=frequencies), abs=1e-6)
    assert (np.diff(fitted.probability(values)) >= -1e-9).all()


@pytest.mark.parametrize("share", [0.02, 0.002])
def test_a_rare_group_is_found_on_every_seed(share):
    for seed in range(15):
        values = np.random.default_rng(seed).normal(size=1500) + 10 * (np.arange(1500) < share * 1500)
        fitted = fit(values)
        assert fitted.separated
        assert fitted.case_share == pytest.approx(share, rel=0.01)


def test_groups_that_textbook_em_stalls_on_are_found():
    values = draw(200, 200, rows=301)
    upper, lower = values[values > 100], values[values < 100]
    pooled = np.sqrt((upper.var() * len(upper) + lower.var() * len(lower)) / 301)
    np.testing.assert_allclose(numbers(fit(values)), [len(upper) / 301, lower.mean(), upper.mean(), pooled])


def test_a_mixture_that_calls_nearly_all_rows_cases_is_named():
    seen = np.array([0.0, 5.0, 5.1]), np.array([10.0, 100, 890])
    assert mixture_warnings(fit_mixture(*seen), "it", seen) == ["The mixture of it calls 99.0% of the rows cases."]
