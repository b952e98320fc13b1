import csv

import pytest

from phenorm_spark.text import MentionFinder

TERMS = ["rash", "hives", "fever", "anaphylaxis", "pancreatitis", "chest pain", "c. diff", "change in vision"]
FINDER = MentionFinder({term: [term] for term in TERMS})

# One word for each mention: + affirmed, or its letters among Negated, Family and Hypothetical.
CASES = [
    ("No rash.", "N"),
    ("Denies fever, chills, rash or hives.", "N N N"),
    ("No fever but has a rash.", "N +"),
    ("No fever, has hives.", "N +"),
    ("No fever; rash on both arms.", "N +"),
    ("No fever. Rash on both arms.", "N +"),
    ("no fever. rash on both arms", "N +"),
    ("No fever.Rash on both arms.", "N +"),
    ("No fever, +rash", "N +"),
    ("(-) fever (+) rash", "N +"),
    ("No swelling of his lips, hives or rash.", "N N"),
    ("She doesn\u2019t have hives.", "N"),
    ("He was not pale or in anaphylaxis.", "N"),
    ("Did not take her pills and developed hives.", "+"),
    ("No clear cause of pancreatitis was found.", "+"),
    ("Anaphylaxis (no fever) with hives.", "+ N +"),
    ("Negative for fever (neither day nor night), rash or hives.", "N N N"),
    ("Nothing notable: a nodular rash.", "+"),
    # After the term.
    ("Pancreatitis was ruled out.", "N"),
    ("Rash, fever and chills were absent.", "N N"),
    ("Admitted with pancreatitis, anaphylaxis is unlikely.", "+ N"),
    ("Has pancreatitis and the ECG was negative.", "+"),
    ("Pancreatitis was ruled out and anaphylaxis treated.", "N +"),
    ("Has hives. Sepsis was ruled out.", "+"),
    ("Now fever-free.", "N"),
    ("Pancreatitis: ruled out", "N"),
    ("Anaphylaxis was considered but excluded.", "N"),
    ("C. diff test was negative.", "N"),
    ("The rash has resolved.", "N"),
    ("The rash has not resolved.", "+"),
    ("Woman with hives denied fever.", "+ N"),
    # False triggers.
    ("Not only hives but also fever.", "+ +"),
    ("No change in the rash.", "+"),
    ("No change in vision.", "N"),
    ("Gram negative rods and fever.", "+"),
    ("CT without contrast confirms pancreatitis.", "+"),
    # Periods that end nothing.
    ("No temperature over 38.5 or rash.", "N"),
    ("Denies, per Dr. Lee, any rash.", "N"),
    ("No allergic signs, e.g. hives.", "N"),
    ("No E. coli, C. diff or fever.", "N N"),
    ("No relapse on 5 mg b.i.d. Rash is new.", "+"),
    ("No events since 10:30.\nRash is new.", "+"),
    # Lines, lists and forms.
    ("The patient denies\r\nchest\r\npain or\r\nrash.", "N N"),
    ("On questioning in the clinic today she denies cough, sputum\nfever and rash.", "N N"),
    ("THERE IS NO EVIDENCE OF\nPANCREATITIS.", "N"),
    ("No fever\nRash on both arms", "N +"),
    ("no fever\nrash on both arms", "N +"),
    ("No fever\n\nrash", "N +"),
    ("- no fever\n- rash\n1. no hives\n2. anaphylaxis", "N + N +"),
    ("Lungs: no wheeze Skin: rash", "+"),
    ("Rash: none\nHives: yes\nFever: no\nAnaphylaxis today", "N + N +"),
    ("Rash: no Hives: yes", "N +"),
    ("Smoker: no\nAnaphylaxis today", "+"),
    ("Troponin negative\nAnaphylaxis today", "+"),
    ("Pancreatitis\nNegative troponin", "+"),
    ("Anaphylaxis: no further hives.", "+ N"),
    ("Denies: fever, rash.", "N N"),
    ("Denies the following: fever, rash.", "N N"),
    ("Denies:\n- fever\n- rash\nHives began today.", "N N +"),
    # Family.
    ("Family history of anaphylaxis.", "F"),
    ("No family history of pancreatitis.", "NF"),
    ("Her mother had pancreatitis. She has hives.", "F +"),
    ("Father had hives and she has a rash.", "F +"),
    ("Pancreatitis in his maternal aunt.", "F"),
    ("Mother reports he had anaphylaxis.", "+"),
    ("Mother has noticed a rash.", "+"),
    ("Brought in by his mother with hives.", "+"),
    ("Family history:\nMother: hives\nPancreatitis.\nAssessment: anaphylaxis", "F F +"),
    ("FAMILY HISTORY\n- hives\n- pancreatitis\n\nAnaphylaxis today.", "F F +"),
    ("Family history: hives. Anaphylaxis today.", "F +"),
    ("Family history:\n\nPlan: treat anaphylaxis", "+"),
    # Hypothetical.
    ("Return if rash, fever or hives appear. Has anaphylaxis.", "H H H +"),
    ("Told to call if she developed hives.", "H"),
    ("Return if:\n* fever\n* rash", "H H"),
    ("Rule out pancreatitis.", "H"),
    ("R/O pancreatitis", "H"),
    ("Pancreatitis cannot be ruled out.", "H"),
    ("Pancreatitis has not been excluded.", "H"),
    ("We can't rule out anaphylaxis.", "H"),
    ("Counseled on the risk of anaphylaxis.", "H"),
    ("Probable anaphylaxis.", "+"),
]


def letters(mention):
    flags = "N" * mention.negated + "F" * mention.family + "H" * mention.hypothetical
    assert mention.affirmed == (not flags)
    return flags or "+"


@pytest.mark.parametrize(("text", "expected"), CASES)
def test_context(text, expected):
    assert " ".join(map(letters, FINDER.find(text))) == expected


def test_a_trigger_inside_a_term_is_part_of_the_term():
    finder = MentionFinder({"x": ["no known cause", "rash"]})
    assert [mention.negated for mention in finder.find("no known cause rash")] == [False, False]


def test_a_scope_has_an_end_even_without_punctuation():
    assert FINDER.find("no " + "word " * 100 + "rash")[0].affirmed
    assert FINDER.find("no" + " " * 1000 + "rash")[0].negated


def test_negation_f1_on_the_negex_sentences(shared_data):
    with (shared_data / "negex_sentences.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    found = truly = both = 0
    for row in rows:
        mentions = MentionFinder({"concept": [row["Concept"]]}).find(row["Sentence"])
        marked = [mention for mention in mentions if row["Sentence"][mention.start : mention.end].isupper()]
        negated, label = any(mention.negated for mention in marked or mentions), row["Negation"].lower() == "negated"
        found, truly, both = found + negated, truly + label, both + (negated and label)
    assert len(rows) == 1194
    assert 2 * both / (found + truly) >= 0.955
