import numpy as np
import pytest
from sklearn import metrics as reference

from phenorm_spark.review.metrics import METRICS, Bootstrap, auc, threshold_metrics


def reviewed(seed, rows=150, digits=1):
    rng = np.random.default_rng(seed)
    labels = (rng.random(rows) < 0.4).astype(int)
    return labels, rng.normal(labels, 1).round(digits), rng.uniform(0.2, 30, rows)


def by_scikit_learn(labels, scores, cutoff, weights):
    given = {"y_true": labels, "y_pred": (scores >= cutoff).astype(int), "sample_weight": weights}
    return {
        "auc": reference.roc_auc_score(labels, scores, sample_weight=weights),
        "sensitivity": reference.recall_score(**given),
        "specificity": reference.recall_score(**given, pos_label=0),
        "ppv": reference.precision_score(**given),
        "npv": reference.precision_score(**given, pos_label=0),
        "accuracy": reference.accuracy_score(**given),
        "f1": reference.f1_score(**given),
    }


@pytest.mark.parametrize("seed", range(8))
def test_metrics_equal_scikit_learns_with_ties_and_weights(seed):
    labels, scores, weights = reviewed(seed, digits=seed % 3)
    weights = weights if seed else None
    ours = {"auc": auc(labels, scores, weights), **threshold_metrics(labels, scores, 1.0, weights)}
    assert ours == pytest.approx(by_scikit_learn(labels, scores, 1.0, weights), abs=1e-12)


def test_what_is_undefined_is_nan():
    assert np.isnan(auc([1, 1], [0.2, 0.3]))
    none_positive = threshold_metrics([True, False], [0.2, 0.3], 0.9)
    assert [name for name, value in none_positive.items() if np.isnan(value)] == ["ppv"]
    assert np.isnan(threshold_metrics([1, 0], [0.2, 0.3], 0.2)["npv"])


@pytest.mark.parametrize(("labels", "scores"), [([1, 2], [0.1, 0.2]), ([1, 0], [0.1, np.nan])])
def test_bad_labels_and_scores_are_refused(labels, scores):
    with pytest.raises(ValueError, match="0 or 1"):
        auc(labels, scores)


@pytest.mark.parametrize("rows", [200, 5000])
def test_intervals_match_a_plain_loop_over_resamples(rows):
    labels, scores, weights = reviewed(1, rows, digits=6)
    estimates = Bootstrap(labels, weights, np.arange(rows), 2000, seed=1).estimates(scores, 0.5)
    assert {name: estimates[name].value for name in METRICS} == pytest.approx(
        by_scikit_learn(labels, scores, 0.5, weights), abs=1e-12
    )
    draws = np.random.default_rng(7).integers(rows, size=(600, rows))
    for name, measure in {"auc": auc, "ppv": lambda y, s, w: np.average(y, weights=w * (s >= 0.5))}.items():
        lower, upper = np.quantile([measure(labels[at], scores[at], weights[at]) for at in draws], [0.025, 0.975])
        ours = estimates[name]
        assert (ours.lower, ours.upper) == pytest.approx((lower, upper), abs=0.12 * (upper - lower))


def test_intervals_follow_the_seed_and_patients_and_not_row_order():
    labels, scores, weights = reviewed(2)
    patients = np.arange(len(labels))

    def interval(rows, seed=1):
        found = Bootstrap(labels[rows], weights[rows], patients[rows], 300, seed).estimates(scores[rows], 0.5)["auc"]
        return found.lower, found.upper

    assert interval(patients[::-1]) == pytest.approx(interval(patients), abs=1e-12)
    # Four copies of each patient's encounter are no more evidence than one.
    assert interval(np.tile(patients, 4)) == pytest.approx(interval(patients), abs=1e-12)
    assert interval(patients, seed=2) != pytest.approx(interval(patients), abs=1e-6)
