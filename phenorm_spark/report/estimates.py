"""How the report draws the estimates of one grouping: over time, and as a forest plot of their ratios."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from phenorm_spark.method.metrics import Estimate
from phenorm_spark.outcome import TextTable
from phenorm_spark.report.charts import Chart
from phenorm_spark.review.estimates import as_text, rate_unit

_PERIOD = re.compile(r"((?:19|20)\d\d)(?:-(0[1-9]|1[0-2]))?")
_MOST_TIME_TICKS = 4
# A forest plot runs between these, in a picture 300 wide, and never past this ratio or its inverse.
_LEFT, _RIGHT, _WIDEST_RATIO = 14, 286, 100


@dataclass(frozen=True)
class Forest:
    # Each group, its ratio in words, and the x of the ratio and of its ends.
    rows: list[tuple[str, str, float, float, float]]
    ticks: list[tuple[float, str]]
    x_of_one: float


@dataclass(frozen=True)
class EstimateSection:
    table: TextTable
    reference: str | None
    over_time: Chart | None
    forest: Forest | None

    @classmethod
    def of(cls, estimates: pd.DataFrame) -> "EstimateSection":
        table, reference = as_text(estimates), estimates["reference"].iloc[0]
        if pd.isna(reference):
            return cls(table, None, _over_time(estimates), None)
        words = [row[table.header.index("ratio")] for row in table.rows]
        return cls(table, reference, _over_time(estimates), _forest(estimates, words))


def _over_time(estimates: pd.DataFrame) -> Chart | None:
    periods = [found for name in estimates["group"] if (found := _PERIOD.fullmatch(name))]
    if len(periods) < max(len(estimates), 2):
        return None
    x = np.array([int(period[1]) + (int(period[2] or 1) - 1) / 12 for period in periods])
    figure, (unit, title) = (
        ("cases", (1.0, "cases")) if estimates["denominator"].isna().all() else ("rate", rate_unit(estimates))
    )
    values = estimates[[figure, f"{figure}_lower", f"{figure}_upper"]].to_numpy(float) * unit
    span = (x.min() - 0.08 * np.ptp(x), x.max() + 0.08 * np.ptp(x))
    chart = Chart(
        f"{title.capitalize()} over time", estimates["grouped_by"].iloc[0], title, span, (0, 1.05 * values.max())
    )
    every = math.ceil(len(x) / _MOST_TIME_TICKS)
    chart.x_labels = list(zip(x[::every], estimates["group"][::every], strict=True))
    chart.add_line("", "c0 thin", x, values[:, 0])
    chart.add_estimates("c0", x, [Estimate(*row) for row in values])
    return chart


def _forest(estimates: pd.DataFrame, words: list[str]) -> Forest:
    ratios = estimates[["ratio", "ratio_lower", "ratio_upper"]].astype(float).fillna({"ratio_upper": np.inf})
    logs = np.log2(ratios.to_numpy().clip(1 / _WIDEST_RATIO, _WIDEST_RATIO))
    known = logs[~np.isnan(logs)]
    low, high = math.floor(known.min(initial=-1)), math.ceil(known.max(initial=1))

    def x(values: np.ndarray) -> np.ndarray:
        return np.interp(values, (low, high), (_LEFT, _RIGHT)).round(1)

    step = math.ceil((high - low) / 6)
    powers = np.arange(math.ceil(low / step), high // step + 1) * step
    rows = list(zip(estimates["group"], words, *x(logs).T, strict=True))
    ticks = [(float(x(power)), f"{2.0**power:.3g}") for power in powers]
    return Forest([row for row in rows if not np.isnan(row[2])], ticks, float(x(np.array(0))))
