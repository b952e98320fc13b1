"""The regression that shares a cohort's cases out among its groups. It is learned from reviewed charts, and not kept.

Each group has its own level and its own slope on the score, since a score errs differently in each.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.prepare import is_constant
from phenorm_spark.method.refining import PRIOR_OF_COMBINED, PRIOR_OF_LABEL, Charts
from phenorm_spark.method.sampling import BINS_PER_UNIT, LARGEST_SCORE, bins_of, find_strata
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.sums import ColumnStats

# The prior SDs of the log odds that a column adds.
_PRIOR_OF_INTERCEPT, _PRIOR_OF_STRATUM, _PRIOR_OF_GROUP, _PRIOR_OF_GROUP_SLOPE = 5.0, 0.5, 1.0, 0.3
_LOWEST_BIN = -int(LARGEST_SCORE * BINS_PER_UNIT)
# A group with this many charts may have been sampled at its own rate.
_CHARTS_OF_A_SAMPLED_GROUP = 20
# The log odds of this many rows, in every draw, stay in a core's cache.
_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Columns:
    """The regression's columns, each scaled so that its coefficient has a standard normal prior."""

    scorer: Scorer
    centers: np.ndarray
    scales: np.ndarray
    # The first bin of each of the sample's strata of the score.
    starts: np.ndarray
    group_sizes: np.ndarray

    @classmethod
    def of(cls, scorer: Scorer, cohort: Cohort, group_count: int) -> "Columns":
        def summarize(block: Block) -> Sums:
            assert block.groups is not None
            values = scorer.refinement_columns(block)[0]
            return {
                "values": ColumnStats.of(sparse.csr_array(values), np.empty((len(block), 0))),
                "bins": np.bincount(_bins(scorer, values) - _LOWEST_BIN, minlength=1 - 2 * _LOWEST_BIN),
                "groups": np.bincount(block.groups, minlength=group_count),
            }

        sums = cohort.total(by_block(summarize))
        stats, bins = sums["values"], np.flatnonzero(sums["bins"])
        priors = np.append(PRIOR_OF_COMBINED, np.full(len(stats.mean) - 1, PRIOR_OF_LABEL))
        sd = np.sqrt(stats.squares / stats.known)
        scales = np.divide(priors, sd, out=np.zeros_like(sd), where=~is_constant(stats.squares, stats))
        return cls(scorer, stats.mean, scales, find_strata(bins + _LOWEST_BIN, sums["bins"][bins]), sums["groups"])

    def shared(self, block: Block) -> np.ndarray:
        """The columns that all groups share. The combined score is first, and the strata's indicators are last."""
        values = self.scorer.refinement_columns(block)[0]
        stratum = np.searchsorted(self.starts[1:], _bins(self.scorer, values), side="right")
        constant = np.full(len(block), _PRIOR_OF_INTERCEPT)
        strata = _PRIOR_OF_STRATUM * np.eye(len(self.starts))[stratum]
        return np.column_stack([(values - self.centers) * self.scales, constant, strata])


def _bins(scorer: Scorer, values: np.ndarray) -> np.ndarray:
    return bins_of(scorer.link.apply(values[:, 0]) if scorer.link else values[:, 0])


def _of_own_group(shared: np.ndarray) -> np.ndarray:
    """Each row's values in the two columns that belong to its group."""
    slope = shared[:, 0] * (_PRIOR_OF_GROUP_SLOPE / PRIOR_OF_COMBINED)
    return np.column_stack([np.full(len(shared), _PRIOR_OF_GROUP), slope])


@dataclass(frozen=True)
class WorkingModel:
    """Coefficients with a column for their mode, and then one for each draw."""

    columns: Columns
    shared: np.ndarray
    # By group, its level and its slope.
    of_groups: np.ndarray

    @classmethod
    def fit(cls, columns: Columns, charts: Charts, draws: int, random: np.random.Generator) -> "WorkingModel":
        groups, group_count = charts.block.groups, len(columns.group_sizes)
        assert groups is not None
        shared = columns.shared(charts.block)
        places = (np.repeat(np.arange(len(groups)), 2), (2 * groups[:, None] + [0, 1]).ravel())
        own = sparse.csr_array((_of_own_group(shared).ravel(), places), shape=(len(groups), 2 * group_count))
        weights = _unexplained_weights(charts.weights, shared[:, -len(columns.starts) :].argmax(axis=1), groups)
        mode, root = _posterior(sparse.hstack([sparse.csr_array(shared), own], format="csr"), charts.is_case, weights)
        steps = linalg.solve_triangular(root, random.standard_normal((len(mode), draws)))
        of_all, of_groups = np.split(np.column_stack([mode, mode[:, None] + steps]), [shared.shape[1]])
        return cls(columns, of_all, of_groups.reshape(group_count, 2, -1))

    def sum_up(self, blocks: Iterator[Block]) -> Sums:
        """By group and draw, the sum of the rows' probabilities, and the sum of their squares."""
        sums = np.zeros_like(self.of_groups)
        for block in blocks:
            assert block.groups is not None
            shared = self.columns.shared(block)
            values, order = np.hstack([shared, _of_own_group(shared)]), np.argsort(block.groups, kind="stable")
            groups, firsts = np.unique(block.groups[order], return_index=True)
            for group, rows in zip(groups, np.split(order, firsts[1:]), strict=True):
                coefficients = np.vstack([self.shared, self.of_groups[group]])
                for start in range(0, len(rows), _ROWS_AT_ONCE):
                    probabilities = expit(values[rows[start : start + _ROWS_AT_ONCE]] @ coefficients)
                    sums[group] += probabilities.sum(axis=0), np.einsum("rd,rd->d", probabilities, probabilities)
        return {"sums": sums}


def _unexplained_weights(weights: np.ndarray, strata: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each sampling weight over the mean of its stratum and group, scaled to their effective sample size.

    The regression holds what `sample` draws by, so its charts all get 1. Of another design's weights, this keeps the
    part that the regression knows nothing of (Pfeffermann and Sverchkov 1999).
    """

    def over_mean(own: np.ndarray) -> tuple[np.ndarray, int]:
        cell = np.unique(own * (strata.max() + 1) + strata, return_inverse=True)[1]
        return weights / (np.bincount(cell, weights) / np.bincount(cell))[cell], cell.max() + 1

    relative, cells = over_mean(groups)
    # A chart that is alone in its cell is its own mean, whatever the design.
    if cells > len(weights) / 2 or not np.allclose(relative, 1):
        relative = over_mean(np.where(np.bincount(groups)[groups] >= _CHARTS_OF_A_SAMPLED_GROUP, groups + 1, 0))[0]
    return np.asarray(relative * relative.sum() / (relative @ relative))


def _posterior(x: sparse.csr_array, is_case: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode of a logistic regression with standard normal priors, and the Cholesky factor of its precision there."""

    def loss(coefficients: np.ndarray) -> float:
        log_odds = x @ coefficients
        return float(weights @ (np.logaddexp(0, log_odds) - is_case * log_odds) + coefficients @ coefficients / 2)

    mode = np.zeros(x.shape[1])
    while True:
        probabilities = expit(x @ mode)
        curvature = x.T @ x.multiply((weights * probabilities * (1 - probabilities))[:, None])
        root = linalg.cholesky(curvature.toarray() + np.eye(len(mode)))
        step = linalg.cho_solve((root, False), x.T @ (weights * (is_case - probabilities)) - mode)
        before = loss(mode)
        while np.abs(step).max() > 1e-9 and loss(mode + step) >= before + 1e-12 * before:
            step /= 2
        if not np.abs(step).max() > 1e-9:
            return mode, root
        mode += step
