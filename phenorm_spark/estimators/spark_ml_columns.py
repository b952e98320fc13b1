"""From a user's DataFrame to the columns of a build's rows."""

from collections.abc import Sequence

from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NumericType

from phenorm_spark.errors import InputError, some_of, suggest
from phenorm_spark.method.options import Feature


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
    """indices and values. The vocabulary lists the features that are columns, then those of the vector."""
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
