"""Cases by group, and their ratios. The charts give the total, and a working model shares it out.

Counting the rows above a cutoff is biased, since a score errs differently in each group. The charts alone are unbiased,
but a small group has only a few.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.cohort import Cohort
from phenorm_spark.method.metrics import CaseCount, Estimate
from phenorm_spark.method.refining import Charts
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.working_model import Columns, WorkingModel

MAX_GROUPS = 1_000
DRAWS = 1_000
MISSING = "(missing)"
# A group needs this many charts for a figure from its charts alone, and gives a warning with under this many.
ENOUGH_CHARTS, NEXT_TO_NO_CHARTS = 10, 5
_Z = 1.959964


@dataclass(frozen=True)
class Question:
    names: Sequence[str]
    # The position of the group that the others are compared with.
    reference: int | None = None
    # Each group's persons or person-time at risk. Without them, a rate is the share of the group's rows.
    denominators: np.ndarray | None = None


@dataclass(frozen=True)
class GroupCases:
    # A row for each group. A figure that is undefined is NaN, and an interval with no end is infinite.
    table: pd.DataFrame
    total: Estimate
    warnings: list[str]


def check_group_count(count: int, name: str) -> None:
    if count > MAX_GROUPS:
        raise InputError(
            f"{name} has over {MAX_GROUPS:,} groups, which is the limit. Merge some, or cut it into bands."
        )


def find_group(wanted: object, names: Sequence[str]) -> int | None:
    """The position of the group that a user's value means: as written, else in any letter case, else as a number."""
    text = str(wanted).strip()
    numbers = pd.to_numeric(pd.Series([text, *names], dtype=object), errors="coerce").to_numpy(float)
    for matches in (
        [name == text for name in names],
        [name.casefold() == text.casefold() for name in names],
        numbers[1:] == numbers[0],
    ):
        if np.count_nonzero(matches) == 1:
            return int(np.argmax(matches))
    return None


def find_reference(wanted: object, names: Sequence[str]) -> int | None:
    if wanted is None:
        return None
    if (place := find_group(wanted, names)) is not None:
        return place
    raise InputError(
        f"The reference {str(wanted)!r} is no group of the cohort, which has {some_of(names)}."
        f"{suggest(str(wanted), names)}"
    )


def estimate_cases(
    scorer: Scorer,
    cohort: Cohort,
    charts: Charts,
    bootstrap_of: Callable[[np.ndarray], Bootstrap],
    question: Question,
    seed: int,
) -> GroupCases:
    """Estimate each group's cases. Every block has its `groups`, and the `scorer` has learned from no chart.

    `bootstrap_of` gives the bootstrap of the charts at some positions.
    """
    groups, count = charts.block.groups, len(question.names)
    assert groups is not None
    if len(np.unique(charts.patient_keys)) < 2:
        raise InputError("All reviewed rows are of one patient, which is too few to estimate from.")
    random, overall = np.random.default_rng([seed, 2]), bootstrap_of(np.arange(len(groups)))
    prevalence, drawn_prevalence = overall.prevalence(), overall.drawn_prevalence()
    columns = Columns.of(scorer, cohort, count)
    model = WorkingModel.fit(columns, charts, drawn_prevalence.shape[1], random)
    unreviewed = cohort.total(model.sum_up)["sums"] - model.sum_up(iter([charts.block]))["sums"]
    expected, variance = unreviewed[:, 0], np.maximum(unreviewed[:, 0] - unreviewed[:, 1], 0)

    rows, reviewed = columns.group_sizes, np.bincount(groups, minlength=count)
    found = np.bincount(groups[charts.is_case], minlength=count)
    bounds = found[:, None], (rows - reviewed + found)[:, None]
    noise = np.sqrt(variance) * np.insert(random.standard_normal((count, variance.shape[1] - 1)), 0, 0, axis=1)
    unscaled = np.clip(found[:, None] + expected + noise, *bounds)
    # The axes are the set of draws, the group, and the estimate followed by its draws.
    totals = rows.sum() * np.insert(drawn_prevalence, 0, prevalence.value, axis=1)
    cases = _scaled_to(totals[:, None, :], unscaled, *bounds)

    table = pd.DataFrame({"rows": rows, "reviewed": reviewed, "reviewed_cases": found} | _with_interval("cases", cases))
    table = table.assign(**_rates(cases, rows, question, random))
    alone = np.full((count, 3), np.nan)
    for group in np.flatnonzero(reviewed >= ENOUGH_CHARTS):
        share = bootstrap_of(np.flatnonzero(groups == group)).prevalence()
        alone[group] = list(vars(CaseCount(rows[group], reviewed[group], found[group], share).cases).values())
    table[["charts_only", "charts_only_lower", "charts_only_upper"]] = alone
    total = Estimate(*(float(its[0]) for its in _with_interval("", cases.sum(axis=1, keepdims=True)).values()))
    return GroupCases(table, total, list(_warnings(table, np.array(question.names, dtype=object))))


def _scaled_to(totals: np.ndarray, cases: np.ndarray, fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The groups' cases, scaled to give each total, but never past what the charts have ruled out.

    Each group takes a part of the change that goes by its variance. One factor for all would pass the error of a large
    group on to a small one that is well known.
    """
    powers = cases.var(axis=1, keepdims=True) / np.maximum(cases.mean(axis=1, keepdims=True), 1e-9) + 1e-9
    powers /= np.average(powers[:, 0], weights=cases.mean(axis=1))
    low, high = np.full_like(totals, -30.0), np.full_like(totals, 30.0)
    for _ in range(50):
        middle = (low + high) / 2
        scaled = np.clip(cases * np.exp(np.minimum(middle * powers, 100)), fewest, most)
        is_short = scaled.sum(axis=1, keepdims=True) < totals
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(scaled)


def _rates(
    cases: np.ndarray, rows: np.ndarray, question: Question, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """The columns of the rates, and of their ratios to and differences from the reference's."""
    if question.denominators is None:
        rates = cases / rows[:, None]
    else:
        # These speak of a risk, and not only of this cohort, so the chance in the number of events counts too.
        events = np.concatenate([cases[..., :1], random.gamma(cases[..., 1:] + 0.5)], axis=-1)
        rates = events / question.denominators[:, None]
    base = np.nan if question.reference is None else rates[:, [question.reference]]
    with np.errstate(divide="ignore", invalid="ignore"):
        figures = _with_interval("rate", rates) | _with_interval("ratio", rates / base)
        figures |= _with_interval("difference", rates - base)
        logs = np.log([figures["ratio"], figures["ratio_lower"], figures["ratio_upper"]])
        has_log = np.isfinite(logs).all(axis=0) & (np.arange(len(rows)) != question.reference)
        pooled = {"log_ratio": logs[0], "log_ratio_se": (logs[2] - logs[1]) / (2 * _Z)}
    return figures | {name: np.where(has_log, values, np.nan) for name, values in pooled.items()}


def _with_interval(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Each group's estimate, with an interval that holds both it and the middle 95% of each set of draws."""
    value, drawn = values[0, :, 0], values[..., 1:]
    # A ratio of no cases to none could be anything.
    lower = np.quantile(np.where(np.isnan(drawn), 0, drawn), 0.025, axis=-1, method="lower").min(axis=0)
    upper = np.quantile(np.where(np.isnan(drawn), np.inf, drawn), 0.975, axis=-1, method="higher").max(axis=0)
    return {name: value, f"{name}_lower": np.minimum(lower, value), f"{name}_upper": np.maximum(upper, value)}


def _warnings(table: pd.DataFrame, names: np.ndarray) -> Iterator[str]:
    def is_outside(figure: str, other: str) -> pd.Series:
        return (table[figure] < table[f"{other}_lower"] - 0.5) | (table[figure] > table[f"{other}_upper"] + 0.5)

    if differing := names[is_outside("cases", "charts_only") & is_outside("charts_only", "cases")].tolist():
        yield (
            f"The estimate and the charts alone disagree in {plural(len(differing), 'group')}: {some_of(differing)}. "
            "Each lies outside the other's interval, so review more charts there before you rely on either."
        )
    if unread := names[table["reviewed"] < np.minimum(NEXT_TO_NO_CHARTS, table["rows"])].tolist():
        yield (
            f"Under {NEXT_TO_NO_CHARTS} charts were reviewed in {plural(len(unread), 'group')}: {some_of(unread)}. "
            "There the estimate rests on the score behaving much as it does elsewhere. `phenorm sample --by` gives "
            "each group its share of charts."
        )
