"""The plain words of notes, for use as covariates."""

import unicodedata
from collections.abc import Iterable

from phenorm_spark.text.folding import blank_punctuation, fold_phrase
from phenorm_spark.text.terms import plural_of

_LETTERS = range(2, 31)


def as_word(token: str) -> str | None:
    """A piece of a folded note as a word. None for one with a digit, which may be an id, and for a single letter."""
    word = token if token.isascii() else unicodedata.normalize("NFC", token)
    return word if word.isalpha() and len(word) in _LETTERS else None


def words_of_terms(terms: Iterable[str]) -> frozenset[str]:
    """Every word of these terms, and its regular plural."""
    tokens = {token for term in terms for token in blank_punctuation(fold_phrase(term)).split()}
    return frozenset(filter(None, map(as_word, tokens | set(filter(None, map(plural_of, tokens))))))
