"""Learning from reviewed charts: a logistic regression that is shrunk toward the unsupervised score.

It follows PASS (Zhang et al. 2022). Each column has a fixed prior, so nothing is tuned on the charts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from phenorm_spark.errors import InputError, plural
from phenorm_spark.hashing import fold_of
from phenorm_spark.method.calibration import FOLDS, Calibration, LogOdds, Refinement, log_odds
from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.drift import SCORE, profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.prepare import is_constant
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.sums import ColumnStats

# The prior SD of the log odds that one SD of a column adds.
PRIOR_OF_COMBINED, PRIOR_OF_LABEL, PRIOR_OF_COVARIATE = 3.0, 0.5, 0.05
MIN_CHARTS, MIN_OF_A_CLASS, MAX_CHARTS = 30, 5, 100_000
_FOLD_SEEDS_TRIED = 200


@dataclass(frozen=True)
class Charts:
    """Reviewed rows with their answers. The block has `patient_keys`."""

    block: Block
    is_case: np.ndarray
    weights: np.ndarray

    @property
    def patient_keys(self) -> np.ndarray:
        assert self.block.patient_keys is not None
        return self.block.patient_keys


class HeldOut(NamedTuple):
    """The cross-validated results: each chart is scored by the regression that never saw its patient."""

    # The probability, for a cutoff or a Brier score.
    scores: np.ndarray
    # For an AUC: its log odds in SDs from that regression's own mean. The regressions differ in scale, and the one that
    # lacks a surprising case is the steepest, so pooled probabilities understate the AUC of a rare condition.
    ranking: np.ndarray


def check_charts(is_case: np.ndarray, patients: np.ndarray) -> None:
    """Raise unless these charts are enough to learn from and to cross-validate on."""
    cases, others = (len(set(patients[rows].tolist())) for rows in (is_case, ~is_case))
    if len(is_case) > MAX_CHARTS:
        raise InputError(f"Too many charts to refine on: there are {len(is_case):,}, and the limit is {MAX_CHARTS:,}.")
    if len(is_case) < MIN_CHARTS or min(cases, others) < MIN_OF_A_CLASS:
        raise InputError(
            f"Too few charts to refine on: {plural(len(is_case), 'reviewed row')}, with the cases of "
            f"{plural(cases, 'patient')} and the non-cases of {others:,}. It takes {MIN_CHARTS} rows, and "
            f"{MIN_OF_A_CLASS} patients of each class."
        )


def refine_model(model: FittedModel, cohort: Cohort, vocabulary: Sequence[Feature], charts: Charts) -> FittedModel:
    """Refine a model on reviewed charts, replacing anything that it learned from gold labels before.

    Its score is a probability, and a case is a score of 0.5 or more.
    """
    refined = with_refinement(model, cohort, vocabulary, charts)
    # Drift must compare the new score with itself.
    return replace(refined, profile=model.profile | {SCORE: profile(cohort, refined, vocabulary)[1][SCORE]})


def with_refinement(model: FittedModel, cohort: Cohort, vocabulary: Sequence[Feature], charts: Charts) -> FittedModel:
    """Refine a model without updating its drift profile, which saves a pass if the model will not be stored."""
    check_charts(charts.is_case, charts.patient_keys)
    scorer = Scorer(model.unrefined(), vocabulary)
    regression = _Regression(scorer, cohort, charts)
    fold_seed = _balanced_fold_seed(charts, model.seed)
    folds = fold_of(charts.patient_keys, fold_seed, FOLDS)
    refinement = Refinement(
        regression.fit(np.arange(len(folds))),
        [regression.fit(np.flatnonzero(folds != fold)) for fold in range(FOLDS)],
        fold_seed,
        np.bincount(folds, minlength=FOLDS).tolist(),
        int(charts.is_case.sum()),
        float(scorer.combined(charts.block)[0].sum()),
    )
    return replace(model, refinement=refinement, calibration=Calibration("refined", cutoff=0.5))


def chart_folds(charts: Charts, seed: int) -> np.ndarray:
    """The folds in which a model with this seed would be refined on these charts."""
    return fold_of(charts.patient_keys, _balanced_fold_seed(charts, seed), FOLDS)


def without_fold(model: FittedModel, fold: int) -> FittedModel:
    """A refined model as it would be had the patients of one fold not been reviewed."""
    assert model.refinement is not None
    return replace(model, refinement=replace(model.refinement, log_odds=model.refinement.held_out[fold]))


def cross_validate(model: FittedModel, vocabulary: Sequence[Feature], charts: Charts) -> HeldOut:
    """Score charts with a refined model, so that no chart's answer has any part in its own result."""
    refinement = model.refinement
    assert refinement is not None
    folds = refinement.folds(charts.patient_keys)
    checksum = float(Scorer(model, vocabulary).combined(charts.block)[0].sum())
    are_the_same = len(folds) == refinement.charts and math.isclose(checksum, refinement.checksum, abs_tol=1e-6)
    if are_the_same and np.bincount(folds, minlength=FOLDS).tolist() != refinement.fold_sizes:
        raise InputError(
            "The model was refined on these very charts, but under other patient ids, so it cannot be cross-validated "
            "on them. Restore the ids, or refine it again."
        )
    scores, ranking = np.empty((2, len(folds)))
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        probabilities = Scorer(without_fold(model, fold), vocabulary).score(charts.block)[0]
        logits = log_odds(probabilities)
        centered = logits - np.average(logits, weights=charts.weights)
        sd = math.sqrt(np.average(centered**2, weights=charts.weights))
        scores[rows], ranking[rows] = probabilities[rows], centered[rows] / sd if np.ptp(centered) else 0.0
    return HeldOut(scores, ranking)


def _balanced_fold_seed(charts: Charts, seed: int) -> int:
    """The seed that spreads the weight of each class most evenly over the folds.

    A fold that is rich in cases is scored by a regression that is poor in them, which would understate the AUC.
    """

    def imbalance(candidate: int) -> float:
        cells = fold_of(charts.patient_keys, candidate, FOLDS) + FOLDS * charts.is_case
        weights = np.bincount(cells, charts.weights, minlength=2 * FOLDS).reshape(2, FOLDS)
        return round(float(((weights / weights.sum(axis=1, keepdims=True)) ** 2).sum()), 9)

    return min(range(seed, seed + _FOLD_SEEDS_TRIED), key=imbalance)


class _Regression:
    """Ridge logistic regression on the charts, with each column scaled to its prior SD in the cohort."""

    def __init__(self, scorer: Scorer, cohort: Cohort, charts: Charts) -> None:
        def columns(block: Block) -> sparse.csr_array:
            dense = sparse.csr_array(scorer.refinement_columns(block)[0])
            return sparse.hstack([dense, scorer.covariates(block)], format="csr")

        def summarize(block: Block) -> Sums:
            return {"columns": ColumnStats.of(columns(block), np.empty((len(block), 0)))}

        stats: ColumnStats = cohort.total(by_block(summarize))["columns"]
        self._charts, self._labels = charts, [label.name for label in scorer.labels]
        self._features = [feature.name for feature in scorer.features]
        priors = np.repeat(
            [PRIOR_OF_COMBINED, PRIOR_OF_LABEL, PRIOR_OF_COVARIATE], [1, 1 + 2 * len(self._labels), len(self._features)]
        )
        sd = np.sqrt(stats.squares / stats.known)
        self._scales = np.divide(priors, sd, out=np.zeros_like(sd), where=~is_constant(stats.squares, stats))
        # The intercept is free, so centering changes no answer. It helps the solver, and sparse columns can do without.
        self._centers = np.where(np.abs(stats.mean) > sd, stats.mean, 0.0)
        centers = sparse.kron(np.ones((len(charts.block), 1)), sparse.csr_array(self._centers[None, :]), format="csr")
        self._x = sparse.csr_array((columns(charts.block) - centers).multiply(self._scales[None, :]))

    def fit(self, rows: np.ndarray) -> LogOdds:
        from sklearn.linear_model import LogisticRegression  # Executors import this module, and may lack it.

        is_case, weights = self._charts.is_case[rows], self._charts.weights[rows]
        if len(set(is_case.tolist())) < 2:
            raise InputError("Too few charts to refine on: one fold of patients holds every chart of a class.")
        fitted = LogisticRegression(C=1.0, solver="newton-cg", tol=1e-9, max_iter=200)
        fitted.fit(self._x[rows], is_case, sample_weight=weights / weights.mean())
        slopes = fitted.coef_[0] * self._scales
        (combined, utilization), denoised, normalized, features = (
            part.tolist() for part in np.split(slopes, 2 + len(self._labels) * np.arange(3))
        )
        return LogOdds(
            float(fitted.intercept_[0] - slopes @ self._centers),
            combined,
            utilization,
            dict(zip(self._labels, denoised, strict=True)),
            dict(zip(self._labels, normalized, strict=True)),
            {name: slope for name, slope in zip(self._features, features, strict=True) if slope},
        )


def shows_gain(auc_gain: float, brier_fall: float) -> bool:
    """Whether refining raised the AUC or lowered the Brier score, by enough to show in the digits that are printed."""
    return round(auc_gain, 3) > 0 or round(brier_fall, 3) > 0
