"""Words in brackets that name the phrase before them, as in "pulmonary embolism (PE)" and "warfarin (Coumadin)"."""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from phenorm_spark.text.folding import Folded
from phenorm_spark.text.neighbours import Span

_BRACKETED = re.compile(r"\(([a-z][a-z0-9/&-]{1,14})\)")
_LAST_WORDS = re.compile(r"[a-z][a-z0-9' /-]*\Z")
_LONGEST_ABBREVIATION = 7
_MOST_CHARS_A_LETTER = 16


class Alias(NamedTuple):
    """A word in brackets. The offsets are those of the folded text."""

    # Where the phrase that it abbreviates starts, or None if it is no abbreviation of what precedes it.
    long_start: int | None
    # Where that phrase ends, and where the word itself starts and ends.
    long_end: int
    start: int
    end: int


def aliases(text: str, folded: Folded) -> Iterator[Alias]:
    """Each word in brackets that has a capital letter."""
    for found in _BRACKETED.finditer(folded.text):
        start, end = found.span(1)
        written = text[folded.origin[start] : folded.origin[end - 1] + 1]
        if not written.islower():
            long_end = start - 1 - folded.text.endswith(" (", 0, start)
            is_short = len(written) <= _LONGEST_ABBREVIATION and sum(map(str.isupper, written)) > 1
            yield Alias(_long_form(folded.text, found[1], long_end) if is_short else None, long_end, start, end)


def _long_form(folded: str, short: str, end: int) -> int | None:
    """Where the shortest run of words starts that ends at `end`, and has the letters of `short` in their order.

    Its first word starts with the first of them. This is the rule of Schwartz and Hearst (2003).
    """
    letters = [letter for letter in short if letter.isalnum()]
    words = _LAST_WORDS.search(folded, max(end - _MOST_CHARS_A_LETTER * len(letters), 0), end)
    at = end
    while words and letters and (at := folded.rfind(letters[-1], words.start(), at)) >= 0:
        if len(letters) > 1 or not folded[max(at - 1, 0) : at].isalnum():
            letters.pop()
    return None if letters or folded.count(" ", at, end) > len(short) else at


def with_aliases(
    text: str, folded: Folded, terms: list[Span], cues: Container[str]
) -> tuple[list[Span], list[int] | None]:
    """The terms, with each that has an alias or is one widened over both names, so that a cue beside either reaches it.

    It also returns the position among those of each of the given terms, or None if no term has changed. `cues` are the
    words that are no names, such as "Resolved".
    """
    if "(" not in folded.text:
        return terms, None
    after, within = {}, {}
    for alias in aliases(text, folded):
        if folded.text[alias.start : alias.end] not in cues:
            after[alias.long_end] = within[alias.start, alias.end] = alias
    if not after:
        return terms, None
    widened: list[Span] = []
    positions = []
    for start, end, concepts in terms:
        taken = widened[-1][1] if widened else 0
        if start >= taken:
            if named := after.get(end):
                end = named.end + 1
            elif (named := within.get((start, end))) and named.long_start is not None and named.long_start >= taken:
                start, end = named.long_start, end + 1
            widened.append((start, end, concepts))
        positions.append(len(widened) - 1)
    return widened, positions
