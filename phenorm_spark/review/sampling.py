"""Drawing charts to review: a seeded sample, stratified by score."""

import math

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

MAX_SAMPLE = 100_000
STRATA = 5
# The columns by which a reviewers' file is known when it comes back.
SAMPLE_HEADER = ("review_order", "encounter_id", "weight")
_BINS_PER_UNIT = 1000
# The strata divide the range of all but this share of the cohort at each end, so that outliers do not set it.
_TAIL = 0.001


def draw_sample(scores: DataFrame, size: int, seed: int) -> pd.DataFrame:
    """encounter_id, patient_id, stratum and weight, shuffled. A row's weight is 1 / its chance of being drawn."""
    binned = scores.select(
        "encounter_id",
        "patient_id",
        F.floor(F.least(F.greatest("score", F.lit(-10.0)), F.lit(10.0)) * _BINS_PER_UNIT).alias("bin"),
        F.xxhash64(F.lit(f"sample:{seed}"), "encounter_id").alias("draw"),
        F.xxhash64(F.lit(f"order:{seed}"), "encounter_id").alias("order"),
    )
    bins, counts = np.array(sorted(binned.groupBy("bin").count().collect())).T
    starts = _strata(bins, counts, min(STRATA, size))
    sizes = np.bincount(np.searchsorted(starts, bins, side="right") - 1, counts).astype(int)
    wanted = allocate(sizes, size)
    # A stratum's sample is its lowest draws. Only a few more than those come to the driver.
    is_candidate = F.lit(False)
    for start, rows, number in zip(starts.tolist(), sizes.tolist(), wanted.tolist(), strict=True):
        share = (number + 10 * math.sqrt(number) + 50) / rows
        is_low = F.col("draw").cast("double") <= (share - 0.5) * 2.0**64
        is_candidate = F.when(F.col("bin") >= start, is_low).otherwise(is_candidate)
    table: pd.DataFrame = binned.where(is_candidate).toPandas()
    table = table.sort_values(["draw", "encounter_id"])
    table["stratum"] = np.searchsorted(starts, table["bin"], side="right") - 1
    table = table[table.groupby("stratum").cumcount() < wanted[table["stratum"]]]
    table = table.assign(weight=sizes[table["stratum"]] / table.groupby("stratum")["draw"].transform("size"))
    return table.sort_values(["order", "encounter_id"])[["encounter_id", "patient_id", "stratum", "weight"]]


def _strata(bins: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """The first bin of each stratum that is not empty. Strata are equally wide."""
    lowest, highest = bins[np.searchsorted(np.cumsum(counts), np.array([_TAIL, 1 - _TAIL]) * counts.sum())]
    stratum = np.clip((bins - lowest) * most // (highest - lowest + 1), 0, most - 1)
    return bins[np.unique(stratum, return_index=True)[1]]


def allocate(sizes: np.ndarray, total: int) -> np.ndarray:
    """How many to draw from each stratum: at least one, and in proportion to the square root of its size.

    That reaches the few high scores of a rare condition without making the other weights extreme.
    """
    wanted = np.ones(len(sizes), dtype=int)
    claim = np.sqrt(sizes)
    for _ in range(min(total, int(sizes.sum())) - len(sizes)):
        wanted[np.argmax((wanted < sizes) * claim / (wanted + 0.5))] += 1
    return wanted
