"""The subgroups of evaluate.by: which reviewed rows are in each, and how many of the cohort's."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.review import AGE_BANDS, Evaluate
from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Journal
from phenorm_spark.method.estimating import MISSING
from phenorm_spark.review.reviewed import MIN_REVIEWED, Reviewed

MAX_LEVELS = 100


def find_subgroups(reviewed: Reviewed, settings: Evaluate, journal: Journal) -> dict[str, np.ndarray]:
    """The positions of the reviewed rows in each subgroup of evaluate.by, under the name `group=level`."""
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


def cohort_sizes(rows: DataFrame, reviewed: Reviewed, settings: Evaluate, wanted: Collection[str]) -> dict[str, int]:
    """How many of the cohort's `rows` are in each of the `wanted` subgroups."""
    if not wanted:
        return {}
    conditions: dict[str, Column] = {}
    for place, name in enumerate(dict.fromkeys(settings.subgroups)):
        column = settings.column_of(name)
        rows, text = rows.withColumn(f"group_{place}", F.col("groups")[column]), F.col(f"group_{place}")
        values = pd.Series(reviewed.groups[column], dtype=object)
        if edges := _band_edges(values, column, settings):
            number = F.expr(f"try_cast(group_{place} AS double)")
            bounds = pairwise([-np.inf, *edges, np.inf])
            levels = dict(zip(band_names(edges), ((number >= low) & (number < up) for low, up in bounds), strict=True))
        else:
            levels = {level: text == level for level in values.dropna().unique()}
        conditions |= {f"{name}={level}": holds for level, holds in (levels | {MISSING: text.isNull()}).items()}
    counts = rows.select(*(F.count_if(conditions[name]).alias(f"rows_{n}") for n, name in enumerate(wanted)))
    return dict(zip(wanted, counts.collect()[0], strict=True))


def _band_edges(values: pd.Series, column: str, settings: Evaluate) -> Sequence[float]:
    """The edges at which a numeric column is cut into bands. Empty for a column that is not cut."""
    not_numbers = int((~np.isfinite(pd.to_numeric(values.dropna(), errors="coerce").to_numpy(float))).sum())
    edges = settings.bands.get(column, AGE_BANDS if column.lower() == "age" and not not_numbers else [])
    if edges and not_numbers:
        raise InputError(
            f"evaluate.bands.{column} needs numbers, but it is text in {plural(not_numbers, 'reviewed row')}."
        )
    return edges


def _levels(values: pd.Series, column: str, settings: Evaluate) -> Iterator[tuple[str, np.ndarray]]:
    is_known = values.notna().to_numpy()
    if edges := _band_edges(values, column, settings):
        band = np.searchsorted(edges, pd.to_numeric(values).to_numpy(float), side="right")
        yield from ((name, is_known & (band == place)) for place, name in enumerate(band_names(edges)))
    else:
        levels = sorted(values.dropna().unique())
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"evaluate.by names {column!r}, which has {len(levels):,} values among the reviewed rows; the limit "
                f"is {MAX_LEVELS}. If it is a number, give it bands: evaluate.bands.{column} = [...]."
            )
        yield from ((level, (values == level).to_numpy()) for level in levels)
    yield MISSING, ~is_known


def band_names(edges: Sequence[float]) -> list[str]:
    between = [f"{lower:.10g} to under {upper:.10g}" for lower, upper in pairwise(edges)]
    return [f"under {edges[0]:.10g}", *between, f"{edges[-1]:.10g} and over"]
