"""The rows of the table `estimates` as people see them: in words, and masked so that they can leave the site."""

import math

import numpy as np
import pandas as pd

from phenorm_spark.outcome import TextTable

# A count under this is masked, as the US Centers for Medicare and Medicaid Services require of their data.
LEAST_COUNT = 11
LIMITS = "Cases that never entered the cohort are not counted, and nothing is adjusted for confounding."
_ENDS = ("", "_lower", "_upper")
_OF_GROUP = ["rows", *(f"cases{end}" for end in _ENDS), "denominator", *(f"rate{end}" for end in _ENDS)]
_COMPARED = [*(figure + end for figure in ("ratio", "difference") for end in _ENDS), "log_ratio", "log_ratio_se"]


def rate_unit(estimates: pd.DataFrame) -> tuple[float, str]:
    """What to multiply the rates by to show them, and what they then are."""
    if estimates["denominator"].isna().all():
        return 100, "% of rows"
    unit = 10 ** max(math.ceil(1 - math.log10(estimates["rate"].max())), 0)
    return unit, f"rate per {unit:,}"


def as_text(estimates: pd.DataFrame) -> TextTable:
    """The estimates of one grouping."""
    (unit, rate_title), first = rate_unit(estimates), estimates.iloc[0]
    has_reference = pd.notna(first["reference"])

    def cell(row: pd.Series, figure: str, form: str, times: float = 1) -> str:
        value, lower, upper = (float(row[figure + end]) * times for end in _ENDS)
        ends = f"{lower:{form}} to {upper:{form}}" if math.isfinite(upper) else f"{lower:{form}} or more"
        return f"{value:{form}} ({ends})" if math.isfinite(value) else ""

    rows = []
    for _, row in estimates.iterrows():
        compared = [cell(row, "ratio", ".2f"), cell(row, "difference", "+.1f", unit)]
        compared = ["reference", ""] if row["group"] == row["reference"] else compared * has_reference
        own = (f"{row['rows']:,}", f"{row['reviewed']:,}", cell(row, "cases", ",.0f"), cell(row, "rate", ".1f", unit))
        rows.append((row["group"], *own, *compared, cell(row, "charts_only", ",.0f")))
    header = ("group", "rows", "charts", "cases", rate_title, *("ratio", "difference") * has_reference, "charts alone")
    return TextTable(f"Cases by {first['grouped_by']}, with 95% CIs", header, rows)


def masked(estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates without any figure of a group that has a small count of rows, cases or non-cases.

    Further groups are masked until there are two, and their sum is not small, so that no total gives one away. A ratio
    to a masked reference would give its rate away, so then no group is compared.
    """
    counts = np.column_stack([estimates["cases"], estimates["rows"] - estimates["cases"]]).round(6)
    is_reference = (estimates["group"] == estimates["reference"]).to_numpy()
    is_masked = counts.min(axis=1) < LEAST_COUNT
    # An interval that stops at what the charts have ruled out shows how many of them were cases, or were not.
    found, others = estimates["reviewed_cases"], estimates["reviewed"] - estimates["reviewed_cases"]
    for count, end in ((found, estimates["cases_lower"]), (others, estimates["rows"] - estimates["cases_upper"])):
        is_masked |= (count.between(1, LEAST_COUNT - 1) & np.isclose(end, count)).to_numpy()
    for place in np.lexsort((counts[:, 0], is_reference)) if is_masked.any() else ():
        if is_masked.sum() > 1 and counts[is_masked].sum(axis=0).min() >= LEAST_COUNT:
            break
        is_masked[place] = True
    shown = estimates[["model_id", "grouped_by", "group", "reference", *_OF_GROUP, *_COMPARED]].astype(object)
    shown.loc[is_masked, _OF_GROUP] = None
    shown.loc[is_masked | (is_masked & is_reference).any(), _COMPARED] = None
    return shown.assign(is_masked=is_masked, masked_below=LEAST_COUNT)
