from dataclasses import replace

import numpy as np
import pytest

from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.drift import find_drift, profile
from phenorm_spark.method.fitted import Spread
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort

MODEL = fit_table(wide_cohort(3000))


def drift(table, model=MODEL):
    return " ".join(find_drift(model, *profile(LocalCohort(block_of(table)), model, vocabulary_of(table)), 0.25))


@pytest.mark.parametrize("rows", [1, 10, 100, 3000])
def test_the_same_population_raises_no_alarm(rows):
    assert [drift(wide_cohort(rows, seed=seed)) for seed in range(1, 11)] == [""] * 10


def test_a_lost_feed_is_named():
    table = wide_cohort(200, seed=1)
    assert "label 'icd' is above 0 in 0.0% of encounters" in drift(table.assign(icd=0))
    assert "the score is" in drift(table.assign(icd=0, drug=0))
    assert "utilization is" in drift(table.assign(visits=table["visits"] * 2))
    assert "count features" in drift(table.assign(**{f"c{index}": 0 for index in range(8)}))


def test_a_rare_label_that_vanishes_is_noticed():
    table = wide_cohort(5000).assign(drug=np.arange(5000) % 100 == 0)
    assert "label 'drug' is above 0 in 0.0%" in drift(table.assign(drug=0), fit_table(table))


@pytest.mark.parametrize(
    ("was", "rows", "positives", "is_drift"), [(0.05, 300, 0, True), (0.3, 35, 0, True), (0.005, 10, 1, False)]
)
def test_a_small_batch_is_judged_by_its_exact_chance(was, rows, positives, is_drift):
    def spread(share):
        return {"label 'drug'": Spread(share, (share * (1 - share)) ** 0.5, share)}

    model = replace(MODEL, rows=100_000, profile=spread(was))
    assert bool(find_drift(model, rows, spread(positives / rows), 0.25)) == is_drift
