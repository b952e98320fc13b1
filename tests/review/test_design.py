import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.charts import stratified
from phenorm_spark.errors import InputError
from phenorm_spark.method.sampling import Strata, are_lowest_draws

ROWS = 3000
RANDOM = np.random.default_rng(0)
IS_CASE = RANDOM.random(ROWS) < 0.1
FIRST, SECOND = expit(RANDOM.normal(2.5 * IS_CASE - 2, 1, (2, ROWS)))


def allocate(sizes, total, groups=0):
    return Strata(np.broadcast_to(groups, len(sizes)), np.arange(len(sizes)), sizes).allocate(total)


def test_groups_get_equal_shares_as_far_as_their_rows_allow():
    assert allocate(np.array([90_000, 10_000, 900, 100]), 200, [0, 0, 1, 1]).tolist() == [75, 25, 75, 25]
    assert allocate(np.array([90_000, 30]), 200, [0, 1]).tolist() == [170, 30]


@pytest.mark.parametrize("is_second_balanced", [True, False])
def test_a_balanced_round_and_a_plain_one_stand_for_the_cohort_together(is_second_balanced):
    random, exposed, shares = np.random.default_rng(4), (np.arange(ROWS) % 12 == 0).astype(int), []
    parts = np.column_stack([IS_CASE, exposed, IS_CASE * exposed])
    first, second = (0, exposed) if is_second_balanced else (exposed, 0)
    for _ in range(100):
        draws = random.random(ROWS)
        union = stratified(FIRST, draws, 100, stratified(FIRST, draws, 100, groups=first), second)
        assert len(union) == 200
        assert exposed[union.index].sum() >= 50
        shares.append(union.to_numpy() @ parts[union.index] / ROWS)
    error = np.std(shares, axis=0) / np.sqrt(len(shares))
    assert (np.abs(np.mean(shares, axis=0) - parts.mean(axis=0)) < 3 * error + 1e-9).all()


def test_allocation_follows_square_roots_and_never_skips_or_overdraws_a_stratum():
    assert allocate(np.array([90_000, 10_000, 400]), 210).tolist() == [150, 50, 10]
    assert allocate(np.array([10**6, 1]), 5).tolist() == [4, 1]
    assert allocate(np.array([100, 4]), 500).tolist() == [100, 4]


def test_rounds_on_the_same_scores_add_up_to_one_sample_of_the_whole_size():
    draws, charts = np.random.default_rng(1).random(ROWS), None
    for size in (60, 1, 139):
        charts = stratified(FIRST, draws, size, charts)
    pd.testing.assert_series_equal(charts, stratified(FIRST, draws, 200))
    assert stratified(FIRST, draws, ROWS, charts).tolist() == [1] * ROWS


def test_the_union_stands_for_a_cohort_that_has_grown_and_has_another_model():
    random, old, shares = np.random.default_rng(2), ROWS * 2 // 3, []
    groups = np.column_stack([IS_CASE, np.arange(ROWS) >= old, FIRST > 0.6])
    for _ in range(150):
        draws = random.random(ROWS)
        first = stratified(FIRST[:old], draws[:old], 150)
        union = stratified(SECOND, draws, 80, first)
        assert len(union) == union.index.nunique() == 230
        assert first.index.isin(union.index).all()
        assert union.sum() == pytest.approx(ROWS)
        assert are_lowest_draws(draws[union.index], union.to_numpy())
        shares.append(union.to_numpy() @ groups[union.index] / ROWS)
    error = np.std(shares, axis=0) / np.sqrt(len(shares))
    assert (np.abs(np.mean(shares, axis=0) - groups.mean(axis=0)) < 3 * error).all()


def test_a_sample_of_another_seed_is_told_apart():
    random = np.random.default_rng(3)
    charts = stratified(FIRST, random.random(ROWS), 40)
    assert not are_lowest_draws(random.random(40), charts.to_numpy())


def test_an_addition_too_small_to_reach_every_new_stratum_is_refused():
    draws = np.random.default_rng(4).random(ROWS)
    with pytest.raises(InputError, match="at least 5 charts"):
        stratified(SECOND, draws, 1, stratified(FIRST, draws, 2).reindex(np.argsort(-draws)[:6], fill_value=2.0))
