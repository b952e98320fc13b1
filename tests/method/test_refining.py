import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit, logit

from phenorm_spark.errors import InputError
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.drift import find_drift, profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json, to_json
from phenorm_spark.method.refining import Charts, cross_validate, refine_model
from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort().assign(age=lambda table: table["age"] + 1e6)
BLOCK, VOCABULARY = block_of(TABLE), vocabulary_of(TABLE)
BLOCK = replace(BLOCK, patient_keys=BLOCK.patient_keys[np.arange(400) // 2])
CHARTS = Charts(BLOCK.take(slice(120)), TABLE["truth"].to_numpy()[:120] == 1, 1.0 + np.arange(120) % 3)


@pytest.fixture(scope="module", params=["robust", "paper"])
def fitted(request):
    return fit_table(TABLE, method=request.param)


def refined_on(model, charts=CHARTS):
    return refine_model(model, LocalCohort(BLOCK), VOCABULARY, charts)


def by_hand(model, rows):
    """Every row's probability, from a dense regression on the charts `rows`."""
    scorer = Scorer(model, VOCABULARY)
    labels = [scorer.denoised(BLOCK), scorer.normalized(BLOCK), np.log1p(TABLE["visits"])]
    x = np.column_stack([scorer.combined(BLOCK)[0], *labels, np.log1p(TABLE.filter(regex="^c")), TABLE["age"]])
    x = (x - x.mean(axis=0)) / x.std(axis=0) * np.array([3] + [0.5] * 5 + [0.05] * 9)
    signs, weights = np.where(CHARTS.is_case[rows], -1, 1), CHARTS.weights[rows] / CHARTS.weights[rows].mean()

    def loss(line):
        return weights @ np.logaddexp(0, signs * (line[0] + x[rows] @ line[1:])) + line[1:] @ line[1:] / 2

    line = optimize.minimize(loss, np.zeros(16), tol=1e-9).x
    return expit(line[0] + x @ line[1:])


def test_the_score_and_its_cross_validation_equal_a_dense_ridge_regression(fitted):
    refined = refined_on(fitted)
    scores, by_label = Scorer(refined, VOCABULARY).score(BLOCK)
    assert scores == pytest.approx(by_hand(fitted, np.arange(120)), abs=1e-5)
    assert (by_label == Scorer(fitted, VOCABULARY).score(BLOCK)[1]).all()
    folds, held_out = refined.refinement.folds(CHARTS.patient_keys), cross_validate(refined, VOCABULARY, CHARTS)
    assert (folds[::2] == folds[1::2]).all()
    for fold in (0, 7):
        expected = by_hand(fitted, np.flatnonzero(folds != fold))[:120]
        assert held_out.scores[folds == fold] == pytest.approx(expected[folds == fold], abs=1e-5)
        in_cohort = np.repeat(logit(expected), CHARTS.weights.astype(int))
        standardized = (logit(expected) - in_cohort.mean()) / in_cohort.std()
        assert held_out.ranking[folds == fold] == pytest.approx(standardized[folds == fold], abs=1e-4)


def test_any_few_of_its_charts_are_still_held_out_but_other_ids_are_refused(fitted):
    refined = refined_on(fitted)
    some = Charts(CHARTS.block.take(slice(5, 9)), CHARTS.is_case[5:9], CHARTS.weights[5:9])
    all_held_out = cross_validate(refined, VOCABULARY, CHARTS).scores
    assert (cross_validate(refined, VOCABULARY, some).scores == all_held_out[5:9]).all()
    renamed = replace(CHARTS, block=replace(CHARTS.block, patient_keys=CHARTS.block.id_keys))
    with pytest.raises(InputError, match="under other patient ids"):
        cross_validate(refined, VOCABULARY, renamed)


def test_a_refined_model_survives_json_a_second_refinement_and_the_check_for_drift(fitted):
    refined = refined_on(fitted)
    assert from_json(to_json(refined), FittedModel) == refined == refined_on(refined)
    assert find_drift(refined, *profile(LocalCohort(BLOCK), refined, VOCABULARY), threshold=0.01) == []
    scorer = Scorer(refined, VOCABULARY)
    assert scorer.score(BLOCK.take(slice(7, 8)))[0] == scorer.score(BLOCK)[0][7]
    document = json.loads(to_json(refined))
    document["refinement"]["log_odds"]["features"]["unknown"] = 1.0
    with pytest.raises(InputError, match="refinement does not fit"):
        from_json(json.dumps(document), FittedModel)


def test_too_few_charts_or_patients_of_a_class_are_refused(fitted):
    few = Charts(CHARTS.block.take(slice(29)), CHARTS.is_case[:29], CHARTS.weights[:29])
    for charts, message in [(few, "29 reviewed rows"), (replace(CHARTS, is_case=np.arange(120) < 8), "of 4 patients")]:
        with pytest.raises(InputError, match=f"Too few charts.*{message}"):
            refined_on(fitted, charts)
