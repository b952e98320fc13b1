"""From a user's pandas DataFrame to the method's blocks. Every check of its columns is here.

Both estimators also take their params through `python_value`.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.hashing import hash_text
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.estimating import MISSING, check_group_count
from phenorm_spark.method.options import Feature, FeatureKind, LabelSpec
from phenorm_spark.method.validation import count_faults, raise_faults

MAX_LEVELS = 1000
_HOLD_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


class Frame:
    """A DataFrame whose columns are found by the text of their names."""

    def __init__(self, table: pd.DataFrame) -> None:
        if not isinstance(table, pd.DataFrame):
            raise InputError(
                f"Columns are found by name, so X must be a pandas DataFrame, not {type(table).__name__}. "
                'In a Pipeline, call set_output(transform="pandas").'
            )
        self.table = table
        self.names = {str(name): name for name in table.columns}
        self.repeated = {name for name, times in Counter(map(str, table.columns)).items() if times > 1}
        self._levels: dict[str, dict[str, np.ndarray]] = {}

    def match(
        self,
        patterns: Mapping[FeatureKind, str | Sequence[str]],
        never: Collection[str],
        only_by_name: Collection[str],
    ) -> dict[str, FeatureKind]:
        """Find the covariates' columns and their kinds. A column's own name outranks a glob that matches it."""
        named: dict[str, FeatureKind] = {}
        globs: list[tuple[str, FeatureKind]] = []
        never = set(map(str, never))
        for kind, given in patterns.items():
            for pattern in map(str, [given] if isinstance(given, str) else [] if given is None else given):
                if pattern in never:
                    raise InputError(f"{pattern!r} is an id or the utilization, so it cannot be a covariate.")
                if pattern in self.names:
                    _assign(named, pattern, kind)
                else:
                    globs.append((pattern, kind))
        matched: dict[str, FeatureKind] = {}
        for pattern, kind in globs:
            found = [name for name in self.names if fnmatchcase(name, pattern)]
            if not found:
                raise InputError(f"No column of the DataFrame matches {pattern!r}.{suggest(pattern, self.names)}")
            for name in found:
                if name not in named and name not in never and name not in only_by_name:
                    _assign(matched, name, kind)
        return named | matched

    def vocabulary(self, columns: Mapping[str, FeatureKind]) -> list[Feature]:
        features = []
        for column, kind in columns.items():
            names = list(self._rows_by_level(column)) if kind == "categorical" else [column]
            if len(names) > MAX_LEVELS:
                raise InputError(
                    f"Categorical column {column!r} has {len(names):,} levels, and the most is {MAX_LEVELS:,}. "
                    "Group them, or leave it out."
                )
            features += [Feature(name, kind, column) for name in names]
        if clashing := [name for name, times in Counter(feature.name for feature in features).items() if times > 1]:
            raise InputError(f"Covariates are named more than once: {some_of(clashing)}.")
        # The fit wants them in this order, and would otherwise copy the matrix.
        return sorted(features, key=lambda feature: feature.name)

    def other_levels(self, vocabulary: Sequence[Feature]) -> list[str]:
        """The levels of the vocabulary's categorical columns that it does not list."""
        known = {feature.name for feature in vocabulary}
        columns = dict.fromkeys(f.column for f in vocabulary if f.kind == "categorical" and f.column is not None)
        return [name for column in columns for name in self._rows_by_level(column) if name not in known]

    def block(self, labels: Sequence[LabelSpec], vocabulary: Sequence[Feature], utilization: str | None) -> Block:
        entries = [self._entries(feature) for feature in vocabulary]
        features = sparse.csc_array(
            (
                np.concatenate([np.empty(0), *(values for _, values in entries)]),
                np.concatenate([np.empty(0, dtype=np.intp), *(rows for rows, _ in entries)]),
                np.cumsum([0, *(len(rows) for rows, _ in entries)]),
            ),
            shape=(len(self.table), len(vocabulary)),
        )
        block = Block(
            np.zeros(len(self.table)) if utilization is None else self._numbers(utilization),
            np.column_stack([self._numbers(label.name) for label in labels]),
            features.tocsr(),
        )
        raise_faults(count_faults(block, labels, vocabulary))
        return block

    def keys(self, column: str | None, *, unique: bool) -> np.ndarray:
        """The hash of each id's text; with no column, of the index."""
        ids = self.table.index.to_flat_index() if column is None else self.column(column)
        subject = "The index, which stands in for id," if column is None else f"Column {column!r}"
        texts = [str(value) for value in ids.tolist()]
        if empty := np.count_nonzero(np.asarray(pd.isna(ids)) | np.array([not t.strip() for t in texts], dtype=bool)):
            raise InputError(f"{subject} is empty in {plural(int(empty), 'row')}.")
        if unique and (repeats := len(texts) - len(set(texts))):
            raise InputError(f"{subject} repeats an id in {plural(repeats, 'row')}.")
        return hash_text(texts)

    def column(self, name: str) -> pd.Series:
        name = str(name)
        if name not in self.names:
            raise InputError(f"The DataFrame has no column {name!r}.{suggest(name, self.names)}")
        if name in self.repeated:
            raise InputError(f"The DataFrame has more than one column named {name!r}.")
        return self.table[self.names[name]]

    def _numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN where a cell is empty."""
        column = self.column(name)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float)
        known = column.notna().to_numpy()
        cells = column.to_numpy(dtype=object)[known]
        if pd.api.types.infer_dtype(cells) not in _HOLD_NUMBERS:
            raise InputError(f"Column {name!r} is {column.dtype}, and holds more than numbers. Cast it to a number.")
        values = np.full(len(column), np.nan)
        values[known] = cells.astype(float)
        return values

    def _entries(self, feature: Feature) -> tuple[np.ndarray, np.ndarray]:
        """The rows where a feature is not 0, and its values there."""
        if feature.kind == "categorical" and feature.column is not None:
            rows = self._rows_by_level(feature.column).get(feature.name, np.empty(0, dtype=np.intp))
            return rows, np.ones(len(rows))
        values = self._numbers(feature.column or feature.name)
        present = values != 0
        rows = np.flatnonzero(present if feature.kind == "numeric" else present & ~np.isnan(values))
        return rows, values[rows]

    def _rows_by_level(self, column: str) -> dict[str, np.ndarray]:
        """The positions of the rows at each level of a column, by feature name. An empty cell belongs to no level."""
        if column not in self._levels:
            codes, levels = pd.factorize(self.column(column))
            # The code of an empty cell is -1, which picks the last of these.
            texts = pd.Series(np.array([*map(_level_text, levels), ""], dtype=object)[codes])
            groups = texts.groupby(texts).indices
            self._levels[column] = {f"{column}={text}": rows for text, rows in groups.items() if text}
        return self._levels[column]


def numbered_groups(by: Any) -> tuple[np.ndarray, pd.Index]:
    """The number of each row's group, and the groups in order. A missing value is a last group."""
    if np.ndim(by) != 1:
        raise InputError("by must be a column's name, or have one value for each row.")
    values = pd.Series(by)
    numbers, found = pd.factorize(values, sort=True)
    if isinstance(values.dtype, pd.CategoricalDtype) and len(unused := values.cat.categories.difference(list(found))):
        raise InputError(f"by has groups with no rows: {some_of(map(str, unused))}. Remove its unused categories.")
    if not len(found):
        raise InputError("by is missing in every row, so no group has any rows.")
    levels = pd.Index([*found, *[MISSING] * bool((numbers < 0).any())])
    check_group_count(len(levels), "by")
    return np.where(numbers < 0, len(found), numbers), levels


def python_value(value: Any, *, whole: bool = False) -> Any:
    """A param with Python's values for NumPy's, which a parameter search passes and JSON refuses.

    With `whole`, a float such as 50.0, which `np.linspace` gives, becomes an integer.
    """
    if isinstance(value, Mapping):
        return {python_value(name): python_value(entry) for name, entry in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        value = float(value) if isinstance(value, np.floating) else value.tolist()
    return int(value) if whole and isinstance(value, float) and value.is_integer() else value


def _level_text(level: Any) -> str:
    """A level as text. Whole floats lose their ".0", since one empty cell makes pandas turn integers into floats."""
    if isinstance(level, bool | np.bool_):
        return str(level).lower()
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return str(level).strip()


def _assign(kinds: dict[str, FeatureKind], column: str, kind: FeatureKind) -> None:
    if kinds.setdefault(column, kind) != kind:
        raise InputError(f"Column {column!r} is given as both a {kinds[column]} and a {kind} covariate.")
