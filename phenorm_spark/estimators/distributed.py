"""Fitting and scoring on Spark: passes on the executors, and the regressions by Spark ML."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import LinearRegression
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from phenorm_spark.estimators.passes import SparkCohort, block_columns, dense_lists, to_block
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.corruption import SeededCorruption
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import Regressions, fit_model, solve_in_memory
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec
from phenorm_spark.method.regression import rows_with_moments
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.session import is_connect, setting

_ROW_SCHEMA = "x array<double>, y array<double>"


def fit_rows(
    rows: DataFrame,
    row_count: int,
    labels: Sequence[LabelSpec],
    vocabulary: Sequence[Feature],
    options: FitOptions,
    seed: int,
    journal: Journal,
    *,
    log_scale: bool = False,
) -> FittedModel:
    """Fit on a build's rows, or on any subset of them. `row_count` may be an upper bound."""
    cohort = SparkCohort(rows, [label.name for label in labels], len(vocabulary), row_count)
    # Many Spark Connect servers have no Spark ML. The same sums give the same coefficients without it.
    solve = solve_in_memory if is_connect(rows.sparkSession) else partial(solve_with_spark_ml, cohort)
    return fit_model(cohort, labels, vocabulary, options, seed, journal, log_scale=log_scale, solve=solve)


def solve_with_spark_ml(cohort: SparkCohort, regressions: Regressions) -> np.ndarray:
    """Fit each label's regression with Spark ML, on the corrupted rows or on a few rows with the same moments."""
    options, problem = regressions.options, regressions.standardized
    solutions = np.zeros((len(cohort.labels), problem.width + 1))
    for label, reg_param in enumerate(regressions.reg_params):
        if options.solver == "rows":
            assert isinstance(regressions.corruption, SeededCorruption)
            columns, target = np.arange(problem.width), F.col("y")[label]
            frame = corrupted_rows(cohort, regressions.corruption, regressions.offset)
        else:
            # Spark ML's time grows with the cube of the columns, so it is spared those that the lasso leaves at 0.
            columns, target = problem.candidates(label, reg_param), F.col("y")[0]
            chosen = [*columns, problem.width + label, -1]
            rows = rows_with_moments(regressions.moments[np.ix_(chosen, chosen)])
            frame = _as_frame(cohort.rows, pd.DataFrame({"x": list(rows[:, :-1]), "y": list(rows[:, -1:])}))
        regression = LinearRegression(
            regParam=reg_param,
            elasticNetParam=options.elastic_net_param,
            fitIntercept=options.fit_intercept,
            standardization=True,
            # It standardizes by the population SD, so that equal moments give equal coefficients.
            solver="normal",
            maxIter=10_000,
            tol=1e-15,
        )
        fitted = regression.fit(frame.select(array_to_vector(F.col("x")).alias("features"), target.alias("label")))
        solutions[label, columns], solutions[label, -1] = fitted.coefficients.toArray(), fitted.intercept
    return solutions


def _as_frame(like: DataFrame, table: pd.DataFrame) -> DataFrame:
    spark = like.sparkSession
    if setting(spark, "spark.sql.execution.arrow.pyspark.enabled") != "true":
        table = table.map(np.ndarray.tolist)
    return spark.createDataFrame(table, _ROW_SCHEMA)


def corrupted_rows(cohort: SparkCohort, corruption: SeededCorruption, offset: np.ndarray) -> DataFrame:
    """A lazy DataFrame of corrupted x and clean labels y. The rows are made anew each time that it is read."""
    read, width = cohort.block_reader(with_keys=True), corruption.design.width

    def corrupt(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for _, rows in corruption.rows(read(batch)):
                parts = np.hsplit(rows[:, :-1] + offset, [width])
                yield pa.record_batch([dense_lists(part) for part in parts], ["x", "y"])

    return cohort.projected(with_keys=True).mapInArrow(corrupt, _ROW_SCHEMA)


def score_rows(
    rows: DataFrame,
    model: FittedModel,
    vocabulary: Sequence[Feature],
    keep: Sequence[str] = ("encounter_id",),
) -> DataFrame:
    """Score a build's rows. The result has the `keep` columns, then score, label_scores, probability and is_case."""
    scorer, names = Scorer(model, vocabulary), output_names(model)
    label_count, width = len(model.labels), len(vocabulary)

    def score_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            scores = score_block(scorer, to_block(batch, label_count, width))
            yield pa.record_batch([*(batch[name] for name in keep), *map(pa.array, scores)], [*keep, *names])

    schema = StructType([*(rows.schema[name] for name in keep), *(StructField(n, DoubleType()) for n in names)])
    inputs = rows.select(*keep, *block_columns([label.name for label in model.labels]))
    outputs = output_columns(model, [F.col(name) for name in names])
    return inputs.mapInArrow(score_batches, schema).select(*keep, *(c.alias(n) for n, c in outputs.items()))


def output_names(model: FittedModel) -> list[str]:
    """The names of the arrays that `score_block` returns."""
    calibrated = ["probability"] if model.calibration else []
    return ["score", *(f"score_{position}" for position in range(len(model.labels))), *calibrated]


def score_block(scorer: Scorer, block: Block) -> list[np.ndarray]:
    score, by_label = scorer.score(block)
    if not np.isfinite(score).all():
        raise ArithmeticError("Some scores are not finite.")
    return [score, *by_label.T, *([scorer.calibration.probability(score)] if scorer.calibration else [])]


def output_columns(model: FittedModel, scored: Sequence[Column]) -> dict[str, Column]:
    """The output columns, from those of `output_names`. Until calibration, probability and is_case are null."""
    calibration = model.calibration
    entries = [
        part for label, score in zip(model.labels, scored[1:], strict=False) for part in (F.lit(label.name), score)
    ]
    return {
        "score": scored[0],
        "label_scores": F.create_map(*entries),
        "probability": scored[-1] if calibration else F.lit(None).cast("double"),
        "is_case": scored[0] >= F.lit(calibration.cutoff if calibration else None).cast("double"),
    }
