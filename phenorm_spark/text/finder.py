"""Mentions of concepts in a note."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeGuard

from phenorm_spark.errors import InputError
from phenorm_spark.text.context import FAMILY, HYPOTHETICAL, NEGATED, context_reader
from phenorm_spark.text.folding import fold, fold_phrase
from phenorm_spark.text.phrases import PhraseIndex
from phenorm_spark.text.rules import MAX_PHRASE_CHARS, Rules, load_rules

MAX_NOTE_CHARS = 10_000_000

_FLAGS = [(bool(bits & NEGATED), bool(bits & FAMILY), bool(bits & HYPOTHETICAL)) for bits in range(8)]


class Mention(NamedTuple):
    """One term in a note: `text[start:end]`."""

    concept: str
    start: int
    end: int
    negated: bool
    family: bool
    hypothetical: bool

    @property
    def affirmed(self) -> bool:
        return not (self.negated or self.family or self.hypothetical)


# Several times faster than calling Mention.
_new_mention = partial(tuple.__new__, Mention)


class MentionFinder:
    """Finds terms as whole words, in any case and across line breaks, and reads the context of each.

    Where terms overlap the first wins, and of those that start together, the longest. A term that
    belongs to several concepts gives one mention for each.
    """

    def __init__(self, concepts: Mapping[str, Iterable[str]], rules: Rules | None = None) -> None:
        self._concepts = {concept: _folded_terms(concept, terms) for concept, terms in concepts.items()}
        self._rules = rules or load_rules()
        concepts_by_term: dict[str, list[str]] = {}
        for concept, terms in self._concepts.items():
            for term in terms:
                concepts_by_term.setdefault(term, []).append(concept)
        self._terms = PhraseIndex(concepts_by_term)
        self._context = context_reader(self._rules)

    def __reduce__(self) -> tuple[Any, ...]:
        # The lists are far smaller than the automata that are built from them.
        return type(self), (self._concepts, self._rules)

    def find(self, text: str | None) -> list[Mention]:
        """Every mention, from first to last."""
        if not _has_content(text):
            return []
        folded = fold(text)
        terms, origin = self._terms.search(folded), folded.origin
        contexts = self._context.read(text, folded, terms) if terms else []
        return [
            _new_mention((concept, origin[start], origin[end - 1] + 1) + _FLAGS[context])
            for (start, end, concepts), context in zip(terms, contexts, strict=True)
            for concept in concepts
        ]

    def count_affirmed(self, text: str | None) -> dict[str, int]:
        """The number of affirmed mentions of each concept that has any."""
        counts: dict[str, int] = {}
        if not _has_content(text):
            return counts
        folded = fold(text)
        if terms := self._terms.search(folded):
            for (_, _, concepts), context in zip(terms, self._context.read(text, folded, terms), strict=True):
                if not context:
                    for concept in concepts:
                        counts[concept] = counts.get(concept, 0) + 1
        return counts


def _has_content(text: str | None) -> TypeGuard[str]:
    if text is not None and not isinstance(text, str):
        raise InputError(f"A note must be text, not {type(text).__name__}.")
    if text and len(text) > MAX_NOTE_CHARS:
        raise InputError(f"A note has {len(text):,} characters; the limit is {MAX_NOTE_CHARS:,}.")
    return bool(text)


def _folded_terms(concept: str, terms: Iterable[str]) -> list[str]:
    folded = set()
    for term in [terms] if isinstance(terms, str) else terms:
        phrase = fold_phrase(term) if isinstance(term, str) else ""
        if not any(map(str.isalnum, phrase)):
            raise InputError(f"Concept {concept!r} has a term that is not text with a letter or a digit in it.")
        if len(phrase) > MAX_PHRASE_CHARS:
            raise InputError(f"Concept {concept!r} has a term of more than {MAX_PHRASE_CHARS} characters.")
        folded.add(phrase)
    return sorted(folded)
