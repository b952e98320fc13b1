import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import ElasticNet, PoissonRegressor
from sklearn.metrics import roc_auc_score

from phenorm_spark import InputError, LocalPheNorm
from phenorm_spark.journal import Journal
from phenorm_spark.method.base import LabelSummary, Link
from phenorm_spark.method.cohort import add_up
from phenorm_spark.method.diagnostics import score_warnings, summarize_combined
from phenorm_spark.method.drift import profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.model_json import from_json, to_json
from phenorm_spark.method.options import FitOptions
from phenorm_spark.method.regression import solve_by_active_set
from phenorm_spark.method.robust import best_split, poisson_slope
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.sums import Histogram
from tests.cohorts import LABELS, block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort()


def fit(table=TABLE, **options):
    return fit_table(table, method="robust", **options)


def score(model, table=TABLE):
    return Scorer(model, vocabulary_of(table)).score(block_of(table))


def slope_by_sklearn(counts, u):
    return PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky").fit(np.c_[u], counts).coef_[0]


def groups_by_brute_force(values):
    return min(
        (values > cut for cut in np.unique(values)[:-1]),
        key=lambda upper: sum(values[side].var() * side.sum() for side in (upper, ~upper)),
    )


def test_scores_equal_the_method_written_out():
    u, counts = np.log1p(TABLE["visits"]), TABLE["icd"]
    rate = np.log1p(counts * np.exp(-slope_by_sklearn(counts, u) * (u - u[counts > 0].mean())))
    x = np.column_stack([rate, TABLE["drug"], *(np.log1p(TABLE[f"c{i}"]) for i in range(8)), TABLE["age"]])
    clean = np.cov(x.T, bias=True)
    linear = x @ np.linalg.solve(0.49 * clean + 0.21 * np.diag(clean.diagonal()), 0.7 * clean[:, :2])
    standard = (linear - linear.mean(axis=0)) / linear.std(axis=0)
    t = standard.mean(axis=1)
    upper = groups_by_brute_force(t)
    ours, by_label = score(fit(corruption="expected", reg_param=0))
    np.testing.assert_allclose(by_label, standard, atol=1e-7)
    np.testing.assert_allclose(ours, expit((t - (t[upper].mean() + t[~upper].mean()) / 2) / t.std()), atol=1e-7)
    assert ((ours > 0.5) == upper).all()


@pytest.mark.parametrize("power", [-0.5, 0.2, 0.7, 1.6])
def test_alpha_is_the_clipped_poisson_slope(power):
    rng = np.random.default_rng(3)
    u = np.log1p(rng.poisson(rng.gamma(2, 4, 900)))
    counts = rng.poisson(0.3 * np.exp(power * u))
    expected = np.clip(slope_by_sklearn(counts, u), 0, 1)
    assert poisson_slope(LabelSummary.of(np.log1p(counts), u)) == pytest.approx(expected, abs=1e-7)


def test_zero_stays_zero_and_alpha_can_be_fixed_or_absent():
    normalized = Scorer(fit(), vocabulary_of(TABLE)).normalized(block_of(TABLE))[:, 0]
    assert ((normalized == 0) == (TABLE["icd"] == 0)).all()
    assert fit(alpha=1.3).labels[0].alpha == 1.3
    assert not fit(TABLE.assign(visits=7)).uses_utilization


@pytest.mark.parametrize("seed", range(5))
def test_the_cut_leaves_the_least_variance(seed):
    values = np.random.default_rng(seed).gamma(0.5 + seed, size=150).round(2)
    assert ((values > best_split(Histogram.of(values))) == groups_by_brute_force(values)).all()


def test_far_scores_keep_their_order_within_0_and_1():
    scores = Link(0.0, 1.0).apply(np.array([-900.0, -800, -3, 0, 30, 40, 41, 900]))
    assert (np.diff([0, *scores, 1]) > 0).all()


class InParts:
    def __init__(self, block, parts):
        self.blocks = [block.take(rows) for rows in np.array_split(np.arange(len(block))[::-1], parts)]

    def total(self, summarize, with_keys=False):
        return add_up(part for block in self.blocks for part in summarize(iter([block])).items())


def test_order_and_partitions_change_nothing_and_the_profile_is_the_cohorts():
    cohort, options = InParts(block_of(TABLE), 7), FitOptions(method="robust", min_train_rows=4000)
    model = fit_model(cohort, LABELS, vocabulary_of(TABLE), options, 1, Journal())
    np.testing.assert_allclose(score(model)[0], score(fit())[0], atol=1e-9)
    assert score(model, TABLE[5:8])[0].tolist() == score(model)[0][5:8].tolist()
    for name, spread in profile(cohort, model, vocabulary_of(TABLE))[1].items():
        assert vars(model.profile[name]) == pytest.approx(vars(spread))


def test_medians_weights_and_log_scale():
    model = fit(weights={"icd": 3, "drug": 1})
    scores, by_label = score(model)
    np.testing.assert_allclose(scores, expit((by_label @ [0.75, 0.25] - model.link.cut) / model.link.sd))
    np.testing.assert_allclose(score(fit(combine="median"))[0], score(fit())[0])
    logged = TABLE.assign(**{name: np.log1p(TABLE[name]) for name in TABLE if name[0] in "cv" or name == "icd"})
    np.testing.assert_allclose(score(fit(logged, log_scale=True), logged)[0], score(fit())[0])


def test_a_constant_label_score_counts_as_0():
    model = fit(reg_param=100)
    assert not score(model)[1].any()
    assert (score(model)[0] == 0.5).all()
    assert "The score of label 'icd' is constant, so it counts as 0." in model.warnings


def test_options_follow_the_method():
    assert (FitOptions().adjust_features, FitOptions(method="robust").adjust_features) == (True, False)
    assert FitOptions(binary_scale="logistic").with_method("robust") == FitOptions(method="robust")
    assert FitOptions(method="robust").with_method("paper") == FitOptions()
    with pytest.raises(InputError, match='binary_scale means nothing under method = "robust"'):
        FitOptions(method="robust", binary_scale="raw")
    with pytest.raises(InputError, match="Did you mean 'robust'"):
        FitOptions(method="robus")


def test_json_keeps_the_method_and_a_model_that_mixes_two_is_refused():
    model = fit()
    assert from_json(to_json(model), FittedModel) == model
    assert LocalPheNorm.from_json(to_json(model), utilization="visits").decision_function(TABLE) == pytest.approx(
        score(model)[0]
    )
    with pytest.raises(InputError, match="link does not suit"):
        from_json(json.dumps(json.loads(to_json(model)) | {"link": None}), FittedModel)
    with pytest.raises(ValueError, match="does not suit its kind"):
        replace(model, options=FitOptions())


def test_ties_disagreement_and_calling_everyone_a_case_are_warned_of():
    rng = np.random.default_rng(0)
    labels = rng.normal(size=(1000, 2))
    average = expit(labels.mean(axis=1))

    def warnings(scores):
        sums = summarize_combined(scores, labels)
        return " ".join(score_warnings(sums, sums["histogram"].points[0]))

    assert warnings(average) == ""
    assert "20% of the rows tie at the highest" in warnings(np.minimum(average, np.quantile(average, 0.8)))
    assert "30% of the rows tie at the lowest" in warnings(np.maximum(average, np.quantile(average, 0.3)))
    assert "0.5 or more for 100.0%" in warnings(average + 0.5)
    stray = expit(labels[:, 0] - 0.7 * labels[:, 1])
    expected = np.corrcoef(stray, (labels / labels.std(axis=0)).mean(axis=1))[0, 1]
    assert f"barely agrees with the plain average of the labels (correlation {expected:.2f})" in warnings(stray)


@pytest.mark.parametrize(("l1", "penalty"), [(1, 0.01), (1, 0.2), (0.4, 0.05)])
def test_the_active_set_solution_is_scikit_learns(l1, penalty):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 20)) + rng.normal(size=(300, 1))
    y = x[:, :4] @ [1, -1, 0.5, 0.2] + rng.normal(size=300)
    theirs = ElasticNet(penalty, l1_ratio=l1, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(x, y).coef_
    ours = solve_by_active_set(x.T @ x / 300, y @ x / 300, penalty * l1, penalty * (1 - l1), np.zeros(20))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
    assert solve_by_active_set(np.ones((2, 2)), np.ones(2), 0.1, 0, np.zeros(2)) is None


@pytest.mark.parametrize(("name", "expected"), [("nhanes_diabetes", (0.958, 0.847)), ("eicu_sepsis", (0.922, 0.856))])
def test_the_panel_gives_the_independent_calculation(shared_data, name, expected):
    table = pd.read_csv(shared_data / "panel" / f"{name}.csv.gz")
    labels = {label: "binary" if "_bin_" in label else "count" for label in table.filter(regex="^s_")}
    estimator = LocalPheNorm(labels, counts="c_*", numeric="n_*", utilization="utilization", id="id")
    estimator.set_params(method="robust", corruption="expected", reg_param=0)
    cohorts = table, table[(table[list(labels)] > 0).any(axis=1)]
    found = [roc_auc_score(rows["truth"], estimator.fit(rows).decision_function(rows)) for rows in cohorts]
    assert found == pytest.approx(expected, abs=0.0015)
