"""What the small words beside a term imply, where no phrase of the rules has given it a context.

A note seldom affirms "any bleeding" or "bleeding or infection". So these catch the lists whose opening words the
rules lack. Offsets are those of the folded text.
"""

import re

from phenorm_spark.text.statuses import HYPOTHETICAL, UNCERTAIN

_BEHIND, _AHEAD = 30, 150
_ANY = re.compile(r"\b(any) (?:[a-z]+ ){0,2}\Z")
_OR_BEHIND = re.compile(r"\b(or) (?:an? |even |other )?\Z")
# "Pneumonia, viral or bacterial" is no list, so a list needs two commas.
_OR_AHEAD = re.compile(r"(?:(?:, (?!(?:no|not|denies|without|with|but|and)\b)[a-z-]+(?: [a-z-]+){0,2}?){2,8})?,? (or) ")


def hint(folded: str, start: int, end: int) -> tuple[int, int, int] | None:
    """The context that is implied for the term folded[start:end], and the start and end of the word that implies it."""
    earliest = max(start - _BEHIND, 0)
    behind = folded[earliest:start]
    if "any " in behind and (found := _ANY.search(folded, earliest, start)):
        context = HYPOTHETICAL
    elif ("or " in behind and (found := _OR_BEHIND.search(folded, earliest, start))) or (
        found := _OR_AHEAD.match(folded, end, end + _AHEAD)
    ):
        context = UNCERTAIN
    else:
        return None
    return context, *found.span(1)
