"""The answers of a chart review, and their sampling weights."""

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from scipy.special import chdtrc

from phenorm_spark.config import Config
from phenorm_spark.config.review import Gold
from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Journal
from phenorm_spark.readers import Reader, Table
from phenorm_spark.writers.files import unescape_formula

MAX_REVIEWED = 2_000_000
_NOTABLE_SHARE = 0.02
_SIGNIFICANCE_LEVEL = 0.001


def read_gold(config: Config, reader: Reader, journal: Journal) -> pd.DataFrame:
    """Read and check the gold labels: encounter_id, label (0 or 1) and weight, in the order of the ids."""
    gold = config.gold
    if gold is None:
        raise InputError("The config has no [gold] section to say where the gold labels are.")
    if gold.source is None or gold.source == config.input.source:
        table = reader.table(config.input.source, config.input, "input")
        id_column = table.resolve(gold.id or config.input.id or "encounter_id")
    else:
        table = reader.table(gold.source, gold, "gold")
        own = "patient_id" if config.cohort.unit == "patient" else config.input.id or "encounter_id"
        names = [gold.id] if gold.id else ["encounter_id", own]
        id_column = next(filter(table.has, names), None) or _require_id_column(table, names[0])
    reviewed = _reviewed_rows(table, id_column, gold)
    _check(reviewed, table, id_column, gold)
    weights = reviewed["weight"].astype(float)
    rows = reviewed.astype({"label": "int64"}).assign(weight=1 / weights if gold.probability else weights)
    return rows.sort_values("encounter_id", ignore_index=True)


def unread_weights(sheet: Table, read: np.ndarray, cohort_rows: int, journal: Journal) -> np.ndarray:
    """The weights of the charts in a file from `sample` that are not among those `read`.

    It warns where the charts that were read no longer stand for the cohort.
    """
    table = sheet.narrowed(["weight"])
    counted = table.frame.groupBy(table.number("weight").alias("weight")).count().where("weight > 0")
    drawn = pd.Series(dict(counted.limit(MAX_REVIEWED).collect()), dtype=int).sort_index()
    left = drawn.sub(pd.Series(read).value_counts(), fill_value=0).clip(lower=0).astype(int)
    unread = np.repeat(left.index.to_numpy(float), left.to_numpy())
    total = read.sum() + unread.sum()
    if (missed := unread[~np.isin(unread, read)].sum() / total) > _NOTABLE_SHARE:
        journal.warn(
            f"No chart has been reviewed in strata that hold {missed:.0%} of the cohort, so every figure is biased. "
            "Fill in the file from the top down."
        )
    elif _is_uneven(pd.Series(read).value_counts(), left):
        journal.warn(
            "Some strata have been reviewed much further than others, so every figure is biased. Review the rest of "
            f"the file: {plural(len(unread), 'chart')}."
        )
    if abs(total - cohort_rows) > _NOTABLE_SHARE * cohort_rows:
        journal.warn(
            f"The sample's weights add up to {total:,.0f} rows, but the cohort has {cohort_rows:,}. The figures assume "
            "that it is still like the one that was sampled. `phenorm sample --add-to` brings a sample up to date."
        )
    return unread


def _is_uneven(read: pd.Series, unread: pd.Series) -> bool:
    """Whether the share of charts that were read differs between strata by more than chance, by Pearson's test."""
    counts = pd.concat([read, unread], axis=1).fillna(0).to_numpy(float)
    if len(counts) < 2 or not counts.sum(axis=0).all():
        return False
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    # Yates's correction, since a stratum can hold only a few charts.
    statistic = (np.maximum(np.abs(counts - expected) - 0.5, 0) ** 2 / expected).sum()
    return bool(chdtrc(len(counts) - 1, statistic) < _SIGNIFICANCE_LEVEL)


def _require_id_column(table: Table, name: str) -> str:
    try:
        return table.resolve(name)
    except InputError as error:
        raise InputError(f"{error} Name its id column in gold.id.") from None


def _reviewed_rows(source: Table, id_column: str, gold: Gold) -> pd.DataFrame:
    weight = gold.weight or gold.probability
    table = source.narrowed([id_column, gold.label, *filter(None, [weight])])
    # Only a file that we wrote for reviewers has guarded ids.
    row_id = unescape_formula(table.text(id_column)) if table.name == "gold" else table.text(id_column)
    rows = (
        table.frame.where(table.text(gold.label).isNotNull())
        .select(row_id, table.flag(gold.label), table.number(weight) if weight else F.lit(1.0))
        .limit(MAX_REVIEWED + 1)
        .collect()
    )
    if len(rows) > MAX_REVIEWED:
        raise InputError(f"{table.name}: over the limit of {MAX_REVIEWED:,} rows with a gold label.")
    return pd.DataFrame(rows, columns=["encounter_id", "label", "weight"], dtype=object)


def _check(reviewed: pd.DataFrame, table: Table, id_column: str, gold: Gold) -> None:
    ids, weights = reviewed["encounter_id"], reviewed["weight"].astype(float)
    checks = [
        (gold.label, "is not 0 or 1 (or yes/no, true/false, or empty if not reviewed)", reviewed["label"].isna()),
        (id_column, "is empty", ids.isna()),
        (id_column, "has a duplicate id", ids.dropna().duplicated()),
    ]
    if column := gold.weight or gold.probability:
        checks.append((column, "is empty or not a number", weights.isna()))
    if gold.weight:
        checks.append((gold.weight, "is not a positive weight", weights <= 0))
    if gold.probability:
        checks.append(
            (gold.probability, "is not a probability above 0 and up to 1", (weights < 1e-300) | (weights > 1))
        )
    faults = [
        f"{table.name}: column {table.resolve(column)!r} {what} in {plural(int(rows.sum()), 'reviewed row')}."
        for column, what, rows in checks
        if rows.any()
    ]
    if faults:
        raise InputError("\n".join(faults))
