"""Cases by group, in memory: against an independent calculation, at the extremes, and over repeated reviews."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from benchmarks import estimates
from benchmarks.charts import stratified
from phenorm_spark import InputError, LocalPheNorm, review_metrics
from phenorm_spark.method import estimating
from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, vocabulary_of, wide_cohort

pytestmark = pytest.mark.filterwarnings("ignore:Under 5 charts")
TABLE = wide_cohort(1500).assign(site=lambda rows: np.array(["a", "b", "c"])[rows.index % 7 % 3])


@pytest.fixture(scope="module")
def review():
    columns = {"counts": "c*", "numeric": "age", "utilization": "visits", "id": "id"}
    model = LocalPheNorm({"icd": "count", "drug": "binary"}, method="robust", **columns).fit(TABLE)
    draws = np.random.default_rng(0).random(len(TABLE))
    weights = stratified(model.decision_function(TABLE), draws, 150).reindex(TABLE.index)
    return model, TABLE["truth"].where(weights.notna()), weights


def test_the_estimate_is_a_ridge_regressions_shares_of_the_charts_total(review, monkeypatch):
    model, gold, weights = review
    values = Scorer(model.model_, vocabulary_of(TABLE)).refinement_columns(block_of(TABLE))[0]
    standard, bins = (
        (values - values.mean(axis=0)) / values.std(axis=0),
        np.floor(1000 * model.decision_function(TABLE)),
    )
    low, high = np.quantile(bins, [0.001, 0.999], method="inverted_cdf")
    strata = np.eye(5)[np.clip((bins - low) * 5 // (high - low + 1), 0, 4).astype(int)]
    groups = pd.get_dummies(TABLE["site"]).to_numpy(float)
    parts = [3 * standard[:, :1], standard[:, 1:] / 2, np.full((len(TABLE), 1), 5), strata / 2]
    x, read = np.hstack([*parts, groups, 0.3 * groups * standard[:, :1]]), gold.notna()
    fitted = LogisticRegression(fit_intercept=False, solver="newton-cg", tol=1e-10).fit(x[read], gold[read])
    shares = gold.fillna(pd.Series(expit(x @ fitted.coef_[0]))).groupby(TABLE["site"]).sum()

    found = model.estimate(TABLE, gold, "site", weights, reference="b")
    # The groups are scaled by nearly one factor, since each was sampled alike.
    assert found["cases"].sum() == pytest.approx((weights * gold).sum())
    assert (found["cases"] / found["cases"].sum()).tolist() == pytest.approx((shares / shares.sum()).tolist(), rel=0.02)
    rates = found["cases"] / TABLE["site"].value_counts()
    assert found["ratio"].tolist() == pytest.approx((rates / rates["b"]).tolist())
    assert found["difference"].tolist() == pytest.approx((rates - rates["b"]).tolist())
    own = read & (TABLE["site"] == "a")
    assert found.loc["a", "charts_only"] == pytest.approx(
        np.average(gold[own], weights=weights[own]) * found["rows"]["a"]
    )
    monkeypatch.setattr(estimating, "_scaled_to", lambda totals, cases, *bounds: cases[None])
    assert model.estimate(TABLE, gold, "site", weights)["cases"].tolist() == pytest.approx(shares.tolist(), rel=1e-6)


def test_one_group_has_the_charts_own_interval_and_row_order_changes_nothing(review):
    model, gold, weights = review
    whole = model.estimate(TABLE, gold, np.zeros(len(TABLE)), weights).iloc[0]
    expected = review_metrics(gold, TABLE["icd"], weights, patient=TABLE["id"]).loc["prevalence"]
    assert (whole[["cases", "cases_lower", "cases_upper"]] / len(TABLE)).tolist() == pytest.approx(
        expected.tolist(), abs=0.015
    )
    assert np.isnan(whole["ratio"])
    pd.testing.assert_frame_equal(
        model.estimate(TABLE[::-1], gold[::-1], "site", weights[::-1], "a"),
        model.estimate(TABLE, gold, "site", weights, "a"),
    )


def test_a_cohort_that_was_read_whole_is_counted_exactly(review):
    found = review[0].estimate(TABLE, TABLE["truth"], "site")
    for column in ("cases", "cases_lower", "cases_upper"):
        assert found[column].tolist() == pytest.approx(TABLE.groupby("site")["truth"].sum().tolist())


def test_a_group_that_was_read_well_takes_little_of_the_others_error(review):
    model, is_small = review[0], (TABLE.index < 100).astype(int)
    weights = pd.Series(np.where(is_small, 100 / 80, 1400 / 30)).where(TABLE.index.isin([*range(80), *range(100, 130)]))
    found = model.estimate(TABLE, TABLE["truth"].where(weights.notna()), is_small, weights).loc[1]
    assert found["cases_lower"] <= TABLE["truth"][:100].sum() <= found["cases_upper"] < found["cases_lower"] + 8


def test_a_group_with_no_charts_gets_a_wide_interval_and_a_warning(review):
    model, gold, weights = review
    by = TABLE["site"].mask(gold.isna() & (TABLE.index < 200))
    with pytest.warns(UserWarning, match=r"Under 5 charts were reviewed in 1 group: '\(missing\)'"):
        found = model.estimate(TABLE, gold, by, weights)
    widths = (found["cases_upper"] - found["cases_lower"]) / found["rows"]
    assert widths.idxmax() == "(missing)"
    assert found["charts_only"].isna().tolist() == [False, False, False, True]


def test_charts_that_contradict_the_estimate_give_a_warning(review):
    model, gold, weights = review
    # The charts of this group are all cases, and are nothing like its other rows.
    is_low = model.decision_function(TABLE) < 0.2
    by = np.where(gold.isna(), is_low, (gold == 1) & (model.decision_function(TABLE) > 0.8))
    with pytest.warns(UserWarning, match="The estimate and the charts alone disagree"):
        model.estimate(TABLE, gold, by, weights)


@pytest.mark.parametrize(
    ("by", "reference", "message"),
    [
        ("site", "d", "The reference 'd' is no group of the cohort, which has 'a', 'b', 'c'"),
        ("id", None, "by has over 1,000 groups"),
        ("ward", None, "no column 'ward'"),
        (pd.Categorical(TABLE["site"], ["a", "b", "c", "d"]), None, "groups with no rows: 'd'"),
        ([None] * len(TABLE), None, "no group has any rows"),
    ],
    ids=["reference", "many", "column", "unused", "missing"],
)
def test_groups_that_cannot_be_used_are_refused(review, by, reference, message):
    model, gold, weights = review
    with pytest.raises(InputError, match=message):
        model.estimate(TABLE, gold, by, weights, reference)


def test_intervals_hold_a_ratio_of_1_that_the_cutoff_misses(monkeypatch):
    name = "more error among the exposed, ratio 1"
    monkeypatch.setattr(estimates, "STUDIES", {name: estimates.STUDIES[name]})
    found = pd.DataFrame(estimates.on_simulations(25)).mean(numeric_only=True)
    assert found["holds"] >= 0.84
    assert found["cases"] < min(found["charts"], found["cutoff"] / 2)
