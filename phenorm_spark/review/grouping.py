"""Which group each of the cohort's rows is in, for `--by`: by a column, a variable, a date or the table [groups]."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.config.review import AGE_BANDS
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.journal import Journal
from phenorm_spark.method.estimating import MAX_GROUPS, MISSING, check_group_count, find_group
from phenorm_spark.readers import Table
from phenorm_spark.review.subgroups import band_names
from phenorm_spark.session import materialized

# The groups that come from a row's date, each with the length of its part of YYYY-MM-DD.
PERIODS = {"month": 7, "year": 4}
# With more groups than this that one patient has, and most of them such, a column is an id.
_LONE_GROUPS_OF_AN_ID = 10


@dataclass(frozen=True)
class Grouping:
    # In order, with MISSING last if any row has no value.
    names: list[str]
    # The cohort's rows, with the column `group`: a position in the names.
    rows: DataFrame


def stored_group(by: str, config: Config) -> str | None:
    """The name in a build's `groups` that `by` is made from, or None if a warehouse's rows have it anyway."""
    is_built_in = config.input.layout != "wide" and (by in PERIODS or (by == "entry_rule" and config.cohort.entry))
    return None if is_built_in and by not in config.variables else config.evaluate.column_of(by)


def group_rows(rows: DataFrame, by: str, table: Table | None, config: Config, journal: Journal) -> Grouping:
    """Group the rows by a column of `table`, which is that of [groups], or without one by something that they hold."""
    if table is not None:
        rows = _with_given(rows, by, table, config, journal)
    elif stored := stored_group(by, config):
        rows = rows.withColumn("level", F.col("groups")[stored])
    else:
        rows = rows.withColumn(
            "level", F.col("date").cast("string").substr(1, PERIODS[by]) if by in PERIODS else F.col(by)
        )
    column = config.evaluate.column_of(by)
    edges = _edges(rows, column, config)
    if edges:
        rows = rows.withColumn("level", _band(edges))
    rows = rows.withColumn("level", F.coalesce("level", F.lit(MISSING)))
    is_lone = F.min("patient_id") == F.max("patient_id")
    lone: dict[str, bool] = dict(rows.groupBy("level").agg(is_lone).limit(MAX_GROUPS + 1).collect())
    check_group_count(len(lone), f"--by {by}")
    if set(lone) <= {MISSING}:
        raise InputError(f"--by names {by!r}, but no row of the cohort has a value for it, so its groups have no rows.")
    if by not in PERIODS and sum(lone.values()) > max(len(lone) / 2, _LONE_GROUPS_OF_AN_ID):
        raise InputError(
            f"--by names {by!r}, most of whose groups are one patient each. Merge them, or cut it into bands."
        )
    spellings = Counter(level.casefold().rstrip(".") for level in lone)
    if alike := sorted(level for level in lone if spellings[level.casefold().rstrip(".")] > 1):
        journal.warn(f"{some_of(alike)} are separate groups, though they differ only in letter case or a full stop.")
    order = band_names(edges) if edges else _in_order(sorted(lone.keys() - {MISSING}))
    names = [name for name in (*order, MISSING) if name in lone]
    numbered = rows.sparkSession.createDataFrame(
        pd.DataFrame({"level": names}).reset_index(), "group long, level string"
    )
    return Grouping(names, rows.join(F.broadcast(numbered), "level").drop("level"))


def _with_given(rows: DataFrame, by: str, table: Table, config: Config, journal: Journal) -> DataFrame:
    candidates = [("encounter_id", "encounter_id"), (config.input.id, "encounter_id")]
    candidates += [(name, "patient_id") for name in ("patient_id", config.input.patient_id, "person_id")]
    theirs, key = next(((name, key) for name, key in candidates if name and table.has(name)), (None, ""))
    if theirs is None:
        raise InputError(
            "groups.source needs a column encounter_id, or else patient_id, to say whom each row is about."
        )
    table = table.narrowed([theirs, by])
    given = table.frame.select(table.identifier(theirs).alias(key), table.identifier(by).alias("level")).dropna()
    given = given.groupBy(key).agg(F.min("level").alias("level"), F.max("level").alias("other"))
    # Every later pass must see the same groups, whatever happens to the file.
    given = materialized(rows.select(key).distinct().join(given, key, "left"))
    totals = F.count("*"), F.count("level"), F.count_if(F.col("level") != F.col("other"))
    wanted, found, conflicts = given.select(*totals).collect()[0]
    if conflicts:
        raise InputError(
            f"groups.source gives {plural(conflicts, 'id')} of the cohort more than one value of {by!r}. "
            "If a patient's group changes over time, key the table by encounter_id."
        )
    if not found:
        raise InputError(
            f"groups.source gives no {key} of the cohort a value of {by!r}, so its groups have no rows. Check that a "
            "spreadsheet has not changed the ids."
        )
    if found < wanted:
        journal.warn(
            f"groups.source has no {by!r} for {wanted - found:,} of the cohort's {wanted:,} values of {key}, so their "
            f"rows are the group {MISSING}."
        )
    return rows.join(given.drop("other"), key, "left")


def _edges(rows: DataFrame, column: str, config: Config) -> Sequence[float]:
    """The edges at which the levels are cut into bands, which is none for most columns."""
    edges = config.evaluate.bands.get(column, AGE_BANDS if column.lower() == "age" else [])
    if not edges or rows.where("level IS NOT NULL AND try_cast(level AS double) IS NULL").isEmpty():
        return edges
    if column in config.evaluate.bands:
        raise InputError(f"evaluate.bands.{column} needs numbers, but some rows have text there.")
    return []


def _band(edges: Sequence[float]) -> Column:
    number, names = F.expr("try_cast(level AS double)"), band_names(edges)
    return F.coalesce(*(F.when(number < edge, name) for edge, name in zip([*edges, np.inf], names, strict=True)))


def _in_order(levels: list[str]) -> list[str]:
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    return levels if numbers.isna().any() else [levels[place] for place in numbers.argsort(kind="stable")]


def read_denominators(table: Table, by: str, names: Sequence[str]) -> np.ndarray:
    """Each group's persons or person-time at risk, from a table with one row for each group."""
    key = next(filter(table.has, (by, "group")), None)
    others = [name for name in table.columns if name.strip() and key and name != table.resolve(key)]
    amount = "denominator" if table.has("denominator") else others[0] if len(others) == 1 else None
    if key is None or amount is None:
        raise InputError(f"--denominators needs a column {by!r} that names each group, and a column 'denominator'.")
    table = table.narrowed([key, amount])
    given = table.frame.select(table.identifier(key).alias("group"), table.number(amount).alias("denominator"))
    cells = given.dropna("all").limit(MAX_GROUPS + 1).collect()
    check_group_count(len(cells), "--denominators")
    if faults := sum(not (value and 0 < value < np.inf) for _, value in cells):
        raise InputError(f"--denominators: column {amount!r} is not a positive number in {plural(faults, 'row')}.")
    denominators, unknown = np.full(len(names), np.nan), []
    for written, value in cells:
        name = written or MISSING
        # A spreadsheet saves a month as its first day.
        if by == "month" and name[PERIODS[by] :] in ("-01", "-01 00:00:00"):
            name = name[: PERIODS[by]]
        if (place := find_group(name, names)) is None:
            unknown.append(name)
        elif not np.isnan(denominators[place]):
            raise InputError(f"--denominators has more than one row for the group {names[place]!r}.")
        else:
            denominators[place] = value
    problems = []
    if lacking := [name for name, value in zip(names, denominators, strict=True) if np.isnan(value)]:
        problems.append(f"--denominators lacks {plural(len(lacking), 'group')} of the cohort: {some_of(lacking)}.")
    if unknown:
        problems.append(
            f"--denominators names {plural(len(unknown), 'group')} with no rows in the cohort: {some_of(unknown)}. "
            "Check the spelling, or remove those lines: with no row, a group has no case to find."
        )
    if problems:
        raise InputError("\n".join(problems))
    return denominators
