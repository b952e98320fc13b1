"""Passes over a cohort on Spark: Arrow batches become blocks on the executors, and only sums reach the driver."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from scipy import sparse

from phenorm_spark.errors import InputError
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.hashing import hash_text
from phenorm_spark.method.cohort import Block, Summarize, Sums, add_up
from phenorm_spark.session import parallelism

_SUMS_SCHEMA = "name binary, part binary"
_MOST_PARTS_ON_DRIVER = 2
# How many tasks' sums one node of the tree adds up.
_FAN_IN = 16
_MOST_ROWS_PER_TASK = 5_000_000
# A cohort this small may sit in one partition, though its corrupted copies are work for many.
_ROWS_WORTH_SPREADING = 100_000


@dataclass(frozen=True)
class SparkCohort:
    """A build's rows on Spark, as a `Cohort` that the method can sum over."""

    rows: DataFrame
    labels: Sequence[str]
    width: int
    # Only sizes the tasks, so an upper bound will do.
    row_count: int
    # Whether the rows have a column `group`, for the blocks' groups.
    has_groups: bool = False

    @classmethod
    def of(cls, dataset: Dataset, labels: Sequence[str], rows: DataFrame | None = None) -> "SparkCohort":
        """The rows of a build, or the given `rows` from among them, with the named labels."""
        return cls(dataset.rows if rows is None else rows, labels, len(dataset.vocabulary), dataset.row_count)

    def projected(self, *, with_keys: bool) -> DataFrame:
        columns = [*block_columns(self.labels), *[F.col("group")] * self.has_groups]
        if not with_keys:
            return self.rows.select(*columns)
        frame = self.rows.select("encounter_id", "patient_id", *columns)
        if self.row_count < _ROWS_WORTH_SPREADING:
            return frame.repartition(min(8, parallelism(frame.sparkSession)), "encounter_id")
        return frame

    def block_reader(self, *, with_keys: bool) -> Callable[[pa.RecordBatch], Block]:
        label_count, width = len(self.labels), self.width
        if self.has_groups:
            return lambda batch: replace(
                to_block(batch, label_count, width, with_keys=with_keys), groups=batch["group"].to_numpy()
            )
        return lambda batch: to_block(batch, label_count, width, with_keys=with_keys)

    def total(self, summarize: Summarize, *, with_keys: bool = False) -> Sums:
        read = self.block_reader(with_keys=with_keys)
        frame = self.projected(with_keys=with_keys)
        return sum_batches(frame, lambda batches: summarize(map(read, batches)), self.row_count)


def block_columns(labels: Sequence[str]) -> list[Column]:
    """The columns to select from a build's rows for `to_block`."""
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
    id_columns = ("encounter_id", "patient_id") if with_keys else ()
    keys = [hash_text(batch[name].to_numpy(zero_copy_only=False)) for name in id_columns]
    return Block(batch["utilization"].to_numpy(), labels, to_matrix(batch["indices"], batch["values"], width), *keys)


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
    """Convert a matrix to an Arrow array that has one list for each row."""
    return pa.ListArray.from_arrays(np.arange(0, matrix.size + 1, matrix.shape[1], dtype=np.int32), matrix.ravel())


def sum_batches(frame: DataFrame, summarize: Callable[[Iterator[pa.RecordBatch]], Sums], rows: int) -> Sums:
    """Add up `summarize` over a frame of about `rows` rows, in as few tasks as keep the cores busy."""
    tasks = max(parallelism(frame.sparkSession), rows // _MOST_ROWS_PER_TASK)

    def summarize_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return _to_batches(summarize(batch for batch in batches if batch.num_rows))

    parts = frame.coalesce(tasks).mapInArrow(summarize_task, _SUMS_SCHEMA)
    if tasks > _MOST_PARTS_ON_DRIVER:
        parts = _merged_by_tree(parts, tasks)
    collected: Any = parts.toPandas()
    return add_up(zip(map(pickle.loads, collected["name"]), map(pickle.loads, collected["part"]), strict=True))


def _merged_by_tree(parts: DataFrame, tasks: int) -> DataFrame:
    """Add up the tasks' sums on the executors, to one for each name, so that more tasks need no more memory."""
    parts, branches = parts.withColumn("branch", F.spark_partition_id()), tasks
    while branches > 1:
        # Different names go to different tasks, so each task holds a share of one set of sums.
        mergers, branches = branches, -(-branches // _FAN_IN)
        parts = parts.withColumn("branch", F.col("branch") % branches).repartition(mergers, "branch", "name")
        parts = parts.mapInArrow(_merge, f"{_SUMS_SCHEMA}, branch int")
    return parts.drop("branch")


def _to_batches(sums: Sums) -> Iterator[pa.RecordBatch]:
    for name in list(sums):
        yield pa.record_batch([_pickled(name), _pickled(sums.pop(name))], ["name", "part"])


def _pickled(item: object) -> pa.Array:
    return pa.array([pickle.dumps(item, pickle.HIGHEST_PROTOCOL)], pa.binary())


def _merge(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = (batch.slice(place, 1).to_pylist()[0] for batch in batches for place in range(batch.num_rows))
    sums = add_up(((row["branch"], pickle.loads(row["name"])), pickle.loads(row["part"])) for row in rows)
    for branch, name in list(sums):
        columns = [_pickled(name), _pickled(sums.pop((branch, name))), pa.array([branch], pa.int32())]
        yield pa.record_batch(columns, ["name", "part", "branch"])
