from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phenorm_spark.method.mixture import fit_mixture
from phenorm_spark.method.sums import MAX_BINS, Histogram


def test_few_distinct_points_are_counted_exactly():
    counts = np.random.default_rng(0).poisson([[2], [30]], (2, 5000))
    histogram = Histogram.of(*np.log1p(counts))
    pairs = map(tuple, np.expm1(histogram.points).T.round(8).tolist())
    assert dict(zip(pairs, histogram.weights, strict=True)) == Counter(map(tuple, counts.T.tolist()))


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.sampled_from([50, 9000, 20_000]), st.integers(1, 5))
def test_how_the_points_are_split_changes_nothing(seed, coordinates, rows, cuts):
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 3, (coordinates, rows))
    order = np.argsort(points[0]) if seed % 2 else rng.permutation(rows)
    edges = np.sort(rng.choice(np.arange(1, rows), cuts, replace=False))
    parts = [Histogram.of(*points[:, part]) for part in np.split(order, edges)]
    whole = Histogram.of(*points)
    assert len(whole.keys) <= MAX_BINS
    for merged in (sum(parts[1:], parts[0]), sum(parts[-2::-1], parts[-1])):
        np.testing.assert_array_equal(merged.keys, whole.keys)
        np.testing.assert_array_equal(merged.weights, whole.weights)
        np.testing.assert_allclose(merged.points, whole.points, atol=1e-12)


def test_binning_barely_moves_a_mixture():
    rng = np.random.default_rng(1)
    values = rng.normal(size=30_000) + 4 * (rng.random(30_000) < 0.2)
    histogram = Histogram.of(values)
    assert MAX_BINS / 2 < len(histogram.keys) <= MAX_BINS
    binned, exact = fit_mixture(histogram.points[0], histogram.weights), fit_mixture(values, np.ones(len(values)))
    np.testing.assert_allclose(binned.probability(values), exact.probability(values), atol=1e-5)


def test_points_out_of_range_keep_their_values():
    histogram = Histogram.of(np.array([-5000.0, 0, 5000]), np.array([5000.0, 0, -5000]))
    assert histogram.points == pytest.approx(np.array([[-5000, 0, 5000], [5000, 0, -5000]]))
