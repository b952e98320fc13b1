"""The notes' words as covariates."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from phenorm_spark import Phenotype
from phenorm_spark.features.events.kernel.mentions import ChunkWords
from phenorm_spark.features.events.kernel.plan import WordRules
from phenorm_spark.text.finder import prepare_note
from phenorm_spark.text.terms import words_of_terms


def test_counts_equal_those_of_a_plain_split():
    random = np.random.default_rng(1)
    pieces = ["Fever", "fever,", "cough.", "a", "B12", "4071", "Caf\u00e9", "x" * 31, "own", "chest-pain", "\n"]
    notes = [" ".join(random.choice(pieces, random.integers(1, 12))) for _ in range(40)]
    patient = random.integers(7, size=40)
    words = ChunkWords(WordRules(frozenset(["own"])), list(range(40)), [prepare_note(n).folded.words for n in notes])
    expected = Counter(
        (place, f"word:{word}")
        for place, note in enumerate(notes)
        for word in re.findall(r"\b[^\W\d]{2,30}\b", note.lower())
        if word != "own"
    )
    found = zip(words.places, words.columns, words.counts, strict=True)
    assert {(place, words.names[column]): count for place, column, count in found} == expected
    patients = Counter(name for _, name in {(patient[place], name) for place, name in expected})
    assert dict(zip(words.names, words.patients(patient), strict=True)) == patients


def test_no_notes_give_no_words():
    words = ChunkWords(WordRules(frozenset()), [], [])
    assert (words.names, words.patients(np.zeros(3, int)).tolist()) == ([], [])


def test_the_words_of_terms_include_their_plurals():
    assert words_of_terms(["Epi-Pen", "type 2 MI"]) == {"epi", "epis", "pen", "pens", "type", "types", "mi", "mis"}


def warehouse(patients):
    random = np.random.default_rng(2)
    is_case = random.random(300) < 0.4

    def says(words, if_case, if_not):
        return np.where(random.random(300) < np.where(is_case, if_case, if_not), f"{words}. ", "")

    parts = [says("Pneumonia", 0.7, 0.15), *(says(word, 0.6, 0.1) for word in ("Opacity", "Sputum", "Crackles"))]
    ids = {"patient_id": [f"p{n}" for n in range(300)], "encounter_id": [f"e{n}" for n in range(300)]}
    rows = pd.DataFrame(ids).assign(time=pd.Timestamp("2020-01-01"))
    texts = [
        "".join(part) + ("Seen by Quackenbush." if n < 19 else "Seen.")
        for n, part in enumerate(zip(*parts, strict=True))
    ]
    tables = {
        "encounters": rows.rename(columns={"time": "start"}).assign(setting="other"),
        "events": rows.assign(domain="condition", system="ICD10CM", code="R05"),
        "notes": rows.assign(note_id=rows["encounter_id"], text=texts),
    }
    return {name: table[:patients] for name, table in tables.items()}, is_case


@pytest.mark.slow
@pytest.mark.extended
def test_words_raise_accuracy_and_a_model_keeps_them_when_they_become_rare(spark, tmp_path):
    from sklearn.metrics import roc_auc_score

    config = {
        "phenotype": "pneumonia",
        "input": {"layout": "events"},
        "concepts": {"pneumonia": ["pneumonia"]},
        "labels": {"said": {"kind": "count", "concepts": "pneumonia"}},
        "features": {"words": True},
        "model": {"method": "robust"},
        "output": {"root": str(tmp_path)},
    }

    def scores(phenotype):
        return phenotype.scores().toPandas().set_index("encounter_id")["score"]

    tables, is_case = warehouse(300)
    whole = Phenotype(config, spark=spark, tables=tables)
    outcome = whole.run()
    first = scores(whole)[tables["notes"]["encounter_id"]]
    label_alone = roc_auc_score(is_case, tables["notes"]["text"].str.contains("Pneumonia"))
    assert roc_auc_score(is_case, first) > label_alone + 0.08
    vocabulary = spark.read.format("delta").load(str(tmp_path / "vocabulary")).toPandas()["name"]
    assert set(vocabulary[vocabulary.str.startswith("word:")]) == {
        "word:crackles",
        "word:opacity",
        "word:seen",
        "word:sputum",
    }
    assert "Mentions by status" in outcome.summary()
    assert "Mentions by status" in next(tmp_path.rglob("*.html")).read_text()

    for patients, commands in [(15, ["score"]), (12, ["build", "score"])]:
        few = Phenotype(config, spark=spark, tables=warehouse(patients)[0])
        for command in commands:
            getattr(few, command)()
        later = scores(few)
        assert len(later) == patients
        np.testing.assert_allclose(later, first[later.index], atol=1e-9)
