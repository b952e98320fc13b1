import numpy as np
import pytest

from phenorm_spark.measures.ranges import Ranges


@pytest.mark.parametrize("seed", range(10))
def test_ranges_of_their_own_widths_may_lie_within_each_other(seed):
    random = np.random.default_rng(seed)
    starts, widths = np.sort(random.integers(60, size=25)), random.integers(20, size=25)
    keys, items = random.integers(-5, 90, 80), random.integers(6, size=80)
    holds = (keys >= starts[:, None]) & (keys <= (starts + widths)[:, None])
    ranges = Ranges(starts, widths)
    assert ranges.covers(keys).tolist() == holds.any(axis=0).tolist()
    assert ranges.count(keys).tolist() == holds.sum(axis=1).tolist()
    assert ranges.distinct(keys, items).tolist() == [len(set(items[row])) for row in holds]
