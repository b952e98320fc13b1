"""Sites' own tables, cohorts and lists. `warehouse_cases/` has a tiny warehouse for each kind."""

import json
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from phenorm_spark.features.events import build as building
from tests.features.events.warehouses import CANDIDATES_READ, build, save
from tests.layouts.forms import sas_days, save_as_transport_files

CASES = {folder.name: folder for folder in sorted((Path(__file__).parent / "warehouse_cases").iterdir())}


def tables_of(name):
    return {file.stem: pd.read_csv(file, dtype=str) for file in (CASES[name] / "input").glob("*.csv")}


def assert_as_expected(spark, name, folder=None, **input_keys):
    """Build a case, from its own files or from another source of the same tables."""
    config = tomllib.loads((CASES[name] / "config.toml").read_text())
    config["input"] |= ({"source": str(folder)} if folder else {}) | input_keys
    outcome, expected = build(spark, CASES[name], config), json.loads((CASES[name] / "expected.json").read_text())
    assert {key: row["labels"] for key, row in outcome.rows.items()} == expected["labels"], expected["why"]
    return outcome


@pytest.mark.parametrize("name", CASES)
def test_a_case(spark, name, monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)
    outcome = assert_as_expected(spark, name)
    assert (CANDIDATES_READ in outcome.journal.counts) == (name in ("declared_map", "pcornet_codes", "sentinel_codes"))
    assert not any("unreadable" in warning for warning in outcome.journal.warnings)
    is_told = any("only concept sets are read" in warning for warning in outcome.journal.warnings)
    assert is_told == (name == "atlas_concept_sets")


@pytest.mark.slow
@pytest.mark.parametrize(
    "write", [save_as_transport_files, pytest.param(save, marks=pytest.mark.extended)], ids=["xpt", "parquet"]
)
def test_sentinel_7_as_sas_keeps_it(spark, tmp_path, write):
    """Its dispensings have the column NDC and no type. Ids are text, and dates and times are bare numbers."""
    tables = tables_of("sentinel_labs_drugs")
    for table in tables.values():
        for column in table:
            if column.lower().endswith(("date", "_dt", "_start", "_end")):
                table[column] = sas_days(pd.to_datetime(table[column], format="%d%b%Y", errors="coerce"))
            elif column.endswith("_tm"):
                table[column] = pd.to_timedelta(table[column] + ":00", errors="coerce").dt.total_seconds()
    fills = tables["dispensing"].query("Rx_CodeType != 'DI'").replace({"Rx": {"1049621": "00406051201"}})
    tables["dispensing"] = fills.rename(columns={"Rx": "NDC"}).drop(columns="Rx_CodeType")
    del tables["lab_result"]["LabID"]
    assert_as_expected(spark, "sentinel_labs_drugs", write(tmp_path, tables))
