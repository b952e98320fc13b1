"""PheNorm as a scikit-learn estimator, for a pandas DataFrame that fits in memory. It needs no JVM."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.local_columns import Frame
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.options import BinaryScale, Combine, Corruption, FitOptions, LabelKind, LabelSpec, Solver
from phenorm_spark.method.scoring import Scorer


class LocalPheNorm(BaseEstimator):
    """Fits Original, Binary or Combined PheNorm to one row for each encounter.

    >>> model = LocalPheNorm({"icd": "count", "drug": "binary"}, counts=["nlp_*"], utilization="notes")
    >>> scores = model.fit(table).decision_function(table)

    `labels` maps each silver label's column to count, continuous or binary. The other parameters are the keys of
    a config's [input] and [model]; with no `id`, the index identifies the rows. A glob never matches the id, the
    utilization or a label, but it cannot know a gold label: keep that out of its reach.

    After a fit, `model_` is everything that was learned, and `notes_` counts what the fit left out.
    """

    def __init__(
        self,
        labels: Mapping[str, LabelKind] | None = None,
        *,
        counts: str | Sequence[str] = (),
        numeric: str | Sequence[str] = (),
        categorical: str | Sequence[str] = (),
        id: str | None = None,
        patient_id: str | None = None,
        utilization: str | None = None,
        log_scale: bool = False,
        method: str = FitOptions.method,
        seed: int = 1,
        corruption: Corruption = FitOptions.corruption,
        corruption_rate: float = FitOptions.corruption_rate,
        min_train_rows: int = FitOptions.min_train_rows,
        max_train_rows: int = FitOptions.max_train_rows,
        elastic_net_param: float = FitOptions.elastic_net_param,
        reg_param: float | Literal["cv"] = FitOptions.reg_param,
        solver: Solver = FitOptions.solver,
        fit_intercept: bool = FitOptions.fit_intercept,
        adjust_features: bool | None = FitOptions.adjust_features,
        alpha: float | None = FitOptions.alpha,
        max_features: int = FitOptions.max_features,
        min_prevalence: float = FitOptions.min_prevalence,
        afep: str | None = FitOptions.afep,
        afep_threshold: float = FitOptions.afep_threshold,
        binary_scale: BinaryScale | None = FitOptions.binary_scale,
        combine: Combine = FitOptions.combine,
        weights: dict[str, float] | None = FitOptions.weights,
    ) -> None:
        self.labels = labels
        self.counts = counts
        self.numeric = numeric
        self.categorical = categorical
        self.id = id
        self.patient_id = patient_id
        self.utilization = utilization
        self.log_scale = log_scale
        self.method = method
        self.seed = seed
        self.corruption = corruption
        self.corruption_rate = corruption_rate
        self.min_train_rows = min_train_rows
        self.max_train_rows = max_train_rows
        self.elastic_net_param = elastic_net_param
        self.reg_param = reg_param
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.adjust_features = adjust_features
        self.alpha = alpha
        self.max_features = max_features
        self.min_prevalence = min_prevalence
        self.afep = afep
        self.afep_threshold = afep_threshold
        self.binary_scale = binary_scale
        self.combine = combine
        self.weights = weights

    def fit(self, X: pd.DataFrame, y: Any = None) -> Self:
        """`y` is ignored: gold labels never reach a fit."""
        labels, options, seed, frame = self._label_specs(), self._options(), _plain(self.seed), Frame(X)
        if type(seed) is not int or seed < 0:
            raise InputError("seed must be a whole number, 0 or more.")
        vocabulary = frame.vocabulary(
            frame.match(
                {"count": self.counts, "numeric": self.numeric, "categorical": self.categorical},
                never=[name for name in (self.id, self.patient_id, self.utilization) if name is not None],
                only_by_name=[label.name for label in labels],
            )
        )
        id_keys = frame.keys(self.id, unique=True)
        block = dataclasses.replace(
            frame.block(labels, vocabulary, self.utilization),
            id_keys=id_keys,
            patient_keys=id_keys if self.patient_id is None else frame.keys(self.patient_id, unique=False),
        )
        journal = Journal()
        self.model_ = fit_model(
            LocalCohort(block), labels, vocabulary, options, seed, journal, log_scale=bool(self.log_scale)
        )
        self.notes_ = journal.counts
        for message in journal.warnings:
            warnings.warn(message, stacklevel=2)
        return self

    def decision_function(self, X: pd.DataFrame) -> np.ndarray:
        """Each row's phenotype score. It ranks, the likeliest cases highest, and is not a probability."""
        return self._score(X)[0]

    def label_scores(self, X: pd.DataFrame) -> pd.DataFrame:
        """The scores that the phenotype score combines: one column for each label, on the index of `X`."""
        return pd.DataFrame(self._score(X)[1], index=X.index, columns=[label.name for label in self.model_.labels])

    def to_json(self) -> str:
        """The model, as `phenorm export --model` writes it."""
        # Imported late: it needs pydantic, which the executors that run simulations may lack.
        from phenorm_spark.method.model_json import to_json

        return to_json(self._fitted())

    @classmethod
    def from_json(cls, text: str | bytes, *, utilization: str | None = None) -> Self:
        """An estimator that is ready to score. A model names its labels and covariates, but not this column."""
        from phenorm_spark.method.model_json import from_json

        model = from_json(text, FittedModel)
        columns: dict[str, list[str]] = {"count": [], "numeric": [], "categorical": []}
        for column, kind in {feature.column or feature.name: feature.kind for feature in model.features}.items():
            columns[kind].append(column)
        estimator = cls(
            {label.name: label.kind for label in model.labels},
            counts=columns["count"],
            numeric=columns["numeric"],
            categorical=columns["categorical"],
            utilization=utilization,
            log_scale=model.log_scale,
            seed=model.seed,
            **dataclasses.asdict(model.options),
        )
        estimator.model_, estimator.notes_ = model, {}
        return estimator

    def _label_specs(self) -> list[LabelSpec]:
        kinds = get_args(LabelKind)
        if not isinstance(self.labels, Mapping) or not self.labels or any(k not in kinds for k in self.labels.values()):
            raise InputError(f"labels must map each silver label's column to one of {kinds}.")
        return [LabelSpec(str(name), kind) for name, kind in self.labels.items()]

    def _options(self) -> FitOptions:
        options = {}
        for key in dataclasses.fields(FitOptions):
            value = options[key.name] = _plain(getattr(self, key.name))
            expected = {float: (int, float), int: int, bool: bool}.get(key.type)  # type: ignore[arg-type]
            if expected and not isinstance(value, expected):  # type: ignore[arg-type]
                raise InputError(f"{key.name} must be like {key.default!r}, not {value!r}.")
        try:
            return FitOptions(**options)
        except (TypeError, AttributeError):
            raise InputError('reg_param must be "cv" or a number, alpha a number, and weights a dict.') from None

    def _fitted(self) -> FittedModel:
        if not hasattr(self, "model_"):
            raise NotFittedError("This LocalPheNorm has no model yet. Call fit, or LocalPheNorm.from_json.")
        return self.model_

    def _score(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        model, frame = self._fitted(), Frame(table)
        if model.uses_utilization and self.utilization is None:
            raise InputError("This model adjusts for utilization, so utilization must name its column.")
        vocabulary = model.vocabulary
        block = frame.block(model.label_specs, vocabulary, self.utilization if model.uses_utilization else None)
        if unseen := frame.other_levels(vocabulary):
            message = f"Ignoring {plural(len(unseen), 'feature')} that the model does not have: {some_of(unseen)}."
            warnings.warn(message, stacklevel=3)
        return Scorer(model, vocabulary).score(block)


def _plain(value: Any) -> Any:
    """A parameter search hands over NumPy's numbers, which JSON refuses."""
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else value
