"""Kappa against scikit-learn and against the textbook's formula."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import cohen_kappa_score

from phenorm_spark.review.agreement import agreement_of, kappa
from phenorm_spark.review.reviewed import WithUnsure


def answers(random, charts, reviewers, accuracy=0.85):
    truth = random.random((charts, 1)) < 0.3
    given = np.where(random.random((charts, reviewers)) < accuracy, truth, ~truth).astype(float)
    return np.where(random.random(given.shape) < 0.05, 2.0, given)


@pytest.mark.parametrize("seed", range(3))
def test_two_reviewers_get_cohens_kappa(seed):
    given = answers(np.random.default_rng(seed), 40, 2)
    assert kappa(given, 1).value == pytest.approx(cohen_kappa_score(*given.T))


def test_more_reviewers_get_fleisss_kappa():
    given = answers(np.random.default_rng(0), 50, 4)
    counts = np.stack([(given == answer).sum(axis=1) for answer in range(3)], axis=1)
    observed, by_chance = ((counts**2).sum(axis=1) - 4).mean() / 12, ((counts.sum(axis=0) / 200) ** 2).sum()
    assert kappa(given, 1).value == pytest.approx((observed - by_chance) / (1 - by_chance))


def test_the_interval_holds_the_true_kappa_and_allows_for_luck():
    random = np.random.default_rng(0)
    truth = cohen_kappa_score(*answers(random, 200_000, 2).T)
    found = [kappa(answers(random, 40, 2), 1) for _ in range(200)]
    assert 0.91 <= np.mean([its.lower <= truth <= its.upper for its in found]) <= 0.99
    assert kappa(np.repeat([[0.0, 0], [1, 1]], 5, axis=0), 1).lower < 0.7


def test_the_adjudicator_settles_and_is_not_compared():
    rows = [("a", "A", 1), ("a", "B", 1), ("b", "A", 0), ("b", "B", 0), ("c", "A", 1), ("c", "B", 0), ("c", "C", 0)]
    rows += [("d", "A", 2), ("d", "B", 1), ("e", "A", 1)]
    found = agreement_of(pd.DataFrame(rows, columns=["encounter_id", "reviewer", "answer"]), "C", 1)
    assert (found.name, found.reviewers, found.charts, found.open) == ("Cohen's", 2, 4, 1)
    assert found.kappa.value == pytest.approx(cohen_kappa_score([1, 0, 1, 2], [1, 0, 0, 1]))
    assert found.disagreements[["encounter_id", "counts as"]].to_numpy().tolist() == [["c", "0"], ["d", "unsure"]]


def test_an_unsure_charts_weight_stays_in_its_stratum_however_many_there_are():
    weights, given = np.repeat(np.arange(1.0, 61), 2), np.tile([1, 0], 60)
    given[[0, 118]] = 2
    assert WithUnsure(given, weights, np.arange(120), None).shared_out().tolist() == [2, *weights[2:118], 120]
