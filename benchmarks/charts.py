"""Review samples of a cohort in memory, by the design that `phenorm sample` uses."""

import numpy as np
import pandas as pd

from phenorm_spark.method.sampling import Strata, bins_of, choose_charts


def stratified(
    scores: np.ndarray, draws: np.ndarray, size: int, earlier: pd.Series | None = None, groups=0
) -> pd.Series:
    """Each chart's weight, by its position in the cohort. `draws` are uniform, and the same in every round."""
    earlier = pd.Series(dtype=float) if earlier is None else earlier
    cohort, total = pd.DataFrame({"group": groups, "bin": bins_of(scores)}), size + len(earlier)
    strata = Strata.of(cohort.value_counts().rename("rows").reset_index(), total)
    stratum = strata.locate(*cohort.to_numpy().T)
    rows = np.union1d(np.flatnonzero(draws * strata.sizes[stratum] < 2 * total + 50), earlier.index.to_numpy(int))
    candidates = pd.DataFrame({"stratum": stratum[rows], "draw": draws[rows]}, index=rows)
    return choose_charts(candidates.assign(earlier_weight=earlier.reindex(rows)), strata, size)["weight"]
