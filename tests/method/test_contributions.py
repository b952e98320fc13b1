"""The terms of an explanation add up to what the scorer gives."""

import numpy as np
import pytest
from scipy.special import expit

from phenorm_spark.method.contributions import contributions
from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort()
BLOCK, VOCABULARY = block_of(TABLE), vocabulary_of(TABLE)


@pytest.mark.parametrize("options", [{}, {"adjust_features": True}, {"weights": {"icd": 2, "drug": 1}}])
def test_a_robust_scores_terms_add_up_to_its_log_odds(options):
    model = fit_table(TABLE, method="robust", **options)
    (found,) = contributions(model, VOCABULARY, BLOCK)
    assert expit(found.terms.sum(axis=1)) == pytest.approx(Scorer(model, VOCABULARY).score(BLOCK)[0], abs=1e-10)


def test_a_term_is_what_the_score_loses_without_that_feature():
    model = fit_table(TABLE, method="robust")
    (found,), scorer = contributions(model, VOCABULARY, BLOCK), Scorer(model, VOCABULARY)
    fewer = block_of(TABLE.assign(c0=0))
    lost = (scorer.combined(BLOCK)[0] - scorer.combined(fewer)[0]) / model.link.sd
    assert np.abs(lost).max() > 0
    assert found.terms[:, found.names.index("c0")] == pytest.approx(lost, abs=1e-10)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"method": "robust", "combine": "median"}])
def test_the_papers_method_and_a_median_are_explained_label_by_label(options):
    model = fit_table(TABLE, **options)
    scores = Scorer(model, VOCABULARY).score(BLOCK)[1]
    found = contributions(model, VOCABULARY, BLOCK)
    assert [its.label for its in found] == [label.name for label in model.labels]
    for its, score in zip(found, scores.T, strict=True):
        total = its.terms.sum(axis=1)
        assert (expit(total) if "log odds" in its.total else total) == pytest.approx(score, abs=1e-9)
