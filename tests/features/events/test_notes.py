"""Statuses, the options for terms, and words, through a whole build. The answers are worked out by eye."""

import csv
import re
from collections import Counter

import pandas as pd
import pytest

from phenorm_spark import Phenotype
from phenorm_spark.errors import InputError
from phenorm_spark.features.events.kernel.mentions import plain_name
from tests.features.events.warehouses import build, configure, save
from tests.projects import phenorm

NOTES = {
    "a": "Two seizures today. History of seizure. Possible seizure. Rule out seizure. No fever. Zebulon called.",
    "b": "<p>Mother had a seizure.</p><p>Return if fever.</p><p>Has fever and ALL, and all is well. MRN 12345</p>",
    "c": "=1+1. Seizure on 3/1/2019. Seizure on 6/14/2020 with fever.\nLidocaine with epinephrine. Caf\u00e9 fever",
}
TABLES = {
    "encounters": pd.DataFrame(
        {"encounter_id": [*"abcd"], "patient_id": [*"1233"], "start": pd.Timestamp("2020-06-15"), "setting": "other"}
    ),
    "events": "patient_id,encounter_id,time,domain,system,code\n1,a,2020-06-15,condition,ICD10CM,G40",
    "notes": pd.DataFrame(
        {
            "note_id": [*"wxyz"],
            "patient_id": [*"1233"],
            "encounter_id": [*"abcd"],
            "time": pd.Timestamp("2020-06-15"),
            "text": [*NOTES.values(), "Lidocaine. Lidocaine."],
        }
    ),
    "mentions": """note_id,patient_id,encounter_id,time,concept,negated,status
    z,3,d,2020-06-15,seizure,,Historical
    z,3,d,2020-06-15,seizure,,
    z,3,d,2020-06-15,seizure,true,current
    z,3,d,2020-06-15,seizure,,family_history
    z,3,d,2020-06-15,seizure,,possible
    z,3,d,2020-06-15,seizure,,final""",
}
PLAIN = """
concepts = { seizure = ["seizure"], fever = ["fever"], leukemia = ["ALL"], epinephrine = ["epinephrine"] }
labels.now = { kind = "count", concepts = "seizure" }
"""
OUTPUT = 'output.root = "out"'
CHOSEN = (
    PLAIN
    + """
labels.ever = { kind = "count", concepts = "seizure", statuses = ["current", "historical"] }
labels.doubted = { kind = "count", concepts = "seizure", statuses = "uncertain" }
notes = { statuses = ["current"], plurals = true, match_case = "ALL", exclude = { epinephrine = "lidocaine" } }
features = { words = true, min_word_patients = 2 }
"""
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save(tmp_path_factory.mktemp("notes"), TABLES)


@pytest.fixture(scope="module")
def chosen(spark, folder):
    return build(spark, folder, CHOSEN)


def named(outcome, prefix):
    return {
        key: {name.removeprefix(prefix): value for name, value in row["features"].items() if name.startswith(prefix)}
        for key, row in outcome.rows.items()
    }


def test_statuses_choose_what_labels_and_features_count(chosen):
    assert chosen.label("now") == {"a": 1, "b": 0, "c": 1, "d": 1}
    assert chosen.label("ever") == {"a": 2, "b": 0, "c": 2, "d": 2}
    assert chosen.label("doubted") == {"a": 2, "b": 0, "c": 0, "d": 1}
    assert named(chosen, "concept:") == {"a": {}, "b": {"fever": 1, "leukemia": 1}, "c": {"fever": 2}, "d": {}}
    assert [number for what, number in chosen.journal.counts.items() if re.search("status.*left out", what)] == [1]


def test_mentions_are_counted_by_status(chosen):
    assert chosen.dataset.mention_counts == {
        "seizure": {"current": 3, "historical": 3, "uncertain": 3, "family": 2, "negated": 1},
        "fever": {"current": 3, "negated": 1, "hypothetical": 1},
        "leukemia": {"current": 1},
        "epinephrine": {},
    }


def test_words_are_those_of_enough_patients_and_of_no_label(chosen):
    """Patient 3 has "lidocaine" in two notes, and everyone has "seizure"."""
    assert named(chosen, "word:") == {"a": {"fever": 1}, "b": {"fever": 2}, "c": {"fever": 2}, "d": {}}
    assert [feature.name for feature in chosen.dataset.vocabulary if "word:" in feature.name] == ["word:fever"]


def test_without_the_keys_the_affirmed_mentions_count(spark, folder):
    plain = build(spark, folder, PLAIN)
    assert plain.label("now") == {"a": 2, "b": 0, "c": 2, "d": 4}
    assert named(plain, "concept:")["b"] == {"fever": 1, "leukemia": 2}
    assert not any(named(plain, "word:").values())


def test_a_sample_of_mentions_shows_why_and_is_safe_in_a_spreadsheet(spark, folder, tmp_path):
    config = tmp_path / "p.toml"
    config.write_text(f'phenotype = "p"\ninput = {{ layout = "events", source = "{folder}" }}\n{CHOSEN}{OUTPUT}')
    said = phenorm("mentions", config, "--to", tmp_path / "m.csv")
    assert "holds note text" in said.out
    assert "Zebulon" not in said.out + said.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.csv", "p.toml"]
    with (tmp_path / "m.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert Counter(
        (row["encounter_id"], row["status"], row["cue"], row["counted"]) for row in rows if row["concept"] == "fever"
    ) == {
        ("a", "negated", "No", "no"): 1,
        ("b", "hypothetical", "if", "no"): 1,
        ("b", "current", "", "yes"): 1,
        ("c", "current", "", "yes"): 2,
    }
    assert len(rows) == 13
    assert all(NOTES[row["encounter_id"]][int(row["offset"]) :].startswith(row["term"]) for row in rows)
    assert not any("<p>" in row["before"] for row in rows)
    assert next(row["before"] for row in rows if row["encounter_id"] == "c").startswith("'=1+1. ")

    smaller = Phenotype(config, spark=spark).mentions(size=4).table
    assert set(smaller["concept"]) == {"seizure"}
    assert list(smaller["status"]) == ["current", "family", "historical", "uncertain"]
    assert set(smaller["offset"]) <= {int(row["offset"]) for row in rows}


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [("m.txt", 9, "must end in .csv"), ("m.csv", 0, "--size must be from 1"), ("own.csv", 9, "left alone")],
)
def test_a_sample_that_cannot_be_written_is_refused(spark, folder, tmp_path, name, size, message):
    (tmp_path / "own.csv").write_text("concept,verdict\nfever,right\n")
    config = configure(folder, CHOSEN).model_dump(by_alias=True, exclude_defaults=True)
    with pytest.raises(InputError, match=message):
        Phenotype(config, spark=spark).mentions(tmp_path / name, size)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["concept,verdict\nfever,right\n"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('notes.statuses = ["curent"]', "notes.statuses"),
        ("notes.statuses = []", "notes.statuses"),
        ('labels.more = { kind = "count", expr = "now", statuses = "current" }', "statuses applies only to concepts"),
        ('notes.match_case = ["MI"]', "notes.match_case names 'MI', which is no term"),
        ('notes.exclude.epinephrin = ["lidocaine"]', "notes.exclude names 'epinephrin'.*Did you mean 'epinephrine'"),
    ],
)
def test_faults_in_the_keys_are_named(spark, folder, text, message):
    with pytest.raises(InputError, match=message):
        build(spark, folder, PLAIN + text)


@pytest.mark.parametrize(
    "written", ["ME\u0301NIE\u0300RE disease", " M\u00e9ni\u00e8re  disease.", "\uff2d\u00e9ni\u00e8re disease"]
)
def test_an_outside_concept_is_known_however_it_was_typed(written):
    assert plain_name(written) == "m\u00e9ni\u00e8re disease"
