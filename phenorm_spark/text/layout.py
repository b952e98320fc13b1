"""Where a note's sentences and lists end. Offsets are those of its visible text.

Every pattern here has bounded repeats, so no text makes one slow.
"""

import re

from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.rules import Rules

# Hard-wrapped prose has no line this short, except a paragraph's last.
_SHORT_LINE = 40
_ASIDE_CHARS = 300
_LIST_LINES = 40
_LIST_CHARS = 2000

BREAKS = r"\n\r\v\f\x85\u2028\u2029"
BLANK = rf"[^\S{BREAKS}]"
BREAK = rf"(?:\r{{0,2}}\n|[{BREAKS}])"
BULLET = r"(?:[-*+>#\u2022\u00b7\u25cf\u25aa\u2013\uf0b7]|\(?(?:\d{1,2}[.)]|[a-z]\))\s|\[.?\])"
_LABEL = r"([^\W\d][\w /&'-]{0,40}+):(?!\d)"

# The next character that may end a scope.
find_mark = re.compile(rf"[.!?;:)+|\u2022{BREAKS}]").search
has_line_break = re.compile(rf"[{BREAKS}]").search
_LINE_END = re.compile(
    rf"(?>{BREAK}){BLANK}{{0,200}}+(?=(?P<word>\w{{0,30}}))(?:(?P<apart>{BREAK}|{BULLET})|(?P<label>{_LABEL}))?"
)
_NEXT_WORD = re.compile(r"\s{0,200}+(\w{0,30})")
_LIST_LEAD = re.compile(rf"[ a-z,']{{0,60}}+(?P<colon>:){BLANK}{{0,200}}+(?>{BREAK})(?:{BLANK}{{0,200}}+{BREAK})?")
_LINE = re.compile(rf"{BLANK}{{0,200}}+({BULLET})?([^{BREAKS}]{{0,{_LIST_CHARS}}}+){BREAK}?")
_LINE_LABEL = re.compile(_LABEL)
_ANSWER_END = re.compile(
    rf"{BLANK}{{2}}|\t|{BLANK}?(?:[.,;)\]|{BREAKS}]|\Z|\w{{1,30}}[:?]"
    rf"|[A-Z][a-z]{{1,30}}(?: [a-z]{{1,20}})?(?:[:?]| (?:Yes|No)\b))"
)
_LETTER_END = re.compile(rf"[;)\]|{BREAKS}\t]|,(?!\d)|\.(?! ?[a-z]|\d)|\.?\Z| [\s|A-Z]| \Z")
_CLAUSE_GOES_ON = re.compile(r" (?:and|but|given|because|as|since|so|at this|here|in this|based|although|though)\b")
_IN_SENTENCE = re.compile(r"[a-z]ed: +[a-z]")
_SHORT_ITEMS = re.compile(r";[^.;:]{1,40}+;")
_ITEMS_THEN_OR = re.compile(r";(?:[\w -]{1,30}+;){0,20}+ n?or ")
_LAST_ITEM = re.compile(r";(?: (?:and|or))?(?: [\w-]{1,20}){1,3}\.")


class Layout:
    def __init__(self, rules: Rules) -> None:
        self._abbreviations = {word.rstrip(".") for word in rules.phrases("general.abbreviations")}
        # A short cut for nearly every period: it follows a word that cannot be a short form, and then a gap.
        endings = sorted({word[-4:] for word in self._abbreviations if len(word) >= 4})
        unless = "".join(f"(?<!{re.escape(ending)})" for ending in endings)
        self.is_plain_full_stop = re.compile(rf"(?:(?<=[a-z]{{4}})|(?<=[\d)])){unless}\.[\s,]").match
        self._joiners = set(rules.phrases("general.joiners"))
        self._relatives = set(rules.phrases("words.relative"))

    def separates(
        self, text: str, start: int, end: int, scope_start: int | None, trigger_end: int | None, may_list: bool = False
    ) -> bool:
        """Whether a scope stops somewhere in text[start:end].

        A forward scope gives where it began and where its latest trigger ended; a backward one gives None.
        With `may_list`, it goes on through a list of short items that are parted by semicolons.
        """
        while found := find_mark(text, start, end):
            mark, at = found[0], found.start()
            start = at + 1
            if mark == ".":
                stops = self._is_full_stop(text, at)
            elif mark == ":":
                stops = not (text[start : start + 1].isdigit() or self._starts_list(text, at, trigger_end, may_list))
            elif mark == ")":
                stops = scope_start is not None and text.rfind("(", max(scope_start, at - _ASIDE_CHARS), at) < 0
            elif mark == ";":
                is_listed = may_list and (_SHORT_ITEMS.match(text, at) or _is_last_item(text, at))
                stops = not (is_listed or _ITEMS_THEN_OR.match(text, at))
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

    def list_end(self, text: str, trigger_end: int) -> int:
        """The end of the list under a trigger such as "Denies:"; 0 if its line does not end in a colon."""
        lead = _LIST_LEAD.match(text, trigger_end)
        if not lead or not self._starts_list(text, lead.start("colon"), trigger_end, may_list=False):
            return 0
        at, in_list = lead.end(), False
        for number in range(_LIST_LINES):
            line = _LINE.match(text, at)
            if not line or not line[2] or at > trigger_end + _LIST_CHARS:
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
        if self.is_plain_full_stop(text, at):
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
        if line_end["apart"] or (text[at] == "\u2029" and not text.endswith(":", 0, at)):
            return True
        word = line_end["word"]
        if not (line_end["label"] or word.istitle() or _is_short_line(text, at)):
            return False
        if line_end["label"] and word[:1].isupper():
            return True
        return not (self._leads_on(text, at, trigger_end) or (word.islower() and word in self._joiners))

    def _starts_list(self, text: str, colon: int, trigger_end: int | None, may_list: bool) -> bool:
        """Tells "denies the following:" and "the risks were reviewed: bleeding" from "no wheeze Skin:"."""
        if self._leads_on(text, colon, trigger_end):
            return True
        if trigger_end is None:
            return False
        return " following " in text[max(colon - _SHORT_LINE, trigger_end - 1) : colon] or (
            may_list and _IN_SENTENCE.match(text, max(colon - 3, 0)) is not None
        )

    def _leads_on(self, text: str, at: int, trigger_end: int | None) -> bool:
        """Whether the words before `at` are plainly unfinished: the trigger itself, a comma, "or", "of"."""
        if trigger_end is not None and at - trigger_end < 200 and not text[trigger_end:at].strip(" \t:"):
            return True
        word = _last_word(text, at)
        return word in self._joiners or word.endswith((",", "/"))


def is_whole_answer(text: str, end: int, is_letter: bool = False, may_go_on: bool = False) -> bool:
    """Tells "Rash: no" from "Rash: no better". With `may_go_on`, a reason or another clause may follow."""
    if is_letter:
        return _LETTER_END.match(text, end) is not None
    return bool(_ANSWER_END.match(text, end) or (may_go_on and _CLAUSE_GOES_ON.match(text, end)))


def _is_last_item(text: str, at: int) -> bool:
    return ";" in text[max(at - _SHORT_LINE, 0) : at] and _LAST_ITEM.match(text, at) is not None


def continues_in_lower_case(text: str, at: int) -> bool:
    return _next_word(text, at).islower()


def _last_word(text: str, at: int) -> str:
    words = text[max(at - 40, 0) : at].rsplit(None, 1)
    return words[-1].lstrip("([").lower() if words else ""


def _next_word(text: str, at: int) -> str:
    found = _NEXT_WORD.match(text, at)
    return found[1] if found else ""


def _is_short_line(text: str, end: int) -> bool:
    return end < _SHORT_LINE or has_line_break(text, end - _SHORT_LINE, end) is not None
