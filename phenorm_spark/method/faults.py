"""Checking values that come from a program and not from a build."""

from collections.abc import Sequence

import numpy as np

from phenorm_spark.errors import InputError, plural
from phenorm_spark.method.cohort import Block, Sums
from phenorm_spark.method.options import Feature, LabelSpec

_MOST_SHOWN = 5


def count_faults(block: Block, labels: Sequence[LabelSpec], vocabulary: Sequence[Feature]) -> Sums:
    """What is wrong, and in how many rows."""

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
