"""`phenorm terms`, on notes in which each way of writing has a known number of patients."""

import gzip
import tomllib

import pandas as pd
import pytest

from phenorm_spark import InputError, Phenotype
from phenorm_spark.readers.ontology import read_ontology
from phenorm_spark.text import MentionFinder, variants
from tests.features.events.warehouses import save
from tests.projects import phenorm

ONTOLOGY = r"""format-version: 1.2

[Term]
id: X:1
name: myocardial infarction ! a comment
synonym: "Attack, Heart (disorder)" EXACT [X:9]
synonym: "cardiac \"infarct\"" EXACT []
synonym: "heart disease" BROAD []
exact_synonym: "coronary thrombosis" []

[Term]
id: X:2
name: ST elevation infarct {source="x"}
synonym: "STEMI" EXACT OMO:0003012 []
is_a: X:1 ! myocardial infarction

[Term]
id: X:3
name: myocardial infarction
synonym: "apoplexy" EXACT []
is_obsolete: true

[Typedef]
id: part_of
name: part of
"""
# A sentence -> how many patients have it, twice each.
SENTENCES = {
    "Had an acute myocardial infarction (AMI).": 3,
    "AMI is confirmed, and so is STEMI.": 20,
    "MI again. He walks 2 mi a day.": 25,
    "A heart attack, with heart disease and apoplexy.": 22,
    "It was a coronary thrombosis.": 19,
    "The lipase was markedly elevated.": 21,
    "ALL is in remission, and all is well.": 30,
    "Acute myocardial infarction.": 30,
}
CONFIG = """phenotype = "p"
output.root = "out"
input = {{ layout = "{}", source = "." }}
labels.n = {{ kind = "count", concepts = "infarction" }}
[concepts]
infarction = ["myocardial infarction"]
"high lipase" = ["elevated lipase"]
leukemia = ["acute lymphoblastic leukemia"]
"""
TEXTS = [" ".join(text for text, count in SENTENCES.items() if patient < count) for patient in range(30)]
IDS = [str(patient) for patient in range(30)]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    encounters = pd.DataFrame({"encounter_id": IDS, "patient_id": IDS, "start": "2022-01-01", "setting": "inpatient"})
    notes = encounters[["encounter_id", "patient_id"]].assign(time="2022-01-01", text=TEXTS)
    tables = {
        "encounters": encounters,
        "events": "patient_id,encounter_id,time,domain,system,code\n1,1,2022-01-01,drug,X,1",
        "notes": pd.concat([notes, notes]).assign(note_id=range(60)),
    }
    folder = save(tmp_path_factory.mktemp("terms"), tables)
    (folder / "heart.obo").write_text(ONTOLOGY)
    (folder / "p.toml").write_text(CONFIG.format("events"))
    return folder / "p.toml"


@pytest.fixture(scope="module")
def outcome(spark, config):
    return Phenotype(config, spark=spark).terms(config.with_name("heart.obo"))


def test_each_source_suggests_and_each_suggestion_is_counted(outcome):
    rows = outcome.table[["concept", "term", "source", "patients", "mentions", "caution"]].to_numpy().tolist()
    assert rows == [
        ["infarction", "MI", "initials", 25, 50, ""],
        ["infarction", "heart attack", "ontology, exact", 22, 44, ""],
        ["infarction", "heart disease", "ontology, broad", 22, 44, "broader than the concept"],
        ["infarction", "AMI", "brackets", 20, 46, ""],
        ["infarction", "STEMI", "ontology, narrow", 20, 40, ""],
        ["high lipase", "lipase was markedly elevated", "word order", 21, 42, ""],
        ["leukemia", "ALL", "initials", 30, 60, "also a common word"],
    ]
    assert outcome.table.share_with_concept.tolist() == [1, 1, 1, 1, 1, 0, 0]


def test_a_word_of_under_twenty_patients_is_not_named(outcome):
    assert "thrombosis" not in outcome.summary()
    assert outcome.counts["suggestions that under 20 patients have, not shown"] == 1


def test_the_toml_can_be_pasted_and_nothing_is_written(outcome, config):
    text = outcome.summary()
    pasted = tomllib.loads(text[text.index("[concepts]") : text.index("Note:")])
    assert pasted["concepts"]["infarction"] == ["myocardial infarction", "MI", "heart attack", "AMI", "STEMI"]
    assert pasted["concepts"]["leukemia"] == ["acute lymphoblastic leukemia"]
    finder = MentionFinder(pasted["concepts"], match_case=pasted["notes"]["match_case"])
    assert finder.count_affirmed(TEXTS[10]) == {"infarction": 5, "high lipase": 1}
    assert config.read_text() == CONFIG.format("events")
    assert not config.with_name("out").exists()


def test_omop_offers_its_synonyms(spark, tmp_path):
    visits = {"visit_occurrence_id": IDS, "person_id": IDS}
    tables = {
        "visit_occurrence": pd.DataFrame(visits).assign(visit_concept_id=9201, visit_start_date="2022-01-01"),
        "condition_occurrence": "person_id,condition_concept_id,condition_start_date\n1,5,2022-01-01",
        "note": pd.DataFrame(visits).assign(note_id=IDS, note_date="2022-01-01", note_text=TEXTS),
        "concept": "concept_id,concept_name,vocabulary_id,concept_code\n5,Myocardial infarction,SNOMED,1",
        "concept_synonym": "concept_id,concept_synonym_name\n5,Heart attack (disorder)\n5,STEMI - A b\n6,Apoplexy",
    }
    (save(tmp_path, tables) / "p.toml").write_text(CONFIG.format("omop"))
    printed = phenorm("terms", tmp_path / "p.toml").out
    assert '"heart attack",  # concept_synonym' in printed
    assert '"STEMI",  # concept_synonym' in printed
    assert "apoplexy" not in printed


@pytest.mark.parametrize(
    "encode",
    [str.encode, lambda text: text.replace("\n", "\r\n").encode("utf-16"), lambda text: gzip.compress(text.encode())],
)
def test_an_ontology_is_read_however_it_was_saved(tmp_path, encode):
    (tmp_path / "a.obo").write_bytes(encode(ONTOLOGY))
    first, second = read_ontology(str(tmp_path / "a.obo"))
    exact = ["myocardial infarction", "Attack, Heart (disorder)", 'cardiac "infarct"', "coronary thrombosis"]
    assert first.names == dict.fromkeys(exact, "exact") | {"heart disease": "broad"}
    assert second == ("X:2", {"ST elevation infarct": "exact", "STEMI": "exact"}, ["X:1"])


def test_a_file_that_is_no_obo_is_refused(tmp_path):
    (tmp_path / "a.owl").write_text('<?xml version="1.0"?><rdf:RDF/>')
    with pytest.raises(InputError, match=r"--ontology: a.owl has no \[Term\]"):
        read_ontology(str(tmp_path / "a.owl"))


@pytest.mark.parametrize(
    ("vary", "term", "variant"),
    [
        (variants.initials, "shortness of breath", "SOB"),
        (variants.initials, "transient loss of vision", "TLV"),
        (variants.initials, "upper GI bleed", "UGIB"),
        (variants.other_orders, "lip swelling", "swelling of the lips"),
        (variants.other_orders, "fracture of the hip", "hip fracture"),
        (variants.other_orders, "acute pancreatitis", "pancreatitis, acute"),
        (variants.other_orders, "low blood pressure", "blood pressure was low"),
        (lambda term: variants.other_forms(term, with_plural=True), "cerebral infarction", "cerebral infarct"),
    ],
)
def test_other_ways_to_write_a_term(vary, term, variant):
    assert variant in set(vary(term))
