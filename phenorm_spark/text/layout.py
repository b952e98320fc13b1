"""Where a note's sentences, list items and sections end. Offsets are those of the original text.

Every pattern here has bounded repeats, so no text makes one slow.
"""

import re

from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.rules import Rules

# Hard-wrapped prose has no line this short, except a paragraph's last.
_SHORT_LINE = 40
_ASIDE_CHARS = 300
_SECTION_LINES = 40
_SECTION_CHARS = 2000

_BREAKS = r"\n\r\v\f\x85\u2028\u2029"
_BLANK = rf"[^\S{_BREAKS}]"
_BREAK = rf"(?:\r{{0,2}}\n|[{_BREAKS}])"
_BULLET = r"(?:[-*+>#\u2022\u00b7\u25cf\u25aa\u2013\uf0b7]|\(?(?:\d{1,2}[.)]|[a-z]\))\s|\[.?\])"
_LABEL = r"([^\W\d][\w /&'-]{0,40}+):(?!\d)"

# The next character that may end a scope.
find_mark = re.compile(rf"[.!?;:)+|\u2022{_BREAKS}]").search
_LINE_END = re.compile(
    rf"(?>{_BREAK}){_BLANK}{{0,200}}+(?=(?P<word>\w{{0,30}}))(?:(?P<apart>{_BREAK}|{_BULLET})|(?P<label>{_LABEL}))?"
)
_NEXT_WORD = re.compile(r"\s{0,200}+(\w{0,30})")
_HEADING_END = re.compile(rf"{_BLANK}{{0,20}}+(:?){_BLANK}{{0,200}}+(?>{_BREAK})(?:{_BLANK}{{0,200}}+{_BREAK})?")
_LINE = re.compile(rf"{_BLANK}{{0,200}}+({_BULLET})?([^{_BREAKS}]{{0,{_SECTION_CHARS}}}+){_BREAK}?")
_LINE_LABEL = re.compile(_LABEL)
_ANSWER_END = re.compile(rf"{_BLANK}{{2}}|\t|{_BLANK}?(?:[.,;)\]|{_BREAKS}]|\Z|\w{{1,30}}[:?])")


class Layout:
    def __init__(self, rules: Rules) -> None:
        self._abbreviations = {word.rstrip(".") for word in rules.phrases("general.abbreviations")}
        # A short cut for nearly every period: it follows a word that cannot be a short form, and a space follows it.
        endings = sorted({word[-4:] for word in self._abbreviations if len(word) >= 4})
        unless = "".join(f"(?<!{re.escape(ending)})" for ending in endings)
        self._is_plain_full_stop = re.compile(rf"(?<=[a-z]{{4}}){unless}\.\s").match
        self._joiners = set(rules.phrases("general.joiners"))
        self._relatives = set(rules.phrases("words.relative"))

    def separates(self, text: str, start: int, end: int, scope_start: int | None, trigger_end: int | None) -> bool:
        """Whether a scope stops somewhere in text[start:end].

        A forward scope gives where it began and where its latest trigger ended; a backward one gives None.
        """
        while found := find_mark(text, start, end):
            mark, at = found[0], found.start()
            start = at + 1
            if mark == ".":
                stops = self._is_full_stop(text, at)
            elif mark == ":":
                stops = not (text[start : start + 1].isdigit() or self._leads_on(text, at, trigger_end))
            elif mark == ")":
                stops = scope_start is not None and text.rfind("(", max(scope_start, at - _ASIDE_CHARS), at) < 0
            elif mark == "+":
                stops = text[at - 1] in " ,(" and text[start : start + 1] != "/"
            elif line_end := _LINE_END.match(text, at):
                start = line_end.end()
                stops = self._is_line_complete(text, line_end, trigger_end)
            else:
                stops = True
            if stops:
                return True
        return False

    def section_end(self, text: str, heading_start: int, heading_end: int, needs_colon: bool) -> int:
        """The end of the list or paragraph under a heading; 0 if the phrase is not one."""
        heading = _HEADING_END.match(text, heading_end)
        if not heading or (not heading[1] and (needs_colon or not _starts_line(text, heading_start))):
            return 0
        at, in_list = heading.end(), False
        for number in range(_SECTION_LINES):
            line = _LINE.match(text, at)
            if not line or not line[2] or at > heading_end + _SECTION_CHARS:
                break
            if line[1]:
                in_list = True
            else:
                is_wrapped_item = line[0][0].isspace() or line[2][0].islower()
                if (in_list and not is_wrapped_item) or self._is_heading(line[2], may_be_bare=number > 0):
                    break
            at = line.end()
        return at

    def _is_heading(self, line: str, may_be_bare: bool) -> bool:
        if label := _LINE_LABEL.match(line):
            return self._relatives.isdisjoint(fold_phrase(label[1]).split())
        return may_be_bare and line.isupper() and len(line) > 6

    def _is_full_stop(self, text: str, at: int) -> bool:
        if self._is_plain_full_stop(text, at):
            return True
        following = text[at + 1 : at + 3]
        if following[:1].isdigit() or (following[1:] == "." and following[0].isalpha()):
            return False
        word = _last_word(text, at)
        if word in self._abbreviations:
            return False
        # After "b.i.d.", "E." or "mg." only a capital letter starts a sentence.
        is_short_form = len(word) == 1 or word[-2:-1] == "." or word in ("mg", "mcg", "ml", "cm", "mm", "etc")
        return not (is_short_form and word[-1].isalpha()) or _next_word(text, at + 1)[:1].isupper()

    def _is_line_complete(self, text: str, line_end: re.Match[str], trigger_end: int | None) -> bool:
        at = line_end.start()
        if line_end["apart"]:
            return True
        word = line_end["word"]
        if line_end["label"] and word[:1].isupper():
            return True
        if self._leads_on(text, at, trigger_end) or (word.islower() and word in self._joiners):
            return False
        return bool(line_end["label"]) or word.istitle() or _is_short_line(text, at)

    def _leads_on(self, text: str, at: int, trigger_end: int | None) -> bool:
        """Whether the words before `at` are plainly unfinished: the trigger itself, a comma, "or", "of"."""
        if trigger_end is not None and at - trigger_end < 200 and not text[trigger_end:at].strip(" \t:"):
            return True
        word = _last_word(text, at)
        return word in self._joiners or word.endswith((",", "/"))


def is_whole_answer(text: str, end: int) -> bool:
    """Tells "Rash: no" from "Rash: no better"."""
    return _ANSWER_END.match(text, end) is not None


def continues_in_lower_case(text: str, at: int) -> bool:
    return _next_word(text, at).islower()


def _last_word(text: str, at: int) -> str:
    words = text[max(at - 40, 0) : at].rsplit(None, 1)
    return words[-1].lstrip("([").lower() if words else ""


def _next_word(text: str, at: int) -> str:
    found = _NEXT_WORD.match(text, at)
    return found[1] if found else ""


def _is_short_line(text: str, end: int) -> bool:
    return end < _SHORT_LINE or len(f"{text[end - _SHORT_LINE : end]}.".splitlines()) > 1


def _starts_line(text: str, at: int) -> bool:
    return not f"{text[max(at - _SHORT_LINE, 0) : at]}.".splitlines()[-1].strip(" \t#*.")
