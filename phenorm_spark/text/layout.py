"""Where the sentences, lists and sections of a note end, whether it has line breaks or was flattened to one line.

Offsets are those of the note's visible text. Every pattern here has bounded repeats, so no text makes one slow.
"""

import re
from typing import NamedTuple

from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.rules import Rules

# Hard-wrapped prose has no line this short, except a paragraph's last.
_SHORT_LINE = 40
_ASIDE_CHARS = 300
_LIST_LINES = 40
_LIST_CHARS = 2000
_SECTION_CHARS = 4000
_LABEL_CHARS = 60
# Lines of hard-wrapped prose have about this many characters.
_WRAPPED_LINE = range(55, 135)

BREAKS = r"\n\r\v\f\x85\u2028\u2029"
BLANK = rf"[^\S{BREAKS}]"
BREAK = rf"(?:\r{{0,2}}\n|[{BREAKS}])"
BULLET = r"(?:[-*+>#\u2022\u00b7\u25cf\u25aa\u2013\uf0b7]|\(?(?:\d{1,2}[.)]|[a-z]\))\s|\[.?\])"
_LABEL = r"([^\W\d][\w /&'-]{0,40}+):(?!\d)"

# The next character that may end a scope.
find_punctuation = re.compile(rf"[.!?;:)+|\u2022{BREAKS}]").search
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
_HEADING_LABEL = re.compile(r"[^\W\d][\w /&'()-]*\Z")
_NOT_IN_LABEL = re.compile(r"[^\w /&'()-]")
_CAPITALS = re.compile(r"\b[A-Z][A-Z /&'()-]{4,}\Z")
_NARRATIVE = re.compile(r"(?:He|She|Pt|Patient|The patient|I|We|This)(?: \S+){4}")


class Layout:
    def __init__(self, rules: Rules) -> None:
        self._abbreviations = {word.rstrip(".") for word in rules.phrases("general.abbreviations")}
        # A fast path for most periods: those after a word that cannot be an abbreviation, and before a space.
        endings = sorted({word[-4:] for word in self._abbreviations if len(word) >= 4})
        unless = "".join(f"(?<!{re.escape(ending)})" for ending in endings)
        self.is_plain_full_stop = re.compile(rf"(?:(?<=[a-z]{{4}})|(?<=[\d)])){unless}\.[\s,]").match
        self._joiners = set(rules.phrases("general.joiners"))
        self._relatives = set(rules.phrases("words.relative"))

    def separates(
        self, text: str, start: int, end: int, scope_start: int | None, trigger_end: int | None, may_list: bool = False
    ) -> bool:
        """Whether text[start:end] holds a boundary that ends a scope, such as the end of a sentence.

        For a forward scope, pass where it began and where its latest trigger ended; for a backward one, pass None. With
        `may_list`, semicolons between short items are not boundaries.
        """
        while found := find_punctuation(text, start, end):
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
        """Whether a line break ends the sentence, and does not merely wrap it."""
        at = line_end.start()
        if line_end["apart"] or (text[at] == "\u2029" and not text.endswith(":", 0, at)):
            return True
        word = line_end["word"]
        if not (line_end["label"] or word.istitle() or _is_short_line(text, at)):
            return False
        if line_end["label"] and word[:1].isupper():
            return True
        return not (self._is_unfinished(text, at, trigger_end) or (word.islower() and word in self._joiners))

    def _starts_list(self, text: str, colon: int, trigger_end: int | None, may_list: bool) -> bool:
        """Whether a colon starts a list, as in "denies the following:", and not a label, as in "no wheeze Skin:"."""
        if self._is_unfinished(text, colon, trigger_end):
            return True
        if trigger_end is None:
            return False
        return " following " in text[max(colon - _SHORT_LINE, trigger_end - 1) : colon] or (
            may_list and _IN_SENTENCE.match(text, max(colon - 3, 0)) is not None
        )

    def _is_unfinished(self, text: str, at: int, trigger_end: int | None) -> bool:
        """Whether the sentence must go on after `at`: it ends in the trigger itself, a comma, or a word like "or"."""
        if trigger_end is not None and at - trigger_end < 200 and not text[trigger_end:at].strip(" \t:"):
            return True
        word = _last_word(text, at)
        return word in self._joiners or word.endswith((",", "/"))


def is_whole_answer(text: str, end: int, is_letter: bool = False, may_go_on: bool = False) -> bool:
    """Whether an answer stops at `end`: "Rash: no", but not "Rash: no better". `may_go_on` allows another clause."""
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
        """The heading that starts with the phrase text[start:end], or None if it is not laid out as a heading."""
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
        """Where the section under a heading ends, judged by layout. A heading in the rules may end it sooner."""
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
            if not is_item and not _continues_section(
                text[max(line_start, 0) : at], following["line"], is_block, in_list
            ):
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
        label = _HEADING_LABEL.search(text, colon - len(_NOT_IN_LABEL.split(lead[::-1], maxsplit=1)[0]), colon)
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
    """Whether words form a title, as in "Medications on admission:" but not "medications were given for these:"."""
    return phrase[0].isupper() and (tail.isupper() or ("," not in tail and len(tail.split()) <= 4))


def _continues_section(line: str, following: str, is_block: bool, in_list: bool) -> bool:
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
