"""Why a row has its score: what each label and feature adds to it, by terms that add up exactly.

Each is measured from the baseline: a row with no record and no utilization, and with average numeric covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from phenorm_spark.method.cohort import Block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.scoring import Scorer

BASELINE, UTILIZATION, COMBINED = "(baseline)", "(utilization)", "(combined score)"


@dataclass(frozen=True)
class Contributions:
    """The terms of one sum, for some rows."""

    # The label whose own score this explains, or None for the phenotype's score.
    label: str | None
    # What the terms add up to, in words.
    total: str
    # BASELINE, COMBINED and UTILIZATION; then the model's labels; then its features.
    names: list[str]
    # Both have a row for each row, and a column for each name. A value is raw, and NaN where there is none.
    values: np.ndarray
    terms: np.ndarray


def contributions(model: FittedModel, vocabulary: Sequence[Feature], block: Block) -> list[Contributions]:
    """The terms of the score's log odds where those are a sum, and otherwise the terms of each label's own score."""
    scorer, labels = Scorer(model, vocabulary), model.labels
    # Every linear part of the model is a vector of slopes on these columns: 1, u, the normalized labels, the features.
    denoised = np.array(
        [
            [its.intercept, its.utilization_coefficient, *(its.label_coefficients[other.name] for other in labels)]
            + [its.feature_coefficients.get(feature.name, 0.0) for feature in scorer.features]
            for its in labels
        ]
    )
    constant = np.eye(1, denoised.shape[1])[0]
    lines = [model.method.label_line(label, model.options.binary_scale) for label in labels]
    scaled = np.array([line.slope * its + line.intercept * constant for line, its in zip(lines, denoised, strict=True)])
    weights = [(model.options.weights or {}).get(label.name, 1.0) for label in labels]
    is_sum = model.link is not None and (model.options.combine == "mean" or len(labels) == 1)
    combined = np.average(scaled, axis=0, weights=weights)
    terms = _Terms(model, scorer, block)

    if model.refinement:
        fit = model.refinement.log_odds
        slopes = np.array(
            [fit.intercept, fit.utilization, *(fit.normalized[label.name] for label in labels)]
            + [fit.features.get(feature.name, 0.0) for feature in scorer.features]
        )
        slopes += np.array([fit.denoised[label.name] for label in labels]) @ denoised
        if is_sum:
            return [terms.of(slopes + fit.combined * combined, "the log odds of the score")]
        return [terms.of(slopes, "the log odds of the score", of_combined=fit.combined)]
    if is_sum and model.link:
        return [terms.of((combined - model.link.cut * constant) / model.link.sd, "the log odds of the score")]
    return [
        replace(terms.of(slopes, line.gives), label=label.name)
        for label, line, slopes in zip(labels, lines, scaled, strict=True)
    ]


class _Terms:
    def __init__(self, model: FittedModel, scorer: Scorer, block: Block) -> None:
        fitted = {feature.name: feature for feature in model.features}
        self._centers = np.array([fitted[its.name].mean * (its.kind == "numeric") for its in scorer.features])
        self._features = scorer.covariates(block).toarray() - self._centers
        self._utilization, self._combined = scorer.scale.utilization(block), scorer.combined(block)[0]
        # A label's normalized value may depend on utilization even where the label is 0. That part is utilization's.
        self._of_zeros = scorer.normalized(replace(block, labels=np.zeros_like(block.labels)))
        self._labels = scorer.normalized(block) - self._of_zeros
        self._names = [BASELINE, COMBINED, UTILIZATION, *(label.name for label in model.labels)]
        self._names += [feature.name for feature in scorer.features]
        raw = block.features[:, scorer.columns].toarray()
        self._values = np.column_stack(
            [np.full(len(block), np.nan), self._combined, block.utilization, block.labels, raw]
        )

    def of(self, slopes: np.ndarray, total: str, of_combined: float = 0.0) -> Contributions:
        (intercept, of_utilization), of_labels, of_features = np.split(slopes, [2, 2 + self._labels.shape[1]])
        terms = [
            np.full(len(self._labels), intercept + self._centers @ of_features),
            of_combined * self._combined,
            of_utilization * self._utilization + self._of_zeros @ of_labels,
            self._labels * of_labels,
            self._features * of_features,
        ]
        return Contributions(None, total, self._names, self._values, np.column_stack(terms))
