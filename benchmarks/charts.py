"""Review samples of a cohort in memory, by the design that `phenorm sample` uses."""

import numpy as np
import pandas as pd

from phenorm_spark.review.sampling import BINS_PER_UNIT, choose_charts, find_strata


def stratified(scores: np.ndarray, draws: np.ndarray, size: int, earlier: pd.Series | None = None) -> pd.Series:
    """Each chart's weight, by its position in the cohort. `draws` are uniform, and the same in every round."""
    earlier = pd.Series(dtype=float) if earlier is None else earlier
    bins, total = np.floor(scores * BINS_PER_UNIT).astype(int), size + len(earlier)
    counts = np.bincount(bins - bins.min())
    starts, sizes = find_strata(np.flatnonzero(counts) + bins.min(), counts[counts > 0], total)
    stratum = np.searchsorted(starts, bins, side="right") - 1
    rows = np.union1d(np.flatnonzero(draws * sizes[stratum] < 2 * total + 50), earlier.index.to_numpy(int))
    candidates = pd.DataFrame({"stratum": stratum[rows], "draw": draws[rows]}, index=rows)
    return choose_charts(candidates.assign(earlier_weight=earlier.reindex(rows)), sizes, size)["weight"]
