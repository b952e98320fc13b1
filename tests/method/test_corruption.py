from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phenorm_spark.hashing import fold_of, hash_text, mix_bits
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import LocalCohort
from phenorm_spark.method.corruption import ExpectedCorruption, SeededCorruption
from phenorm_spark.method.options import FitOptions
from phenorm_spark.method.prepare import prepare
from tests.cohorts import LABELS, block_of, vocabulary_of, wide_cohort

TABLE = wide_cohort(120)
TABLE.loc[::9, "age"] = np.nan
BLOCK = block_of(TABLE)
DESIGN = prepare(LocalCohort(BLOCK), LABELS, vocabulary_of(TABLE), FitOptions(alpha=0.5), False, Journal()).design


def moments(corruption, blocks=(BLOCK,)):
    total = sum(map(corruption.finish, corruption.sum_moments(iter(blocks)).values()))
    return total / total[-1, -1]


def plain_x():
    u = np.log1p(TABLE["visits"])
    columns = [np.log1p(TABLE["icd"]) - 0.5 * u, TABLE["drug"]]
    for value in [TABLE["age"].fillna(TABLE["age"].mean()), *(np.log1p(TABLE[f"c{i}"]) for i in range(8))]:
        columns.append(value - np.polyval(np.polyfit(u, value, 1), u))
    x = np.column_stack(columns)
    return x - x.mean(axis=0)


def test_x_is_normalized_labels_and_residuals():
    np.testing.assert_allclose(DESIGN.centered(BLOCK), plain_x(), atol=1e-10)


@pytest.mark.parametrize("rate", [0, 0.3, 0.8])
def test_expected_moments_follow_the_closed_form(rate):
    clean, kept = np.cov(plain_x().T, bias=True), 1 - rate
    corrupted = kept**2 * clean + rate * kept * np.diag(clean.diagonal())
    expected = np.block([[corrupted, kept * clean[:, :2]], [kept * clean[:2], clean[:2, :2]]])
    found = moments(ExpectedCorruption(DESIGN, rate, 1, 10), [BLOCK.take(slice(50)), BLOCK.take(slice(50, None))])
    np.testing.assert_allclose(found[:-1, :-1], expected, atol=1e-9)
    np.testing.assert_allclose(found[-1, :-1], 0, atol=1e-10)


def test_seeded_approaches_expected_as_copies_grow():
    limit = moments(ExpectedCorruption(DESIGN, 0.3, 1, 1))
    scale = np.sqrt(np.outer(limit.diagonal(), limit.diagonal()))
    errors = [
        np.linalg.norm((moments(SeededCorruption(DESIGN, 0.3, 1, copies, 1, 1)) - limit) / scale)
        for copies in (1, 30, 900)
    ]
    assert errors[1] < errors[0] / 3
    assert errors[2] < errors[1] / 3


def test_draws_have_the_rate_and_are_independent():
    def masks(seed):
        rows = np.vstack([rows for _, rows in SeededCorruption(DESIGN, 0.3, seed, 400, 1, 1).rows(BLOCK)])
        return rows[:, : DESIGN.width] == 0

    first, other = masks(1), masks(2)
    np.testing.assert_allclose(first.mean(axis=0), 0.3, atol=0.01)
    together = np.hstack([first, other, np.roll(first, 1, axis=0), np.roll(first, len(BLOCK), axis=0)])
    assert np.abs(np.corrcoef(together.T) - np.eye(together.shape[1])).max() < 0.025


@given(st.integers(0, 2**63 - 1), st.integers(1, 119), st.sampled_from([0.5, 1]))
@settings(max_examples=15)
def test_order_and_blocks_do_not_change_the_draws(seed, cut, share):
    corruption = SeededCorruption(DESIGN, 0.3, seed, 3, share, 10)
    parts = [BLOCK.take(rows) for rows in np.split(np.random.default_rng(cut).permutation(120), [cut])]
    np.testing.assert_allclose(moments(corruption, parts), moments(corruption), atol=1e-10)


def test_a_patient_and_all_its_copies_share_a_fold():
    patients = hash_text([f"p{row // 12}" for row in range(120)])
    corruption = SeededCorruption(DESIGN, 0.3, 1, 5, 1, 10)
    by_fold = corruption.sum_moments(iter([replace(BLOCK, patient_keys=patients)]))
    rows = {fold: corruption.finish(packed)[-1, -1] for fold, packed in by_fold.items()}
    assert rows == {fold: 60 * n for fold, n in enumerate(np.bincount(fold_of(patients[::12], 1, 10))) if n}


def test_the_hashes_never_change():
    # A change here would give every seed other draws. The first is SplitMix64's published first output.
    assert mix_bits(np.array([0x9E3779B97F4A7C15], dtype=np.uint64))[0] == 0xE220A8397B1DCDAF
    assert hash_text(["a"])[0] == 13950350942979735504
