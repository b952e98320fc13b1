"""Packing the covariate columns of a wide table into sparse arrays, a batch at a time. This runs on executors."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from phenorm_spark.readers import arrays

PACKED_SCHEMA = "indices array<int>, values array<double>, faults array<int>, empty_counts int, empty_numerics int"

# A cell's fault is coded as its column's index * len(FAULTS) + its position in FAULTS.
FAULTS = ("is not a number", "is negative", "is too large to be log(1 + x), which input.log_scale says it is,")
MAX_LOG_COUNT = 40.0


@dataclass(frozen=True)
class Packer:
    is_count: list[bool]
    decimal_marks: list[str | None]
    log_scale: bool

    def __call__(self, columns: list[pa.Array]) -> list[pa.Array]:
        """Pack covariates into the columns of PACKED_SCHEMA. The first column only gives the number of rows."""
        rows = len(columns[0])
        empty = {True: np.zeros(rows, np.int32), False: np.zeros(rows, np.int32)}
        entries, faults = _SparseMatrix(rows), _SparseMatrix(rows)
        for index, column in enumerate(columns[1:]):
            is_count = self.is_count[index]
            values, missing = arrays.numbers(column, self.decimal_marks[index])
            empty[is_count] += missing
            bad = [np.isnan(values) & ~missing]
            if is_count:
                values = np.where(missing, 0.0, values)
                bad.append(values < 0)
            if is_count and self.log_scale:
                bad.append(values > MAX_LOG_COUNT)
                values = np.expm1(np.minimum(values, MAX_LOG_COUNT))
            for fault, cells in enumerate(bad):
                faults.add(index * len(FAULTS) + fault, cells)
            entries.add(index, values)
        return [*entries.by_row(), faults.by_row()[0], pa.array(empty[True]), pa.array(empty[False])]


class _SparseMatrix:
    """The non-zero cells of a matrix, given column by column."""

    def __init__(self, rows: int) -> None:
        self._lengths = np.zeros(rows, np.int32)
        self._columns: list[tuple[int, np.ndarray, np.ndarray]] = []

    def add(self, index: int, values: np.ndarray) -> None:
        rows = np.flatnonzero(values != 0)
        if len(rows):
            self._lengths[rows] += 1
            self._columns.append((index, rows, values[rows]))

    def by_row(self) -> list[pa.Array]:
        offsets = np.concatenate([[0], np.cumsum(self._lengths)])
        indices, values, free = np.empty(offsets[-1], np.int32), np.empty(offsets[-1]), offsets[:-1].copy()
        for index, rows, cells in self._columns:
            places = free[rows]
            indices[places], values[places] = index, cells
            free[rows] += 1
        return [pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), flat) for flat in (indices, values)]


def with_levels(batch: pa.RecordBatch, moved: np.ndarray, level_indices: dict[str, int]) -> pa.RecordBatch:
    """Add a 1 to each row's arrays for each categorical level in its last column. `moved` renumbers old indices."""
    indices, values, levels = batch.column("indices"), batch.column("values"), batch.column(batch.num_columns - 1)
    names = levels.flatten().dictionary_encode()
    of_names = np.array([level_indices[name] for name in names.dictionary.to_pylist()], np.int32)
    lengths = [lists.value_lengths().to_numpy() for lists in (indices, levels)]
    rows = np.concatenate([np.repeat(np.arange(len(batch)), length) for length in lengths])
    merged = np.concatenate([moved[indices.flatten().to_numpy()], of_names[names.indices.to_numpy()]])
    cells = np.concatenate([values.flatten().to_numpy(), np.ones(len(names))])
    order = np.argsort((rows << 32) | merged, kind="stable")
    offsets = pa.array(np.concatenate([[0], np.cumsum(lengths[0] + lengths[1])]), pa.int32())
    columns = dict(zip(batch.schema.names[:-1], batch.columns, strict=False))
    columns["indices"] = pa.ListArray.from_arrays(offsets, merged[order]).cast(indices.type)
    columns["values"] = pa.ListArray.from_arrays(offsets, cells[order]).cast(values.type)
    return pa.RecordBatch.from_pydict(columns)
