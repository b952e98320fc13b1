"""The params of PheNorm and PheNormModel, and the columns of a user's DataFrame that they name."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

from pyspark.ml.linalg import VectorUDT
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NumericType

from phenorm_spark.errors import InputError, some_of, suggest
from phenorm_spark.estimators.local_columns import python_value
from phenorm_spark.method.options import METHOD_OPTIONS, METHODS, Feature, FitOptions, check_method

_TEXT, _TEXTS = TypeConverters.toString, TypeConverters.toListString
_DEFAULTS: dict[str, Any] = {}


def _camel_case(key: str) -> str:
    first, *rest = key.split("_")
    return first + "".join(word.title() for word in rest)


def _declare(owner: type, name: str, doc: str, default: Any, convert: Callable[[Any], Any] | None = None) -> None:
    """Add a param to a class, with its default and Spark ML's usual getter and setter."""

    def converted(value: Any) -> Any:
        value = python_value(value, whole=type(default) is int)
        return value if convert is None or value is None else convert(value)

    setattr(owner, name, Param(Params._dummy(), name, doc, converted))
    title = name[0].upper() + name[1:]
    setattr(owner, f"get{title}", lambda self: self.getOrDefault(name))
    setattr(owner, f"set{title}", lambda self, value: self._set(**{name: value}))
    _DEFAULTS[name] = default


class ScoringParams(Params):
    """The params that name the columns that a model reads and writes."""

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self._setDefault(**{name: default for name, default in _DEFAULTS.items() if self.hasParam(name)})
        self.setParams(**params)

    def setParams(self, **params: Any) -> Any:
        if unknown := [name for name in params if not isinstance(getattr(self, name, None), Param)]:
            raise TypeError(f"{type(self).__name__} has no param {unknown[0]!r}.")
        return self._set(**params)


class FittingParams(ScoringParams):
    """The scoring params, plus the columns that only a fit reads and the keys of [model] in camel case."""

    def fit_options(self) -> FitOptions:
        options = {key.name: self.getOrDefault(_camel_case(key.name)) for key in dataclasses.fields(FitOptions)}
        return FitOptions(**options | {key: self.method_option(key) for key in METHOD_OPTIONS})

    def method_option(self, key: str) -> Any:
        """An option's value if it was set, else the method's default: a saved estimator's defaults are the paper's."""
        if self.isSet(_camel_case(key)):
            return self.getOrDefault(_camel_case(key))
        return METHODS[check_method(self.getOrDefault("method"))].defaults.get(key)


_declare(ScoringParams, "utilizationCol", "the column of health care utilization, if any", None, _TEXT)
_declare(ScoringParams, "featuresCol", "a vector column of counts or indicators, if any", None, _TEXT)
_declare(ScoringParams, "featureNames", "the names in featuresCol; by default, from its metadata", None, _TEXTS)
_declare(ScoringParams, "scoreCol", "the output column of the phenotype score", "score", _TEXT)
_declare(ScoringParams, "labelScoresCol", "the output column of each label's score, a map", "label_scores", _TEXT)
_declare(FittingParams, "labelCols", "each silver label's column -> count, continuous or binary", {}, dict)
_declare(FittingParams, "idCol", "the column that identifies a row", "encounter_id", _TEXT)
_declare(FittingParams, "patientCol", "the patient's id, whose rows share a fold", None, _TEXT)
_declare(FittingParams, "countCols", "covariates that are counts; null is 0", [], _TEXTS)
_declare(FittingParams, "numericCols", "covariates that are other numbers; null is the mean", [], _TEXTS)
_declare(FittingParams, "logScale", "counts and utilization are already log(1 + x)", False, TypeConverters.toBoolean)
_declare(FittingParams, "seed", "the seed of every random draw", 1, TypeConverters.toInt)
for _key in dataclasses.fields(FitOptions):
    _declare(FittingParams, _camel_case(_key.name), f"as model.{_key.name} in a config", _key.default)
for _name in METHOD_OPTIONS:
    setattr(FittingParams, _camel_case(f"get_{_name}"), partialmethod(FittingParams.method_option, _name))


def quoted(frame: DataFrame, name: str) -> str:
    if name not in frame.columns:
        raise InputError(f"The DataFrame has no column {name!r}.{suggest(name, frame.columns)}")
    return "`" + name.replace("`", "``") + "`"


def number_sql(frame: DataFrame, name: str, empty: str = "NaN") -> str:
    column = quoted(frame, name)
    if not isinstance(frame.schema[name].dataType, NumericType | BooleanType):
        raise InputError(f"Column {name!r} is {frame.schema[name].dataType.simpleString()}. Cast it to a number.")
    return f"nanvl(coalesce(double({column}), double('NaN')), double('{empty}'))"


def vector_features(frame: DataFrame, column: str | None, names: Sequence[str] | None) -> list[Feature]:
    if column is None:
        return []
    quoted(frame, column)
    field = frame.schema[column]
    if not isinstance(field.dataType, VectorUDT):
        raise InputError(f"featuresCol {column!r} must be a Spark ML vector.")
    if names is None:
        described = field.metadata.get("ml_attr", {})
        by_index = {a["idx"]: a["name"] for group in described.get("attrs", {}).values() for a in group if "name" in a}
        if not by_index or len(by_index) != described.get("num_attrs"):
            raise InputError(f"Features are found by name, and {column!r} has none. Set featureNames.")
        names = [by_index[index] for index in range(len(by_index))]
    return [Feature(name) for name in names]


def feature_columns(frame: DataFrame, vocabulary: Sequence[Feature], vector: str | None) -> tuple[Column, Column]:
    """The sparse `indices` and `values` of each row. The vocabulary lists plain columns first, then the vector's."""
    names = [feature.name for feature in vocabulary]
    if len(set(names)) < len(names):
        raise InputError(f"Covariates are named more than once: {some_of({n for n in names if names.count(n) > 1})}.")
    plain = [feature for feature in vocabulary if feature.column is not None]
    cells = [number_sql(frame, f.column or "", "NaN" if f.kind == "numeric" else "0") for f in plain]
    indices = F.expr(f"CAST(array({', '.join(map(str, range(len(plain))))}) AS array<int>)")
    values = F.expr(f"CAST(array({', '.join(cells)}) AS array<double>)")
    if vector is None:
        return indices, values
    parts = F.unwrap_udt(F.col(quoted(frame, vector)))
    size = len(vocabulary) - len(plain)
    positions = F.coalesce(parts["indices"], F.sequence(F.lit(0), F.lit(size - 1)))
    fits = parts["values"].isNotNull() & (F.coalesce(parts["size"], F.size(parts["values"])) == size)
    # A vector of another size becomes one index past the vocabulary, which is then refused.
    shifted = F.when(fits, F.transform(positions, lambda index: index + len(plain))).otherwise(
        F.array(F.lit(len(names)))
    )
    return F.concat(indices, shifted), F.concat(values, F.when(fits, parts["values"]).otherwise(F.array(F.lit(1.0))))
