"""Every measure gives what a loop over each row's records gives."""

import numpy as np
import pytest

from phenorm_spark import InputError
from phenorm_spark.measures import MEASURES, Matched
from phenorm_spark.measures.ranges import Ranges
from tests.features.events.warehouses import configure

BY_LOOP = {
    "count": lambda records: records.times.sum(),
    "days": lambda records: len(set(records.day)),
    "encounters": lambda records: len(set(records.encounter) - {0}),
    "notes": lambda records: len(set(records.note)),
    "max": lambda records: max(records.value, default=np.nan),
    "max_over_limit": lambda records: max(records.value, default=np.nan),
    "min": lambda records: min(records.value, default=np.nan),
    "first": lambda records: min(in_order(records), default=[np.nan])[-1],
    "last": lambda records: max(in_order(records), default=[np.nan])[-1],
}


def in_order(records):
    return zip(records.key, records.moment, records.value, strict=True)


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("seed", range(5))
def test_a_measure_equals_a_loop(name, seed):
    random = np.random.default_rng(seed)
    size, starts, widths = seed * 15, random.integers(-5, 60, size=25), random.integers(-3, 9, size=25)
    keys = random.integers(60, size=size)
    records = Matched(keys, keys, *random.integers(5, size=(4, size)), random.normal(size=size))
    within = [(keys >= start) & (keys <= start + width) for start, width in zip(starts, widths, strict=True)]
    own = [Matched(*(field[chosen] for field in records)) for chosen in within]
    assert np.array_equal(Ranges(starts, widths).covers(keys), np.any(within, axis=0))
    np.testing.assert_equal(MEASURES[name].compute(Ranges(starts, widths), records), list(map(BY_LOOP[name], own)))


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ({"codes": "a", "measure": "mx"}, "should be one of 'count', .*Did you mean 'max'"),
        ({"codes": "a", "measure": "notes"}, 'measure = "notes" needs concepts'),
        ({"concepts": "a", "measure": "max_over_limit"}, "needs codes: a mention has no value"),
    ],
)
def test_the_config_takes_a_measure_only_where_it_applies(tmp_path, label, message):
    with pytest.raises(InputError, match=message):
        configure(tmp_path, {"code_sets": {"a": {"drug": {"X": ["1"]}}}, "labels": {"n": {"kind": "count", **label}}})
