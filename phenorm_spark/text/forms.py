"""Reading the marks of a form beside terms: check boxes, (+) and (-), a leading minus sign, and question marks.

Offsets are those of the note's visible text.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from phenorm_spark.text.layout import BREAKS
from phenorm_spark.text.mention import NEGATED, UNCERTAIN

_EMPTY = "\u2610\u25a1\u25fb\u25a2\u274f\u2751\u25ef\u2296"
_TICKED = "\u2611\u2612\u2713\u2714\u2717\u2718\u22a0\u2705\u2295"
_MINUS = "-\u2013\u2212"
_BOX = re.compile(
    rf"[\[(_{_EMPTY}{_TICKED}](?:"
    rf"(?<=[\[(])(?:(?P<empty>[ _\xa0]{{0,3}})| ?(?P<minus>[{_MINUS}]) ?| ?(?P<plus>\+) ?"
    rf"| ?[xX*\u221a{_TICKED}] ?)[\])]"
    rf"|(?<=[{_EMPTY}])(?P<square>)|(?<=[{_TICKED}])|(?<=_)(?<![\w]_)_{{0,3}}[xX]_{{1,4}})"
)
_BETWEEN_ROWS = re.compile(rf"[{BREAKS}]|\.[\s,]")
_LABEL_END = re.compile(rf"[{BREAKS};:|]|\.(?:[\s,]|\Z)|\s\+|\b(?:but|with)\b|\Z")
_LABEL_START = re.compile(rf"(?s:.*)(?:[{BREAKS};|]|\.[\s,])")
_NOTHING_FOLLOWS = re.compile(rf"[ \t|]{{0,40}}(?:[{BREAKS}.,;]|\Z)")
_YES_OR_NO = re.compile(r"[\s|]*(?:(yes|y|present)|no|n|absent|denies)\b(?![/-])", re.IGNORECASE)
_ENDS_YES_OR_NO = re.compile(r"\b(?:(yes|y|present)|no|n|absent|denies)[\s:|]*\Z", re.IGNORECASE)
_PLUS_SIGN = re.compile(r"(?:^|[\s,;:])\+ ?[^\W\d]")
_SIGNED_LIST = re.compile(rf"[,;] ?[{_MINUS}][^\W\d]")
_ANSWER = re.compile(r"\?[\s:,|-]{0,20}(?:\w{1,10}: ?)?(?:yes|y|no|n|denies|none|never)\b", re.IGNORECASE)
_LABEL_CHARS = 80
# Just before a term, these may make it uncertain or negated.
FORMAT_PATTERNS = frozenset(f"?{_MINUS}")


class FormMark(NamedTuple):
    """A mark on a form: the index of its term, the context that it gives (0 for a tick or a plus), and its offsets."""

    term: int
    context: int
    start: int
    end: int


def may_have_boxes(text: str) -> bool:
    return ("(" in text or "[" in text or "_" in text or not text.isascii()) and _BOX.search(text) is not None


def read_boxes(text: str, term_starts: Sequence[int]) -> Iterator[FormMark]:
    """Yield a mark for each term that has a box or a bracketed sign: "[ ] fever" and "(-) fever" are negated."""
    for row in _rows(text):
        for start, end, is_ticked, box in _labels(text, row):
            for term in range(bisect_left(term_starts, start), bisect_left(term_starts, end)):
                yield FormMark(term, 0 if is_ticked else NEGATED, *box.span())


def _rows(text: str) -> Iterator[list[re.Match[str]]]:
    """Group the check boxes that are close together on one line."""
    row: list[re.Match[str]] = []
    for box in _BOX.finditer(text):
        if row and (
            box.start() - row[-1].end() > _LABEL_CHARS or _BETWEEN_ROWS.search(text, row[-1].end(), box.start())
        ):
            yield row
            row = []
        row.append(box)
    if row:
        yield row


def _labels(text: str, row: list[re.Match[str]]) -> Iterator[tuple[int, int, bool, re.Match[str]]]:
    """For each box in a row, yield the start and end of its label, whether the label is affirmed, and the box."""
    first, last = row[0].start(), row[-1].end()
    earlier = _LABEL_START.match(text, max(first - _LABEL_CHARS, 0), first - 3 * (text[first - 3 : first] == " | "))
    row_start = earlier.end() if earlier else max(first - _LABEL_CHARS, 0)
    starts = [row_start, *(box.end() for box in row)]
    ends = [*(box.start() for box in row), last + _LABEL_CHARS]
    has_lead = any(map(str.isalpha, text[row_start:first]))
    follows_label = has_lead and _NOTHING_FOLLOWS.match(text, last) is not None
    question: tuple[int, int] | None = (row_start, first) if has_lead else None
    answered = False
    for index, box in enumerate(row):
        is_ticked = box.lastgroup in (None, "plus")
        if follows_label:
            start, end = starts[index], ends[index]
            answer = _ENDS_YES_OR_NO.search(text, start, end)
            if answer and any(map(str.isalpha, text[start : answer.start()])):
                question, answered = (start, answer.start()), False
        else:
            start, end = starts[index + 1], ends[index + 1]
            answer = _YES_OR_NO.match(text, start, end)
            if not answer and (stop := _LABEL_END.search(text, start + 2 * text.startswith(" |", start), end)):
                end = stop.start()
        rest = text[answer.end() : end] if answer and not follows_label else ""
        # "[x] No wheeze" is a finding of its own, where "[ ] Yes [x] No" answers a question.
        if not answer or (not index and rest.strip(" \t|/,")[:1].isalpha()):
            if not (answer and is_ticked):
                yield start, end, is_ticked, box
            continue
        if not has_lead and rest.strip() and (stop := _LABEL_END.search(text, answer.end(), end)):
            question = answer.end(), stop.start()
            says_yes = row[index - 1].lastgroup is None if not is_ticked else bool(answer[1])
            yield *question, says_yes, box
        elif question and not answered:
            yield *question, is_ticked and bool(answer[1]), box
            answered = is_ticked
        if has_lead and any(map(str.isalpha, rest)):
            question, answered = (answer.end(), end), False


def read_sign(text: str, term: int, start: int) -> FormMark | None:
    """Read the sign in "?seizure" or "-vomiting". A dash negates only among other signs; elsewhere it is a bullet."""
    at = start - 1 - (text[start - 1] == " ")
    before = text[max(at - 2, 0) : at]
    if before[-1:].isalnum():
        return None
    if text[at] == "?":
        is_uncertain = at == start - 1 or not before[-1:].strip() or before[-1] in "(,:?"
        return FormMark(term, UNCERTAIN, at, at + 1) if is_uncertain else None
    if text[at] not in FORMAT_PATTERNS or before[-1:] in ("/", "-"):
        return None
    around = text[max(at - _LABEL_CHARS, 0) : start + _LABEL_CHARS]
    if at == start - 1:
        is_minus = bool(_PLUS_SIGN.search(around) or _SIGNED_LIST.search(around))
    else:
        is_minus = before.rstrip()[-1:] in (",", ";", ":") and bool(_PLUS_SIGN.search(around))
    return FormMark(term, NEGATED, at, at + 1) if is_minus else None


def read_question_mark(text: str, term: int, start: int, end: int) -> FormMark | None:
    """Mark the term in "seizure?" or "seizure (?)" as uncertain, unless an answer follows."""
    at = text.find("?", end, end + 3)
    if at < 0 or text[end:at].strip(" (") or _ANSWER.match(text, at) or text[at + 1 : at + 2].isalpha():
        return None
    return FormMark(term, UNCERTAIN, at, at + 1)
