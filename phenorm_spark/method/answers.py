"""Checking gold labels and weights that come from a program and not from a file."""

from typing import Any

import numpy as np
import pandas as pd

from phenorm_spark.errors import InputError, plural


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
    """NaN where a value is missing."""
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
