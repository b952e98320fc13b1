"""Tiny invented warehouses in `cases/`, each with its right labels and the reason for them.

A build takes seconds, so the quick tests put many cases into one warehouse, each with patients and labels of its own.
"""

import csv
import json
import shutil
import tomllib
from collections import defaultdict
from pathlib import Path

import pandas as pd
import pytest

from tests.features.events.warehouses import build
from tests.projects import Project, phenorm

CASES = {folder.name: folder for folder in sorted((Path(__file__).parent / "cases").iterdir())}
OF_WHOLE_TABLES = ["header_only_notes", "null_visit_column"]
WAREHOUSES = {
    "meds": [name for name in CASES if name.startswith("meds_")],
    "events": ["float_encounter_ids"],
    "omop, with empty tables and columns": OF_WHOLE_TABLES,
}
WAREHOUSES["omop"] = [name for name in CASES if not any(name in names for names in WAREHOUSES.values())]
OWN_IDS = ("person_id", "subject_id", "patient_id", "visit_occurrence_id", "encounter_id", "note_id")


def expected_of(name):
    return json.loads((CASES[name] / "expected.json").read_text())


def config_of(name):
    return tomllib.loads((CASES[name] / "config.toml").read_text())


def mark_of(name):
    """What the case's ids start with in a shared warehouse."""
    return str(10 + list(CASES).index(name))


def merge_tables(names, folder):
    tables = defaultdict(list)
    for name in names:
        for file in sorted((CASES[name] / "input").rglob("*.csv")):
            options = {"sep": "\t", "quoting": csv.QUOTE_NONE} if file.stem == "CONCEPT" else {}
            table = pd.read_csv(file, dtype=str, **options)
            for column in {*OWN_IDS, f"{file.stem}_id"} & set(table) - {"concept_id"}:
                table[column] = table[column].mask(table[column] != "0", mark_of(name) + table[column])
            if names == OF_WHOLE_TABLES and file.stem == "condition_occurrence":
                table["visit_occurrence_id"] = None
            tables["data" if file.parent.name == "data" else file.stem.lower()].append(table)
    for name, parts in tables.items():
        options = {"sep": "\t", "quoting": csv.QUOTE_NONE, "quotechar": "\1"} if name == "concept" else {}
        pd.concat(parts).to_csv(folder / f"{name}.csv", index=False, **options)


def merge_configs(names):
    merged = {"input": {}, "code_sets": {}, "labels": {}, "concepts": {}, "notes": {}}
    for name in names:
        config = config_of(name)
        for key, by_setting in config["input"].get("meds", {}).items():
            for setting, codes in by_setting.items():
                merged["input"].setdefault("meds", {}).setdefault(key, {}).setdefault(setting, []).extend(codes)
        merged["code_sets"] |= {f"{name} {key}": codes for key, codes in config.get("code_sets", {}).items()}
        for section in ("concepts", "notes"):
            merged[section] |= config.get(section, {})
        for key, label in config["labels"].items():
            own = {"codes": f"{name} {label['codes']}"} if "codes" in label else {}
            merged["labels"][f"{name} {key}"] = label | own | {"window": config.get("cohort", {}).get("window")}
    return merged


def is_in_cohort(row, cohort):
    """The cases' cohort rules cannot share a config, so they are applied to each row's setting and age."""
    groups = row["groups"]
    enters = all(groups["setting"] in rule["settings"] for rule in cohort.get("entry", []))
    return enters and ("min_age" not in cohort or int(groups.get("age", -1)) >= cohort["min_age"])


def assert_as_expected(name, labels, warnings):
    expected = expected_of(name)
    assert labels == expected["labels"], expected["why"]
    if "warning" in expected:
        assert any(expected["warning"] in warning for warning in warnings), expected["why"]
    if "no_warning" in expected:
        assert not any(expected["no_warning"] in warning for warning in warnings), expected["why"]


@pytest.fixture(scope="module")
def built(spark, tmp_path_factory):
    outcomes = {}

    def outcome_with(name):
        title, names = next(item for item in WAREHOUSES.items() if name in item[1])
        if title not in outcomes:
            merge_tables(names, folder := tmp_path_factory.mktemp("merged"))
            config = merge_configs(names)
            config["input"] |= {"utilization": "notes"} if names == OF_WHOLE_TABLES else {}
            outcomes[title] = build(spark, folder, config, config_of(name)["input"]["layout"])
        return outcomes[title]

    return outcome_with


@pytest.mark.parametrize("name", CASES)
def test_a_case_among_others(built, name):
    outcome, config = built(name), config_of(name)
    labels = {
        key.removeprefix(mark_of(name)): {label: row["labels"][f"{name} {label}"] for label in config["labels"]}
        for key, row in outcome.rows.items()
        if key.startswith(mark_of(name)) and is_in_cohort(row, config.get("cohort", {}))
    }
    assert_as_expected(name, labels, outcome.journal.warnings)


def test_warnings_and_counts_name_what_is_wrong(built):
    empty, omop, meds = (built(name).journal for name in ("header_only_notes", "mixed_units", "meds_static_rows"))
    assert "The label 'header_only_notes wheeze' is measured from the table note, which is empty." in empty.warnings
    assert "Utilization is measured from the table note, which is empty." in empty.warnings
    assert "With no encounter ids, rows of condition_occurrence were given to encounters by date." in empty.warnings
    assert any("2 units: mg/dL (3 records), mmol/L (1 record)" in warning for warning in omop.warnings)
    assert omop.counts["visits of the concept 42898160, taken as other"] == 1
    assert meds.counts["static facts in data, which have no time and are in no window"] == 3
    assert not any("left out" in what for what in meds.counts)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_case_by_itself(spark, tmp_path, name):
    project = Project(spark, shutil.copytree(CASES[name], tmp_path / name))
    phenorm("build", project.folder / "config.toml")
    labels = project.table("silver_labels", name)["labels"].map(dict).to_dict()
    assert_as_expected(name, labels, project.table("runs", name)["warnings"].iloc[0])
