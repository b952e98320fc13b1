"""A fit on Spark: passes on the executors, and the regressions by Spark ML."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.estimators.blocks import dense_lists
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import Journal
from phenorm_spark.method.corruption import SeededCorruption
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import Regressions, fit_model, solve_in_memory
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec
from phenorm_spark.method.regression import Standardized, rows_with_moments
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
    options, labels = regressions.options, len(cohort.labels)
    problem = Standardized(regressions.moments, labels, options)
    solutions = np.zeros((labels, problem.width + 1))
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
    """The rows themselves, made anew each time they are read."""
    read, width = cohort.block_reader(with_keys=True), corruption.design.width

    def corrupt(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for _, rows in corruption.rows(read(batch)):
                parts = np.hsplit(rows[:, :-1] + offset, [width])
                yield pa.record_batch([dense_lists(part) for part in parts], ["x", "y"])

    return cohort.projected(with_keys=True).mapInArrow(corrupt, _ROW_SCHEMA)
