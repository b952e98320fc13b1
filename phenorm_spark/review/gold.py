"""The answers of a chart review, and their sampling weights."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from scipy.special import chdtrc

from phenorm_spark.config import Config
from phenorm_spark.config.review import Gold
from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Journal
from phenorm_spark.readers import Reader, Table
from phenorm_spark.review.agreement import UNSURE, Agreement, agreement_of, settle
from phenorm_spark.writers.files import unescape_formula

MAX_REVIEWED = 2_000_000
_NOTABLE_SHARE = 0.02
_SIGNIFICANCE_LEVEL = 0.001
_MOST_REVIEWERS = 100
# How review forms say that a reviewer could not tell, in lower case and with spaces for punctuation.
UNSURE_WORDS = (
    *("unsure", "not sure", "uncertain", "unclear", "unknown", "unk", "u", "maybe", "?", "??", "???"),
    *("indeterminate", "undetermined", "undeterminable", "inconclusive", "equivocal", "ambiguous", "undecided"),
    *("cannot determine", "can not determine", "can t determine", "cannot be determined", "could not determine"),
    *("unable to determine", "unable to assess", "unable to tell", "cannot tell", "can t tell", "cant tell"),
    *("don t know", "dont know", "do not know", "dk", "utd", "not determined", "not assessable", "unassessable"),
    *("insufficient", "insufficient information", "insufficient info", "insufficient data", "insufficient evidence"),
    *("insufficient documentation", "not enough information", "not enough info"),
)


@dataclass(frozen=True)
class Answers:
    # One row for each chart, in the order of the ids: encounter_id, label (NON_CASE, CASE or UNSURE) and weight.
    charts: pd.DataFrame
    agreement: Agreement | None = None


def read_gold(config: Config, reader: Reader, journal: Journal) -> Answers:
    """Read and check the gold labels, and settle each chart's answer."""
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
    readings = reviewed.astype({"answer": "int64"}).drop_duplicates(["encounter_id", "reviewer"])
    adjudicator = gold.adjudicator and _as_name(gold.adjudicator)
    if readings["reviewer"].nunique() > _MOST_REVIEWERS:
        raise InputError(
            f"gold.reviewer names a column with over {_MOST_REVIEWERS} values. It must say who read a chart."
        )
    agreement = agreement_of(readings, adjudicator, config.seed)
    if adjudicator and agreement and agreement.open and adjudicator not in set(readings["reviewer"]):
        journal.warn("gold.adjudicator has read no chart, so every disagreement counts as unsure. Check its spelling.")
    weights = readings.groupby("encounter_id")["weight"].first()
    charts = pd.DataFrame(
        {"label": settle(readings, adjudicator), "weight": 1 / weights if gold.probability else weights}
    )
    return Answers(charts.sort_index().reset_index(), agreement)


def unread_weights(sheet: Table, read: np.ndarray, cohort_rows: int, journal: Journal) -> np.ndarray:
    """The weights of the charts in a file from `sample` that are not among those `read`.

    It warns where the charts that were read no longer stand for the cohort.
    """
    table = sheet.narrowed(["encounter_id", "weight"])
    by_chart = table.frame.groupBy(table.text("encounter_id")).agg(F.max(table.number("weight")).alias("weight"))
    counted = by_chart.groupBy("weight").count().where("weight > 0")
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
    """Each row that has an answer: encounter_id, reviewer, answer, and the weight or the probability."""
    weight = gold.weight or gold.probability
    table = source.narrowed([id_column, gold.label, *filter(None, [weight, gold.reviewer])])
    # Only a file that we wrote for reviewers has guarded ids.
    row_id = unescape_formula(table.text(id_column)) if table.name == "gold" else table.text(id_column)
    words = F.trim(F.regexp_replace(F.lower(table.text(gold.label)), "[^a-z0-9?]+", " "))
    answer = F.coalesce(table.flag(gold.label).cast("int"), F.when(words.isin(*UNSURE_WORDS), UNSURE))
    reviewer = table.identifier(gold.reviewer) if gold.reviewer else F.lit("")
    rows = (
        table.frame.where(table.text(gold.label).isNotNull())
        .select(row_id, reviewer, answer, table.number(weight) if weight else F.lit(1.0))
        .limit(MAX_REVIEWED + 1)
        .collect()
    )
    if len(rows) > MAX_REVIEWED:
        raise InputError(f"{table.name}: over the limit of {MAX_REVIEWED:,} rows with a gold label.")
    reviewed = pd.DataFrame(rows, columns=["encounter_id", "reviewer", "answer", "weight"], dtype=object)
    if not gold.reviewer:
        return reviewed.astype({"weight": float})
    reviewed["reviewer"] = reviewed["reviewer"].map(_as_name, na_action="ignore")
    # A second reviewer's row may leave out the chart's weight.
    weights = reviewed["weight"].astype(float)
    return reviewed.assign(weight=weights.fillna(weights.groupby(reviewed["encounter_id"]).transform("first")))


def _as_name(reviewer: str) -> str:
    """One spelling of a reviewer's name or initials, however they were typed."""
    return " ".join(unicodedata.normalize("NFKC", reviewer).replace(".", "").upper().split())


def _check(reviewed: pd.DataFrame, table: Table, id_column: str, gold: Gold) -> None:
    ids, weights = reviewed["encounter_id"], reviewed["weight"]
    answers = "is not 0 or 1 (or yes/no, true/false, unsure, or empty if not reviewed)"
    checks = [(gold.label, answers, reviewed["answer"].isna()), (id_column, "is empty", ids.isna())]
    if gold.reviewer:
        distinct = reviewed.dropna().drop_duplicates(["encounter_id", "reviewer", "answer"])
        is_second = distinct.duplicated(["encounter_id", "reviewer"])
        checks.append((gold.reviewer, "is empty", reviewed["reviewer"].isna()))
        checks.append((gold.label, "has a second, different answer of one reviewer for one chart", is_second))
    else:
        checks.append((id_column, "has a duplicate id", ids.dropna().duplicated()))
    if column := gold.weight or gold.probability:
        checks.append((column, "is empty or not a number", weights.isna()))
        if gold.reviewer:
            differs = (weights / weights.groupby(ids).transform("first") - 1).abs() > 1e-3
            checks.append((column, "differs from that in the same chart's first row", differs))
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
    if any("duplicate" in fault for fault in faults):
        faults.append("If charts were read more than once, name the column that says by whom in gold.reviewer.")
    if faults:
        raise InputError("\n".join(faults))
