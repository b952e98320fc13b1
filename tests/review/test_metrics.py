import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics as reference

from phenorm_spark import InputError, review_metrics
from phenorm_spark.method.metrics import auc, threshold_metrics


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


def test_review_metrics_gives_scikit_learns_figures_in_any_order_and_skips_unreviewed_rows():
    labels, scores, weights = reviewed(3)
    found = review_metrics(labels, scores, weights, cutoff=1.0)
    expected = by_scikit_learn(labels, scores, 1.0, weights) | {"prevalence": weights @ labels / weights.sum()}
    assert found["value"].to_dict() == pytest.approx(expected, abs=1e-12)
    assert found.eval("lower < value < upper").all()
    table = pd.DataFrame({"gold": labels == 1, "score": scores, "weight": weights}).reindex(range(200))
    table = table.astype({"gold": "boolean"}).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(review_metrics(table["gold"], table["score"], table["weight"], 1.0), found)
    assert review_metrics(labels, scores, bootstrap=0)[["lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"gold": [1, 1, np.nan]}, "one class: gold is 1 in all 2"),
        ({"gold": [None, None, None]}, "No row is reviewed"),
        ({"gold": [1, 2, 0]}, "not 0, 1 or missing in 1 row"),
        ({"gold": ["yes", "no", "no"]}, "gold must hold numbers"),
        ({"score": [0.1, 0.2]}, "score has 2 rows, but gold has 3"),
        ({"score": [0.1, np.nan, 0.3]}, "score is missing in 1"),
        ({"score": np.ones((3, 2))}, "not 2 dimensions"),
        ({"score": pd.Series([0.1, 0.2, 0.3], [2, 1, 0])}, "different orders"),
        ({"weight": [1, 0, np.nan]}, "not a positive number in 2"),
        ({"weight": 2}, "one value for each row"),
        ({"patient": ["a", None, "b"]}, "patient is missing in 1"),
        ({"cutoff": np.nan}, "cutoff must be a number"),
        ({"bootstrap": 10**6}, "from 0 to 10,000"),
    ],
)
def test_review_metrics_names_what_is_wrong(changed, message):
    with pytest.raises(InputError, match=message):
        review_metrics(**{"gold": pd.Series([1, 0, 0]), "score": [0.9, 0.2, 0.3]} | changed)


def test_review_metrics_loads_no_spark():
    program = "import sys; from phenorm_spark import review_metrics; sys.exit('pyspark' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
