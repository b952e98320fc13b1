"""Summing over a cohort on Spark. Only the sums reach the driver."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from phenorm_spark.estimators.blocks import block_columns, to_block
from phenorm_spark.method.cohort import Block, Summarize, Sums, add_up
from phenorm_spark.session import parallelism

_SUMS_SCHEMA = "name binary, part binary"
# With more tasks than this, their sums are merged on the executors first.
_MOST_PARTS_ON_DRIVER = 2
_MOST_ROWS_PER_TASK = 5_000_000
# A cohort this small may sit in one partition, though its corrupted copies are work for many.
_ROWS_WORTH_SPREADING = 100_000


def sum_batches(frame: DataFrame, summarize: Callable[[Iterator[pa.RecordBatch]], Sums], rows: int) -> Sums:
    """Add up `summarize` over a frame of about `rows` rows, in as few tasks as keep the cores busy."""
    tasks = max(parallelism(frame.sparkSession), rows // _MOST_ROWS_PER_TASK)

    def summarize_task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return _to_batches(summarize(batch for batch in batches if batch.num_rows))

    parts = frame.coalesce(tasks).mapInArrow(summarize_task, _SUMS_SCHEMA)
    if tasks > _MOST_PARTS_ON_DRIVER and rows > _ROWS_WORTH_SPREADING // 10:
        parts = parts.repartition(min(tasks, 16), "name").mapInArrow(_merge, _SUMS_SCHEMA)
    collected: Any = parts.toPandas()
    return _added(zip(collected["name"], collected["part"], strict=True))


def _to_batches(sums: Sums) -> Iterator[pa.RecordBatch]:
    for name in list(sums):
        pickled = (pickle.dumps(item, pickle.HIGHEST_PROTOCOL) for item in (name, sums.pop(name)))
        yield pa.record_batch([pa.array([item], pa.binary()) for item in pickled], ["name", "part"])


def _added(pickled: Iterable[tuple[bytes, bytes]]) -> Sums:
    return add_up((pickle.loads(name), pickle.loads(part)) for name, part in pickled)


def _merge(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return _to_batches(_added((row["name"], row["part"]) for batch in batches for row in batch.to_pylist()))


@dataclass(frozen=True)
class SparkCohort:
    """A build's rows, as the method sees them."""

    rows: DataFrame
    labels: Sequence[str]
    width: int
    # Only sizes the tasks, so an upper bound will do.
    row_count: int

    def projected(self, *, with_keys: bool) -> DataFrame:
        if not with_keys:
            return self.rows.select(*block_columns(self.labels))
        frame = self.rows.select("encounter_id", "patient_id", *block_columns(self.labels))
        if self.row_count < _ROWS_WORTH_SPREADING:
            return frame.repartition(min(8, parallelism(frame.sparkSession)), "encounter_id")
        return frame

    def block_reader(self, *, with_keys: bool) -> Callable[[pa.RecordBatch], Block]:
        label_count, width = len(self.labels), self.width
        return lambda batch: to_block(batch, label_count, width, with_keys=with_keys)

    def total(self, summarize: Summarize, *, with_keys: bool = False) -> Sums:
        read = self.block_reader(with_keys=with_keys)
        frame = self.projected(with_keys=with_keys)
        return sum_batches(frame, lambda batches: summarize(map(read, batches)), self.row_count)
