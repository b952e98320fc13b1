"""Matching the terms of concepts, with their plurals, letter case and exclusions; and splitting terms into words."""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Mapping

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.text.folding import Folded, blank_punctuation, fold_phrase
from phenorm_spark.text.layout import Layout
from phenorm_spark.text.neighbours import Span
from phenorm_spark.text.phrases import Matches, PhraseIndex
from phenorm_spark.text.rules import MAX_PHRASE_CHARS, Rules

# An exclusion phrase rules a term out when no more words than this lie between them.
_EXCLUSION_WORDS = 5
_EXCLUSION_CHARS = 80
_WORD_LENGTHS = range(2, 31)
_LAST_WORD = re.compile(r"(?<![\w'])[a-z]+\Z")
_CLAUSE_MARK = re.compile(r",(?!\d)")


class TermIndex:
    def __init__(
        self,
        concepts: Mapping[str, list[str]],
        plurals: bool,
        match_case: list[str],
        exclude: Mapping[str, list[str]],
        rules: Rules,
    ) -> None:
        concepts_by_term: dict[str, list[str]] = {}
        for concept, terms in concepts.items():
            for term in terms:
                concepts_by_term.setdefault(term, []).append(concept)
        # Folded term -> the only ways that it may be written, for terms that must match in case.
        self._spellings: dict[str, set[str]] = {}
        for term in match_case:
            if (folded := fold_phrase(term)) not in concepts_by_term:
                raise InputError(f"match_case names {term!r}, which is no term.{suggest(folded, concepts_by_term)}")
            self._spellings.setdefault(folded, set()).add(_letters(term))
        if plurals:
            self._add_plurals(concepts_by_term)
        self.phrases = PhraseIndex(concepts_by_term)
        for concept in exclude:
            if concept not in concepts:
                raise InputError(f"exclude names {concept!r}, which has no terms.{suggest(concept, concepts)}")
        self._exclusions = {concept: PhraseIndex(dict.fromkeys(phrases, True)) for concept, phrases in exclude.items()}
        self._layout, self._exclusion_ends = Layout(rules), frozenset(rules.phrases("general.company_ends"))

    def _add_plurals(self, concepts_by_term: dict[str, list[str]]) -> None:
        """Add each term's plural. A plural that is itself a listed term keeps only its own concepts."""
        listed = dict(concepts_by_term)
        for term, concepts in listed.items():
            plural = plural_of(term)
            if plural is None or plural in listed:
                continue
            concepts_by_term[plural] = list(dict.fromkeys([*concepts_by_term.get(plural, []), *concepts]))
            if term in self._spellings:
                self._spellings[plural] = {spelling + plural[len(term) :] for spelling in self._spellings[term]}
            elif len(term) <= 2:
                # "PEs" and "HAs" are plurals, but "pes" and "has" are words.
                self._spellings[plural] = {f"{term.upper()}s"}

    def search(self, text: str, folded: Folded, matches: Matches | None = None) -> list[Span]:
        """Find the terms in a note, as their start and end in the folded text and their concepts."""
        terms = self.phrases.search(folded, matches=matches)
        if self._spellings:
            terms = [term for term in terms if self._has_required_case(text, folded, term[0], term[1])]
        if self._exclusions:
            present = {concept for _, _, concepts in terms for concept in concepts}
            for concept in present.intersection(self._exclusions):
                if exclusions := self._exclusions[concept].search(folded):
                    terms = self._drop_excluded(concept, exclusions, terms, text, folded)
        return terms

    def _has_required_case(self, text: str, folded: Folded, start: int, end: int) -> bool:
        spellings = self._spellings.get(folded.text[start:end])
        return spellings is None or _letters(text[folded.origin[start] : folded.origin[end - 1] + 1]) in spellings

    def _drop_excluded(
        self, concept: str, exclusions: list[Span], terms: list[Span], text: str, folded: Folded
    ) -> list[Span]:
        """Remove `concept` from each term that has one of its exclusion phrases close by."""
        starts, kept = [start for start, _, _ in exclusions], []
        for start, end, concepts in terms:
            if concept in concepts:
                place = bisect_left(starts, start)
                gaps = [(other[1], start) for other in exclusions[max(place - 1, 0) : place]]
                gaps += [(end, other[0]) for other in exclusions[place : place + 1]]
                if any(self._is_close(text, folded, *gap) for gap in gaps):
                    concepts = [other for other in concepts if other != concept]
            if concepts:
                kept.append((start, end, concepts))
        return kept

    def _is_close(self, text: str, folded: Folded, start: int, end: int) -> bool:
        if end <= start:
            return True
        if end - start > _EXCLUSION_CHARS:
            return False
        words = folded.text[start:end].split()
        if (
            len(words) > _EXCLUSION_WORDS
            or not self._exclusion_ends.isdisjoint(words)
            or _CLAUSE_MARK.search(folded.text, start, end)
        ):
            return False
        return not self._layout.separates(text, folded.origin[start - 1] + 1, folded.origin[end], None, None)


def plural_of(term: str) -> str | None:
    """The regular plural of a folded term, if it ends in a word that can have one."""
    word = _LAST_WORD.search(term)
    if not word or len(word[0]) < 2:
        return None
    if term.endswith("sis"):
        return f"{term[:-2]}es"
    if term.endswith(("ss", "us", "x", "z", "ch", "sh")):
        return f"{term}es"
    if term.endswith("s"):
        return None
    return f"{term[:-1]}ies" if term[-1] == "y" and term[-2] not in "aeiou" else f"{term}s"


def folded_phrases(owner: str, phrases: Iterable[str]) -> list[str]:
    """Fold and sort phrases, refusing any that is empty or too long. `owner` names their list in the error."""
    folded = set()
    for given in [phrases] if isinstance(phrases, str) else phrases:
        phrase = fold_phrase(given) if isinstance(given, str) else ""
        if not any(map(str.isalnum, phrase)):
            raise InputError(f"{owner} has a term that is not text with a letter or a digit in it.")
        if len(phrase) > MAX_PHRASE_CHARS:
            raise InputError(f"{owner} has a term of more than {MAX_PHRASE_CHARS} characters.")
        folded.add(phrase)
    return sorted(folded)


def _letters(written: str) -> str:
    return "".join(filter(str.isalnum, written))


def as_word(token: str) -> str | None:
    """A folded token as a word, or None if it is one letter, is very long, or has a digit and so may be an id."""
    word = token if token.isascii() else unicodedata.normalize("NFC", token)
    return word if word.isalpha() and len(word) in _WORD_LENGTHS else None


def words_of_terms(terms: Iterable[str]) -> frozenset[str]:
    """Every word of these terms, and its regular plural."""
    tokens = {token for term in terms for token in blank_punctuation(fold_phrase(term)).split()}
    return frozenset(filter(None, map(as_word, tokens | set(filter(None, map(plural_of, tokens))))))
