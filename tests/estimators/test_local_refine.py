import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score

from phenorm_spark import InputError, LocalPheNorm
from tests.cohorts import wide_cohort

TABLE = wide_cohort(1500, features=40)


@pytest.fixture(scope="module")
def fitted():
    columns = {"counts": "c*", "numeric": "age", "id": "id", "utilization": "visits"}
    return LocalPheNorm({"drug": "binary"}, method="robust", corruption="expected", **columns).fit(TABLE)


def test_charts_teach_what_the_labels_cannot_and_the_json_scores_alike(fitted):
    truth = (TABLE["truth"] == 1) & (TABLE["visits"] < 9)
    before = fitted.decision_function(TABLE)
    refined = fitted.refine(TABLE, truth.where(TABLE.index < 200))
    probabilities = refined.predict_proba(TABLE)
    assert roc_auc_score(truth[200:], probabilities[200:, 1]) > roc_auc_score(truth[200:], before[200:]) + 0.05
    assert probabilities[:200].mean(axis=0) == pytest.approx([1 - truth[:200].mean(), truth[:200].mean()])
    assert (refined.predict(TABLE) == (refined.decision_function(TABLE) >= 0.5)).all()
    assert (np.isnan(refined.cv_scores_) == (TABLE.index >= 200)).all()
    assert (fitted.decision_function(TABLE) == before).all()

    text = refined.to_json()
    assert not any(f'"{name}"' in text for name in TABLE["id"])
    assert (LocalPheNorm.from_json(text, utilization="visits").predict_proba(TABLE) == probabilities).all()
    with pytest.raises(InputError, match="utilization must name its column"):
        LocalPheNorm.from_json(text).predict(TABLE)
    assert (refined.fit(TABLE).decision_function(TABLE) == before).all()
    with pytest.raises(NotFittedError, match="only ranks"):
        refined.predict_proba(TABLE)


def test_charts_that_show_no_gain_are_warned_of(fitted):
    gold = np.where(TABLE.index < 200, fitted.decision_function(TABLE) > 0.5, np.nan)
    with pytest.warns(UserWarning, match="The charts show no gain"):
        fitted.refine(TABLE, gold)


@pytest.mark.parametrize(
    ("after", "brier", "warns"),
    [(0.7, 0.2, True), (0.8, 0.1, True), (0.8004, 0.0996, True), (0.8006, 0.1, False), (0.8, 0.05, False)],
)
def test_a_gain_counts_once_it_rounds_to_a_thousandth(fitted, monkeypatch, recwarn, after, brier, warns):
    aucs, briers = iter([0.8, after]), iter([0.1, brier])
    monkeypatch.setattr("phenorm_spark.estimators.local.roc_auc_score", lambda *_, **__: next(aucs))
    monkeypatch.setattr("phenorm_spark.estimators.local.brier", lambda *_: next(briers))
    fitted.refine(TABLE, TABLE["truth"].where(TABLE.index < 200))
    assert any("The charts show no gain" in str(warning.message) for warning in recwarn) == warns


@pytest.mark.filterwarnings("ignore:The charts show no gain")
def test_one_heavy_case_with_a_low_score_does_not_sink_the_cross_validated_auc(fitted):
    """The regression that lacks that case is far steeper than the others, and gives it the lowest probability."""
    before = fitted.decision_function(TABLE)
    rank = before.argsort().argsort()
    gold = np.where(rank % 8 == 0, (rank >= 1300) | (rank == 800), np.nan)
    weights, read = np.where(rank < 1200, 50.0, 2.0), rank % 8 == 0
    refined = fitted.refine(TABLE, gold, weights)
    unrefined, pooled, ranked = (
        roc_auc_score(gold[read], scores[read], sample_weight=weights[read])
        for scores in (before, refined.cv_scores_, refined.cv_ranking_)
    )
    assert pooled < ranked - 0.05
    assert ranked == pytest.approx(unrefined, abs=0.05)


@pytest.mark.parametrize(
    ("gold", "message"),
    [
        (TABLE["truth"].where(TABLE.index < 12), "Too few charts"),
        (TABLE["truth"].where(TABLE["truth"] == 1), "one class"),
        (TABLE["truth"][:200], "y has 200 rows, but X has 1,500"),
        (TABLE["truth"][::-1], "different orders"),
    ],
)
def test_unusable_charts_are_refused(fitted, gold, message):
    with pytest.raises(InputError, match=message):
        fitted.refine(TABLE, gold)
