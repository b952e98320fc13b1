"""Choosing the covariates of a fit."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.scale import Scale
from phenorm_spark.method.summary import ColumnStats

# Ranks are taken on a grid of the log scale, fine enough to tell apart all counts up to 4,000.
_RANK_STEPS_PER_UNIT = 4096
_RANK_LEVELS = 32 * _RANK_STEPS_PER_UNIT


def is_constant(squares_left: np.ndarray, stats: ColumnStats) -> np.ndarray:
    """Whether what is left of each column's sum of squares is only rounding error."""
    return squares_left <= 1e-10 * stats.squares + 1e-24 * stats.known * stats.mean**2


def utilization_slopes(stats: ColumnStats, targets: ColumnStats) -> np.ndarray:
    """Each column's regression slope on the log utilization; 0 where that is constant."""
    if is_constant(targets.squares, targets)[0]:
        return np.zeros(len(stats.mean))
    return stats.products[:, 0] / targets.squares[0]


def label_correlations(features: ColumnStats, targets: ColumnStats) -> np.ndarray:
    """Each feature's strongest absolute correlation with a label, both adjusted for the utilization."""
    feature_slopes, label_slopes = (
        utilization_slopes(features, targets),
        utilization_slopes(targets, targets)[1:],
    )
    spread = targets.squares[0]
    products = features.products[:, 1:] - np.outer(feature_slopes, label_slopes) * spread
    squares = np.outer(
        np.maximum(features.squares - feature_slopes**2 * spread, 0),
        np.maximum(targets.squares[1:] - label_slopes**2 * spread, 0),
    )
    return np.divide(np.abs(products), np.sqrt(squares), out=np.zeros_like(products), where=squares > 0).max(axis=1)


def strongest(strength: np.ndarray, names: Sequence[str], most: int) -> np.ndarray:
    """The positions of the strongest. Ties, to within rounding error, go by name."""
    return np.lexsort((np.array(names, dtype=object), -strength.round(9)))[:most]


def spearman_with_label(cohort: Cohort, scale: Scale, label: int) -> np.ndarray:
    """Each count feature's Spearman correlation with a label, from tables of levels: no row is sorted."""

    def label_levels(block: Block) -> np.ndarray:
        return _levels(scale.labels(block)[:, label])

    def count_levels(block: Block) -> Sums:
        return {"label": np.bincount(label_levels(block), minlength=_RANK_LEVELS)}

    frequencies = cohort.total(by_block(count_levels))["label"]
    rows = frequencies.sum()
    label_ranks = np.cumsum(frequencies) - frequencies / 2 - rows / 2

    def tabulate(block: Block) -> Sums:
        entries = scale.features(block.features).tocoo()
        cells, shape = (entries.col, _levels(entries.data)), (entries.shape[1], _RANK_LEVELS)
        # One complex table keeps each cell's row count and rank sum aligned.
        return {"table": sparse.csr_array((1 + 1j * label_ranks[label_levels(block)][entries.row], cells), shape)}

    table = cohort.total(by_block(tabulate))["table"].sorted_indices()
    counts, rank_sums, width = table.data.real, table.data.imag, table.shape[0]
    feature = np.repeat(np.arange(width), np.diff(table.indptr))
    nonzero = np.bincount(feature, counts, minlength=width)
    zeros, zero_rank = rows - nonzero, -nonzero / 2
    below = np.cumsum(counts) - counts - (np.cumsum(nonzero) - nonzero)[feature]
    ranks = zeros[feature] + below + counts / 2 - rows / 2
    products = np.bincount(feature, (ranks - zero_rank[feature]) * rank_sums, minlength=width)
    squares = np.bincount(feature, counts * ranks**2, minlength=width) + zeros * zero_rank**2
    squares = squares * (frequencies @ label_ranks**2)
    return np.divide(products, np.sqrt(squares), out=np.zeros(width), where=squares > 0)


def _levels(values: np.ndarray) -> np.ndarray:
    return np.clip(np.ceil(np.nan_to_num(values) * _RANK_STEPS_PER_UNIT), 0, _RANK_LEVELS - 1).astype(np.intp)
