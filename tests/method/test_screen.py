import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.design import Scale
from phenorm_spark.method.prepare import spearman_with_label
from phenorm_spark.method.sums import ColumnStats
from tests.cohorts import LABELS, block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort(features=12)
COUNTS = [f"c{index}" for index in range(12)]


def kept(table, **options):
    journal = Journal()
    return {feature.name for feature in fit_table(table, journal=journal, **options).features}, journal.counts


@given(st.integers(0, 1000), st.integers(1, 39))
@settings(max_examples=30)
def test_merged_column_stats_equal_those_of_the_filled_matrix(seed, cut):
    rng = np.random.default_rng(seed)
    x, targets = rng.poisson(0.7, (40, 4)) + np.array([0, 0, 1e6, -0.5]), rng.normal(3, 1, (40, 2))
    x[:, 2:][rng.random((40, 2)) < 0.3] = np.nan
    merged = ColumnStats.of(sparse.csr_array(x[:cut]), targets[:cut]) + ColumnStats.of(
        sparse.csr_array(x[cut:]), targets[cut:]
    )
    centered = np.nan_to_num(x - np.nanmean(x, axis=0))
    np.testing.assert_allclose(merged.mean, np.nanmean(x, axis=0))
    np.testing.assert_allclose(merged.squares, (centered**2).sum(axis=0))
    np.testing.assert_allclose(merged.products, centered.T @ targets, atol=1e-6)


def test_afep_equals_scipys_spearman():
    expected = np.array([stats.spearmanr(TABLE[name], TABLE["icd"]).statistic for name in COUNTS])
    found = spearman_with_label(LocalCohort(block_of(TABLE)), Scale.of(LABELS, vocabulary_of(TABLE), False), 0)
    np.testing.assert_allclose(found[:12], expected, atol=1e-12)
    strong = {name for name, value in zip(COUNTS, expected, strict=True) if abs(value) > 0.15}
    assert 0 < len(strong) < 12
    assert kept(TABLE, afep="icd")[0] == strong | {"age"}


def test_max_features_keeps_the_strongest_partial_correlations():
    u = np.log1p(TABLE["visits"])
    values = np.column_stack([np.log1p(TABLE["icd"]), TABLE["drug"], np.log1p(TABLE[COUNTS]), TABLE["age"]])
    residuals = values - np.vander(u, 2) @ np.polyfit(u, values, 1)
    strength = np.abs(np.corrcoef(residuals.T)[:2, 2:]).max(axis=0)
    names, counts = kept(TABLE, max_features=4)
    assert names == {[*COUNTS, "age"][index] for index in np.argsort(-strength)[:4]}
    assert counts == {"features left out of the fit: over max_features": 9}


def test_constant_and_rare_features_are_dropped_and_counted():
    table = TABLE.assign(c_same=3, c_visits=TABLE["visits"], c_rare=np.arange(400) < 3, c_enough=np.arange(400) < 4)
    names, counts = kept(table, min_prevalence=0.01)
    assert names == {*COUNTS, "age", "c_enough"}
    assert list(counts.values()) == [2, 1]
