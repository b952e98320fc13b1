"""Step 2: corrupt x, and sum the second moments of (corrupted x, clean labels, 1).

x is centered, so replacing an entry by its column's mean is setting it to 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from phenorm_spark.hashing import derive_keys, fold_of, mix_bits, uniform
from phenorm_spark.method.cohort import Block, Sums
from phenorm_spark.method.design import Design
from phenorm_spark.method.sums import cross_products, pack, unpack

# Corrupted rows are dense, so they are made this many cells at a time; draws in pieces that stay in cache.
_CELLS_AT_ONCE = 2**20
_DRAWS_AT_ONCE = 2**15
# With fewer rows in a piece, adding up the pieces' products would take as long as making them.
_LEAST_ROWS_AT_ONCE = 2048
_MOST_COLUMNS_IN_DOUBLE, _LEAST_RATE_IN_SINGLE = 1000, 0.05
# Each cross-product allocates its whole output, so rows are buffered until they hold this many entries.
_ENTRIES_AT_ONCE = 4_000_000


def _has_ordinary_sizes(columns: np.ndarray) -> bool:
    """Whether single precision can hold the sums of their squares."""
    sizes = np.abs(columns).max(axis=0)
    return bool(np.all((sizes == 0) | ((sizes > 1e-12) & (sizes < 1e12))))


@dataclass(frozen=True)
class SeededCorruption:
    """Corruption by random draws, each a hash of the seed, the encounter, the copy and the column's name."""

    design: Design
    rate: float
    seed: int
    copies: int
    # The share of encounters that is used.
    sample_share: float
    folds: int

    def rows(self, block: Block, precision: type[np.floating] = np.float64) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the block's rows of (corrupted x, clean labels, 1) in pieces, each with the number of its fold."""
        assert block.id_keys is not None and block.patient_keys is not None
        sampled = uniform(derive_keys(block.id_keys, self.seed, "sample")) < self.sample_share
        fold_by_row = fold_of(block.patient_keys, self.seed, self.folds)
        row_keys = derive_keys(block.id_keys, self.seed, "corrupt")
        most = max(_LEAST_ROWS_AT_ONCE, _CELLS_AT_ONCE // self.design.width)
        for fold in range(self.folds):
            members = np.flatnonzero(sampled & (fold_by_row == fold))
            for start in range(0, len(members), most):
                chosen = members[start : start + most]
                clean = self.design.centered(block.take(chosen))
                if precision is not np.float64 and _has_ordinary_sizes(clean):
                    clean = clean.astype(precision)
                together = most // len(chosen)
                for first in range(0, self.copies, together):
                    copies = np.arange(first, min(first + together, self.copies), dtype=np.uint64)
                    yield fold, self._corrupt(clean, row_keys[chosen], copies)

    def _corrupt(self, clean: np.ndarray, row_keys: np.ndarray, copies: np.ndarray) -> np.ndarray:
        width, labels = self.design.width, self.design.label_count
        keys = mix_bits(np.add.outer(mix_bits(copies + np.uint64(1)), row_keys)).ravel()
        kept = np.empty((len(keys), width), dtype=bool)
        threshold = np.uint64(int(self.rate * 2**64))
        step = max(1, _DRAWS_AT_ONCE // width)
        for start in range(0, len(keys), step):
            draws = mix_bits(keys[start : start + step, None] ^ self.design.name_keys)
            np.greater_equal(draws, threshold, out=kept[start : start + step])
        rows = np.empty((len(copies), len(clean), width + labels + 1), clean.dtype)
        np.multiply(clean, kept.reshape(len(copies), len(clean), width), out=rows[:, :, :width])
        rows[:, :, width:-1] = clean[:, :labels]
        rows[:, :, -1] = 1
        return rows.reshape(len(keys), -1)

    def sum_moments(self, blocks: Iterator[Block]) -> Sums:
        moments: Sums = {}
        for block in blocks:
            for fold, rows in self.rows(block, np.float32 if self._is_single_precision else np.float64):
                if fold not in moments:
                    moments[fold] = np.zeros((rows.shape[1],) * 2, order="F")
                # This fills one triangle, which `rows.T @ rows` would then copy to the other.
                moments[fold] += blas.get_blas_funcs("syrk", [rows])(1.0, rows.T)
        return {fold: pack(matrix.T) for fold, matrix in moments.items()}

    @property
    def _is_single_precision(self) -> bool:
        """That halves the time of a wide design, and rounds some 1,000 times less than the draws vary its sums.

        With next to no corruption, collinear columns could no longer be told from nearly collinear ones.
        """
        return self.design.width > _MOST_COLUMNS_IN_DOUBLE and self.rate >= _LEAST_RATE_IN_SINGLE

    def finish(self, packed: np.ndarray) -> np.ndarray:
        return unpack(packed)


@dataclass(frozen=True)
class ExpectedCorruption:
    """Corruption in the limit of infinitely many copies. The pass sums the clean values, which stay sparse."""

    design: Design
    rate: float
    seed: int
    folds: int

    def sum_moments(self, blocks: Iterator[Block]) -> Sums:
        moments: Sums = {}
        waiting: dict[int, list[tuple[np.ndarray, sparse.csr_array]]] = {}
        for block in blocks:
            assert block.patient_keys is not None
            dense, counts = self._split(block)
            fold_by_row = fold_of(block.patient_keys, self.seed, self.folds)
            for fold in np.unique(fold_by_row).tolist():
                members = np.flatnonzero(fold_by_row == fold)
                parts = waiting.setdefault(fold, [])
                parts.append((dense[members], counts[members]))
                if sum(values.size + entries.nnz for values, entries in parts) >= _ENTRIES_AT_ONCE:
                    _accumulate(moments, fold, _cross_products(waiting.pop(fold)))
        for fold, parts in waiting.items():
            _accumulate(moments, fold, _cross_products(parts))
        return moments

    @property
    def _is_dense(self) -> np.ndarray:
        return np.concatenate([np.ones(self.design.label_count, dtype=bool), self.design.is_numeric])

    def _split(self, block: Block) -> tuple[np.ndarray, sparse.csr_array]:
        """Split a block into dense (1, u, labels, numeric covariates), centered for precision, and sparse counts."""
        design = self.design
        covariates = design.covariates(block)
        values = design.labels(block)
        if design.is_numeric.any():
            values = np.hstack([values, covariates[:, design.is_numeric].toarray()])
            covariates = covariates[:, ~design.is_numeric]
        utilization = design.scale.utilization(block) - design.mean_utilization
        centered = values - design.value_means[self._is_dense]
        return np.column_stack([np.ones(len(block)), utilization, centered]), covariates

    def finish(self, packed: np.ndarray) -> np.ndarray:
        """Turn one fold's sums of clean values into the expected moments of (corrupted x, clean labels, 1)."""
        design, is_dense, kept = self.design, self._is_dense, 1 - self.rate
        width, labels = design.width, design.label_count
        sums = unpack(packed)
        if design.is_numeric.any():
            as_summed = np.concatenate([np.flatnonzero(is_dense), np.flatnonzero(~is_dense)])
            order = np.concatenate([[0, 1], 2 + np.argsort(as_summed)])
            sums = sums[np.ix_(order, order)]
        # x = values - (1, u) @ shift
        shift = np.array([np.where(is_dense, 0, design.value_means), design.slopes])
        with_base = sums[:2, 2:] - sums[:2, :2] @ shift
        clean = sums[2:, 2:] - np.vstack([sums[:2, 2:], shift]).T @ np.vstack([shift, with_base])
        with_one = np.concatenate([kept * with_base[0], with_base[0, :labels], sums[0, :1]])
        moments = np.empty((width + labels + 1,) * 2)
        np.multiply(clean, kept**2, out=moments[:width, :width])
        moments[range(width), range(width)] = kept * clean.diagonal()
        moments[:width, width:-1] = kept * clean[:, :labels]
        moments[width:-1, :width] = moments[:width, width:-1].T
        moments[width:-1, width:-1] = clean[:labels, :labels]
        moments[-1, :] = moments[:, -1] = with_one
        return moments


def _cross_products(parts: list[tuple[np.ndarray, sparse.csr_array]]) -> np.ndarray:
    dense = np.vstack([values for values, _ in parts])
    counts = sparse.vstack([entries for _, entries in parts], format="csr")
    return cross_products(dense, counts)


def _accumulate(moments: Sums, fold: int, part: np.ndarray) -> None:
    if fold in moments:
        moments[fold] += part
    else:
        moments[fold] = part
