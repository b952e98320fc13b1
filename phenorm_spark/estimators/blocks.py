"""The executors' side of a pass: Arrow batches in, the method's blocks out."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F
from scipy import sparse

from phenorm_spark.errors import InputError
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.hashing import hash_text


def block_columns(labels: Sequence[str]) -> list[Column]:
    """What `to_block` needs of a build's rows."""
    return [
        F.coalesce("utilization", F.lit(0.0)).alias("utilization"),
        *(F.col("labels")[name].alias(f"label_{position}") for position, name in enumerate(labels)),
        F.col("indices"),
        F.col("values"),
    ]


def to_block(batch: pa.RecordBatch, label_count: int, width: int, *, with_keys: bool = False) -> Block:
    labels = np.empty((batch.num_rows, label_count))
    for position in range(label_count):
        labels[:, position] = batch[f"label_{position}"].to_numpy()
    keys = [text_keys(batch[name]) for name in ("encounter_id", "patient_id")] if with_keys else []
    return Block(batch["utilization"].to_numpy(), labels, to_matrix(batch["indices"], batch["values"], width), *keys)


def text_keys(texts: pa.Array) -> np.ndarray:
    return hash_text(texts.to_numpy(zero_copy_only=False))


def to_matrix(indices: pa.ListArray, values: pa.ListArray, width: int) -> sparse.csr_array:
    offsets = indices.offsets.to_numpy()
    return sparse_rows(offsets - offsets[0], indices.flatten().to_numpy(), values.flatten().to_numpy(), width)


def sparse_rows(offsets: np.ndarray, columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    # SciPy trusts its indices, and would read other memory.
    if len(columns) and not 0 <= columns.min() <= columns.max() < width:
        raise InputError(f"Some rows' features do not fit the {width:,} names that they were given.")
    matrix = sparse.csr_array((values, columns, offsets), shape=(len(offsets) - 1, width))
    if not values.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def dense_lists(matrix: np.ndarray) -> pa.ListArray:
    """Each row as one list."""
    return pa.ListArray.from_arrays(np.arange(0, matrix.size + 1, matrix.shape[1], dtype=np.int32), matrix.ravel())
