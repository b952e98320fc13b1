"""Searching a note once for the terms of several finders."""

from collections.abc import Hashable, Sequence
from datetime import date

import ahocorasick

from phenorm_spark.text.finder import MentionFinder, Note, prepare_note


class SharedSearch:
    """Gives each finder the mentions that it would find alone, and remembers what is of use to the others.

    That is where every finder's terms are, and the contexts of each set of terms that has been read. Those depend on
    which terms a finder has, since a term can hide a trigger.
    """

    def __init__(self, finders: Sequence[MentionFinder]) -> None:
        self._shapes = {id(finder): finder._terms.phrases.shapes() for finder in finders}
        self._automaton = ahocorasick.Automaton()
        for key in set().union(*self._shapes.values()):
            self._automaton.add_word(key, key)
        self._automaton.make_automaton()
        self._keys: dict[int, list[tuple[int, str]]] = {}
        self._contexts: dict[Hashable, list[int]] = {}

    def read(self, finder: MentionFinder, digest: int, given: Note | str, written: date) -> list[tuple[str, int]]:
        """The concept and the contexts of each mention. `digest` tells the note from any other, of any day."""
        if (keys := self._keys.get(digest)) is None:
            given = _prepared(given)
            keys = self._keys[digest] = list(self._automaton.iter(given.folded.words)) if self._automaton else []
        shapes = self._shapes[id(finder)]
        if not (matches := [(last, shapes[key]) for last, key in keys if key in shapes]):
            return []
        text, folded, _ = _prepared(given)
        if not (terms := finder._terms.search(text, folded, matches)):
            return []
        reading = digest, finder._context, *[term[:2] for term in terms]
        if (found := self._contexts.get(reading)) is None:
            found = self._contexts[reading] = finder._context.read(text, folded, terms, written)
        return [(name, contexts) for (_, _, names), contexts in zip(terms, found, strict=True) for name in names]

    def forget(self) -> None:
        """Free what is known of the notes so far, once no finder will ask for them again."""
        self._keys, self._contexts = {}, {}


def _prepared(given: Note | str) -> Note:
    note = prepare_note(given) if isinstance(given, str) else given
    assert note, "the caller leaves out empty notes"
    return note
