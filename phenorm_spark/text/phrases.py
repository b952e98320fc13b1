"""Whole-word search for many phrases at once."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, TypeVar

import ahocorasick

from phenorm_spark.text.folding import Folded, blank_punctuation, is_word_character

Meaning = TypeVar("Meaning")
Shapes = tuple[tuple[int, int, Any], ...]
# What an automaton finds in a text: where each key ends, and its shapes.
Matches = Sequence[tuple[int, Shapes]]


class PhraseIndex(Generic[Meaning]):
    """Finds folded phrases in a folded text.

    The automaton reads the text with its punctuation blanked, and its keys carry a space at each end, so it
    reports whole words only. Unless the phrase is a single word, a dictionary look-up then checks the punctuation.
    """

    def __init__(self, meanings: Mapping[str, Meaning]) -> None:
        self._meanings = dict(meanings)
        # Key -> the distances from its last character to a phrase's start and end -> the meaning, if a single word.
        shapes: dict[str, dict[tuple[int, int], Meaning | None]] = {}
        for phrase, meaning in meanings.items():
            left, right = is_word_character(phrase[0]), is_word_character(phrase[-1])
            key = " " * left + blank_punctuation(phrase) + " " * right
            shapes.setdefault(key, {})[len(phrase) + right, int(right)] = meaning if phrase.isalnum() else None
        self._automaton = ahocorasick.Automaton()
        for key, shape in shapes.items():
            self._automaton.add_word(key, tuple((*distances, meaning) for distances, meaning in shape.items()))
        self._automaton.make_automaton()

    def __contains__(self, phrase: object) -> bool:
        return phrase in self._meanings

    def shapes(self) -> dict[str, Shapes]:
        """What the automaton reports for each of its keys."""
        return dict(self._automaton.items())

    def search(
        self,
        folded: Folded,
        outside: Sequence[tuple[int, int, Any]] = (),
        within: tuple[int, int] | None = None,
        matches: Matches | None = None,
    ) -> list[tuple[int, int, Meaning]]:
        """Find the longest phrases from left to right, as (start, end, meaning), overlapping no span of `outside`.

        `within` is the start and end of the only part to search. With `matches`, the text has been searched already.
        """
        if not self._meanings:
            return []
        text, look_up, size = folded.text, self._meanings.get, len(folded.text)
        first, final = (max(within[0], 0), min(within[1], size) + 2) if within else (0, size + 2)
        taken = iter(outside)
        beyond = size + 2, 0, None
        next_taken, taken_end = next(taken, beyond), 0
        chosen: list[tuple[int, int, Meaning]] = []
        chosen_start = chosen_end = -1
        # Matches arrive in order of their ends, so a later one may swallow some that were chosen.
        for last, shapes in self._automaton.iter(folded.words, first, final) if matches is None else matches:
            for to_start, to_end, meaning in shapes:
                start = last - to_start
                if chosen_start < start < chosen_end:
                    continue
                end = last - to_end
                if meaning is None and ((meaning := look_up(text[start:end])) is None or start < 0 or end > size):
                    continue
                while next_taken[0] < end:
                    taken_end, next_taken = next_taken[1], next(taken, beyond)
                if start < taken_end:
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
