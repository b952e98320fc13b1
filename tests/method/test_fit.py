import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score

from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.method import regression
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import set_up_regressions
from phenorm_spark.method.model_json import from_json, to_json
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec
from phenorm_spark.method.prepare import prepare
from phenorm_spark.method.regression import mean_and_covariance, rows_with_moments
from phenorm_spark.method.scoring import Scorer, unseen_features
from tests.cohorts import LABELS, block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort()


def score(model, table=TABLE, labels=LABELS):
    return Scorer(model, vocabulary_of(table)).score(block_of(table, labels))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("adjust", [True, False])
def test_scores_equal_the_method_written_out(adjust, intercept):
    model = fit_table(TABLE, corruption="expected", reg_param=0, adjust_features=adjust, fit_intercept=intercept)
    u = np.log1p(TABLE["visits"])
    covariates = [*(np.log1p(TABLE[f"c{i}"]) for i in range(8)), TABLE["age"]]
    if adjust:
        covariates = [value - np.polyval(np.polyfit(u, value, 1), u) for value in covariates]
    x = np.column_stack([np.log1p(TABLE["icd"]) - model.labels[0].alpha * u, TABLE["drug"], *covariates])
    mean, clean = x.mean(axis=0), np.cov(x.T, bias=True)
    about_zero = np.outer(mean, mean) * (not intercept)
    corrupted = 0.49 * clean + 0.21 * np.diag(clean.diagonal()) + about_zero
    slopes = np.linalg.solve(corrupted, (0.7 * clean + about_zero)[:, :2])
    linear = x @ slopes + (mean[:2] - mean @ slopes) * intercept

    mixture = model.labels[0].mixture
    cases = mixture.case_share * norm.pdf(linear[:, 0], mixture.upper_mean, mixture.sd)
    others = (1 - mixture.case_share) * norm.pdf(linear[:, 0], mixture.lower_mean, mixture.sd)
    probability = cases / (cases + others)
    np.testing.assert_allclose(score(model)[0], (probability + linear[:, 1]) / 2, atol=1e-8)
    assert probability.mean() == pytest.approx(mixture.case_share, abs=1e-3)


def test_cross_validation_equals_refitting_on_the_rows():
    block, options = block_of(TABLE), FitOptions(min_train_rows=800)
    prepared = prepare(LocalCohort(block), LABELS, vocabulary_of(TABLE), options, False, Journal())
    posed, paths = set_up_regressions(LocalCohort(block), prepared, options, 1, Journal())
    parts = list(posed.corruption.rows(block))
    fold = np.concatenate([np.full(len(rows), fold) for fold, rows in parts])
    rows = np.vstack([rows for _, rows in parts])
    x, y, path = rows[:, :-3], rows[:, -2], paths[1]

    def lasso(penalty, used):
        return Lasso(penalty, tol=1e-10).fit(x[used] / x[used].std(axis=0), y[used])

    for step in (0, 20, 49):
        squares = 0
        for held in (fold == number for number in range(10)):
            predicted = lasso(path.reg_params[step], ~held).predict(x[held] / x[~held].std(axis=0))
            squares += ((predicted - y[held]) ** 2).sum()
        assert path.errors[step] == pytest.approx(squares / len(y), rel=1e-5)
    assert not lasso(path.reg_params[0] * 1.001, fold >= 0).coef_.any()
    assert lasso(path.reg_params[0] * 0.999, fold >= 0).coef_.any()
    assert path.reg_params[-1] == pytest.approx(path.reg_params[0] / 1000)
    assert posed.reg_params[1] == path.reg_params[np.argmin(path.errors)]


def test_a_wide_search_stops_past_the_penalty_that_the_whole_search_chooses(monkeypatch):
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 300))
    rows = np.column_stack([x, x @ (random.normal(size=300) * (np.arange(300) < 40)) + 6 * random.normal(size=2000)])
    folds = [part.T @ part for part in np.split(np.column_stack([rows, np.ones(2000)]), 10)]
    (short,) = regression.cross_validate(folds, 1, FitOptions())
    monkeypatch.setattr(regression, "_RISES", regression.PENALTIES)
    (whole,) = regression.cross_validate(folds, 1, FitOptions())
    assert np.argmin(short.errors) == np.argmin(whole.errors) < len(short.errors) < 40
    assert short.errors == whole.errors[: len(short.errors)]
    assert len(whole.errors) == 50


@pytest.mark.parametrize("unit", [1, 1e19, 1e-25], ids=["ordinary", "huge", "tiny"])
def test_wide_moments_equal_the_products_of_the_corrupted_rows(unit):
    random = np.random.default_rng(0)
    more = pd.DataFrame(random.poisson(0.3, (len(TABLE), 1100)), TABLE.index, [f"c{n}" for n in range(8, 1108)])
    table, options = TABLE.assign(age=TABLE["age"] * unit).join(more), FitOptions(min_train_rows=3000, reg_param=0.01)
    cohort = LocalCohort(block_of(table))
    prepared = prepare(cohort, LABELS, vocabulary_of(table), options, False, Journal())
    posed, _ = set_up_regressions(cohort, prepared, options, 1, Journal())
    rows = np.vstack([rows for _, rows in posed.corruption.rows(block_of(table))])
    assert rows.dtype == np.float64 and rows.shape[1] > 1100
    lengths = np.linalg.norm(rows, axis=0)
    assert np.abs((posed.moments - rows.T @ rows) / np.outer(lengths, lengths)).max() < 1e-5


@pytest.mark.parametrize("rows", [3, 50])
def test_stand_in_rows_keep_the_moments_even_of_a_singular_matrix(rows):
    x = np.random.default_rng(0).normal(2, 3, (rows, 6))
    x = np.column_stack([x, x[:, 0], np.zeros(rows), np.ones(rows)])
    mean, covariance = mean_and_covariance(x.T @ x)
    made = rows_with_moments(x.T @ x)
    assert made.shape == (16, 8)
    np.testing.assert_allclose(made.mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(made.T, bias=True), covariance, atol=1e-9)


def test_denoising_beats_both_raw_labels():
    raw = max(roc_auc_score(TABLE["truth"], TABLE[label.name]) for label in LABELS)
    assert roc_auc_score(TABLE["truth"], score(fit_table(TABLE))[0]) > raw


def test_the_rules_for_scaling_and_combining():
    labels = [*LABELS, LabelSpec("c0", "continuous")]
    plain = score(fit_table(TABLE, labels), labels=labels)[1]
    assert plain[:, 1].min() < 0 < 1 < plain[:, 1].max()
    for options, expected in [
        ({"binary_scale": "truncate"}, (plain[:, 0] + plain[:, 1].clip(0, 1) + plain[:, 2]) / 3),
        ({"binary_scale": "logistic"}, (plain[:, 0] + expit(plain[:, 1]) + plain[:, 2]) / 3),
        ({"combine": "median"}, np.sort(plain)[:, 1]),
        ({"weights": {"drug": 3, "c0": 0, "icd": 1}}, 0.25 * plain[:, 0] + 0.75 * plain[:, 1]),
    ]:
        np.testing.assert_allclose(score(fit_table(TABLE, labels, **options), labels=labels)[0], expected)


def test_counts_on_the_log_scale_give_the_same_scores():
    logged = TABLE.assign(**{name: np.log1p(TABLE[name]) for name in TABLE if name[0] in "cv" or name == "icd"})
    np.testing.assert_allclose(score(fit_table(logged, log_scale=True), logged)[0], score(fit_table(TABLE))[0])
    with pytest.raises(InputError, match="look like plain counts"):
        fit_table(TABLE.assign(visits=TABLE["visits"] * 50), log_scale=True)


@pytest.mark.parametrize("corruption", ["seeded", "expected"])
def test_a_numeric_covariate_may_have_any_offset_and_unit(corruption):
    moved = TABLE.assign(age=1.7e9 + TABLE["age"] * 10)
    expected = score(fit_table(TABLE, corruption=corruption))[0]
    np.testing.assert_allclose(score(fit_table(moved, corruption=corruption), moved)[0], expected, atol=1e-6)


def test_a_missing_number_takes_the_mean_of_the_fit():
    model, few = fit_table(TABLE), TABLE[:3]
    filled = few.assign(age=TABLE["age"].mean())
    np.testing.assert_allclose(score(model, few.assign(age=np.nan))[0], score(model, filled)[0])


def test_another_seed_gives_other_draws():
    assert 1e-4 < np.abs(score(fit_table(TABLE, seed=1))[0] - score(fit_table(TABLE, seed=2))[0]).max() < 0.3


def test_a_large_cohort_is_sampled_and_says_so():
    journal = Journal()
    fit_table(wide_cohort(2000), journal=journal, max_train_rows=500)
    assert 420 < journal.counts["encounters sampled for the regression (max_train_rows)"] < 580


@pytest.mark.parametrize("seed", range(20))
def test_no_seed_fails_on_a_small_sparse_collinear_cohort(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.08, (30, 25))
    features = pd.DataFrame(np.hstack([counts, counts, counts[:, :5] + counts[:, 5:10]])).add_prefix("c")
    table = pd.concat([wide_cohort(30, 0, seed), features], axis=1).assign(icd=np.arange(30) % 15 // 13)
    options = [{}, {"reg_param": 0, "min_train_rows": 1}, {"corruption": "expected"}, {"elastic_net_param": 0}]
    assert np.isfinite(score(fit_table(table, seed=seed, **options[seed % 4]), table)[1]).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:19], "Too few rows to fit: the cohort has 19 rows"),
        (TABLE[:0], "has 0 rows"),
        (TABLE.assign(drug=1), "'drug' is constant: all 400 rows"),
        (TABLE.assign(icd=0), "'icd' is constant"),
    ],
)
def test_cohorts_that_cannot_be_fitted(table, message):
    with pytest.raises(InputError, match=message):
        fit_table(table)


def test_a_label_that_does_not_separate_is_named():
    noise = TABLE.assign(icd=np.expm1(norm.ppf((np.arange(400) + 0.5) / 400, 4, 0.5)), visits=3)
    model = fit_table(noise)
    assert model.labels[0].alpha == 0
    assert any("'icd'" in warning and "does not separate" in warning for warning in model.warnings)
    assert np.isfinite(score(model, noise)[0]).all()


def test_a_model_survives_its_json_and_holds_no_id():
    model = fit_table(TABLE)
    assert from_json(to_json(model), FittedModel) == model
    assert not any(f'"{id_}"' in to_json(model) for id_ in TABLE["id"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: model.update(format_version=3), "later release"),
        (lambda model: model.pop("labels"), "damaged at labels"),
        (lambda model: model["features"].clear(), "do not fit"),
        (lambda model: model["labels"][0].update(intercept=float("nan")), "not a model's JSON"),
        (lambda model: model["labels"][0]["mixture"].update(sd=0), "positive SD"),
    ],
)
def test_a_damaged_model_is_refused(damage, message):
    document = json.loads(to_json(fit_table(TABLE)))
    damage(document)
    with pytest.raises(InputError, match=message):
        from_json(json.dumps(document), FittedModel)


def test_features_are_found_by_name():
    model, vocabulary = fit_table(TABLE), vocabulary_of(TABLE)
    other = TABLE.assign(c_new=5)[["c_new", *reversed(TABLE.columns)]]
    assert unseen_features(model, vocabulary_of(other)) == ["c_new"]
    assert score(model, other)[0].tolist() == score(model)[0].tolist()
    with pytest.raises(InputError, match="lacks 1 column that the model uses: 'c0'"):
        unseen_features(model, vocabulary[1:])
    with pytest.raises(InputError, match="another kind"):
        unseen_features(model, [Feature("c0", "numeric", "c0"), *vocabulary[1:]])


@pytest.mark.parametrize("lasso_share", [1.0, 0.5])
def test_coordinate_descent_takes_over_where_the_exact_solver_gives_up(monkeypatch, lasso_share):
    options = {"corruption": "expected", "reg_param": 0.01, "elastic_net_param": lasso_share}
    exact = score(fit_table(TABLE, **options))
    monkeypatch.setattr(regression, "solve_by_active_set", lambda *_: None)
    np.testing.assert_allclose(score(fit_table(TABLE, **options))[0], exact[0], atol=1e-4)
