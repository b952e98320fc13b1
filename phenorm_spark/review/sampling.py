"""Drawing a sample of charts on Spark, by the design in `method.sampling`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.method.sampling import BINS_PER_UNIT, LARGEST_SCORE, Strata, are_lowest_draws, choose_charts

MAX_SAMPLE = 100_000


def draw_sample(scores: DataFrame, size: int, seed: int, earlier: pd.Series | None = None) -> pd.DataFrame:
    """Draw a shuffled sample: encounter_id, group, stratum, and weight, which is 1 / the chance of being drawn.

    It is balanced over the numbers in the column `group` of the scores, if they have one. `earlier` holds the weights
    of a sample that was drawn with this seed, by id. Those of its charts that are still in the cohort are returned with
    the `size` new ones.
    """
    group = F.col("group") if "group" in scores.columns else F.lit(0)
    earlier_weight = F.lit(None).cast("double")
    if earlier is not None:
        scores = scores.join(F.broadcast(_as_frame(scores.sparkSession, earlier)), "encounter_id", "left")
        earlier_weight = F.col("earlier_weight")
    binned = scores.select(
        "encounter_id",
        group.alias("group"),
        F.floor(F.least(F.greatest("score", F.lit(-LARGEST_SCORE)), F.lit(LARGEST_SCORE)) * BINS_PER_UNIT).alias("bin"),
        _hash_of_id(seed).alias("draw"),
        F.xxhash64(F.lit(f"order:{seed}"), "encounter_id").alias("order"),
        earlier_weight.alias("earlier_weight"),
    )
    totals = F.count("*").alias("rows"), F.count("earlier_weight").alias("kept")
    counted: pd.DataFrame = binned.groupBy("group", "bin").agg(*totals).toPandas()
    total = size + int(counted["kept"].sum())
    strata = Strata.of(counted, total)
    # A stratum's sample is its lowest draws. Only a few more than those come to the driver.
    numbers = strata.allocate(total)
    shares = (numbers + 10 * np.sqrt(numbers) + 50) / strata.sizes
    stratum = strata.locate(counted["group"].to_numpy(), counted["bin"].to_numpy())
    limits = counted[["group", "bin"]].assign(stratum=stratum, share=shares[stratum])
    schema = "group long, bin long, stratum long, share double"
    binned = binned.join(F.broadcast(scores.sparkSession.createDataFrame(limits, schema)), ["group", "bin"])
    is_candidate = (_uniform(F.col("draw")) <= F.col("share")) | F.col("earlier_weight").isNotNull()
    table: pd.DataFrame = binned.where(is_candidate).toPandas()
    charts = choose_charts(table.sort_values("encounter_id").astype({"earlier_weight": float}), strata, size)
    return charts.sort_values(["order", "encounter_id"])[["encounter_id", "group", "stratum", "weight"]]


def find_seed(spark: SparkSession, earlier: pd.Series, seeds: Sequence[int]) -> int:
    """Find which of the `seeds` drew an earlier sample, given its weights by id. Raises if none did."""
    draws = [_uniform(_hash_of_id(seed)).alias(f"draw_{place}") for place, seed in enumerate(seeds)]
    table: pd.DataFrame = _as_frame(spark, earlier).select(*draws, "earlier_weight").toPandas()
    *by_seed, weights = table.to_numpy(float).T
    # A sample of the whole cohort suits every seed alike, and then the first is taken.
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


def _hash_of_id(seed: int) -> Column:
    return F.xxhash64(F.lit(f"sample:{seed}"), "encounter_id")


def _uniform(draw: Column) -> Column:
    return draw.cast("double") / 2.0**64 + 0.5
