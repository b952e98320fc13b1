"""Whole-word search for many phrases at once."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import ahocorasick

from phenorm_spark.text.folding import Folded, blank_punctuation, is_word_character

Meaning = TypeVar("Meaning")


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
        text, look_up, size = folded.text, self._meanings.get, len(folded.text)
        taken_ends = [end for _, end, _ in outside]
        chosen: list[tuple[int, int, Meaning]] = []
        chosen_start = chosen_end = -1
        # Matches arrive in order of their ends, so a later one may swallow some that were chosen.
        for last, shapes in self._automaton.iter(folded.words):
            for to_start, to_end in shapes:
                start, end = last - to_start, last - to_end
                if chosen_start < start < chosen_end or start < 0 or end > size:
                    continue
                meaning = look_up(text[start:end])
                if meaning is None:
                    continue
                if outside and (taken := bisect_right(taken_ends, start)) < len(outside) and outside[taken][0] < end:
                    continue
                if start < chosen_end:
                    kept = len(chosen) - 1
                    while kept and chosen[kept - 1][0] >= start:
                        kept -= 1
                    if (kept and chosen[kept - 1][1] > start) or (chosen[kept][0] == start and chosen[kept][1] > end):
                        continue
                    del chosen[kept:]
                chosen.append((start, end, meaning))
                chosen_start, chosen_end = start, end
        return chosen
