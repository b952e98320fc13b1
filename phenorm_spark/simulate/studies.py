"""The paper's simulation studies: their cohorts, and one replicate of each, measured against the truth."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from phenorm_spark.estimators.local import LocalPheNorm
from phenorm_spark.method.base import LabelKind
from phenorm_spark.method.metrics import THRESHOLD_METRICS, auc, threshold_metrics

FLIPPED_SHARE = 0.2
MISSED_SHARE = 0.4
CORRUPTION_RATE = 0.4
_GOLD_SHARE = 0.2
_FOLDS = 10
_SIDES = ("one-sided", "two-sided")
_ONE_BINARY: dict[str, LabelKind] = {"two-sided 1": "binary"}

# For each row of a study's table, by its leading cells: the AUC, then THRESHOLD_METRICS.
Figures = dict[tuple[str, ...], list[float]]


def main_cohort(rng: np.random.Generator, prevalence: float = 0.5, rows: int = 1000) -> pd.DataFrame:
    """Draw the main study's cohort: ten covariates, a count label, and two binary labels with each kind of error."""
    truth = rng.random(rows) < prevalence
    covariates = rng.normal(np.where(truth, 0.7, 0.3), 0.5, (10, rows))
    utilization = rng.poisson(2, rows) + 1
    labels = {
        "count": count_label(rng.normal(np.where(truth, 1.0, 0.5), 0.4), utilization),
        "one-sided 1": one_sided(rng, truth),
        "one-sided 2": one_sided(rng, truth),
        "two-sided 1": two_sided(rng, truth),
        "two-sided 2": two_sided(rng, truth),
    }
    return _table(truth, utilization, labels, covariates)


def sparse_cohort(rng: np.random.Generator, rows: int = 500) -> pd.DataFrame:
    """Draw the sparse study's cohort. Five of 100 covariates differ in cases, and three of those move the count."""
    truth = rng.random(rows) < 0.5
    covariates = rng.normal(size=(100, rows))
    covariates[:5] += 0.6 * truth
    utilization = rng.poisson(2, rows) + 1
    log_rate = rng.normal(0.5 + 0.5 * truth + np.array([0.8, 0.6, -0.5]) @ covariates[:3], 0.6)
    labels = {"count": count_label(log_rate, utilization), "two-sided 1": two_sided(rng, truth)}
    return _table(truth, utilization, labels, covariates)


def count_label(log_rate: np.ndarray, utilization: np.ndarray) -> np.ndarray:
    """The paper's count label. It is already a log, and is then normalized like any count."""
    return np.log(np.ceil(np.exp(log_rate) * np.sqrt(utilization)))


def one_sided(rng: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    """A binary label that misses some cases, and is never wrong when it is 1."""
    return truth & (rng.random(len(truth)) >= MISSED_SHARE)


def two_sided(rng: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    """A binary label that is wrong in an exact share of the rows."""
    return truth ^ (rng.permutation(len(truth)) < round(FLIPPED_SHARE * len(truth)))


def _table(
    truth: np.ndarray, utilization: np.ndarray, labels: dict[str, np.ndarray], covariates: np.ndarray
) -> pd.DataFrame:
    names = ["truth", "utilization", *labels, *(f"z{number}" for number in range(1, len(covariates) + 1))]
    return pd.DataFrame(np.vstack([truth, utilization, *labels.values(), covariates]).T, columns=names)


@dataclass(frozen=True)
class StudyOptions:
    """The settings of a study's fits: the choices that the paper leaves open, and the method."""

    copies: int
    intercept: bool
    method: str = "paper"

    def fit(
        self, table: pd.DataFrame, labels: Mapping[str, LabelKind], rng: np.random.Generator, **options: Any
    ) -> LocalPheNorm:
        """Fit by least squares on unadjusted covariates, as in the paper, unless `options` say otherwise."""
        estimator = LocalPheNorm(
            labels,
            numeric="z*",
            utilization="utilization",
            method=self.method,
            seed=int(rng.integers(2**63)),
            corruption_rate=CORRUPTION_RATE,
            min_train_rows=self.copies * len(table),
            fit_intercept=self.intercept,
            adjust_features=False,
            reg_param=0,
        )
        return (estimator.set_params(**options) if options else estimator).fit(table)


def main(rng: np.random.Generator, options: StudyOptions) -> Figures:
    figures: Figures = {}
    for suffix, prevalence, quantile in [("", 0.5, 0.5), (" rare", 0.05, 0.95)]:
        table = main_cohort(rng, prevalence)
        # The count label has no side, so both scenarios share its fit, and the search for its alpha.
        count_only = options.fit(table, {"count": "count"}, rng)
        alpha = count_only.model_.labels[0].alpha
        for side in _SIDES:
            first, second = f"{side} 1", f"{side} 2"
            models = {
                "1 binary": options.fit(table, {first: "binary"}, rng),
                "2 binary": options.fit(table, {first: "binary", second: "binary"}, rng),
                "1 count": count_only,
                "binary + count": options.fit(table, {first: "binary", "count": "count"}, rng, alpha=alpha),
            }
            for name, model in models.items():
                figures[side + suffix, name] = _at_quantile(table["truth"], model.decision_function(table), quantile)
    return figures


def splits(rng: np.random.Generator, options: StudyOptions) -> Figures:
    table = main_cohort(rng)
    gold = rng.permutation(len(table))[: round(_GOLD_SHARE * len(table))]

    def held_out(rows: np.ndarray) -> np.ndarray:
        return options.fit(table.drop(index=rows), _ONE_BINARY, rng).decision_function(table.iloc[rows])

    scores = {
        "no_split": options.fit(table, _ONE_BINARY, rng).decision_function(table.iloc[gold]),
        "train_test": held_out(gold),
        "cv": np.concatenate([held_out(fold) for fold in np.array_split(gold, _FOLDS)]),
    }
    return {(strategy,): _at_quantile(table["truth"].iloc[gold], values) for strategy, values in scores.items()}


def sparse(rng: np.random.Generator, options: StudyOptions) -> Figures:
    table = sparse_cohort(rng)
    model = options.fit(table, {**_ONE_BINARY, "count": "count"}, rng)
    least_squares = model.decision_function(table)
    # The seed stays, so both regressions meet the same corrupted rows.
    model.set_params(reg_param="cv", alpha=model.model_.labels[1].alpha).fit(table)
    return {
        ("least squares",): _at_quantile(table["truth"], least_squares),
        ("lasso",): _at_quantile(table["truth"], model.decision_function(table)),
    }


def logistic(rng: np.random.Generator, options: StudyOptions) -> Figures:
    table = main_cohort(rng)
    truth, first, second = table["truth"], table["two-sided 1"].to_numpy(), table["two-sided 2"].to_numpy()
    linear = options.fit(table, _ONE_BINARY, rng).decision_function(table)
    log_odds = _logistic_denoising(first, table.filter(regex="^z"), rng, options)
    return {
        ("raw label",): _at_cutoff(truth, first, 0.5),
        ("mean of two raw labels",): _at_cutoff(truth, (first + second) / 2, 0.5),
        ("logistic denoising",): _at_quantile(truth, log_odds),
        ("linear denoising",): _at_quantile(truth, linear),
    }


def _logistic_denoising(
    label: np.ndarray, covariates: pd.DataFrame, rng: np.random.Generator, options: StudyOptions
) -> np.ndarray:
    """The log odds of the clean label, from an unpenalized regression on the corrupted label and covariates."""
    clean = np.column_stack([label, covariates])
    copied = np.tile(clean, (options.copies, 1))
    corrupted = np.where(rng.random(copied.shape) < CORRUPTION_RATE, clean.mean(axis=0), copied)
    regression = LogisticRegression(C=np.inf, solver="newton-cholesky", fit_intercept=options.intercept)
    return regression.fit(corrupted, copied[:, 0]).decision_function(clean)


def _at_quantile(truth: pd.Series, scores: np.ndarray, quantile: float = 0.5) -> list[float]:
    return _at_cutoff(truth, scores, float(np.quantile(scores, quantile)))


def _at_cutoff(truth: pd.Series, scores: np.ndarray, cutoff: float) -> list[float]:
    labels = truth.to_numpy()
    metrics = threshold_metrics(labels, scores, cutoff)
    return [auc(labels, scores), *(metrics[name] for name in THRESHOLD_METRICS)]


@dataclass(frozen=True)
class Study:
    # The names of the table's leading columns.
    columns: tuple[str, ...]
    published_replicates: int
    measure: Callable[[np.random.Generator, StudyOptions], Figures]

    def replicate(self, number: int, seed: int, options: StudyOptions) -> Figures:
        """Run one replicate. Its figures depend only on the arguments, wherever it runs."""
        with warnings.catch_warnings():
            # A mixture that does not separate is part of what a study measures.
            warnings.simplefilter("ignore", UserWarning)
            return self.measure(np.random.default_rng([number, seed]), options)


STUDIES = {
    "main": Study(("scenario", "labels"), 2500, main),
    "splits": Study(("strategy",), 1000, splits),
    "sparse": Study(("regression",), 1000, sparse),
    "logistic": Study(("scorer",), 1000, logistic),
}
