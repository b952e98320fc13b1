"""One search of a note gives each finder the mentions that it finds alone."""

from datetime import date

import numpy as np
import pytest

from phenorm_spark.text import MentionFinder, shared_search
from phenorm_spark.text.mention import status_of

DAY = date(2020, 1, 1)
FINDERS = [
    MentionFinder({"pain": ["pain"], "rash": ["rash"]}, plurals=True),
    MentionFinder({"chest": ["chest pain", "pain-free"], "past": ["history"]}),
    MentionFinder({"pain": ["pain", "ALL"]}, match_case=["ALL"], exclude={"pain": ["chest"]}),
    MentionFinder({"ache": ["pain"], "skin": ["rash"]}),
]
PIECES = ["pain", "chest", "chest pain", "pain-free", "rashes", "rash", "no", "history of", "ALL", "all", ".", "mother"]


@pytest.mark.parametrize("seed", range(3))
def test_each_finder_gets_its_own_mentions(seed):
    random, search = np.random.default_rng(seed), shared_search.SharedSearch(FINDERS)
    notes = [" ".join(random.choice(PIECES, random.integers(1, 15))) for _ in range(200)]
    for finder in FINDERS:
        for number, note in enumerate(notes):
            found = [(concept, status_of(contexts)) for concept, contexts in search.read(finder, number, note, DAY)]
            assert found == [(mention.concept, mention.status) for mention in finder.find(note, DAY)], note


def test_a_note_is_not_opened_again_for_a_finder_that_has_no_term_in_it(monkeypatch):
    search = shared_search.SharedSearch(FINDERS)
    assert search.read(FINDERS[0], 1, "A rash.", DAY) == [("rash", 0)]
    monkeypatch.setattr(shared_search, "prepare_note", lambda _: pytest.fail("The note was opened again."))
    assert search.read(FINDERS[1], 1, "A rash.", DAY) == []
