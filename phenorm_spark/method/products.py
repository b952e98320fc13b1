"""Cross-products of columns, as packed lower triangles: half as much to compute and to send."""

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 8192
_CELLS_AT_ONCE = 2**21
# In a row that is fuller than this, a dense product is quicker than listing the pairs.
_DENSE_SHARE = 0.1


def pack(symmetric: np.ndarray) -> np.ndarray:
    return symmetric[np.tri(len(symmetric), dtype=bool)]


def unpack(packed: np.ndarray) -> np.ndarray:
    size = int(np.sqrt(2 * len(packed)))
    symmetric, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    symmetric[lower] = packed
    symmetric.T[lower] = packed
    return symmetric


def cross_products(dense: np.ndarray, counts: sparse.csr_array) -> np.ndarray:
    """Of the columns of `dense`, then those of `counts`."""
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
    """Pair every row's k-th entry with those up to it, for each k. The longest rows come first.

    This is several times quicker than SciPy's sparse product, which makes two passes and both triangles.
    """
    places = starts + np.minimum(np.arange(lengths[0])[:, None], lengths - 1)
    columns, values = counts.indices[places].astype(np.intp), counts.data[places]
    for k in range(lengths[0]):
        rows = np.count_nonzero(lengths > k)
        cells = origins[columns[k, :rows]] + columns[: k + 1, :rows]
        np.add.at(packed, cells.ravel(), (values[k, :rows] * values[: k + 1, :rows]).ravel())
