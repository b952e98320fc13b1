"""Summaries of a cohort that merge with `+`: histograms, covariances, column statistics and cross-products."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy import sparse

MAX_BINS = 8192
# Each coordinate takes 31 bits of a key: the range [-1024, 1024) in steps of about a millionth.
_BITS = 31
_STEPS_PER_UNIT = 2.0**20
_OFFSET = 1024
_ROWS_AT_ONCE = 8192
_CELLS_AT_ONCE = 2**21
# In a row that is fuller than this, a dense product is quicker than listing the pairs.
_DENSE_SHARE = 0.1


@dataclass(frozen=True)
class Histogram:
    """A histogram of points with one or two coordinates on a log scale. Each bin stands at the mean of its points.

    Bins are the finest power of two that leaves at most MAX_BINS of them. Such bins nest, so the result does not depend
    on how the points were split up; and while few points are distinct it is exact.
    """

    keys: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    dropped_bits: int

    @staticmethod
    def of(*coordinates: np.ndarray) -> "Histogram":
        keys = np.zeros(len(coordinates[0]), dtype=np.int64)
        for values in coordinates:
            steps = np.clip((values + _OFFSET) * _STEPS_PER_UNIT, 0, 2**_BITS - 1)
            keys = (keys << _BITS) | steps.astype(np.int64)
        return _binned(keys, np.ones(len(keys)), np.array(coordinates, dtype=float), 0)

    def __add__(self, other: "Histogram") -> "Histogram":
        return _binned(
            np.concatenate([self.keys, other.keys]),
            np.concatenate([self.weights, other.weights]),
            np.hstack([self.sums, other.sums]),
            max(self.dropped_bits, other.dropped_bits),
        )

    @property
    def points(self) -> np.ndarray:
        """The mean of each bin's points, with a row for each coordinate."""
        return self.sums / self.weights


def _coarsened(keys: np.ndarray, bits: int) -> np.ndarray:
    low = (1 << bits) - 1
    return keys & ~(low | low << _BITS)


def _distinct(keys: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def _binned(keys: np.ndarray, weights: np.ndarray, sums: np.ndarray, bits: int) -> Histogram:
    """A histogram whose keys drop the fewest low bits, and at least `bits`, that leave at most MAX_BINS bins."""

    def fits(dropped: int) -> bool:
        return _distinct(_coarsened(keys, dropped)) <= MAX_BINS

    if not fits(bits):
        bits = bisect_left(range(_BITS), True, lo=bits + 1, key=fits)
    bins, position = np.unique(_coarsened(keys, bits), return_inverse=True)
    totals = np.array([np.bincount(position, coordinate) for coordinate in sums])
    return Histogram(bins, np.bincount(position, weights), totals, bits)


@dataclass(frozen=True)
class Covariance:
    """The means and centered cross-products of columns. They merge by Chan's rule, so a large offset loses nothing."""

    rows: int
    mean: np.ndarray
    products: np.ndarray

    @staticmethod
    def of(columns: np.ndarray) -> "Covariance":
        mean = columns.mean(axis=0)
        centered = columns - mean
        return Covariance(len(columns), mean, centered.T @ centered)

    def __add__(self, other: "Covariance") -> "Covariance":
        rows, step = self.rows + other.rows, other.mean - self.mean
        products = self.products + other.products + np.outer(step, step) * (self.rows * other.rows / rows)
        return Covariance(rows, self.mean + step * (other.rows / rows), products)

    @property
    def sd(self) -> np.ndarray:
        """Each column's SD, which is exactly 0 if it varies by no more than rounding error."""
        sd = np.sqrt(self.products.diagonal() / self.rows)
        return np.where(sd > 1e-12 * np.abs(self.mean), sd, 0.0)

    @property
    def correlations(self) -> np.ndarray:
        """The correlation matrix, with 0 for a column that is constant."""
        spread = np.outer(self.sd, self.sd) * self.rows
        return np.divide(self.products, spread, out=np.zeros_like(spread), where=spread > 0)


@dataclass(frozen=True)
class ColumnStats:
    """Each sparse column's mean, sum of squares and products with some dense targets, over the rows where it is known.

    Sums are about the mean and merge by Chan's rule, so a large offset (a year, a timestamp) loses nothing. They equal
    the sums over all rows once missing values are filled with the mean.
    """

    known: np.ndarray
    nonzero: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    target_mean: np.ndarray
    products: np.ndarray

    @staticmethod
    def of(matrix: sparse.csr_array, targets: np.ndarray) -> "ColumnStats":
        rows, width = matrix.shape
        center = targets.mean(axis=0)
        targets = targets - center
        missing = np.isnan(matrix.data)
        values = np.where(missing, 0.0, matrix.data)

        def column_sums(entries: np.ndarray) -> np.ndarray:
            return np.bincount(matrix.indices, entries, minlength=width)

        def times_targets(entries: np.ndarray) -> np.ndarray:
            return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape).T @ targets

        known = np.full(width, float(rows))
        target_sums = np.tile(targets.sum(axis=0), (width, 1))
        if missing.any():
            known -= column_sums(missing)
            target_sums -= times_targets(missing.astype(float))
        present = values != 0
        nonzero = column_sums(present)
        mean = column_sums(values) / np.maximum(known, 1)
        squares = column_sums(present * (values - mean[matrix.indices]) ** 2) + (known - nonzero) * mean**2
        products = times_targets(values) - mean[:, None] * target_sums
        target_mean = center + target_sums / np.maximum(known, 1)[:, None]
        return ColumnStats(known, nonzero, mean, squares, target_mean, products)

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        known = self.known + other.known
        share = other.known / np.maximum(known, 1)
        step, target_step = other.mean - self.mean, other.target_mean - self.target_mean
        weighted_step = self.known * share * step
        return ColumnStats(
            known,
            self.nonzero + other.nonzero,
            self.mean + share * step,
            self.squares + other.squares + weighted_step * step,
            self.target_mean + share[:, None] * target_step,
            self.products + other.products + weighted_step[:, None] * target_step,
        )


def pack(symmetric: np.ndarray) -> np.ndarray:
    """The lower triangle of a symmetric matrix, row by row."""
    return symmetric[np.tri(len(symmetric), dtype=bool)]


def unpack(packed: np.ndarray) -> np.ndarray:
    size = int(np.sqrt(2 * len(packed)))
    symmetric, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    symmetric[lower] = packed
    symmetric.T[lower] = packed
    return symmetric


def cross_products(dense: np.ndarray, counts: sparse.csr_array) -> np.ndarray:
    """X'X as `pack` lays it out, where X has the columns of `dense` and then those of `counts`."""
    first, width = dense.shape[1], counts.shape[1]
    row_starts = np.cumsum(np.arange(first + width + 1))
    packed = np.zeros(row_starts[-1])
    packed[: row_starts[first]] = pack(dense.T @ dense)
    packed[row_starts[first:-1, None] + np.arange(first)] = counts.T @ dense
    # Where the product of each of the counts with the first of them goes.
    origins = row_starts[first:-1] + first
    counts.sort_indices()
    lengths = np.diff(counts.indptr)
    is_full = lengths > _DENSE_SHARE * width
    if is_full.any():
        packed[pack(origins[:, None] + np.arange(width))] = pack(_dense_product(counts[np.flatnonzero(is_full)]))
    rows = np.flatnonzero(~is_full & (lengths > 0))
    rows = rows[np.argsort(-lengths[rows], kind="stable")]
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chosen = rows[start : start + _ROWS_AT_ONCE]
        _add_pairs(packed, origins, counts, counts.indptr[chosen], lengths[chosen])
    return packed


def _dense_product(counts: sparse.csr_array) -> np.ndarray:
    rows, width = counts.shape
    product, step = np.zeros((width, width)), max(1, _CELLS_AT_ONCE // width)
    for start in range(0, rows, step):
        part = counts[start : start + step].toarray()
        product += part.T @ part
    return product


def _add_pairs(
    packed: np.ndarray, origins: np.ndarray, counts: sparse.csr_array, starts: np.ndarray, lengths: np.ndarray
) -> None:
    """Add the products of each pair of a row's entries to `packed`. The longest rows must come first.

    This is several times quicker than SciPy's sparse product, which makes two passes and both triangles.
    """
    places = starts + np.minimum(np.arange(lengths[0])[:, None], lengths - 1)
    columns, values = counts.indices[places].astype(np.intp), counts.data[places]
    for k in range(lengths[0]):
        rows = np.count_nonzero(lengths > k)
        cells = origins[columns[k, :rows]] + columns[: k + 1, :rows]
        np.add.at(packed, cells.ravel(), (values[k, :rows] * values[: k + 1, :rows]).ravel())
