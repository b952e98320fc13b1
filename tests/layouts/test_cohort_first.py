"""In OMOP and MEDS, a build that reads only some patients' rows equals one that reads everyone's."""

import numpy as np
import pandas as pd
import pytest

from phenorm_spark.features.events import build as building
from phenorm_spark.incremental.update import TOUCHED_READ
from phenorm_spark.journal import Journal
from phenorm_spark.layouts import key_sets, meds
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.codes import spell
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import CANDIDATES_READ, build, configure, crowded_warehouse, save
from tests.layouts.forms import as_meds, as_omop

SLOW = pytest.mark.slow
DEFINITION = """
code_sets.acute.condition.ICD10CM = ["K85*"]
code_sets.lipase.measurement.LOINC = ["3040-3"]
concepts.hives = ["hives"]
cohort = { entry = [{ codes = "acute", settings = ["inpatient", "emergency"] }], window = { before = 2, after = 2 } }
labels.dx = { kind = "count", codes = "acute" }
labels.lipase = { kind = "continuous", codes = "lipase", measure = "max" }
"""
DEFINITIONS = {
    "omop": DEFINITION + 'notes.use = "mentions"\nlabels.said = { kind = "count", concepts = "hives" }',
    "meds": DEFINITION + 'input.meds.encounter_codes = { inpatient = "Visit/in*", emergency = "Visit/emergency" }',
}
PATIENTS = 90


def form_of(layout):
    """Two patients in three have no entry code."""
    tables = crowded_warehouse(1, PATIENTS)
    numbers = {key: number for number, key in enumerate(tables["encounters"].encounter_id, 1)}
    for table in tables.values():
        table["patient_id"] = table.patient_id.astype(int) + 1
        if "encounter_id" in table:
            table["encounter_id"] = table.encounter_id.map(numbers)
    events = tables["events"]
    tables["events"] = events[(events.patient_id % 3 == 0) | ~events.code.str.upper().str.startswith("K85")]
    if layout == "meds":
        return as_meds(tables)
    notes = np.random.default_rng(0).choice([*tables["notes"].note_id, "lost"], 2000)
    mentions = pd.DataFrame({"note_id": notes, "note_nlp_concept_id": 0, "lexical_variant": "hives"})
    return as_omop(tables, seed=2) | {"note_nlp": mentions.rename_axis("note_nlp_id").reset_index()}


def built(spark, folder, layout, monkeypatch, *, narrow, previous=None):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0 if narrow else 10**9)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)
    return build(spark, folder, DEFINITIONS[layout], layout, previous and previous.dataset)


def assert_same(outcome, whole):
    def essence(rows):
        return {
            key: [row[part] for part in ("labels", "features", "groups", "fingerprint")] for key, row in rows.items()
        }

    np.testing.assert_equal(essence(outcome.rows), essence(whole.rows))
    assert outcome.dataset.attrition == whole.dataset.attrition
    assert all(len(set(whole.label(name).values())) > 1 for name in next(iter(whole.rows.values()))["labels"])


@SLOW
@pytest.mark.parametrize("layout", DEFINITIONS)
@pytest.mark.parametrize("are_many", [False, True], ids=["few keys", "many keys"])
def test_reading_the_candidates_gives_the_whole_build(spark, tmp_path, monkeypatch, layout, are_many):
    folder = save(tmp_path, form_of(layout))
    whole = built(spark, folder, layout, monkeypatch, narrow=False)
    if are_many:
        monkeypatch.setattr(meds, "MOST_LISTED", 0)
        monkeypatch.setattr(key_sets, "MOST_BROADCAST", 0)
        monkeypatch.setattr(key_sets, "BITMAP_WORDS", 2)
    outcome = built(spark, folder, layout, monkeypatch, narrow=True)
    assert CANDIDATES_READ not in whole.journal.counts
    assert 0 < outcome.journal.counts[CANDIDATES_READ] <= PATIENTS / 3
    assert_same(outcome, whole)


def opened(spark, folder, tables, layout):
    config = configure(save(folder, tables), DEFINITIONS[layout], layout)
    return Warehouse(config, Reader(spark, Journal()))


def test_mentions_of_some_patients_are_picked_by_their_notes(spark, tmp_path):
    tables = {name: table for name, table in form_of("omop").items() if name.startswith("note")}
    source = opened(spark, tmp_path, tables, "omop")
    patients = key_sets.Patients(spark.range(1, 4).selectExpr("string(id) AS patient"), 3)
    found = source.rows(Kind.MENTION, Request((Kind.MENTION,), (patients,))).select("patient_id", "note_id").collect()
    theirs = tables["note_nlp"].merge(tables["note"].query("person_id <= 3"))
    assert len(theirs) > 10
    assert sorted(map(tuple, found)) == sorted(zip(theirs.person_id.astype(str), theirs.note_id, strict=True))


@pytest.mark.parametrize(("layout", "column"), [("omop", "condition_source_concept_id"), ("meds", "code")])
def test_the_entry_codes_reach_the_scan_and_nothing_is_joined(spark, tmp_path, capsys, layout, column):
    names = ("data", "CONCEPT", "condition_occurrence")
    source = opened(spark, tmp_path, {name: rows for name, rows in form_of(layout).items() if name in names}, layout)
    sought = [frozenset([spell("condition", "ICD10CM", "K85*")])]
    source.layout.coded_events(source.site, Request((Kind.EVENT,)), sought).explain("formatted")
    plan = capsys.readouterr().out
    assert any(line.startswith("PushedFilters") and f"In({column}," in line for line in plan.splitlines())
    assert "Join" not in plan
    assert "Exchange" not in plan


@SLOW
@pytest.mark.parametrize("layout", DEFINITIONS)
def test_late_rows_rebuild_only_their_patients_and_a_new_vocabulary_everyone(spark, tmp_path, monkeypatch, layout):
    tables, late, touched = form_of(layout), {}, set()
    names = {"omop": ["note_nlp", "note", "visit_occurrence", "measurement"], "meds": ["data"]}[layout]
    owner_of_note = tables["note"].set_index("note_id").person_id if layout == "omop" else None
    # Each table is late for patients of its own, so that no change hides another.
    for place, name in enumerate(names):
        rows = tables.pop(name).reset_index(drop=True)
        owners = (
            rows.note_id.map(owner_of_note) if name == "note_nlp" else rows.get("person_id", rows.get("subject_id"))
        )
        is_late = (owners % 5 == place) & (rows.index % 2 == 0)
        late[name], touched = rows[is_late], touched | set(owners[is_late])
        save(tmp_path / name, {"first": rows[~is_late]})
    first = built(spark, save(tmp_path, tables), layout, monkeypatch, narrow=True)
    for name in names:
        save(tmp_path / name, {"late": late[name]})
    later = built(spark, tmp_path, layout, monkeypatch, narrow=True, previous=first)
    assert later.journal.counts[TOUCHED_READ] == len(touched)
    assert 0 < later.journal.counts["rows reused from the last build"] < len(later.rows)
    assert_same(later, built(spark, tmp_path, layout, monkeypatch, narrow=False))

    if layout == "omop":
        save(tmp_path, {"CONCEPT": tables["CONCEPT"].replace("K86.0", "K85.00")})
        again = built(spark, tmp_path, layout, monkeypatch, narrow=True, previous=later)
        assert "concept has changed, and any patient may depend on it" in again.remark
        assert again.rows.keys() - later.rows.keys()
