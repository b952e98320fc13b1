"""Sampling charts to review: the strata, the weights and the draw on Spark.

Every row has a fixed draw between 0 and 1, a hash of its id, and a stratum's sample is its lowest draws. So a larger
sample holds a smaller one, and a row's chance of being in either of two samples is the larger of its two chances.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from scipy.special import betainc

from phenorm_spark.errors import InputError

STRATA = 5
BINS_PER_UNIT = 1000
# The strata divide the range of all but this share of the cohort at each end, so that outliers do not set it.
_TAIL = 0.001
_SIGNIFICANCE_LEVEL = 1e-7
MAX_SAMPLE = 100_000


def find_strata(bins: np.ndarray, counts: np.ndarray, charts: int) -> tuple[np.ndarray, np.ndarray]:
    """The first bin and the size of each stratum that is not empty, from the rows in each bin of the score."""
    most = min(STRATA, charts)
    lowest, highest = bins[np.searchsorted(np.cumsum(counts), np.array([_TAIL, 1 - _TAIL]) * counts.sum())]
    stratum = np.clip((bins - lowest) * most // (highest - lowest + 1), 0, most - 1)
    firsts = np.unique(stratum, return_index=True)[1]
    return bins[firsts], np.add.reduceat(counts, firsts)


def allocate(sizes: np.ndarray, total: int) -> np.ndarray:
    """How many to draw from each stratum: at least one, and in proportion to the square root of its size.

    That reaches the few high scores of a rare condition without making the other weights extreme.
    """
    stratum = np.repeat(np.arange(len(sizes)), np.minimum(sizes, total))
    rank = np.concatenate([np.arange(min(size, total)) for size in sizes])
    return np.bincount(stratum[_inclusion_order(sizes, stratum, rank)[:total]], minlength=len(sizes))


def _inclusion_order(sizes: np.ndarray, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """The order in which rows join a growing sample, given each one's rank by draw within its stratum."""
    return np.lexsort((stratum, -np.sqrt(sizes)[stratum] / (rank + 0.5), rank > 0))


def choose_charts(candidates: pd.DataFrame, sizes: np.ndarray, size: int) -> pd.DataFrame:
    """The earlier charts and `size` new ones, with a column `weight`.

    `candidates` has stratum, draw and earlier_weight, which is NaN for a row that is in no earlier sample. It holds
    every earlier chart, and as many of each stratum's lowest draws as a single sample of the whole size would take.
    """
    table = candidates.sort_values("draw", kind="stable")
    is_new = table["earlier_weight"].isna().to_numpy()
    stratum, rank = table["stratum"].to_numpy(), table.groupby("stratum").cumcount().to_numpy()
    order = _inclusion_order(sizes, stratum, rank)
    order = order[rank[order] < allocate(sizes, size + int((~is_new).sum()))[stratum[order]]]
    is_taken = np.zeros(len(table), dtype=bool)
    is_taken[order[np.cumsum(is_new[order]) <= size]] = True
    taken = np.bincount(stratum[is_taken], minlength=len(sizes))
    if not taken.all():
        raise InputError(f"The strata have changed since the earlier sample, so add at least {STRATA} charts.")
    charts = table[is_taken | ~is_new]
    weights = np.empty(len(charts))
    for place, (rows, number) in enumerate(zip(sizes, taken, strict=True)):
        inside = (charts["stratum"] == place).to_numpy()
        weights[inside] = _weights(charts["earlier_weight"].to_numpy()[inside], rows, number)
    return charts.assign(weight=weights)


def _weights(earlier: np.ndarray, rows: int, taken: int) -> np.ndarray:
    """One over each chart's chance, made to add up to the stratum's `rows`.

    A chart that the earlier design was likelier to draw keeps its weight, and the others share what is left.
    """
    keeps = earlier < rows / taken * (1 - 1e-6)
    left, others = rows - earlier[keeps].sum(), int((~keeps).sum())
    if 0 < others <= left:
        return np.where(keeps, earlier, left / others)
    weights = np.fmin(earlier, rows / taken)
    return weights * rows / weights.sum()


def are_lowest_draws(draws: np.ndarray, weights: np.ndarray) -> bool:
    """Whether charts of these weights could be the lowest draws of their strata, as under the seed that drew them."""
    groups = pd.Series(draws).groupby(weights).agg(["max", "size"])
    charts, weight = groups["size"].to_numpy(), groups.index.to_numpy()
    # The k-th lowest of n uniform draws follows a beta distribution.
    chance = betainc(np.maximum(charts * (weight - 1), 0) + 1, charts, 1 - groups["max"].to_numpy())
    return bool((chance > _SIGNIFICANCE_LEVEL).all())


def draw_sample(scores: DataFrame, size: int, seed: int, earlier: pd.Series | None = None) -> pd.DataFrame:
    """Draw a shuffled sample: encounter_id, stratum, and weight, which is 1 / the chance of being drawn.

    `earlier` holds the weights of a sample that was drawn with this seed, by id. Those of its charts that are still in
    the cohort are returned with the `size` new ones.
    """
    earlier_weight = F.lit(None).cast("double")
    if earlier is not None:
        scores = scores.join(F.broadcast(_as_frame(scores.sparkSession, earlier)), "encounter_id", "left")
        earlier_weight = F.col("earlier_weight")
    binned = scores.select(
        "encounter_id",
        F.floor(F.least(F.greatest("score", F.lit(-10.0)), F.lit(10.0)) * BINS_PER_UNIT).alias("bin"),
        _hash_of_id(seed).alias("draw"),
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
    return charts.sort_values(["order", "encounter_id"])[["encounter_id", "stratum", "weight"]]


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
