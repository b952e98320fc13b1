"""Measures, windows, exclusions, episodes and notes' types. `definition_cases/` has a tiny warehouse for each kind."""

import json
from pathlib import Path

import pytest

from tests.features.events.warehouses import build

CASES = {folder.name: folder for folder in sorted((Path(__file__).parent / "definition_cases").iterdir())}
ATTRITION = {
    "episodes": [
        ("encounters in the input", 0),
        ("meets an entry rule, or its episode does", 3),
        ("the first of its episode, with gaps of up to 1 day", 4),
        ("the patient's earliest such encounter of the day", 0),
    ],
    "exclusions_gaps_where": [
        ("encounters in the input", 0),
        ("continuous enrollment, 365 days before, with gaps of up to 45 days", 2),
        ("no cancer in days -365 to +30", 1),
        ("no ercp in days -7 to -1", 1),
        ("where lipase < 1000 AND dx >= 1", 3),
    ],
}


@pytest.mark.parametrize("name", CASES)
def test_a_case(spark, name):
    folder, expected = CASES[name], json.loads((CASES[name] / "expected.json").read_text())
    outcome = build(spark, folder, (folder / "config.toml").read_text())
    assert {key: row["labels"] for key, row in outcome.rows.items()} == expected["labels"], expected["why"]
    if name in ATTRITION:
        assert [(step.rule, step.removed) for step in outcome.dataset.attrition] == ATTRITION[name]
    assert all("the rest need a window" in warning for warning in outcome.journal.warnings)
