"""PheNorm as a scikit-learn estimator, for a pandas DataFrame that fits in memory. It needs no JVM."""

import copy
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.metrics import roc_auc_score
from sklearn.utils import ClassifierTags, Tags

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.local_columns import Frame, numbered_groups, python_value
from phenorm_spark.journal import Journal
from phenorm_spark.method.base import BinaryScale, LabelKind
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.method.calibrator import brier, cross_validated_probabilities
from phenorm_spark.method.cohort import Block, LocalCohort
from phenorm_spark.method.estimating import DRAWS, Question, estimate_cases, find_reference
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.options import Combine, Corruption, FitOptions, LabelSpec, Solver
from phenorm_spark.method.refining import Charts, cross_validate, refine_model, shows_gain
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.validation import check_aligned, read_answers


class LocalPheNorm(BaseEstimator):
    """Original, Binary or Combined PheNorm, for a pandas DataFrame with one row for each encounter. It needs no JVM.

    Keep a model as JSON, with `to_json` and `from_json`, and not as a pickle: every later release opens the JSON,
    and the pipeline scores with it, while a pickle is only good for the release that made it.

    Parameters
    ----------
    labels : dict of str to {"count", "continuous", "binary"}
        Each silver label's column, and its kind.
    counts, numeric, categorical : str or list of str, optional
        The covariates' columns, by name or by glob. A glob never matches an id, the utilization or a label, but it
        cannot know a gold label: keep that out of its reach.
    id : str, optional
        The column that identifies a row. By default the index does.
    patient_id : str, optional
        The patient's column, if a patient can have several rows. They then share a fold.
    utilization : str, optional
        The column of health care utilization, such as the number of visits.
    log_scale : bool, default False
        Counts and utilization are already log(1 + x).
    method : {"paper", "robust"}, default "paper"
        How labels are normalized and their scores combined. "robust" is usually the more accurate.
    seed : int, default 1
        The seed of every random draw.
    corruption : {"seeded", "expected"}, default "seeded"
        Whether entries are corrupted at random, or in the limit of infinitely many copies.
    corruption_rate : float, default 0.3
        The chance that an entry is replaced by its column's mean.
    min_train_rows, max_train_rows : int, default 100,000 and 500,000
        For seeded corruption, a smaller cohort is copied and a larger one is sampled.
    elastic_net_param : float, default 1
        From 0, ridge, to 1, the lasso.
    reg_param : float or "cv", default "cv"
        The penalty. 0 is least squares, and "cv" cross-validates on each silver label.
    solver : {"moments", "rows"}, default "moments"
        What Spark ML would be given. In memory both give the same fit.
    fit_intercept : bool, default True
        Whether the regressions have an intercept.
    adjust_features : bool, optional
        Take utilization out of the covariates. By default true under "paper" and false under "robust".
    alpha : float, optional
        How much utilization is taken out of every count label. By default it is learned for each.
    max_features : int, default 2000
        With more covariates, only those most correlated with a label are kept.
    min_prevalence : float, default 0
        Leave out counts and levels that occur in a smaller share of the rows.
    afep : str, optional
        Keep only the counts whose rank correlation with this label is above `afep_threshold`.
    afep_threshold : float, default 0.15
        See `afep`.
    binary_scale : {"raw", "truncate", "logistic"}, optional
        Under "paper", what is done to a binary label's score. By default "raw".
    combine : {"mean", "median"}, default "mean"
        How the labels' scores become one.
    weights : dict of str to float, optional
        Each label's weight in the mean.

    Attributes
    ----------
    model_ : object
        Everything that was learned. `to_json` is its stable form.
    notes_ : dict of str to int
        What the fit left out, by reason.
    classes_ : ndarray of shape (2,)
        Always 0 for a non-case and 1 for a case, whatever `y` was given to `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns that `fit` was given. After `from_json`, those that the model reads.
    n_features_in_ : int
        The number of those columns.
    cv_scores_ : ndarray of shape (n_rows,)
        Only on the result of `refine`: each reviewed row's cross-validated probability, and NaN for the other rows.
    cv_ranking_ : ndarray of shape (n_rows,)
        The same with every fold on one scale. Take the AUC on this: `cv_scores_` understates it for a rare condition.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from phenorm_spark import LocalPheNorm
    >>> rng = np.random.default_rng(0)
    >>> truth, visits = rng.random(400) < 0.3, 1 + rng.poisson(6, 400)
    >>> means = {"icd": 0.2 + 0.3 * truth, "drug": 0.1 + 0.3 * truth, "lab": 0.1 + 0.6 * truth}
    >>> cohort = pd.DataFrame({name: rng.poisson(mean * visits) for name, mean in means.items()})
    >>> cohort["visits"] = visits
    >>> model = LocalPheNorm({"icd": "count"}, counts=["drug", "lab"], utilization="visits", method="robust")
    >>> scores = model.fit(cohort).decision_function(cohort)
    >>> bool(scores[truth].mean() > scores[~truth].mean())
    True

    Keep the model as JSON:

    >>> kept = LocalPheNorm.from_json(model.to_json(), utilization="visits")
    >>> bool((kept.decision_function(cohort) == scores).all())
    True
    """

    # A level that the fit saw and screened out is worth no warning. A model from JSON does not have these names.
    _offered_to_fit: frozenset[str] = frozenset()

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
        """Fit a new model to a cohort.

        Parameters
        ----------
        X : pandas.DataFrame
            The cohort.
        y : ignored
            Gold labels never reach a fit. See `refine`.

        Returns
        -------
        self
        """
        labels, options, frame = self._label_specs(), self._options(), Frame(X)
        seed = python_value(self.seed, whole=True)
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
        model = fit_model(
            LocalCohort(block), labels, vocabulary, options, seed, journal, log_scale=bool(self.log_scale)
        )
        self._set_fitted(model, journal.counts, list(map(str, X.columns)))
        self._offered_to_fit = frozenset(feature.name for feature in vocabulary)
        if hasattr(self, "cv_scores_"):
            del self.cv_scores_, self.cv_ranking_
        for message in journal.warnings:
            warnings.warn(message, stacklevel=2)
        return self

    def refine(self, X: pd.DataFrame, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn from reviewed charts, and return a new estimator whose score is a probability.

        It warns if cross-validation over the charts shows no gain in either the AUC or the Brier score. Refining a
        refined model starts again from the fit, so give it all the charts.

        Parameters
        ----------
        X : pandas.DataFrame
            The whole cohort, not only the reviewed rows: the columns are standardized on it.
        y : array-like of shape (n_rows,)
            1 for a case, 0 for a non-case, and NaN for a row that was not reviewed. It takes 30 reviewed rows, and 5
            patients of each class.
        sample_weight : array-like of shape (n_rows,), optional
            The reviewed rows' sampling weights. Without them the charts are taken for a simple random sample.

        Returns
        -------
        LocalPheNorm
            The refined estimator. This one is unchanged. Measure it by its `cv_ranking_` and `cv_scores_`, never by
            its own scores on the charts that it learned from.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from phenorm_spark import LocalPheNorm, review_metrics
        >>> rng = np.random.default_rng(0)
        >>> truth, visits = rng.random(400) < 0.3, 1 + rng.poisson(6, 400)
        >>> means = {"icd": 0.2 + 0.3 * truth, "drug": 0.1 + 0.3 * truth, "lab": 0.1 + 0.6 * truth}
        >>> cohort = pd.DataFrame({name: rng.poisson(mean * visits) for name, mean in means.items()})
        >>> cohort["visits"] = visits
        >>> model = LocalPheNorm({"icd": "count"}, counts=["drug", "lab"], utilization="visits", method="robust")
        >>> gold = np.where(cohort.index < 200, truth, np.nan)
        >>> refined = model.fit(cohort).refine(cohort, gold)
        >>> refined.predict_proba(cohort).shape
        (400, 2)
        >>> bool(review_metrics(gold, refined.cv_ranking_).loc["auc", "value"] > 0.85)
        True
        """
        model, frame = self._fitted().unrefined(), Frame(X)
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        rows, is_case, weights = read_answers(("y", "sample_weight"), y, sample_weight)
        patients = frame.keys(self.id if self.patient_id is None else self.patient_id, unique=False)
        cohort = dataclasses.replace(self._block(frame, model, with_utilization=True), patient_keys=patients)
        charts = Charts(cohort.take(rows), is_case, weights)
        learned = refine_model(model, LocalCohort(cohort), model.vocabulary, charts)
        refined = copy.deepcopy(self)
        # Its scores are no longer those of the stored model whose id it may have come with.
        refined.model_ = dataclasses.replace(learned, model_id="", derived_from=model.fit_id)
        refined.cv_scores_, refined.cv_ranking_ = np.full((2, len(X)), np.nan)
        refined.cv_scores_[rows], refined.cv_ranking_[rows] = cross_validate(learned, model.vocabulary, charts)
        unrefined = Scorer(model, model.vocabulary).score(charts.block)[0]
        before, after = (
            roc_auc_score(is_case, scores, sample_weight=weights) for scores in (unrefined, refined.cv_ranking_[rows])
        )
        assert learned.refinement is not None
        folds = learned.refinement.folds(charts.patient_keys)
        calibrated = cross_validated_probabilities("platt", is_case, unrefined, weights, folds)[0]
        fall = brier(is_case, calibrated, weights) - brier(is_case, refined.cv_scores_[rows], weights)
        if not shows_gain(after - before, fall):
            figures = f"the cross-validated AUC is {after:.3f}, against {before:.3f} unrefined"
            warnings.warn(f"The charts show no gain: {figures}, and the Brier score is no lower.", stacklevel=2)
        return refined

    def estimate(
        self,
        X: pd.DataFrame,
        y: ArrayLike,
        by: str | ArrayLike,
        sample_weight: ArrayLike | None = None,
        reference: object = None,
    ) -> pd.DataFrame:
        """Estimate the cases in each group, and their ratios, from the scores and a chart review together.

        It warns where a group has next to no charts, or where its charts alone give another answer. Nothing is
        adjusted for confounding.

        Parameters
        ----------
        X : pandas.DataFrame
            The whole cohort.
        y : array-like of shape (n_rows,)
            1 for a case, 0 for a non-case, and NaN for a row that was not reviewed.
        by : str or array-like of shape (n_rows,)
            A column of `X`, or each row's group. There may be up to 1,000, and a missing value is the group
            "(missing)".
        sample_weight : array-like of shape (n_rows,), optional
            The reviewed rows' sampling weights. Without them the charts are taken for a simple random sample.
        reference : optional
            The group that the others are compared with. Without it, the ratios and differences are NaN.

        Returns
        -------
        pandas.DataFrame
            Indexed by group: rows, reviewed, and then cases, ratio, difference and charts_only, each with the ends of
            its 95% interval, as in cases_lower and cases_upper. Ratios and differences are of cases per row.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from phenorm_spark import LocalPheNorm
        >>> rng = np.random.default_rng(0)
        >>> cohort = pd.DataFrame({"exposed": rng.random(2000) < 0.4})
        >>> truth = rng.random(2000) < np.where(cohort["exposed"], 0.4, 0.2)
        >>> cohort = cohort.assign(icd=rng.poisson(0.5 + 3 * truth), drug=rng.poisson(0.5 + 2 * truth))
        >>> model = LocalPheNorm({"icd": "count"}, counts=["drug"], method="robust").fit(cohort)
        >>> found = model.estimate(cohort, np.where(cohort.index < 200, truth, np.nan), "exposed", reference=False)
        >>> bool(1 < found.loc[True, "ratio_lower"] < 2 < found.loc[True, "ratio_upper"])
        True
        """
        model, frame = self._fitted().unrefined(), Frame(X)
        by = frame.column(str(by)) if np.ndim(by) == 0 else by
        check_aligned(X=X, y=y, by=by, sample_weight=sample_weight)
        rows, is_case, weights = read_answers(("y", "sample_weight"), y, sample_weight)
        groups, levels = numbered_groups(by)
        names = list(map(str, levels))
        question = Question(names, find_reference(reference, names))
        patients = frame.keys(self.id if self.patient_id is None else self.patient_id, unique=False)
        block = self._block(frame, model, with_utilization=True)
        cohort = dataclasses.replace(block, patient_keys=patients, groups=groups)

        def bootstrap_of(some: np.ndarray) -> Bootstrap:
            outside = np.delete(weights, some)
            return Bootstrap(is_case[some], weights[some], patients[rows][some], DRAWS, model.seed, outside)

        scorer, charts = Scorer(model, model.vocabulary), Charts(cohort.take(rows), is_case, weights)
        found = estimate_cases(scorer, LocalCohort(cohort), charts, bootstrap_of, question, model.seed)
        for warning in found.warnings:
            warnings.warn(warning, stacklevel=2)
        figures = ("cases", "ratio", "difference", "charts_only")
        columns = ["rows", "reviewed", *(figure + end for figure in figures for end in ("", "_lower", "_upper"))]
        return found.table[columns].set_axis(levels.rename("group"))

    def decision_function(self, X: pd.DataFrame) -> np.ndarray:
        """Score each row, the likeliest cases highest.

        Parameters
        ----------
        X : pandas.DataFrame
            Any rows that have the model's columns. A row's score does not depend on the other rows.

        Returns
        -------
        ndarray of shape (n_rows,)
            The phenotype score. Only a refined model's is a probability.
        """
        return self._score(X)[0]

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        """Give each row's probability of being a case.

        Parameters
        ----------
        X : pandas.DataFrame
            Any rows that have the model's columns.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The probability of a non-case, and of a case.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            Unless the model came from `refine`, or is a refined or calibrated one from `from_json`.
        """
        probability = self._calibration().probability(self._score(X)[0])
        return np.column_stack([1 - probability, probability])

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        """Call each row a case or a non-case, as the pipeline's `is_case` does.

        Parameters
        ----------
        X : pandas.DataFrame
            Any rows that have the model's columns.

        Returns
        -------
        ndarray of shape (n_rows,)
            1 for a case and 0 for a non-case.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            Unless the model is refined or calibrated, as for `predict_proba`.
        """
        cutoff = self._calibration().cutoff
        if cutoff is None:
            raise InputError("This model has no cutoff, because none reached the target that it was given.")
        return (self._score(X)[0] >= cutoff).astype(int)

    def label_scores(self, X: pd.DataFrame) -> pd.DataFrame:
        """Give the scores that the phenotype score combines.

        Parameters
        ----------
        X : pandas.DataFrame
            Any rows that have the model's columns.

        Returns
        -------
        pandas.DataFrame
            One column for each silver label, on the index of `X`.
        """
        return pd.DataFrame(self._score(X)[1], index=X.index, columns=[label.name for label in self.model_.labels])

    def to_json(self) -> str:
        """Write the model as JSON. This, and not a pickle, is the form that every later release opens.

        Returns
        -------
        str
            The same text as `phenorm export --model` writes. It holds no row and no id.
        """
        # Imported late: it needs pydantic, which the executors that run simulations may lack.
        from phenorm_spark.method.model_json import to_json

        return to_json(self._fitted())

    @classmethod
    def from_json(cls, text: str | bytes, *, utilization: str | None = None) -> Self:
        """Make an estimator that is ready to score.

        Parameters
        ----------
        text : str or bytes
            What `to_json` or `phenorm export --model` wrote.
        utilization : str, optional
            The column of utilization. A model names its labels and covariates, but not this.

        Returns
        -------
        LocalPheNorm
            Before refining or refitting it, name any `id` and `patient_id` with `set_params`.
        """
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
        read = [label.name for label in model.labels] + [name for names in columns.values() for name in names]
        estimator._set_fitted(
            model, {}, list(dict.fromkeys(read if utilization is None else [*read, str(utilization)]))
        )
        return estimator

    def __sklearn_tags__(self) -> Tags:
        # ClassifierMixin would also add `score`, an accuracy, which a model that only ranks cannot give.
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False)
        return tags

    def _set_fitted(self, model: FittedModel, notes: dict[str, int], columns: list[str]) -> None:
        self.model_, self.notes_, self.classes_ = model, notes, np.array([0, 1])
        self.feature_names_in_, self.n_features_in_ = np.array(columns, dtype=object), len(columns)

    def _label_specs(self) -> list[LabelSpec]:
        kinds = get_args(LabelKind)
        if not isinstance(self.labels, Mapping) or not self.labels or any(k not in kinds for k in self.labels.values()):
            raise InputError(f"labels must map each silver label's column to one of {kinds}.")
        return [LabelSpec(str(name), python_value(kind)) for name, kind in self.labels.items()]

    def _options(self) -> FitOptions:
        options = {}
        for key in dataclasses.fields(FitOptions):
            value = options[key.name] = python_value(getattr(self, key.name), whole=key.type is int)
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

    def _calibration(self) -> Calibration:
        calibration = self._fitted().calibration
        if calibration is None:
            raise NotFittedError("This model only ranks. Use decision_function, or give reviewed charts to refine.")
        return calibration

    def _block(self, frame: Frame, model: FittedModel, *, with_utilization: bool) -> Block:
        if model.uses_utilization and self.utilization is None:
            raise InputError("This model adjusts for utilization, so utilization must name its column.")
        return frame.block(model.label_specs, model.vocabulary, self.utilization if with_utilization else None)

    def _score(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        model, frame = self._fitted(), Frame(table)
        block = self._block(frame, model, with_utilization=model.uses_utilization)
        if unseen := [name for name in frame.other_levels(model.vocabulary) if name not in self._offered_to_fit]:
            message = f"Ignoring {plural(len(unseen), 'feature')} that the model does not have: {some_of(unseen)}."
            warnings.warn(message, stacklevel=3)
        return Scorer(model, model.vocabulary).score(block)
