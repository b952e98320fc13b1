"""Headings, and where the section under one ends, in notes with line breaks and in notes flattened to one line.

Offsets are those of the note's visible text. Every pattern here has bounded repeats, so no text makes one slow.
"""

import re
from typing import NamedTuple

from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.layout import BLANK, BREAK, BREAKS, BULLET, has_line_break
from phenorm_spark.text.rules import Rules

_SECTION_CHARS = 4000
_LABEL_CHARS = 60
# Lines of hard-wrapped prose have about this many characters.
_WRAPPED_LINE = range(55, 135)

# A heading may go on after the phrase that names it: "Allergies to medications (reviewed):".
_TO_COLON = re.compile(
    rf"(?P<tail>(?:(?:{BLANK}|[/&-]|, ){{1,3}}+[^\W\d]{{1,20}}+){{0,5}}+)"
    rf"{BLANK}{{0,20}}+(?:\([^()]{{0,40}}\) ?)?[*_]{{0,2}}:(?!\d\d)"
)
_TO_LINE_END = re.compile(
    rf"(?P<tail>(?:[ /&]{{1,3}}+[^\W\d]{{1,20}}+){{0,4}}+)"
    rf"(?: \([^()]{{0,40}}\))?(?:[*_#=.-]|{BLANK}){{0,200}}+(?=[{BREAKS}])"
)
_TO_SEPARATOR = re.compile(rf" ?[|\t]| ?[-\u2013\u2014=]{{1,2}} |{BLANK}{{2,20}}+(?![a-z])")
_TO_FLATTENED = re.compile(r"(?:[ /&]{1,3}[A-Z]{2,20}){0,5} ?,| (?=[A-Z][a-z]|\d|[A-Z]{2,5}[,.])")
_STARTS_PART = re.compile(rf"(?:\A|[{BREAKS}.;:|]|,(?! )|{BLANK}{{2}})(?:[#*_=,]|{BLANK}){{0,12}}\Z")
_STARTS_LINE = re.compile(rf"(?:\A|[{BREAKS}])(?:[#*_=\d.)-]|{BLANK}){{0,12}}(?P<word>[A-Z][a-zA-Z]{{1,12}} )?\Z")
_LEADING = " ,*_\t\xa0\n\r\v\f\x85\u2028\u2029"
_next_mark = re.compile(rf"[:{BREAKS}]").search
_NEXT_LINE = re.compile(
    rf"(?>{BREAK})(?P<gap>(?:{BLANK}{{0,200}}+(?>{BREAK})){{0,5}}+)(?P<indent>{BLANK}{{0,200}}+)"
    rf"(?=(?P<bullet>{BULLET})?(?P<line>[^{BREAKS}]{{0,200}}))"
)
_is_bullet = re.compile(BULLET).match
_LABEL = re.compile(r"[^\W\d][\w /&'()-]*\Z")
_NOT_IN_LABEL = re.compile(r"[^\w /&'()-]")
_CAPITALS = re.compile(r"\b[A-Z][A-Z /&'()-]{4,}\Z")
_NARRATIVE = re.compile(r"(?:He|She|Pt|Patient|The patient|I|We|This)(?: \S+){4}")


class Heading(NamedTuple):
    # Where what stands under it starts.
    end: int
    is_in_capitals: bool


class Sections:
    def __init__(self, rules: Rules) -> None:
        self._subheadings = {*rules.phrases("words.relative"), *rules.phrases("general.subheadings")}
        empty = "|".join(map(re.escape, rules.phrases("general.empty"))) or "(?!)"
        self._is_empty = re.compile(rf"(?:{empty})\.", re.IGNORECASE).match

    def heading(self, text: str, start: int, end: int) -> Heading | None:
        """The heading that the phrase text[start:end] names, if it stands as one."""
        phrase = text[start:end]
        is_in_capitals = phrase.isupper() and len(phrase) > 4
        if phrase.endswith(":"):
            return Heading(end, is_in_capitals) if _STARTS_PART.search(text, max(start - 30, 0), start) else None
        if (found := _TO_COLON.match(text, end)) and (not found["tail"] or _is_title(phrase, found["tail"])):
            return Heading(found.end(), is_in_capitals)
        earliest, is_capitalized = max(start - 30, 0), phrase[0].isupper()
        if (found := _TO_LINE_END.match(text, end)) and (line := _STARTS_LINE.search(text, earliest, start)):
            # Alone on its line it may be in any case, unless it is the last word of a wrapped sentence.
            is_alone = not (found["tail"] or line["word"]) and (is_capitalized or "." not in found[0])
            if is_alone or (is_capitalized and not found["tail"].islower() and "." not in found[0]):
                return Heading(found.end(), is_in_capitals)
        if is_capitalized and _STARTS_PART.search(text, earliest, start):
            found = _TO_SEPARATOR.match(text, end)
            if not found and (phrase.isupper() or (phrase.istitle() and " " in phrase)):
                found = _TO_FLATTENED.match(text, end)
            if found:
                return Heading(found.end(), is_in_capitals)
        return None

    def end(self, text: str, heading: Heading) -> int:
        """Where the layout ends the section. A heading that the rules know may end it sooner."""
        lead = text[heading.end : heading.end + 200]
        at = first = heading.end + len(lead) - len(lead.lstrip(_LEADING))
        if self._is_empty(text, first):
            return first
        limit = min(len(text), first + _SECTION_CHARS)
        is_block = bool(has_line_break(text, heading.end, first)) or text.endswith("|", 0, heading.end)
        in_list = is_item = _is_bullet(text, first) is not None or text.endswith("* ", 0, first)
        line_start = first if is_block else heading.end - 15
        while mark := _next_mark(text, at, limit):
            at = mark.start()
            if mark[0] == ":":
                label = self._ending_label(text, max(first, line_start), at, heading, is_block, is_item and is_block)
                if label is not None:
                    return label
                at += 1
                continue
            following = _NEXT_LINE.match(text, at)
            assert following
            is_item = bool(following["bullet"] or following["indent"])
            if following["gap"] and not (in_list and following["bullet"]):
                return at
            if not is_item and not _goes_on(text[max(line_start, 0) : at], following["line"], is_block, in_list):
                return at
            in_list = in_list or bool(following["bullet"])
            at = line_start = following.end()
        return limit

    def _ending_label(
        self, text: str, earliest: int, colon: int, heading: Heading, is_block: bool, is_item: bool
    ) -> int | None:
        """Where the label before this colon starts, if it is the heading of another section."""
        # A search for a pattern that ends at the colon would try every start, so its start is found first.
        lead = text[max(colon - _LABEL_CHARS, earliest) : colon]
        label = _LABEL.search(text, colon - len(_NOT_IN_LABEL.split(lead[::-1], maxsplit=1)[0]), colon)
        if not label or is_item or text[colon + 1 : colon + 2].isdigit():
            return None
        words = fold_phrase(label[0]).replace("/", " ").split()
        if not self._subheadings.isdisjoint(words):
            return None
        if capitals := _CAPITALS.search(label[0]):
            return label.start() + capitals.start()
        if is_block:
            is_alone = label.start() == earliest and not f"{text[colon + 1 : colon + 40]}.".splitlines()[0].strip()
            return label.start() if is_alone else None
        starts_sentence = text[max(label.start() - 3, earliest) : label.start()].rstrip(" ,").endswith(".")
        return label.start() if starts_sentence and not heading.is_in_capitals and len(words) <= 4 else None


def _is_title(phrase: str, tail: str) -> bool:
    """Tells "Medications on admission:" from "medications were given for these:"."""
    return phrase[0].isupper() and (tail.isupper() or ("," not in tail and len(tail.split()) <= 4))


def _goes_on(line: str, following: str, is_block: bool, in_list: bool) -> bool:
    """Whether a line that has no bullet and no indent belongs to the section of the line above it."""
    line = line.rstrip()
    is_wrapped = line.endswith(",") or len(line) in _WRAPPED_LINE
    if following[:1].islower() and (is_wrapped or is_block or ":" not in following):
        return True
    if following.isupper() and len(following) > 6 and not line.isupper():
        return False
    if in_list:
        return is_wrapped and not line.endswith(".")
    if is_block:
        return is_wrapped or line.endswith(".") or not _NARRATIVE.match(following)
    return ":" not in following[:30] and (is_wrapped or (len(following.split()) <= 2 and len(line) < 55))
