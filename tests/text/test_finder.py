import cProfile
import pickle
import subprocess
import sys
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phenorm_spark.errors import InputError
from phenorm_spark.text import MAX_NOTE_CHARS, MentionFinder, load_rules
from phenorm_spark.text.finder import prepare_note


def found(concepts, text):
    return [(mention.concept, text[mention.start : mention.end]) for mention in MentionFinder(concepts).find(text)]


def test_whole_words_in_any_case_across_any_spacing():
    text = "Rashes, crash, RASH; chest \r\n\t Pain, chest. Pain"
    assert found({"a": ["rash", " chest  pain "]}, text) == [("a", "RASH"), ("a", "chest \r\n\t Pain")]


def test_the_longest_term_wins_and_may_belong_to_several_concepts():
    concepts = {"any": ["pancreatitis"], "old": ["chronic pancreatitis"], "long": ["Chronic Pancreatitis"] * 2}
    assert found(concepts, "chronic pancreatitis, pancreatitis") == [
        ("old", "chronic pancreatitis"),
        ("long", "chronic pancreatitis"),
        ("any", "pancreatitis"),
    ]


@pytest.mark.parametrize(
    ("term", "written"),
    [
        ("crohn's", "Crohn\u2019s"),
        ("epi-pen", "Epi\u2011Pen"),
        ("m\u00e9ni\u00e8re", "ME\u0301NIE\u0300RE"),
        ("caf\u00e9", "CAF\u00c9"),
        ("fibrosis", "\ufb01bro\u00adsis"),
        ("strasse", "Stra\u00dfe"),
        ("chest pain", "chest\u00a0 pain"),
        ("cd4+", "CD4+"),
    ],
)
def test_offsets_survive_characters_that_fold_to_another_length(term, written):
    assert found({"a": [term]}, f"\ufeff\u0130\u00df  \U0001f600 \ud800 {written}  \u00e9") == [("a", written)]


def test_an_accented_letter_is_part_of_its_word():
    assert found({"a": ["cafe", "ros"]}, "caf\u00e9 ros\u00e9") == []


def slow_matches(terms, text):
    def is_word(at):
        return 0 <= at < len(text) and text[at].isalnum()

    matches, start = [], 0
    while start < len(text):
        ends = [
            end
            for end in range(start + 1, len(text) + 1)
            if " ".join(text[start:end].lower().split()) in terms
            and text[start:end] == text[start:end].strip()
            and not (is_word(start) and is_word(start - 1))
            and not (is_word(end - 1) and is_word(end))
        ]
        if ends:
            matches.append((start, max(ends)))
        start = max(ends, default=start + 1)
    return matches


@settings(max_examples=400)
@given(
    st.sets(st.text("ab\u00f8 .-", min_size=1, max_size=5).filter(lambda term: term.strip(" .-")), max_size=8),
    st.lists(st.sampled_from(["a", "A", "b", "\u00d8", " ", " ", "  ", "\n", ".", "-"]), max_size=30).map("".join),
)
def test_matches_equal_a_slow_search(terms, text):
    terms = {" ".join(term.split()) for term in terms}
    mentions = MentionFinder({"a": terms}).find(text)
    assert [(mention.start, mention.end) for mention in mentions] == slow_matches(terms, text)


FINDER = MentionFinder({"rash": ["rash", "red skin"], "skin": ["red skin"], "s": ["s"]})
TRIGGERS = [
    phrase
    for key in ("negated.just_after", "negated.answers", "family.headings", "hypothetical.just_before")
    for phrase in load_rules().phrases(key)
]
PIECES = st.one_of(
    st.sampled_from(["rash", "red\nskin", "no", "not", "or", "if", "ruled out", "mother", "but", "\u00df", "\u00ad"]),
    st.sampled_from(TRIGGERS),
    st.sampled_from(
        ["PMH", "2010", "in '", "1/", "years ago", "prn", "possible", "today", "Yes", "N", "vs", "present on"]
    ),
    st.sampled_from(["[x]", "[ ]", "(+)", "\u2610", "\u2612", "|", ";", "* ", "\t", "<td>", "<li>"]),
    st.sampled_from([" ", " ", " ", *".:()+-,?\n\r\u2028"]),
    st.text(st.characters(), max_size=3),
)


@settings(max_examples=800)
@given(st.lists(PIECES, max_size=25), st.sampled_from(["", " "]))
def test_any_text_gives_ordered_mentions_and_the_same_counts(pieces, glue):
    text = glue.join(pieces)
    mentions = FINDER.find(text)
    assert all(0 <= mention.start < mention.end <= len(text) for mention in mentions)
    assert [mention.start for mention in mentions] == sorted(mention.start for mention in mentions)
    explained = FINDER.explain(note, None, 10) if (note := prepare_note(text)) else []
    assert [(found.start, found.status) for found in explained] == [(found.start, found.status) for found in mentions]
    assert all(found.cue or found.status == "current" for found in explained)
    assert FINDER.count_affirmed(text) == Counter(mention.concept for mention in mentions if mention.affirmed)


def test_missing_text_and_an_empty_dictionary_give_nothing():
    assert FINDER.find(None) == FINDER.find("") == MentionFinder({}).find("rash") == []
    assert FINDER.count_affirmed(None) == {}


def test_an_overlong_note_is_refused_without_its_text():
    with pytest.raises(InputError, match="the limit is 10,000,000") as fault:
        FINDER.count_affirmed("secret" + " " * MAX_NOTE_CHARS)
    assert "secret" not in str(fault.value)


@pytest.mark.parametrize("term", ["", " ", "--", 5, "x" * 501])
def test_a_term_that_could_never_be_meant_is_refused(term):
    with pytest.raises(InputError, match="Concept 'a'"):
        MentionFinder({"a": [term]})


def test_a_pickled_finder_works_without_spark_or_pydantic():
    script = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer).count_affirmed('rash, but no red skin'),"
        "{'pyspark', 'pydantic'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(FINDER), capture_output=True, check=True)
    assert done.stdout.strip() == b"{'rash': 1} set()"


@pytest.mark.parametrize(
    "piece",
    [
        "possible pain vs ",
        "pain with 2 years ago ",
        "pain or ",
        "not pain or ",
        "in 2010 he was treated pain ",
        "pain prn ",
    ],
)
def test_the_work_grows_with_the_length_and_no_faster(piece):
    """Calls are counted, since times vary."""
    finder = MentionFinder({"pain": ["pain"]})

    def calls(repeats):
        profile = cProfile.Profile()
        profile.runcall(finder.find, piece * repeats)
        return sum(entry.callcount for entry in profile.getstats())

    assert calls(400) < 5 * calls(100)
