"""The design of a review sample: its strata, how many charts each gets, and their weights.

Every row has a fixed draw between 0 and 1, a hash of its id, and a stratum's sample is its lowest draws. So a larger
sample holds a smaller one, and a row's chance of being in either of two samples is the larger of its two chances.
"""

import numpy as np
import pandas as pd
from scipy.special import betainc

from phenorm_spark.errors import InputError

STRATA = 5
BINS_PER_UNIT = 1000
# The strata divide the range of all but this share of the cohort at each end, so that outliers do not set it.
_TAIL = 0.001
_BEYOND_CHANCE = 1e-7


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
    return np.bincount(stratum[_turns(sizes, stratum, rank)[:total]], minlength=len(sizes))


def _turns(sizes: np.ndarray, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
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
    turns = _turns(sizes, stratum, rank)
    turns = turns[rank[turns] < allocate(sizes, size + int((~is_new).sum()))[stratum[turns]]]
    is_taken = np.zeros(len(table), dtype=bool)
    is_taken[turns[np.cumsum(is_new[turns]) <= size]] = True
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
    return bool((chance > _BEYOND_CHANCE).all())
