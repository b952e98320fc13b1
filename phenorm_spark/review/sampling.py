"""Drawing charts to review from a cohort on Spark, by the design in `design`."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.review.design import BINS_PER_UNIT, allocate, are_lowest_draws, choose_charts, find_strata

MAX_SAMPLE = 100_000
# The columns by which a reviewers' file is known when it comes back.
SAMPLE_HEADER = ("review_order", "encounter_id", "weight")


def draw_sample(scores: DataFrame, size: int, seed: int, earlier: pd.Series | None = None) -> pd.DataFrame:
    """encounter_id, patient_id, stratum and weight, shuffled. A row's weight is 1 / its chance of being drawn.

    `earlier` holds the weights of a sample that was drawn with this seed, by id. Those of its charts that are still
    in the cohort are returned with the `size` new ones.
    """
    earlier_weight = F.lit(None).cast("double")
    if earlier is not None:
        scores = scores.join(F.broadcast(_as_frame(scores.sparkSession, earlier)), "encounter_id", "left")
        earlier_weight = F.col("earlier_weight")
    binned = scores.select(
        "encounter_id",
        "patient_id",
        F.floor(F.least(F.greatest("score", F.lit(-10.0)), F.lit(10.0)) * BINS_PER_UNIT).alias("bin"),
        _draw(seed).alias("draw"),
        F.xxhash64(F.lit(f"order:{seed}"), "encounter_id").alias("order"),
        earlier_weight.alias("earlier_weight"),
    )
    counted = binned.groupBy("bin").agg(F.count("*"), F.count("earlier_weight")).collect()
    bins, counts, kept = np.array(sorted(map(tuple, counted))).T
    total = size + int(kept.sum())
    starts, sizes = find_strata(bins, counts, total)
    # A stratum's sample is its lowest draws. Only a few more than those come to the driver.
    is_candidate = F.lit(False)
    for start, rows, number in zip(starts.tolist(), sizes.tolist(), allocate(sizes, total).tolist(), strict=True):
        share = (number + 10 * math.sqrt(number) + 50) / rows
        is_candidate = F.when(F.col("bin") >= start, _uniform(F.col("draw")) <= share).otherwise(is_candidate)
    table: pd.DataFrame = binned.where(is_candidate | F.col("earlier_weight").isNotNull()).toPandas()
    table = table.sort_values("encounter_id").astype({"earlier_weight": float})
    charts = choose_charts(table.assign(stratum=np.searchsorted(starts, table["bin"], side="right") - 1), sizes, size)
    return charts.sort_values(["order", "encounter_id"])[["encounter_id", "patient_id", "stratum", "weight"]]


def seed_of(spark: SparkSession, earlier: pd.Series, seeds: Sequence[int]) -> int:
    """Which of the `seeds` drew the sample that has these weights, by id."""
    draws = [_uniform(_draw(seed)).alias(f"draw_{place}") for place, seed in enumerate(seeds)]
    table: pd.DataFrame = _as_frame(spark, earlier).select(*draws, "earlier_weight").toPandas()
    *by_seed, weights = table.to_numpy(float).T
    # A sample of the whole cohort suits every seed alike, and then the first stands.
    best = int(np.argmin([round(float(column @ (weights > 1)), 6) for column in by_seed]))
    if not are_lowest_draws(by_seed[best], weights):
        raise InputError(
            "The earlier sample was not drawn by `phenorm sample` with the config's seed, or its ids or weights have "
            "been changed since, so the two cannot be weighted together. Set the seed that drew it."
        )
    return seeds[best]


def _as_frame(spark: SparkSession, earlier: pd.Series) -> DataFrame:
    table = pd.DataFrame({"encounter_id": earlier.index, "earlier_weight": earlier.to_numpy(float)})
    return spark.createDataFrame(table, "encounter_id string, earlier_weight double")


def _draw(seed: int) -> Column:
    return F.xxhash64(F.lit(f"sample:{seed}"), "encounter_id")


def _uniform(draw: Column) -> Column:
    return draw.cast("double") / 2.0**64 + 0.5
