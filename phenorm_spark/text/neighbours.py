"""Rules that look only at nearby words: which terms a trigger with no scope covers, and what "any" and "or" imply."""

import re
from itertools import dropwhile
from typing import Any

from phenorm_spark.text.folding import Folded, blank_punctuation
from phenorm_spark.text.layout import Layout, continues_in_lower_case, find_punctuation, has_line_break, is_whole_answer
from phenorm_spark.text.mention import HISTORICAL, HYPOTHETICAL, MEDICATIONS, NEGATED, UNCERTAIN
from phenorm_spark.text.rules import Rules
from phenorm_spark.text.triggers import Trigger

# Start and end in the folded text, and a Trigger or a term's concepts.
Span = tuple[int, int, Any]

# In folded characters.
_BACKWARD_REACH = 60
_LIST_REACH = 300
_PHRASE_CHARS = 150
_ADJACENT_CHARS = 40
_QUESTION_CHARS = 150

_is_answer_mark = re.compile(r" ?(?:[-:=?(\[|]{1,2}|\? ?[-|]|[._ -]{3,60})? ?").fullmatch
_ASKED = re.compile(r"(?:\?[ :,|-]{0,4}(?:(?:a|ans|answer|pt|patient|response): ?)?|(?P<colon>[:|] ?))\Z")
_SENTENCE_END = re.compile(r"\.(?<=\w{3}\.)[ ,]")
_LIST_GOES_ON = re.compile(r"\b(?:and|or|nor)\b")
_is_plain_words = re.compile(r"[\w '/%-]*").fullmatch
_WORD = re.compile(r"[^\W\d_]{2,}")
_JOINS = frozenset(["or", "and", "and/or", "/", "vs", "vs.", "versus"])
_JOINS_CLOSELY = re.compile(r" ?(?:,|/|,? and|,? or)? ?")
# "Has had hives from a sting before", but not "had hives the night before".
_HAS_HAD = re.compile(r"\b(?:has|have|had) (?:had|been)\b[^.;]*(?<!day )(?<!night )(?<!than )(?<!as )\Z")
_TAKEN = ("needed ", "required ", "received ", "took ")
_DETERMINERS = frozenset(["the", "his", "her", "their", "this"])
_JOINS_IN_TIME = re.compile(
    r" ?(?:,|/|,? (?:and|or|with|from|due to|secondary to|complicated by|requiring)\b[\w ]{0,25})? ?"
)

# In a list of drugs.
_NAME_WORDS = 3
_AFTER_DRUG = frozenset(
    "therapy taper drip infusion tomorrow tonight instead along plus again until upon prn xl er sr xr ds".split()  # noqa: SIM905
)
_ITEM_MARK = re.compile(r",|\b(?:and|or|plus|as well as|along with)\b")
_DURATION = re.compile(r"\b(?:for|x) ?(?:\w+ ){1,3}?(?:day|week|month|year)s?\b")
_LEADS_TO = re.compile(r"\b(?:the|to|in|at|by) (?:[a-z]+ )?\Z(?<!\band )(?<!\bor )")
_DRUG_LIST_CHARS = 1_000
# A term that has a verb of its own is no item of a list: "will start heparin, DVT is confirmed".
_IS_SUBJECT = re.compile(r" (?:is|are|was|were|has|have|confirmed|seen|noted|found|improv\w+|worsen\w+|persists)\b")
_NEXT_WORD = re.compile(r" ([a-z]{2,})")

_HINT_CHARS_BEFORE, _HINT_CHARS_AFTER = 30, 150
_ANY = re.compile(r"\b(any) (?:[a-z]+ ){0,2}\Z")
_OR_BEHIND = re.compile(r"\b(or) (?:an? |even |other )?\Z")
# "Pneumonia, viral or bacterial" is no list, so a list needs two commas.
_OR_AHEAD = re.compile(r"(?:(?:, (?!(?:no|not|denies|without|with|but|and)\b)[a-z-]+(?: [a-z-]+){0,2}?){2,8})?,? (or) ")


class WordLists:
    """The rules' lists of words that are not triggers themselves."""

    def __init__(self, rules: Rules) -> None:
        self.fillers = frozenset(rules.phrases("general.fillers"))
        self.links = frozenset(rules.phrases("general.links"))
        self.phrase_ends = frozenset(rules.phrases("general.phrase_ends"))
        self.phrase_ends_of_past = self.phrase_ends - {"for"}
        self.dose_words = frozenset(rules.phrases("general.dose_words"))
        self.drug_list_ends = self.phrase_ends | _DETERMINERS - {"his", "her"} | {"of", "about", "due", "stable"}
        self.after_drug = self.dose_words | self.phrase_ends | self.links | _AFTER_DRUG
        self.counseling = frozenset(rules.phrases("general.counseling"))
        self.rescue_drugs = frozenset(rules.phrases("general.rescue_drugs"))
        self.ongoing = frozenset(rules.phrases("general.ongoing"))


class Neighbours:
    """Finds the terms near a trigger. Methods take the trigger's index in `spans`, and return the indices of terms."""

    __slots__ = ("_folded", "_origin", "_separates", "_spans", "_text", "_word_lists")

    def __init__(self, text: str, folded: Folded, spans: list[Span], layout: Layout, word_lists: WordLists) -> None:
        self._text, self._folded, self._origin, self._spans = text, folded.text, folded.origin, spans
        self._separates, self._word_lists = layout.separates, word_lists

    def is_term(self, index: int) -> bool:
        return 0 <= index < len(self._spans) and type(self._spans[index][2]) is not Trigger

    def answered_by(self, index: int) -> list[int] | None:
        """The terms, if any, that a form's answer is about, as in "Rash: no". None if the trigger is no answer."""
        text, folded, origin, spans = self._text, self._folded, self._origin, self._spans
        start, end, _ = spans[index]
        if folded[start - 2 : start - 1].isalpha() and not (
            self.is_term(index - 1) and spans[index - 1][1] + 1 == start
        ):
            return None
        answer_end = origin[end - 1] + 1
        if not is_whole_answer(text, answer_end, is_letter=end - start == 1):
            return None
        if self.is_term(index - 1):
            term_end = spans[index - 1][1]
            gap = folded[term_end:start]
            is_below = has_line_break(text, origin[term_end - 1] + 1, origin[start])
            if _is_answer_mark(gap) and "?" not in gap and (not is_below or gap.strip()):
                return [index - 1]
        asked = _ASKED.search(folded, max(start - 16, 0), start)
        if not asked or (asked["colon"] and continues_in_lower_case(text, answer_end)):
            return None
        terms, until = [], asked.start()
        reach = until - (_ADJACENT_CHARS if asked["colon"] else _QUESTION_CHARS)
        for earlier in range(index - 1, -1, -1):
            term_start, term_end, meaning = spans[earlier]
            if term_end > until:
                continue
            if term_end < reach or self._has_boundary(term_end, until):
                break
            if type(meaning) is not Trigger:
                terms.append(earlier)
                until = term_start
        return terms

    def adjacent_after(self, index: int) -> list[int]:
        """The terms directly after a trigger such as "not": "not in shock", "not pale or in shock"."""
        text, origin, spans = self._text, self._origin, self._spans
        _, end, trigger = spans[index]
        found: list[int] = []
        trigger_end = origin[end - 1] + 1
        ahead = index + 1
        while self.is_term(ahead) and spans[ahead][0] - end <= _ADJACENT_CHARS:
            start = spans[ahead][0]
            words = self._folded[end:start].split()
            if words[1:2] == ["or"] or (found and words[:1] == ["or"]):
                words = words[words.index("or") + 1 :]
            elif found:
                break
            elif words[1:2] == ["any"] and words[0].isalpha() and trigger.just_before == NEGATED:
                # "did not trigger any pain"
                del words[0]
            if not self._word_lists.fillers.issuperset(words):
                break
            # At the end of a line, "negative" belongs to that line.
            may_wrap = not (trigger.after or trigger.just_after) and text[origin[start]].islower()
            if self._separates(text, origin[end - 1] + 1, origin[start], None, trigger_end if may_wrap else None):
                break
            found.append(ahead)
            end = spans[ahead][1]
            ahead += 1
        return found

    def in_next_phrase(self, index: int) -> list[int]:
        """The terms of the noun phrase that follows: "possible early left lower lobe pneumonia or effusion"."""
        spans, word_lists = self._spans, self._word_lists
        _, end, trigger = spans[index]
        found: list[int] = []
        limit = end + _PHRASE_CHARS
        # The reason for something past is past too: "status post surgery for obstruction".
        stops = word_lists.phrase_ends_of_past if trigger.near_before & HISTORICAL else word_lists.phrase_ends
        for ahead in range(index + 1, len(spans)):
            start, term_end, meaning = spans[ahead]
            if start - end > _BACKWARD_REACH or start > limit:
                break
            if type(meaning) is Trigger:
                continue
            gap = self._folded[end:start].removeprefix(".")
            words = gap.split()
            if found and words and words.pop(0) not in _JOINS:
                break
            while words and words[0] in word_lists.links:
                del words[0]
            if len(words) > 5 or not stops.isdisjoint(words) or not _is_plain_words(" ".join(words)):
                break
            if not _DETERMINERS.isdisjoint(words[1:]) or self._has_boundary(end, start):
                break
            found.append(ahead)
            end = term_end
        return found

    def drugs_after(self, index: int) -> list[int]:
        """The drugs that are listed after a trigger such as "discharged on", with any doses and other drugs between.

        The list ends where its reason begins, as in "for pneumonia". In "recommend hernia repair" there is no drug.
        """
        folded, spans, word_lists = self._folded, self._spans, self._word_lists
        end, found = spans[index][1], list[int]()
        for ahead in range(index + 1, len(spans)):
            start, term_end, meaning = spans[ahead]
            if start - end > _PHRASE_CHARS or start - spans[index][1] > _DRUG_LIST_CHARS:
                break
            if type(meaning) is Trigger:
                if meaning.near_before == MEDICATIONS:
                    break
                continue
            if self._has_boundary(end, start):
                break
            gap = _DURATION.sub("", folded[end:start])
            items = [_WORD.findall(item) for item in _ITEM_MARK.split(gap)]
            if not found:
                items[0] = list(dropwhile(word_lists.links.__contains__, items[0]))
            names = [[word for word in item if word not in word_lists.dose_words] for item in items]
            is_list = all(len(name) <= _NAME_WORDS and word_lists.drug_list_ends.isdisjoint(name) for name in names)
            if not is_list or _LEADS_TO.search(gap):
                break
            following = _NEXT_WORD.match(folded, term_end)
            if len(items) > 1 and _IS_SUBJECT.match(folded, term_end):
                break
            if (
                not following
                or following[1] in word_lists.after_drug
                or self._has_boundary(term_end, following.end() - 1)
            ):
                found.append(ahead)
            end = term_end
        return found

    def drugs_joined_to(self, index: int) -> list[int]:
        """The drug before this one, if "and" joins them, as in "Demerol 50 mg and Versed 3 mg IV"."""
        for earlier in range(index - 1, max(index - 4, -1), -1):
            if self.is_term(earlier):
                *dose, last = _WORD.findall(self._folded, self._spans[earlier][1], self._spans[index][0]) or [""]
                return [earlier] if last == "and" and self._word_lists.dose_words.issuperset(dose) else []
        return []

    def adjacent_before(self, index: int) -> list[int]:
        """The term before the trigger, if nothing but fillers lies between them."""
        if not self.is_term(index - 1):
            return []
        start, end = self._spans[index - 1][1], self._spans[index][0]
        if end - start > _ADJACENT_CHARS or not self._word_lists.fillers.issuperset(self._folded[start:end].split()):
            return []
        return [] if self._has_boundary(start, end) else [index - 1]

    def closed_by(self, index: int) -> list[int]:
        """The term before a trigger that ends its clause: "Sepsis is likely.", but not "Pain is likely muscular."."""
        start, end, trigger = self._spans[index]
        if not self.is_term(index - 1) or not is_whole_answer(self._text, self._origin[end - 1] + 1, may_go_on=True):
            return []
        if trigger.closing & HISTORICAL and _HAS_HAD.search(self._folded, max(start - _QUESTION_CHARS, 0), start):
            return self.dated_by(index, start, is_loose=True)
        term_end = self._spans[index - 1][1]
        return [index - 1] if self._folded[term_end:start].strip() in (",", ":", "(") else self.adjacent_before(index)

    def drug_before(self, index: int) -> list[int]:
        """The drug before a trigger such as "as needed", if only a dose, a route and a frequency lie between them."""
        spans, start = self._spans, self._spans[index][0]
        for earlier in range(index - 1, -1, -1):
            end = spans[earlier][1]
            if start - end > _BACKWARD_REACH + _ADJACENT_CHARS:
                break
            if self.is_term(earlier):
                if self._has_boundary(end, start) or self._folded.endswith(_TAKEN, 0, spans[earlier][0]):
                    break
                is_dose = self._word_lists.dose_words.issuperset(_WORD.findall(self._folded, end, start))
                return [earlier] if is_dose else []
        return []

    def in_subject(self, index: int, contexts: int, is_list: bool = False) -> list[int]:
        """The terms in the subject of a trigger such as "was ruled out"."""
        spans, folded = self._spans, self._folded
        trigger_start = spans[index][0]
        found = []
        for earlier in range(index - 1, -1, -1):
            _, end, meaning = spans[earlier]
            if trigger_start - end > (_LIST_REACH if is_list else _BACKWARD_REACH):
                break
            if type(meaning) is Trigger and (meaning.ends | meaning.after | meaning.after_list) & contexts:
                break
            gap = folded[end:trigger_start]
            if "," in gap:
                # A comma parts two clauses, unless it is in a list: "rash, fever and chills were absent".
                _, comma, last_item = gap.rstrip(", ").rpartition(",")
                if comma and not _LIST_GOES_ON.search(last_item):
                    break
            if gap.strip() not in (":", "|") and self._has_boundary(end, spans[earlier + 1][0]):
                break
            if type(meaning) is not Trigger:
                found.append(earlier)
        return found

    def dated_by(self, index: int, start: int, is_loose: bool) -> list[int]:
        """The terms that the time expression at `start` refers to: the nearest before it, and those joined to that.

        With `is_loose`, more words may lie between: "a stroke with some weakness while on holiday in 2010".
        """
        most_words, joins = (9, _JOINS_IN_TIME) if is_loose else (3, _JOINS_CLOSELY)
        spans, folded = self._spans, self._folded
        found: list[int] = []
        for earlier in range(index - 1, -1, -1):
            term_start, end, meaning = spans[earlier]
            if end > start:
                continue
            if start - end > _BACKWARD_REACH + _ADJACENT_CHARS or spans[index][0] - end > _LIST_REACH:
                break
            if type(meaning) is Trigger:
                # "presents with pain at the site of a repair in 2010" dates the repair.
                if (
                    meaning.section_ends & HISTORICAL
                    and found
                    and len(folded[spans[found[0]][1] : spans[index][0]].split()) > 4
                ):
                    return []
                if meaning.ends & HISTORICAL:
                    break
                continue
            gap = folded[end:start]
            if found:
                if not joins.fullmatch(gap) or (gap.strip() == "," and len(found) == 1):
                    break
            elif (
                len(gap.split()) > most_words
                or ("," in gap and (not is_loose or len(gap.partition(",")[2].split()) > 3))
                or gap.split()[-1:] == ["and"]
            ):
                break
            if gap.strip() not in (":", "|") and self._has_boundary(end, start):
                break
            found.append(earlier)
            start = term_start
        return found

    def is_ongoing(self, start: int) -> bool:
        """Whether the time at `start` is when something began, as in "since 2010" and "started two years ago"."""
        clause = self._folded[max(start - _ADJACENT_CHARS, 0) : start].rpartition(". ")[2].rpartition(", ")[2]
        return not self._word_lists.ongoing.isdisjoint(clause.split()[-5:])

    def is_in_counseling(self, index: int) -> bool:
        """Whether the trigger's sentence has a word of counseling, before it or after."""
        start, end, _ = self._spans[index]
        before = _SENTENCE_END.split(self._folded[max(start - _QUESTION_CHARS, 0) : start])[-1]
        after = _SENTENCE_END.split(self._folded[end : end + _LIST_REACH], maxsplit=1)[0]
        return not self._word_lists.counseling.isdisjoint(blank_punctuation(f"{before} {after}").split())

    def _has_boundary(self, start: int, end: int) -> bool:
        """Whether a sentence or a list item ends between these offsets of the folded text."""
        start, end = self._origin[start - 1] + 1, self._origin[end]
        return find_punctuation(self._text, start, end) is not None and self._separates(
            self._text, start, end, None, None
        )


def implied_context(folded: str, start: int, end: int) -> tuple[int, int, int] | None:
    """The context that "any" or "or" implies for the term folded[start:end], and the start and end of that word.

    A note seldom affirms "any bleeding" or "bleeding or infection", so this catches lists whose trigger the rules lack.
    """
    earliest = max(start - _HINT_CHARS_BEFORE, 0)
    behind = folded[earliest:start]
    if "any " in behind and (found := _ANY.search(folded, earliest, start)):
        context = HYPOTHETICAL
    elif ("or " in behind and (found := _OR_BEHIND.search(folded, earliest, start))) or (
        found := _OR_AHEAD.match(folded, end, end + _HINT_CHARS_AFTER)
    ):
        context = UNCERTAIN
    else:
        return None
    return context, *found.span(1)
