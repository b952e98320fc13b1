"""The reviewers' file: making one, and reading one back so that charts can be added to it."""

import pandas as pd

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.readers import Table
from phenorm_spark.review.sampling import MAX_SAMPLE, SAMPLE_HEADER
from phenorm_spark.writers.csv_file import unguard

ORDER, ID, WEIGHT = SAMPLE_HEADER


def new_sheet(drawn: pd.DataFrame, label: str) -> pd.DataFrame:
    columns = drawn[["encounter_id", "patient_id", "weight"]].itertuples(index=False)
    rows = [(place, *row, None) for place, row in enumerate(columns, start=1)]
    return pd.DataFrame(rows, columns=[ORDER, ID, "patient_id", WEIGHT, label])


def read_sheet(source: Table) -> pd.DataFrame:
    """Every column, in the reviewers' order. Their answers and remarks stay text."""
    if lacking := [name for name in SAMPLE_HEADER if not source.has(name)]:
        raise InputError(f"{source.name} is not a file from `phenorm sample`: it has no column {some_of(lacking)}.")
    ours = {source.resolve(name): name for name in (*SAMPLE_HEADER, "patient_id") if source.has(name)}
    # A spreadsheet can add columns that have no name.
    columns = [column for column in source.columns if column.strip()]
    table, names = source.narrowed(columns), [ours.get(column, column) for column in columns]
    cells = [
        (table.number(name) if name in (ORDER, WEIGHT) else unguard(table.text(name))).alias(f"cell_{place}")
        for place, name in enumerate(names)
    ]
    rows = table.frame.select(*cells).limit(MAX_SAMPLE + 1).collect()
    sheet = pd.DataFrame(rows, columns=names, dtype=object).dropna(how="all").astype({ORDER: float, WEIGHT: float})
    if not 1 <= len(sheet) <= MAX_SAMPLE:
        raise InputError(f"{source.name} must hold from 1 to {MAX_SAMPLE:,} charts.")
    checks = [
        (ID, "is empty", sheet[ID].isna()),
        (ID, "has a duplicate id", sheet[ID].dropna().duplicated()),
        (WEIGHT, "is not a positive weight", ~(sheet[WEIGHT] > 0)),
        (ORDER, "is not a whole number", ~(sheet[ORDER] % 1 == 0)),
    ]
    if faults := [
        f"{source.name}: column {column!r} {what} in {plural(int(wrong.sum()), 'row')}."
        for column, what, wrong in checks
        if wrong.any()
    ]:
        raise InputError("\n".join(faults))
    return sheet.astype({ORDER: int}).sort_values([ORDER, ID], ignore_index=True)


def extended(earlier: pd.DataFrame, drawn: pd.DataFrame) -> pd.DataFrame:
    """The earlier charts that are in `drawn`, with their answers and their new weights, and then the new charts."""
    weights = drawn.set_index("encounter_id")["weight"]
    kept = earlier[earlier[ID].isin(weights.index)]
    added = drawn[~drawn["encounter_id"].isin(earlier[ID])]
    first = int(earlier[ORDER].max()) + 1
    rows = [
        *kept.assign(**{WEIGHT: kept[ID].map(weights)}).to_dict("records"),
        *added.assign(**{ORDER: range(first, first + len(added))}).drop(columns="stratum").to_dict("records"),
    ]
    return pd.DataFrame([[row.get(column) for column in earlier.columns] for row in rows], columns=earlier.columns)
