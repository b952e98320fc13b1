"""Step 4: score rows with a fitted model. A row's score depends on that row alone, to the last bit."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.method.base import FittedLabel, Link
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.design import Normalizer, Scale, select_columns
from phenorm_spark.method.fitted import FittedFeature, FittedModel
from phenorm_spark.method.options import METHODS, Feature, FitOptions, LabelSpec, normalize_name

_LOGISTIC = Link(cut=0.0, sd=1.0)


class Denoiser:
    """Applies a model's regressions, matched by name to a vocabulary. Blocks hold the labels in the model's order."""

    def __init__(
        self,
        labels: Sequence[FittedLabel],
        features: Sequence[FittedFeature],
        options: FitOptions,
        log_scale: bool,
        vocabulary: Sequence[Feature],
    ) -> None:
        position = {feature.name: index for index, feature in enumerate(_with_model_spelling(vocabulary, features))}
        present = [feature for feature in features if feature.name in position]
        self.labels, self.options, self.method = labels, options, METHODS[options.method]
        self.features = [Feature(feature.name, feature.kind, feature.column) for feature in present]
        self.columns = np.array([position[feature.name] for feature in present], dtype=np.intp)
        self.scale = Scale.of([LabelSpec(label.name, label.kind) for label in labels], self.features, log_scale)
        self._normalizer = Normalizer(self.method, [(label.alpha, label.utilization_origin) for label in labels])
        self._fill = np.array([feature.mean for feature in present])
        self._feature_coefficients = np.array(
            [[label.feature_coefficients.get(feature.name, 0.0) for feature in present] for label in labels]
        ).T.copy()

    def covariates(self, block: Block) -> sparse.csr_array:
        return self.scale.features(select_columns(block.features, self.columns), self._fill)

    def normalized(self, block: Block) -> np.ndarray:
        return self._normalizer.apply(self.scale, block)

    def denoised(self, block: Block) -> np.ndarray:
        """Each label's linear score."""
        linear = self.covariates(block) @ self._feature_coefficients
        linear += [label.intercept for label in self.labels]
        linear += np.outer(self.scale.utilization(block), [label.utilization_coefficient for label in self.labels])
        # Not a matrix product, whose rounding would depend on the block's size.
        for source, values in zip(self.labels, self.normalized(block).T, strict=True):
            linear += np.outer(values, [label.label_coefficients[source.name] for label in self.labels])
        return linear

    def combined(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The mean or median of the labels' scores, and the scores themselves with a column for each label."""
        return self._combine(self.denoised(block))

    def refinement_columns(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The columns (combined score, u, denoised labels, normalized labels) of a refinement, and the label scores."""
        denoised = self.denoised(block)
        combined, by_label = self._combine(denoised)
        return np.column_stack([combined, self.scale.utilization(block), denoised, self.normalized(block)]), by_label

    def _combine(self, denoised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = denoised.copy()
        for column, label in zip(scores.T, self.labels, strict=True):
            column[:] = self.method.label_score(label, self.options.binary_scale, column)
        if self.options.combine == "median":
            return np.median(scores, axis=1), scores
        weights = [(self.options.weights or {}).get(label.name, 1.0) for label in self.labels]
        total = np.zeros(len(scores))
        for weight, column in zip(weights, scores.T, strict=True):
            total += weight * column
        return total / sum(weights), scores


class Scorer(Denoiser):
    """Applies a whole model, with its link or its refinement, matched by name to a vocabulary."""

    def __init__(self, model: FittedModel, vocabulary: Sequence[Feature]) -> None:
        super().__init__(model.labels, model.features, model.options, model.log_scale, vocabulary)
        self.link, self.calibration = model.link, model.calibration
        self._refined: tuple[float, list[float], np.ndarray] | None = None
        if model.refinement:
            regression, names = model.refinement.log_odds, [label.name for label in model.labels]
            label_slopes = [
                by_label[name] for by_label in (regression.denoised, regression.normalized) for name in names
            ]
            feature_slopes = np.array([regression.features.get(feature.name, 0.0) for feature in self.features])
            self._refined = (
                regression.intercept,
                [regression.combined, regression.utilization, *label_slopes],
                feature_slopes,
            )

    def score(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The phenotype score, and one column of scores for each label."""
        if self._refined is None:
            combined, by_label = self.combined(block)
            return self.link.apply(combined) if self.link else combined, by_label
        intercept, slopes, feature_slopes = self._refined
        columns, by_label = self.refinement_columns(block)
        log_odds = self.covariates(block) @ feature_slopes + intercept
        for slope, column in zip(slopes, columns.T, strict=True):
            log_odds += slope * column
        return _LOGISTIC.apply(log_odds), by_label


def _with_model_spelling(vocabulary: Sequence[Feature], features: Sequence[FittedFeature]) -> list[Feature]:
    """The vocabulary, with a wide table's columns spelled as the model has them."""
    present = {feature.column for feature in vocabulary}
    fitted = {feature.column for feature in features}
    lacking = {normalize_name(column): column for column in fitted - present if column}
    renamed = {
        column: lacking[normalize_name(column)]
        for column in present - fitted
        if column and normalize_name(column) in lacking
    }
    respelled = list(vocabulary)
    for position, feature in enumerate(vocabulary):
        if feature.column in renamed:
            column = renamed[feature.column]
            respelled[position] = Feature(column + feature.name.removeprefix(feature.column), feature.kind, column)
    return respelled


def unseen_features(model: FittedModel, vocabulary: Sequence[Feature]) -> list[str]:
    """The features that scoring will ignore. Raises where the vocabulary lacks what the model needs.

    A code or a level that never occurs is simply 0 throughout; a column that is absent is not.
    """
    vocabulary = _with_model_spelling(vocabulary, model.features)
    kinds = {feature.name: feature.kind for feature in vocabulary}
    columns = {feature.column for feature in vocabulary}
    absent = dict.fromkeys(
        feature.column or feature.name
        for feature in model.features
        if feature.name not in kinds
        and (feature.kind != "categorical" or feature.column not in columns)
        and (feature.column is not None or feature.kind == "numeric")
    )
    if absent:
        raise InputError(
            f"The input lacks {plural(len(absent), 'column')} that the model uses: {some_of(absent)}. "
            "Supply them as covariates, or fit a new model."
        )
    if changed := [feature.name for feature in model.features if kinds.get(feature.name, feature.kind) != feature.kind]:
        raise InputError(f"The model was fitted with another kind (count, numeric) for {some_of(changed)}.")
    known = {feature.name for feature in model.features}
    return [name for name in kinds if name not in known]
