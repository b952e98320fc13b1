"""Random definitions on random warehouses give what the slow version gives."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from phenorm_spark.features.events import build as building
from phenorm_spark.features.events.kernel import chunk
from tests.features.events.reference import slow_build
from tests.features.events.warehouses import build, crowded_warehouse, detailed_warehouse, save


def random_definition(seed):
    random = np.random.default_rng(seed)

    def days(most):
        return int(random.integers(most + 1))

    def window():
        return {"before": days(4), "after": days(4)}

    entry = [
        {"settings": ["inpatient", "emergency"], "codes": ["acute"]},
        {"settings": ["outpatient"], "codes": ["acute", "chronic"], "same_day": [["lipase", "support"], ["acute"]]},
    ]
    rules = [
        {"entry": entry},
        {"window": window()},
        {"unit": "patient"},
        {"start": date(2020, 2, 17), "end": date(2020, 3, 11), "min_age": 18, "max_age": 64},
        {"enrolled_days_before": days(6), "enrolled_days_after": days(2)},
        {"washout": {"codes": ["acute", "chronic"], "days": 1 + days(5)}},
    ]
    labels = {
        measure: {"kind": "count", "codes": ["acute", "chronic"], "measure": measure}
        for measure in ("count", "days", "encounters")
    }
    labels |= {
        f"said_{measure}": {"kind": "count", "concepts": ["pancreatitis", "pain"], "measure": measure}
        for measure in ("count", "days", "encounters", "notes")
    }
    labels |= {
        "highest": {"kind": "continuous", "codes": ["lipase"], "measure": "max", "window": window()},
        "ratio": {"kind": "continuous", "codes": ["lipase"], "measure": "max_over_limit"},
        "triple": {"kind": "binary", "codes": ["lipase"], "measure": "max_over_limit", "above": 3},
        "given": {"kind": "binary", "codes": ["support"], "window": "encounter"},
        "nearby": {"kind": "count", "concepts": ["pain"], "window": window()},
        "total": {"kind": "count", "expr": "days + said_count + triple"},
        "more": {"kind": "binary", "expr": "total > 2 * encounters"},
    }
    # The first three rules take every combination in turn; the rest come by chance.
    chosen = [rule for place, rule in enumerate(rules) if (seed >> place & 1 if place < 3 else random.random() < 0.6)]
    return {
        "input": {"utilization": ("notes", "encounters", "days")[seed % 3]},
        "code_sets": {
            "acute": {"condition": {"ICD10CM": ["K85*"]}},
            "chronic": {"condition": {"ICD10CM": ["K860"]}},
            "lipase": {"measurement": {"LOINC": ["3040-3"]}},
            "support": {"procedure": {"ICD9CM": ["99.60"]}},
        },
        "concepts": {"pancreatitis": ["pancreatitis"], "pain": ["abdominal pain"], "fever": ["fever"]},
        "cohort": {key: value for rule in chosen for key, value in rule.items()},
        "labels": labels,
        "features": {"rollup": {"ICD10CM": 3} if seed % 3 else {}},
    }


def detailed_definition(seed):
    """`random_definition`, with every rule that needs the columns of `detailed_warehouse`."""
    definition, random = random_definition(seed), np.random.default_rng([seed, 2])

    def window():
        first = int(random.integers(-6, 4))
        last = first + int(random.integers(7))
        return [
            {"before": -first, "after": last},
            {"before": -first, "after_end": last - 3},
            {"before_end": -first, "after_end": last},
            {"before_end": -first, "after": last},
        ][random.integers(4)]

    def lab(measure, **keys):
        return {"codes": ["lipase"], "measure": measure, "window": window(), **keys}

    definition["code_sets"] |= {"drug": {"drug": {"RxNorm": ["3992"]}}, "sugar": {"measurement": {"LOINC": ["2345-7"]}}}
    definition["variables"] = {
        "baseline": lab("last", window={"before": 20, "after": -1}),
        "peak": lab("max", window={"before": 0, "after_end": 3}),
        "rise": {"expr": "peak - baseline"},
        "glucose": {"codes": ["sugar"], "measure": "first", "window": {"before": 9, "after": 9}},
        "doses": {"codes": ["drug"], "window": window()},
        "fevers": {"concepts": ["fever"], "measure": "notes", "fill": 0},
    }
    definition["labels"] |= {
        **{name: lab(name, kind="continuous", fill=7) for name in ("min", "first", "last")},
        "earliest": lab("first", kind="continuous", fill=0, window="encounter"),
        "low": lab("min", kind="binary", below=181),
        "few": {"kind": "binary", "codes": ["acute"], "measure": "days", "below": 2},
        "risen": {"kind": "continuous", "expr": "abs(peak - baseline)", "fill": 0},
        "admitted": {"kind": "count", "codes": ["acute"], "settings": ["inpatient"], "window": window()},
        "principal": {"kind": "count", "codes": ["acute"], "position": "principal", "window": window()},
        "found": {"kind": "count", "codes": ["lipase"], "results": ["positive", "Not detected"], "window": window()},
        "seen": {"kind": "count", "concepts": ["pain"], "settings": ["emergency", "outpatient"], "window": window()},
    }
    cohort = definition["cohort"]
    for key in ("washout", "start", "end"):
        cohort.pop(key, None)
    if "entry" in cohort:
        cohort["entry"].insert(0, {"name": "main", "codes": ["acute", "chronic"], "position": "principal"})
    if "window" in cohort:
        cohort["window"] = window()
    if "enrolled_days_before" in cohort:
        cohort["enrollment_gap_days"] = 1
    if seed % 4 != 2:
        cohort["episode_gap_days"] = int(random.integers(3))
        cohort |= {"episode_settings": ["inpatient", "outpatient"]} if seed % 5 == 4 else {}
    cohort["exclude"] = [{"codes": ["drug"], "window": {"before": -5, "after": 6}}]
    cohort["exclude"] += [{"codes": ["support"], "window": {"before_end": -2, "after_end": 2}}]
    cohort["where"] = ("glucose > 30 or age > 64 or low > 0", "fevers + total > 1")[seed // 2 % 2]
    entry_rule = ["entry_rule"] * ("entry" in cohort)
    definition["features"] |= {"numeric": ["weight", "rise"], "categorical": ["ward", "setting", "doses", *entry_rule]}
    return definition | {"notes": {"skip_types": ["Patient Instructions"]}, "evaluate": {"by": ["ward", *entry_rule]}}


def assert_equal_to_slow_version(outcome, tables, definition):
    expected, remaining = slow_build(tables, definition)
    assert [step.remaining for step in outcome.dataset.attrition] == remaining
    assert outcome.rows.keys() == expected.keys()
    for key, row in expected.items():
        assert outcome.rows[key]["labels"] == pytest.approx(row["labels"], abs=1e-9), key
        assert outcome.rows[key]["features"] == pytest.approx(row["features"], nan_ok=True), key
        assert outcome.rows[key]["groups"] == row["groups"], key
        assert outcome.rows[key]["utilization"] == row["utilization"], key


def seeds(*quick, slow):
    return pytest.mark.parametrize("seed", [*quick, *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow)])


@seeds(1, 3, 4, slow=(0, 2, 5, 6, 7))
def test_cohort_labels_and_features_equal_the_slow_version(spark, tmp_path, seed):
    tables, definition = crowded_warehouse(seed), random_definition(seed)
    assert_equal_to_slow_version(build(spark, save(tmp_path, tables), definition), tables, definition)


@seeds(1, 6, slow=(0, 3, 4, 5))
def test_episodes_variables_and_exclusions_equal_the_slow_version(spark, tmp_path, seed, monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)
    tables, definition = detailed_warehouse(seed), detailed_definition(seed)
    assert_equal_to_slow_version(build(spark, save(tmp_path, tables), definition), tables, definition)


@seeds(slow=(3, 5))
def test_a_rebuild_sees_changes_to_ends_settings_positions_results_and_lines(spark, tmp_path, seed):
    tables, definition = detailed_warehouse(seed + 30), detailed_definition(seed)
    first = build(spark, save(tmp_path / "first", tables), definition)
    changes = {
        "encounters": {"setting": "inpatient", "end": pd.NaT, "ward": "C"},
        "events": {"position": "principal", "result": "positive"},
        "notes": {"text": "No"},
    }
    for name, table in tables.items():
        for place, (column, value) in enumerate(changes.get(name, {}).items()):
            table.loc[table.index % (15 if name == "encounters" else 50) == place, column] = value
    # A note that loses a line may still say something that the slow version cannot tell.
    edited = tables["notes"].note_id.isin(tables["notes"].note_id[tables["notes"].index % 50 == 0])
    tables["notes"].loc[edited & (tables["notes"].line > 8), "text"] = "nothing."
    again = build(spark, save(tmp_path / "second", tables), definition, previous=first.dataset)
    assert_equal_to_slow_version(again, tables, definition)
    assert 0 < again.journal.counts["rows reused from the last build"] < len(again.rows)


def test_a_rebuild_reuses_exactly_the_rows_whose_records_are_unchanged(spark, tmp_path):
    tables, definition = crowded_warehouse(20), random_definition(2)
    first = build(spark, save(tmp_path / "first", tables), definition)
    events, notes, encounters = tables["events"], tables["notes"], tables["encounters"]
    late = notes.iloc[::15].assign(note_id=lambda late: late.note_id + "b", text="Has FEVER today.")
    unseen = events.iloc[::40].assign(domain="drug", system="RxNorm", code="1")
    tables |= {
        "notes": pd.concat([notes, late]),
        "events": pd.concat([events.assign(value=events.value.mask(events.index % 30 == 0, 999)), unseen]),
        "encounters": encounters.drop(encounters.index[::25]).sample(frac=1, random_state=1),
    }
    again = build(spark, save(tmp_path / "second", tables), definition, previous=first.dataset)
    expected, _ = slow_build(tables, definition)
    assert {key: row["features"] for key, row in again.rows.items()} == {k: r["features"] for k, r in expected.items()}
    for key, row in expected.items():
        assert again.rows[key]["labels"] == pytest.approx(row["labels"], abs=1e-9)
    same = sum(first.rows[key]["fingerprint"] == row["fingerprint"] for key, row in again.rows.items())
    assert 0 < same == again.journal.counts["rows reused from the last build"] < len(again.rows)
    assert again.dataset.vocabulary[:-1] == first.dataset.vocabulary
    assert again.dataset.vocabulary[-1].name == "drug:RXNORM:1"


def test_chunks_never_split_a_patient(monkeypatch):
    monkeypatch.setattr(chunk, "CHUNK_RECORDS", 7)
    patients = np.repeat(np.arange(12), [1, 30, 2, 2, 5, 7, 7, 1, 1, 14, 3, 1])
    chunks = [
        table["patient"].to_numpy() for table in chunk.whole_patients(pa.table({"patient": patients}).to_batches(4))
    ]
    assert len(chunks) > 3
    assert np.array_equal(np.concatenate(chunks), patients)
    assert sum(len(set(part)) for part in chunks) == 12
