import pickle

import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.text import MentionFinder


def found(text, concepts, **options):
    finder = pickle.loads(pickle.dumps(MentionFinder(concepts, **options)))
    return [text[mention.start : mention.end] for mention in finder.find(text)]


def test_a_term_matches_its_regular_plural_only_if_asked():
    terms = ["rash", "allergy", "x-ray", "metastasis", "abscess", "bee sting", "PE", "HA", "hives"]
    plurals = ["rashes", "Allergies", "x-rays", "metastases", "abscesses", "bee stings", "PEs"]
    text = ", ".join([*plurals, "pes planus", "has", "hiveses"])
    assert found(text, {"a": terms}, plurals=True) == plurals
    assert found(text, {"a": terms}) == []


def test_a_listed_term_is_no_plural_of_another():
    mentions = MentionFinder({"device": ["aid"], "disease": ["AIDS"]}, plurals=True).find("AIDS")
    assert [mention.concept for mention in mentions] == ["disease"]


def test_a_term_can_match_by_case():
    text = "All is well: ALL in remission, two MIs, 5 mi away, Mi, leukemia, LEUKEMIA"
    concepts = {"a": ["all", "MI", "leukemia"]}
    assert found(text, concepts, match_case=["ALL", "MI"], plurals=True) == ["ALL", "MIs", "leukemia", "LEUKEMIA"]


@pytest.mark.parametrize(
    ("text", "is_kept"),
    [
        ("Lidocaine with epinephrine", False),
        ("1% lidocaine containing 1:100,000 epinephrine", False),
        ("lidocaine-epinephrine", False),
        ("epinephrine and lidocaine mixture", False),
        ("Epinephrine wash of the wound", False),
        ("Reaction to lidocaine, epinephrine 0.3 mg", True),
        ("Reaction to lidocaine treated with epinephrine", True),
        ("Used lidocaine. Epinephrine followed.", True),
        ("Lidocaine\nEpinephrine", True),
        ("lidocaine one two three four five six epinephrine", True),
    ],
)
def test_a_term_is_excluded_by_its_company(text, is_kept):
    finder = MentionFinder(
        {"a": ["epinephrine"], "b": ["epinephrine"]}, exclude={"a": ["lidocaine", "epinephrine wash"]}
    )
    assert [mention.concept for mention in finder.find(text)] == ["a", "b"][not is_kept :]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"match_case": ["MI"]}, "match_case names 'MI'"),
        ({"match_case": [3]}, "match_case has a term that is not text"),
        ({"exclude": {"rashes": ["x"]}}, "Did you mean 'rash'"),
        ({"exclude": {"rash": [" "]}}, "exclude.rash has a term"),
    ],
)
def test_an_option_that_names_nothing_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        MentionFinder({"rash": ["rash"]}, **options)
