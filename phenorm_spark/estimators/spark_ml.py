"""PheNorm as a Spark ML estimator and model."""

import warnings
from functools import partial
from typing import Any, cast, get_args

import numpy as np
import pandas as pd
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable, DefaultParamsWriter, MLWriter
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.distributed import fit_rows, output_columns, output_names, score_block
from phenorm_spark.estimators.passes import SparkCohort, sparse_rows
from phenorm_spark.estimators.spark_ml_params import (
    FittingParams,
    ScoringParams,
    feature_columns,
    number_sql,
    quoted,
    vector_features,
)
from phenorm_spark.journal import Journal
from phenorm_spark.method.base import LabelKind
from phenorm_spark.method.cohort import Block, by_block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json, to_json
from phenorm_spark.method.options import Feature, LabelSpec
from phenorm_spark.method.scoring import Scorer, unseen_features
from phenorm_spark.method.validation import count_faults, raise_faults
from phenorm_spark.session import is_connect, materialized, releasing_cache, send_package


class _Writer(DefaultParamsWriter):
    def _handleOverwrite(self, path: str) -> None:
        """Delete what is at `path`. Spark's own method needs the JVM, which a Spark Connect client does not have."""
        if not is_connect(self.sparkSession):
            return super()._handleOverwrite(path)
        from pyspark.ml.connect.readwrite import RemoteMLWriter

        return RemoteMLWriter.handleOverwrite(path, True)


class _Writable(DefaultParamsWritable):
    def write(self) -> MLWriter:
        return _Writer(cast(Params, self))


class PheNorm(FittingParams, Estimator["PheNormModel"], DefaultParamsReadable, _Writable):
    """Original, Binary or Combined PheNorm as a Spark ML estimator, for a DataFrame with one row for each encounter.

    It saves, loads and sits in a `Pipeline` like any other. Every param has Spark ML's usual getter and setter.

    Parameters
    ----------
    labelCols : dict of str to {"count", "continuous", "binary"}
        Each silver label's column, and its kind.
    idCol : str, default "encounter_id"
        The column that identifies a row.
    patientCol : str, optional
        The patient's column, if a patient can have several rows. They then share a fold.
    utilizationCol : str, optional
        The column of health care utilization, such as the number of visits.
    countCols : list of str, optional
        Covariates that are counts. Null is 0.
    numericCols : list of str, optional
        Covariates that are other numbers. Null is the column's mean.
    featuresCol : str, optional
        A vector column of counts or indicators, sparse or dense.
    featureNames : list of str, optional
        The names in `featuresCol`. By default they come from its metadata.
    logScale : bool, default False
        Counts and utilization are already log(1 + x).
    method : {"paper", "robust"}, default "paper"
        How labels are normalized and their scores combined. "robust" is usually the more accurate.
    seed : int, default 1
        The seed of every random draw.
    scoreCol, labelScoresCol : str, default "score" and "label_scores"
        The columns that the fitted model adds.
    corruption, corruptionRate, regParam, elasticNetParam, ...
        The other keys of a config's [model], in camel case. `LocalPheNorm` describes each.

    Returns
    -------
    PheNormModel
        From `fit`. The fit's warnings are raised as Python warnings.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from phenorm_spark import PheNorm
    >>> rng = np.random.default_rng(0)
    >>> truth, visits = rng.random(400) < 0.3, 1 + rng.poisson(6, 400)
    >>> means = {"icd": 0.2 + 0.3 * truth, "drug": 0.1 + 0.3 * truth, "lab": 0.1 + 0.6 * truth}
    >>> cohort = pd.DataFrame({name: rng.poisson(mean * visits) for name, mean in means.items()})
    >>> cohort["visits"] = visits
    >>> frame = spark.createDataFrame(cohort.reset_index(names="encounter_id"))
    >>> estimator = PheNorm(
    ...     labelCols={"icd": "count"}, countCols=["drug", "lab"], utilizationCol="visits", method="robust"
    ... )
    >>> estimator.fit(frame).transform(frame).columns[-2:]
    ['score', 'label_scores']
    """

    # Saved pipelines record the class by this name, so it must outlast any move of this file.
    __module__ = "phenorm_spark"

    def _fit(self, dataset: DataFrame) -> "PheNormModel":
        send_package(dataset.sparkSession)
        param = self.getOrDefault
        options, labels = self.fit_options(), [LabelSpec(*label) for label in param("labelCols").items()]
        if not labels or any(label.kind not in get_args(LabelKind) for label in labels):
            raise InputError(f"labelCols must map each silver label's column to one of {get_args(LabelKind)}.")
        vocabulary = [
            *(Feature(name, "count", name) for name in param("countCols")),
            *(Feature(name, "numeric", name) for name in param("numericCols")),
            *vector_features(dataset, param("featuresCol"), param("featureNames")),
        ]
        indices, values = feature_columns(dataset, vocabulary, param("featuresCol"))
        entries = [part for label in labels for part in (F.lit(label.name), F.expr(number_sql(dataset, label.name)))]
        rows = dataset.select(
            F.col(quoted(dataset, param("idCol"))).cast("string").alias("encounter_id"),
            F.col(quoted(dataset, param("patientCol") or param("idCol"))).cast("string").alias("patient_id"),
            _utilization(self, dataset).alias("utilization"),
            F.create_map(*entries).alias("labels"),
            indices.alias("indices"),
            values.alias("values"),
        )
        with releasing_cache():
            rows = materialized(rows)
            row_count = self._check_ids(rows)
            cohort = SparkCohort(rows, [label.name for label in labels], len(vocabulary), row_count)
            raise_faults(cohort.total(by_block(partial(count_faults, labels=labels, vocabulary=vocabulary))))
            fitted = fit_rows(
                rows, row_count, labels, vocabulary, options, param("seed"), Journal(), log_scale=param("logScale")
            )
        for message in fitted.warnings:
            warnings.warn(message, stacklevel=3)
        model = PheNormModel(modelJson=to_json(fitted))
        model._offered_to_fit = frozenset(feature.name for feature in vocabulary)
        return self._copyValues(model)

    def _check_ids(self, rows: DataFrame) -> int:
        def known(name: str) -> Column:
            return F.count(F.when(F.trim(name) != "", 1))

        counts = rows.select(F.count("*"), known("encounter_id"), known("patient_id"), F.countDistinct("encounter_id"))
        total, with_id, with_patient, distinct = counts.collect()[0]
        for param, fault, number in [
            ("idCol", "is empty", total - with_id),
            ("patientCol", "is empty", total - with_patient),
            ("idCol", "repeats an id", total - distinct),
        ]:
            if number:
                raise InputError(f"Column {self.getOrDefault(param)!r} {fault} in {plural(number, 'row')}.")
        return total


class PheNormModel(ScoringParams, Model, DefaultParamsReadable, _Writable):
    """A fitted PheNorm, as a Spark ML model. Labels and covariates are found by name.

    A covariate that is neither a column nor in `featuresCol` is refused. Only if the pipeline fitted the model to
    event tables is a code that the vector lacks taken as 0, with a warning.

    Parameters
    ----------
    modelJson : str
        Everything that was learned. `PheNorm.fit` sets it; or give what `phenorm export --model` or
        `LocalPheNorm.to_json` wrote.
    utilizationCol : str, optional
        The column of utilization, for a model that adjusts for it.
    featuresCol, featureNames : optional
        As for `PheNorm`.
    scoreCol : str, default "score"
        The output column of the phenotype score.
    labelScoresCol : str, default "label_scores"
        The output column of each label's own score, a map.

    Returns
    -------
    pyspark.sql.DataFrame
        From `transform`: the input with those two columns. A calibrated or refined model also adds `probability`
        and `is_case`.

    Examples
    --------
    Score on Spark with a model that was fitted and refined in memory:

    >>> import numpy as np, pandas as pd
    >>> from phenorm_spark import LocalPheNorm, PheNormModel
    >>> rng = np.random.default_rng(0)
    >>> truth, visits = rng.random(400) < 0.3, 1 + rng.poisson(6, 400)
    >>> means = {"icd": 0.2 + 0.3 * truth, "drug": 0.1 + 0.3 * truth, "lab": 0.1 + 0.6 * truth}
    >>> cohort = pd.DataFrame({name: rng.poisson(mean * visits) for name, mean in means.items()})
    >>> cohort["visits"] = visits
    >>> local = LocalPheNorm({"icd": "count"}, counts=["drug", "lab"], utilization="visits", method="robust")
    >>> refined = local.fit(cohort).refine(cohort, np.where(cohort.index < 200, truth, np.nan))
    >>> model = PheNormModel(modelJson=refined.to_json(), utilizationCol="visits")
    >>> model.transform(spark.createDataFrame(cohort)).columns[-4:]
    ['score', 'label_scores', 'probability', 'is_case']
    """

    __module__ = "phenorm_spark"

    modelJson: Param[str] = Param(Params._dummy(), "modelJson", "everything that was learned, as JSON")
    # A feature that the fit saw and screened out is worth no warning. A saved model does not keep these names.
    _offered_to_fit: frozenset[str] = frozenset()

    def getModelJson(self) -> str:
        """Give the model as JSON.

        Returns
        -------
        str
            What `LocalPheNorm.from_json` and `phenorm score --model` read.
        """
        return self.getOrDefault(self.modelJson)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        send_package(dataset.sparkSession)
        param, model = self.getOrDefault, from_json(self.getModelJson(), FittedModel)
        if model.uses_utilization and param("utilizationCol") is None:
            raise InputError("This model adjusts for utilization, so utilizationCol must be set.")
        in_vector = vector_features(dataset, param("featuresCol"), param("featureNames"))
        taken = {feature.name for feature in in_vector}
        vocabulary = [
            Feature(feature.name, feature.kind, feature.name)
            for feature in model.features
            if feature.name not in taken and (feature.column or not in_vector or feature.name in dataset.columns)
        ] + in_vector
        _check_absent_features(model, vocabulary, param("featuresCol"))
        if unseen := [name for name in unseen_features(model, vocabulary) if name not in self._offered_to_fit]:
            message = f"Ignoring {plural(len(unseen), 'feature')} that the model does not have: {some_of(unseen)}."
            warnings.warn(message, stacklevel=3)
        scored = _scoring_udf(model, vocabulary)(
            _utilization(self, dataset),
            F.array(*(F.expr(number_sql(dataset, label.name)) for label in model.labels)),
            *feature_columns(dataset, vocabulary, param("featuresCol")),
        )
        outputs = output_columns(model, [F.col(self.uid)[name] for name in output_names(model)])
        wanted = {param("scoreCol"): outputs["score"], param("labelScoresCol"): outputs["label_scores"]}
        if model.calibration:
            wanted |= {name: outputs[name] for name in ("probability", "is_case")}
        if clashing := [name for name in wanted if name.lower() in map(str.lower, dataset.columns)]:
            raise InputError(f"The DataFrame already has {some_of(clashing)}. Drop it, or name another output column.")
        return dataset.withColumn(self.uid, scored).withColumns(wanted).drop(self.uid)


def _check_absent_features(model: FittedModel, vocabulary: list[Feature], vector: str | None) -> None:
    """Refuse a vector that lacks some of the model's features, or warn if those may be codes that never occur."""
    present = {feature.name for feature in vocabulary}
    if not (absent := [feature for feature in model.features if feature.name not in present]):
        return
    fault = (
        f"featuresCol {vector!r} lacks {plural(len(absent), 'feature')} that the model uses: "
        f"{some_of([feature.name for feature in absent])}."
    )
    # A build from events has a feature for each code that occurs, so another cohort may rightly lack some.
    if not model.build_id or any(feature.kind == "numeric" for feature in absent):
        raise InputError(f"{fault} Supply each in the vector or as a column, or fit a new model.")
    warnings.warn(f"{fault} Each is taken as 0, which is right only if no row has it.", stacklevel=4)


def _utilization(stage: Params, dataset: DataFrame) -> Column:
    name = stage.getOrDefault("utilizationCol")
    return F.lit(0.0) if name is None else F.expr(number_sql(dataset, name))


def _scoring_udf(model: FittedModel, vocabulary: list[Feature]) -> Any:
    scorer, names, specs = Scorer(model, vocabulary), output_names(model), model.label_specs

    def score(utilization: pd.Series, labels: pd.Series, indices: pd.Series, values: pd.Series) -> pd.DataFrame:
        offsets = np.concatenate([[0], np.cumsum(indices.map(len))])
        features = sparse_rows(offsets, np.concatenate(list(indices)), np.concatenate(list(values)), len(vocabulary))
        block = Block(utilization.to_numpy(), np.stack(list(labels)), features)
        raise_faults(count_faults(block, specs, vocabulary))
        return pd.DataFrame(dict(zip(names, score_block(scorer, block), strict=True)))

    return F.pandas_udf(score, ", ".join(f"{name} double" for name in names))  # type: ignore[call-overload]
