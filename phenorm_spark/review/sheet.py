"""The file that reviewers fill in: made, read back, and extended by a later round."""

from itertools import pairwise

import pandas as pd

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.events.planning import reach_of
from phenorm_spark.readers import Table
from phenorm_spark.review.sampling import MAX_SAMPLE
from phenorm_spark.writers.files import unescape_formula

# The columns by which a reviewers' file is known when it comes back.
SAMPLE_HEADER = ("review_order", "encounter_id", "weight")
ORDER, ID, WEIGHT = SAMPLE_HEADER
DATES = ["date", "window_start", "window_end"]


def with_dates(rows: pd.DataFrame, config: Config) -> pd.DataFrame:
    """Rows with DATES as ISO text, in place of their `date` and `end_date`. A wide table's rows get none."""
    if config.input.layout == "wide":
        return rows.drop(columns=["date", "end_date"])
    start = rows["date"].to_numpy("datetime64[D]")
    end = rows["end_date"].where(rows["end_date"].notna(), rows["date"]).to_numpy("datetime64[D]")
    first, last, reach = start, end, reach_of(None, config.cohort)
    if not isinstance(reach, str):
        first, last = (end if reach.from_end else start) - reach.before, (end if reach.to_end else start) + reach.after
    dates = dict(zip(DATES, (days.astype(str) for days in (start, first, last)), strict=True))
    return rows.drop(columns="end_date").assign(**dates | (dict.fromkeys(DATES[1:]) if reach == "record" else {}))


def new_sheet(drawn: pd.DataFrame, config: Config) -> pd.DataFrame:
    gold = config.gold
    to_fill = dict.fromkeys(filter(None, [gold.reviewer, gold.label] if gold else ["label"]))
    sheet = drawn[[ID, "patient_id", *filter(drawn.columns.__contains__, DATES), WEIGHT]].reset_index(drop=True)
    if taken := [name for name in to_fill if name in (ORDER, *sheet.columns)]:
        raise InputError(f"[gold] names the column {some_of(taken)}, which a sample has for another purpose.")
    return sheet.assign(**{ORDER: sheet.index + 1}, **to_fill)[[ORDER, *sheet.columns, *to_fill]]


def read_sheet(source: Table, *, has_reviewers: bool = False) -> pd.DataFrame:
    """Read and check a file that `sample` wrote, sorted by review_order. Reviewers' answers and remarks stay text.

    With `has_reviewers` a chart may have several rows, of which one is enough to give its order and its weight.
    """
    if lacking := [name for name in SAMPLE_HEADER if not source.has(name)]:
        raise InputError(f"{source.name} is not a file from `phenorm sample`: it has no column {some_of(lacking)}.")
    ours = {source.resolve(name): name for name in (*SAMPLE_HEADER, "patient_id", *DATES[1:]) if source.has(name)}
    # A spreadsheet can add columns that have no name.
    columns = [column for column in source.columns if column.strip()]
    table, names = source.narrowed(columns), [ours.get(column, column) for column in columns]
    cells = [
        (table.number(name) if name in (ORDER, WEIGHT) else unescape_formula(table.text(name))).alias(f"cell_{place}")
        for place, name in enumerate(names)
    ]
    rows = table.frame.select(*cells).limit(MAX_SAMPLE + 1).collect()
    sheet = pd.DataFrame(rows, columns=names, dtype=object).dropna(how="all").astype({ORDER: float, WEIGHT: float})
    if not 1 <= len(sheet) <= MAX_SAMPLE:
        raise InputError(f"{source.name} must hold from 1 to {MAX_SAMPLE:,} charts.")
    if has_reviewers:
        sheet = sheet.fillna(sheet.groupby(ID)[[ORDER, WEIGHT]].transform("first"))
    checks = [
        (ID, "is empty", sheet[ID].isna()),
        (ID, "has a duplicate id", sheet[ID].dropna().duplicated() & (not has_reviewers)),
        (WEIGHT, "is not a positive weight", ~(sheet[WEIGHT] > 0)),
        (ORDER, "is not a whole number", ~(sheet[ORDER] % 1 == 0)),
    ]
    if faults := [
        f"{source.name}: column {column!r} {what} in {plural(int(wrong.sum()), 'row')}."
        for column, what, wrong in checks
        if wrong.any()
    ]:
        raise InputError("\n".join(faults))
    return sheet.astype({ORDER: int}).sort_values([ORDER, ID], kind="stable", ignore_index=True)


def extend_sheet(earlier: pd.DataFrame, drawn: pd.DataFrame) -> pd.DataFrame:
    """The earlier charts that are in `drawn`, with their answers and their new weights, and then the new charts."""
    columns, by_id = list(earlier.columns), drawn.set_index(ID)
    # A file of an earlier release has no dates, and its reviewers may have added a column `date` of their own.
    dates = [name for name in DATES if name in drawn]
    is_ours = ("date", "window_start") in pairwise(columns)
    dates = [name for name in dates if name != "date" or is_ours or name not in map(str.lower, columns)]
    columns[columns.index(WEIGHT) : columns.index(WEIGHT)] = [name for name in dates if name not in columns]
    kept = earlier[earlier[ID].isin(by_id.index)]
    added = drawn.loc[~drawn[ID].isin(earlier[ID]), [ID, "patient_id", WEIGHT, *dates]]
    first = int(earlier[ORDER].max()) + 1
    rows = [
        *kept.assign(**{name: kept[ID].map(by_id[name]) for name in (WEIGHT, *dates)}).to_dict("records"),
        *added.assign(**{ORDER: range(first, first + len(added))}).to_dict("records"),
    ]
    return pd.DataFrame([[row.get(column) for column in columns] for row in rows], columns=columns)
