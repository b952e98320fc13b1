"""The design of a sample of charts: its strata, how many charts each gets, and their weights.

Every row has a fixed draw between 0 and 1, a hash of its id, and a stratum's sample is its lowest draws. So a larger
sample holds a smaller one, and a row's chance of being in either of two samples is the larger of its two chances.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betainc

from phenorm_spark.errors import InputError

STRATA = 5
# Scores are counted in bins of this fineness, from minus to plus the largest score.
BINS_PER_UNIT, LARGEST_SCORE = 1000, 10.0
# The strata divide the range of all but this share of the cohort at each end, so that outliers do not set it.
_TAIL = 0.001
_SIGNIFICANCE_LEVEL = 1e-7


def bins_of(scores: np.ndarray) -> np.ndarray:
    return np.floor(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE) * BINS_PER_UNIT).astype(int)


def find_strata(bins: np.ndarray, counts: np.ndarray, most: int = STRATA) -> np.ndarray:
    """The first bin of each range of the score that is not empty, from the rows in each of the ascending `bins`."""
    lowest, highest = bins[np.searchsorted(np.cumsum(counts), np.array([_TAIL, 1 - _TAIL]) * counts.sum())]
    stratum = np.clip((bins - lowest) * most // (highest - lowest + 1), 0, most - 1)
    return np.asarray(bins[np.unique(stratum, return_index=True)[1]])


@dataclass(frozen=True)
class Strata:
    """Each stratum is one range of the score within one group. They are in order of group, and then of score."""

    groups: np.ndarray
    # The first bin of its range, and its rows.
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, counted: pd.DataFrame, charts: int) -> "Strata":
        """The strata for a sample of this size, from a table with the columns group, bin and rows."""
        groups, by_bin = counted["group"].nunique(), counted.groupby("bin")["rows"].sum()
        if charts < groups:
            raise InputError(f"There are {groups:,} groups, so the sample needs at least that many charts.")
        # Among many groups, a stratum should still expect two charts.
        most = min(STRATA, charts if groups == 1 else max(charts // (2 * groups), 1))
        starts = find_strata(by_bin.index.to_numpy(), by_bin.to_numpy(), most)
        start = starts[np.searchsorted(starts, counted["bin"], side="right") - 1]
        sizes = counted.assign(start=start).groupby(["group", "start"], as_index=False)["rows"].sum()
        return cls(*sizes.to_numpy().T)

    def locate(self, groups: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """The stratum of each of the cohort's rows that have these groups and bins."""
        span = 2 * int(LARGEST_SCORE * BINS_PER_UNIT) + 1
        return np.searchsorted(self.groups * span + self.starts, groups * span + bins, side="right") - 1

    def allocate(self, total: int) -> np.ndarray:
        """How many to draw from each stratum."""
        stratum = np.repeat(np.arange(len(self.sizes)), np.minimum(self.sizes, total))
        rank = np.concatenate([np.arange(min(size, total)) for size in self.sizes])
        return np.bincount(stratum[self.inclusion_order(stratum, rank)[:total]], minlength=len(self.sizes))

    def inclusion_order(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The order in which rows join a growing sample, given each one's rank by draw within its stratum.

        Every stratum gets one, and the groups get equal shares. Within a group, a stratum's share goes by the square
        root of its size, which reaches the few high scores of a rare condition without making other weights extreme.
        """
        roots = np.sqrt(self.sizes)
        of_group = np.bincount(self.groups, roots)[self.groups]
        shares = roots * (of_group[0] / of_group)
        return np.lexsort((stratum, -shares[stratum] / (rank + 0.5), rank > 0))


def choose_charts(candidates: pd.DataFrame, strata: Strata, size: int) -> pd.DataFrame:
    """The earlier charts and `size` new ones, with a column `weight`.

    `candidates` has stratum, draw and earlier_weight, which is NaN for a row that is in no earlier sample. It holds
    every earlier chart, and as many of each stratum's lowest draws as a single sample of the whole size would take.
    """
    table, sizes = candidates.sort_values("draw", kind="stable"), strata.sizes
    is_new = table["earlier_weight"].isna().to_numpy()
    stratum, rank = table["stratum"].to_numpy(), table.groupby("stratum").cumcount().to_numpy()
    order = strata.inclusion_order(stratum, rank)
    order = order[rank[order] < strata.allocate(size + int((~is_new).sum()))[stratum[order]]]
    is_taken = np.zeros(len(table), dtype=bool)
    is_taken[order[np.cumsum(is_new[order]) <= size]] = True
    taken = np.bincount(stratum[is_taken], minlength=len(sizes))
    if not taken.all():
        raise InputError(
            f"The strata have changed since the earlier sample, so add at least {max(len(sizes), STRATA):,} charts."
        )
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
