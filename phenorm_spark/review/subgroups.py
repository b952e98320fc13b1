"""Splitting the reviewed rows by site, sex, age band and the like."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from phenorm_spark.config.review import AGE_BANDS, Evaluate
from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Journal
from phenorm_spark.review.reviewed import Reviewed

MAX_LEVELS = 100
# A smaller group's figures would mean little, and would come close to describing single patients.
MIN_REVIEWED = 10
MISSING = "(missing)"


def find_subgroups(reviewed: Reviewed, settings: Evaluate, journal: Journal) -> dict[str, np.ndarray]:
    """`group=level` -> the positions of its rows."""
    found: dict[str, np.ndarray] = {}
    for name in dict.fromkeys(settings.subgroups):
        column = settings.column_of(name)
        values = pd.Series(reviewed.groups[column], dtype=object)
        if values.isna().all():
            journal.warn(f"evaluate.by names {name!r}, but no reviewed row has a value for it.")
            continue
        if any((values == ids).all() for ids in (reviewed.ids, reviewed.patients)):
            raise InputError(f"evaluate.by names {name!r}, which is an id. Name a group, such as a site.")
        levels = {level: np.flatnonzero(rows) for level, rows in _levels(values, column, settings) if rows.any()}
        if small := [level for level, rows in levels.items() if len(rows) < MIN_REVIEWED]:
            journal.warn(
                f"Left out {plural(len(small), 'subgroup')} of {name!r} with under {MIN_REVIEWED} reviewed rows."
            )
        found |= {f"{name}={level}": rows for level, rows in levels.items() if level not in small}
    return found


def _levels(values: pd.Series, column: str, settings: Evaluate) -> Iterator[tuple[str, np.ndarray]]:
    numbers, is_known = pd.to_numeric(values, errors="coerce").to_numpy(float), values.notna().to_numpy()
    not_numbers = int(np.count_nonzero(is_known & ~np.isfinite(numbers)))
    if edges := settings.bands.get(column, AGE_BANDS if column.lower() == "age" and not not_numbers else []):
        if not_numbers:
            raise InputError(
                f"evaluate.bands.{column} needs numbers, but it is text in {plural(not_numbers, 'reviewed row')}."
            )
        band = np.searchsorted(edges, numbers, side="right")
        yield from ((name, is_known & (band == place)) for place, name in enumerate(_band_names(edges)))
    else:
        levels = sorted(values.dropna().unique())
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"evaluate.by names {column!r}, which has {len(levels):,} values among the reviewed rows; the limit "
                f"is {MAX_LEVELS}. If it is a number, give it bands: evaluate.bands.{column} = [...]."
            )
        yield from ((level, (values == level).to_numpy()) for level in levels)
    yield MISSING, ~is_known


def _band_names(edges: Sequence[float]) -> list[str]:
    between = [f"{lower:.10g} to under {upper:.10g}" for lower, upper in pairwise(edges)]
    return [f"under {edges[0]:.10g}", *between, f"{edges[-1]:.10g} and over"]
