"""Whole-word search for many phrases at once."""

import sys
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any, Generic, TypeVar

import ahocorasick

from phenorm_spark.text.folding import Folded, blank_punctuation, is_word_character

Meaning = TypeVar("Meaning")
_BEYOND_ANY_TEXT = (sys.maxsize, sys.maxsize, None)


class PhraseIndex(Generic[Meaning]):
    """Finds folded phrases in a folded text.

    The automaton reads the text with its punctuation blanked, and its keys carry a space at each end, so it
    reports whole words only. A dictionary look-up then checks the punctuation.
    """

    def __init__(self, meanings: Mapping[str, Meaning]) -> None:
        self._meanings = dict(meanings)
        shapes: dict[str, set[tuple[int, int]]] = {}
        for phrase in meanings:
            left, right = is_word_character(phrase[0]), is_word_character(phrase[-1])
            key = " " * left + blank_punctuation(phrase) + " " * right
            shapes.setdefault(key, set()).add((len(phrase) + right, int(right)))
        self._automaton = ahocorasick.Automaton()
        for key, shape in shapes.items():
            self._automaton.add_word(key, tuple(shape))
        self._automaton.make_automaton()

    def search(self, folded: Folded, outside: Sequence[tuple[int, int, Any]] = ()) -> list[tuple[int, int, Meaning]]:
        """(start, end, meaning) from left to right, the longest at each place, overlapping none of `outside`."""
        if not self._meanings:
            return []
        text, look_up = folded.text, self._meanings.get
        candidates = [
            (last - to_start, last - to_end, meaning)
            for last, shapes in self._automaton.iter(folded.words)
            for to_start, to_end in shapes
            if last >= to_start and (meaning := look_up(text[last - to_start : last - to_end])) is not None
            if last - to_end <= len(text)
        ]
        candidates.sort(key=itemgetter(0))
        chosen: list[tuple[int, int, Meaning]] = []
        taken = iter(outside)
        taken_start = taken_end = chosen_start = chosen_end = -1
        for candidate in candidates:
            start, end, _ = candidate
            while taken_end <= start:
                taken_start, taken_end, _ = next(taken, _BEYOND_ANY_TEXT)
            if taken_start < end:
                continue
            if start >= chosen_end:
                chosen.append(candidate)
                chosen_start, chosen_end = start, end
            elif start == chosen_start and end > chosen_end:
                chosen[-1] = candidate
                chosen_end = end
        return chosen
