"""Checking values, gold labels and weights that come from a program and not from a build."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from phenorm_spark.errors import InputError, plural
from phenorm_spark.method.cohort import Block, Sums
from phenorm_spark.method.options import Feature, LabelSpec

_MOST_SHOWN = 5


def count_faults(block: Block, labels: Sequence[LabelSpec], vocabulary: Sequence[Feature]) -> Sums:
    """Count a block's rows with unusable values, by a description of the fault."""

    def unusable(values: np.ndarray) -> int:
        return int(np.count_nonzero(~(np.isfinite(values) & (values >= 0))))

    faults = {"The utilization is empty, negative or infinite": unusable(block.utilization)}
    for label, values in zip(labels, block.labels.T, strict=True):
        if label.kind == "binary":
            faults[f"Label {label.name!r} is not 0 or 1"] = int(np.count_nonzero((values != 0) & (values != 1)))
        else:
            faults[f"Label {label.name!r} is empty, negative or infinite"] = unusable(values)
    values, columns = block.features.data, block.features.indices
    is_numeric = np.array([feature.kind == "numeric" for feature in vocabulary], dtype=bool)
    is_bad = np.isinf(values) | ~(is_numeric[columns] | (values >= 0))
    for column, rows in zip(*np.unique(columns[is_bad], return_counts=True), strict=True):
        fault = "infinite" if is_numeric[column] else "negative or not finite"
        faults[f"Covariate {vocabulary[column].name!r} is {fault}"] = int(rows)
    return {fault: rows for fault, rows in faults.items() if rows}


def raise_faults(faults: Sums) -> None:
    if faults:
        shown = sorted(faults.items())[:_MOST_SHOWN]
        raise InputError(" ".join(f"{fault} in {plural(rows, 'row')}." for fault, rows in shown))


def check_aligned(**columns: Any) -> None:
    """Raise unless the arguments that are not None have one entry for each of the same rows."""
    given = {name: column for name, column in columns.items() if column is not None}
    for name, column in given.items():
        if not np.ndim(column):
            raise InputError(f"{name} must have one value for each row.")
    (first, rows), *others = ((name, len(column)) for name, column in given.items())
    for name, length in others:
        if length != rows:
            raise InputError(f"{name} has {plural(length, 'row')}, but {first} has {rows:,}.")
    indexed = [(name, column.index) for name, column in given.items() if isinstance(column, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]) and index.isin(indexed[0][1]).all():
            raise InputError(
                f"{name} and {indexed[0][0]} have the same index in different orders, and rows are matched by "
                "position. Reindex one of them, or pass arrays."
            )


def as_numbers(name: str, column: Any) -> np.ndarray:
    """Convert a user's column to floats, with NaN where a value is missing."""
    if np.ndim(column) != 1:
        raise InputError(f"{name} must have one value for each row, not {np.ndim(column)} dimensions.")
    try:
        return pd.Series(column).astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None


def read_answers(names: tuple[str, str], gold: Any, weight: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions of the reviewed rows, whether each is a case, and their weights. `names` are the arguments'."""
    labels = as_numbers(names[0], gold)
    rows = np.flatnonzero(~np.isnan(labels))
    labels = labels[rows]
    weights = np.ones(len(rows)) if weight is None else as_numbers(names[1], weight)[rows]
    if faults := int(np.count_nonzero((labels != 0) & (labels != 1))):
        raise InputError(f"{names[0]} is not 0, 1 or missing in {plural(faults, 'row')}.")
    if faults := int(np.count_nonzero(~(np.isfinite(weights) & (weights > 0)))):
        raise InputError(f"{names[1]} is not a positive number in {plural(faults, 'reviewed row')}.")
    if not len(rows):
        raise InputError(f"No row is reviewed: {names[0]} is missing throughout.")
    if not np.ptp(labels):
        raise InputError(
            f"The gold labels are of one class: {names[0]} is {labels[0]:.0f} in all "
            f"{plural(len(rows), 'reviewed row')}. Both cases (1) and non-cases (0) are needed."
        )
    return rows, labels == 1, weights
