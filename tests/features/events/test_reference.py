"""Random definitions on random warehouses give what the slow version gives."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from phenorm_spark.features.events.kernel import chunk
from tests.features.events.reference import slow_build
from tests.features.events.warehouses import build, crowded_warehouse, save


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


@pytest.mark.parametrize("seed", [1, 3, 4, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 5, 6, 7))])
def test_cohort_labels_and_features_equal_the_slow_version(spark, tmp_path, seed):
    tables, definition = crowded_warehouse(seed), random_definition(seed)
    expected, remaining = slow_build(tables, definition)
    outcome = build(spark, save(tmp_path, tables), definition)
    assert [step.remaining for step in outcome.dataset.attrition] == remaining
    assert outcome.rows.keys() == expected.keys()
    for key, row in expected.items():
        assert outcome.rows[key]["labels"] == pytest.approx(row["labels"], abs=1e-9), key
        assert outcome.rows[key]["features"] == row["features"], key
        assert outcome.rows[key]["utilization"] == row["utilization"], key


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
