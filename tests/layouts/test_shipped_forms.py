"""The shipped definitions find the same cohort and labels in a warehouse, whichever layout it is in."""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from phenorm_spark.config import load_config
from phenorm_spark.layouts.code_lists import load_code_sets
from phenorm_spark.layouts.records import SETTINGS
from tests.features.events.warehouses import build, save
from tests.layouts.forms import as_meds, as_omop, as_pcornet, as_sentinel, as_vdw, save_as_transport_files

CONF = Path(__file__).resolve().parents[2] / "conf"
NAMES = ("anaphylaxis", "pancreatitis")
# Without its dot, each is a listed code of the other domain.
LOOK_ALIKES = [("condition", "ICD9CM", "996.0"), ("procedure", "ICD9CM", "45.89"), ("procedure", "ICD9CM", "99.50")]
SENTENCES = ["Anaphylaxis, given epinephrine.", "Acute pancreatitis.", "No pancreatitis.", "Hives.", "Feels well."]


def as_billed(domain, system, code):
    code = code.replace("*", "90")
    place = 2 if domain == "procedure" else 4 if system == "ICD9CM" and code.startswith("E") else 3
    has_dot = system in ("ICD9CM", "ICD10CM") and len(code) > place
    return domain, system, f"{code[:place]}.{code[place:]}" if has_dot else code


def warehouse(patients=250):
    """Each code set is drawn from as often as any other, so that every entry rule is met and missed many times."""
    random = np.random.default_rng(1)
    sets = [codes for name in NAMES for codes in load_code_sets(load_config(CONF / f"{name}.toml")).values()]
    sets = [[as_billed(*entry.patterns[0]) for entry in entries] for entries in sets] + [LOOK_ALIKES]
    first = pd.Timestamp("2019-06-01")
    encounters, events, notes = [], [], []
    for patient in range(1, patients + 1):
        for hours in random.choice(300 * 24, random.integers(1, 4), replace=False):
            key, start = len(encounters) + 1, first + pd.Timedelta(hours=int(hours))
            encounters.append((key, patient, start, random.choice(SETTINGS, p=[0.35, 0.35, 0.2, 0.1])))
            notes.append((key, patient, key, start, " ".join(random.choice(SENTENCES, 2))))
            for minutes in range(random.integers(9)):
                codes = sets[random.integers(len(sets))]
                code = codes[random.integers(len(codes))]
                lab = (random.integers(20, 400), 60) if code[0] == "measurement" else (None, None)
                linked = key if random.random() < 0.9 else None
                events.append((patient, linked, start + pd.Timedelta(minutes=minutes), *code, *lab))
    people = pd.DataFrame({"patient_id": range(1, patients + 1), "sex": random.choice(["F", "M"], patients)})
    born, joined = (
        first - pd.to_timedelta(random.integers(*days, patients), "D") for days in ((5000, 20000), (0, 3000))
    )
    event_columns = ["patient_id", "encounter_id", "time", "domain", "system", "code", "value", "upper_limit"]
    return {
        "encounters": pd.DataFrame(encounters, columns=["encounter_id", "patient_id", "start", "setting"]),
        "events": pd.DataFrame(events, columns=event_columns),
        "notes": pd.DataFrame(notes, columns=["note_id", "patient_id", "encounter_id", "time", "text"]),
        "patients": people.assign(birth_date=born),
        "enrollment": people[["patient_id"]].assign(start=joined, end=pd.Timestamp("2021-01-01")),
    }


@pytest.fixture(scope="module")
def built(spark, tmp_path_factory):
    tables = warehouse()
    forms = {"events": tables, "omop": as_omop(tables, seed=2), "meds": as_meds(tables)}
    forms |= {"sentinel": as_sentinel(tables), "pcornet": as_pcornet(tables)}

    @functools.cache
    def outcome(name, layout):
        config = tomllib.loads((CONF / f"{name}.toml").read_text())
        for section, key in [(config["notes"], "rules_file"), *((s, "file") for s in config["code_sets"].values())]:
            section |= {key: str(CONF / section[key])} if key in section else {}
        config["input"] = {"utilization": config["input"]["utilization"]}
        if layout == "meds":
            config["input"]["meds"] = {"encounter_codes": {setting: f"Visit/{setting}" for setting in SETTINGS}}
        return build(spark, save(tmp_path_factory.mktemp(layout), forms[layout]), config, layout)

    return outcome, tables["encounters"]


@pytest.mark.parametrize(
    "layout", ["omop", "sentinel", *(pytest.param(name, marks=pytest.mark.slow) for name in ("meds", "pcornet"))]
)
@pytest.mark.parametrize("name", NAMES)
def test_another_form_of_a_warehouse_gives_its_cohort_and_labels(built, name, layout):
    outcome, encounters = built
    plain, other = outcome(name, "events"), outcome(name, layout)
    ids = {
        str(row.encounter_id): f"{row.patient_id}@{row.start.isoformat()}"
        if layout == "meds"
        else str(row.encounter_id)
        for row in encounters.itertuples()
    }

    def essence(row):
        return row["labels"], row["utilization"], row["groups"]

    assert {key: essence(row) for key, row in other.rows.items()} == {
        ids[key]: essence(row) for key, row in plain.rows.items()
    }
    assert other.dataset.attrition == plain.dataset.attrition
    assert len(plain.rows) > 30
    assert all(len(set(plain.label(label).values())) > 1 for label in next(iter(plain.rows.values()))["labels"])


def test_the_example_for_the_vdw_finds_the_cohort_and_the_labels_that_need_no_notes(built, spark, tmp_path):
    plain, config = built[0]("pancreatitis", "events"), tomllib.loads((CONF / "vdw.toml").read_text())
    del config["input"]["source"]
    other = build(spark, save_as_transport_files(tmp_path, as_vdw(warehouse())), config)
    assert set(config["labels"]) == {"dx_days", "lipase_uln", "lipase_3x"}
    for label in config["labels"]:
        assert other.label(label) == plain.label(label)
