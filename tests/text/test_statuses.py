import copy
import csv
import json
import pickle
from datetime import date, datetime

import pytest

from phenorm_spark.text import Mention, MentionFinder
from phenorm_spark.text.finder import prepare_note
from tests.text.labelled import CASES, judge, precision_recall_f1

FINDER = MentionFinder({"stroke": ["stroke"]})


@pytest.mark.parametrize("name", ["statuses.txt", "kinds.txt"])
def test_every_kind_of_case_is_read_rightly(name):
    assert [judged for judged in judge(name) if judged.found != judged.expected] == []


@pytest.mark.parametrize("name", ["note_cases.jsonl", "note_escapes.jsonl"])
def test_the_short_notes_are_read_rightly(name):
    cases = [json.loads(line) for line in (CASES / name).read_text().splitlines()]
    found = [MentionFinder({"a": [case["term"]]}, plurals=True).find(case["text"]) for case in cases]
    assert [[mention.status for mention in mentions] for mentions in found] == [[case["status"]] for case in cases]


@pytest.mark.parametrize(
    ("name", "least_f1"),
    [
        ("varied", 0.95),
        ("whole_notes", 0.87),
        ("short_notes", 0.88),
        ("dictated", 0.86),
        ("held_out", 0.85),
        ("long_notes", 0.8),
        ("long_held_out", 0.72),
    ],
)
def test_current_mentions_are_told_from_the_rest(name, least_f1):
    pairs = [(judged.expected == "current", judged.found == "current") for judged in judge(f"{name}.txt")]
    assert precision_recall_f1(pairs)[2] >= least_f1


def test_history_and_hypotheticals_on_the_context_sentences(shared_data):
    with (shared_data / "context_sentences.tsv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    pairs = {"Historical": [], "Not particular": []}
    for row in rows:
        mentions = MentionFinder({"concept": [row["concept"]]}).find(row["sentence"])
        marked = [mention for mention in mentions if row["sentence"][mention.start : mention.end].isupper()]
        found = {mention.status for mention in marked or mentions}
        for label, status in [("Historical", "historical"), ("Not particular", "hypothetical")]:
            pairs[label].append((row["temporality"] == label, status in found))
    assert precision_recall_f1(pairs["Historical"])[2] >= 0.72
    assert precision_recall_f1(pairs["Not particular"])[2] >= 0.9


@pytest.mark.parametrize(
    ("text", "status", "flags", "cue"),
    [
        ("Has a stroke.", "current", "", ""),
        ("No family history of stroke.", "negated", "NF", "No"),
        ("Father had a stroke in 2001.", "family", "F", "Father had"),
        ("Call if stroke recurs.", "hypothetical", "H", "if"),
        ("Meds: stroke pills", "hypothetical", "", "Meds"),
        ("PMH: gout. Stroke.", "historical", "", "PMH"),
        ("Possible stroke ten years ago.", "historical", "", "years ago"),
        ("In 2009 he fell. He had a stroke.", "historical", "", "2009"),
        ("A 70-year-old with a stroke and asthma who presents with gout.", "historical", "", "with"),
        ("Stroke (CVA) is unlikely.", "negated", "N", "unlikely"),
        ("Possible stroke.", "uncertain", "", "Possible"),
        ("Rule out stroke.", "uncertain", "H", "Rule out"),
        ("Mind any small stroke.", "hypothetical", "H", "any"),
        ("Migraine or a stroke.", "uncertain", "", "or"),
        ("Any stroke or fall? Yes.", "current", "", ""),
        ("<p>[ ] stroke</p>", "negated", "N", "[ ]"),
    ],
)
def test_a_mention_has_six_fields_a_status_and_a_cue(text, status, flags, cue):
    (mention,) = FINDER.find(text)
    _, start, end, *found = mention
    assert (mention.status, found, text[start:end].lower()) == (status, [flag in flags for flag in "NFH"], "stroke")
    assert isinstance(mention, Mention)
    assert mention == Mention(*mention)
    assert mention.affirmed == (not flags)
    assert repr(mention).startswith("Mention(concept='stroke'")
    for twin in (pickle.loads(pickle.dumps(mention)), copy.deepcopy(mention), mention._replace(start=0)):
        assert twin.status == status
    (explained,) = FINDER.explain(prepare_note(text), None, 20)
    assert (explained.status, explained.cue, explained.start) == (status, cue, start)


def test_mentions_that_differ_only_in_status_are_not_equal():
    notes = ["Acute stroke.", "Prior stroke.", "Query stroke?", "Meds: stroke"]
    mentions = [FINDER.find(note)[0] for note in notes]
    fields = ("stroke", 6, 12, False, False, False)
    assert [mention.status for mention in mentions] == ["current", "historical", "uncertain", "hypothetical"]
    assert len(set(mentions)) == 4
    for mention in mentions:
        assert [other == mention for other in mentions] == [other is mention for other in mentions]
        assert [other != mention for other in mentions] == [other is not mention for other in mentions]
        for same in (fields, Mention(*fields), pickle.loads(pickle.dumps(mention))):
            assert (mention == same, same == mention, mention != same, same != mention) == (True, True, False, False)
            assert mention in {same}


@pytest.mark.parametrize(
    ("when", "status"),
    [
        ("in 2019", "historical"),
        ("in 2020", "current"),
        ("in March 2020", "historical"),
        ("in May 2020", "current"),
        ("on 4/15/2020", "historical"),
        ("on 4/16/2020", "current"),
        ("on 15 Jan 2020", "historical"),
        ("on 2020-01-15", "historical"),
        ("on 2020-06-14", "current"),
        ("on 6/1/2020", "current"),
        ("on 1/6/2020", "current"),
        ("in 3/98", "historical"),
        ("on 99/99/2020", "current"),
        ("in March", "historical"),
        ("in May", "current"),
        ("in July", "historical"),
        ("in July 2020", "current"),
    ],
)
def test_a_date_is_past_sixty_days_before_the_note(when, status):
    for written in (date(2020, 6, 15), datetime(2020, 6, 15, 9)):
        assert FINDER.find(f"Admitted with a stroke {when}.", written)[0].status == status


def test_a_planned_drug_list_has_a_limited_reach():
    text = "Prescribed aspirin, " + "heparin 5 mg, " * 500 + "heparin."
    statuses = [mention.status for mention in MentionFinder({"drug": ["aspirin", "heparin"]}).find(text)]
    assert (statuses[0], statuses[1], statuses[-1]) == ("hypothetical", "hypothetical", "current")
