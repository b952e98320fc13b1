from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from phenorm_spark.errors import InputError
from phenorm_spark.method.topic_model import STEPS_PER_RECORD, Topics, emission_of, feature_weights
from tests.cohorts import fit_table, wide_cohort


def slow_update(counts, priors, weights, table):
    """One record, feature and step at a time. Returns N and the next M."""
    features, topics = weights.shape
    empty = topics - priors.shape[1]
    record_counts, next_table = np.zeros((len(counts), topics)), np.zeros_like(table)
    for record, prior in enumerate(priors):
        guide = np.array([*prior, *[0.5] * empty]) * weights.max()
        mass = np.array([*prior, *[max(1 - prior.sum(), 0) / empty] * empty])
        for _ in range(STEPS_PER_RECORD):
            assigned = np.zeros_like(table)
            for feature in range(features):
                pull = mass * (table[feature] + 1) / (table.sum(axis=0) + features)
                assigned[feature] = counts[record, feature] * pull / pull.sum() * weights[feature]
            mass = assigned.sum(axis=0) + guide
        record_counts[record] = assigned.sum(axis=0)
        next_table += assigned
    return record_counts[:, : priors.shape[1]], next_table


@given(st.integers(0, 10_000))
@settings(max_examples=15)
def test_the_update_matches_a_slow_dense_version(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.8, (12, 7)) * (rng.random((12, 1)) < 0.8)
    priors = rng.random((12, 3)) * (rng.random((12, 3)) < 0.6)
    weights = np.hstack([rng.exponential(2, (7, 3)) * (rng.random((7, 3)) < 0.6), np.ones((7, 2))])
    table = rng.exponential(5, (7, 5)) * weights
    topics, matrix = Topics(weights, emission_of(table)), sparse.csr_array(counts.astype(float))

    expected_counts, expected_table = slow_update(counts, priors, weights, table)
    found = topics.record_counts(matrix, priors)
    np.testing.assert_allclose(found, expected_counts, atol=1e-10)
    np.testing.assert_allclose(topics.table(matrix, priors), expected_table, atol=1e-10)
    assert not found[priors == 0].any()
    assert topics.record_counts(matrix[[5]], priors[[5]]).tolist() == found[[5]].tolist()


def with_coefficients(*by_label):
    model = fit_table(wide_cohort(60, 2))
    labels = [
        replace(label, label_coefficients=own, feature_coefficients=features)
        for label, (own, features) in zip(model.labels, by_label, strict=True)
    ]
    return replace(model, labels=labels, phenotype="gout")


def test_weights_are_mean_positive_parts_and_sources_take_their_labels():
    model = with_coefficients(
        ({"icd": 0.8, "drug": 0.2}, {"c0": 0.4, "c1": -1, "age": 9}), ({"icd": -0.1, "drug": 0.6}, {"c0": -0.2})
    )
    weights = feature_weights(model, {"icd": ["code"], "drug": ["code", "pill"]})
    assert weights == pytest.approx({"c0": 0.2, "c1": 0, "code": 0.8, "pill": 0.4})


def test_a_phenotype_with_no_positive_weight_is_refused():
    model = with_coefficients(*[({"icd": 0.8, "drug": 0.2}, {"c1": -1, "age": 1})] * 2)
    with pytest.raises(InputError, match="'gout' has no count with a positive weight"):
        feature_weights(model, {})
