"""Which mentions are negated, about a relative or hypothetical: triggers, and how far each one reaches."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from phenorm_spark.text.folding import Folded
from phenorm_spark.text.layout import Layout, continues_in_lower_case, find_mark, is_whole_answer
from phenorm_spark.text.phrases import PhraseIndex
from phenorm_spark.text.rules import CONTEXTS, ROLES, Rules

# A set of contexts is these bits, in the order of CONTEXTS.
NEGATED, FAMILY, HYPOTHETICAL = 1, 2, 4
# In folded characters. A review of systems can deny twenty things in one sentence.
_FORWARD_REACH = 300
_BACKWARD_REACH = 60
_NEXT_TO = 40

_ANSWER_MARKS = frozenset(["", ":", "-", "--", "=", "?", "?:", "(", "[", ":-"])
_LIST_GOES_ON = re.compile(r"\b(?:and|or|nor)\b")

# Start and end in the folded text, and a Trigger or a term's concepts.
Span = tuple[int, int, Any]


@dataclass(slots=True)
class Trigger:
    """The contexts that a phrase has in each role. A pseudo-trigger has none: it only hides shorter phrases."""

    before: int = 0
    after: int = 0
    just_before: int = 0
    just_after: int = 0
    answers: int = 0
    headings: int = 0
    ends: int = 0


class ContextReader:
    def __init__(self, rules: Rules) -> None:
        triggers: dict[str, Trigger] = {}
        for place, context in enumerate(CONTEXTS):
            for role in ROLES:
                for phrase in rules.phrases(f"{context}.{role}"):
                    trigger = triggers.setdefault(phrase, Trigger())
                    setattr(trigger, role, getattr(trigger, role) | 1 << place)
        triggers |= {phrase: Trigger() for phrase in rules.phrases("general.pseudo")}
        for phrase in rules.phrases("general.ends"):
            triggers.setdefault(phrase, Trigger()).ends = NEGATED | FAMILY | HYPOTHETICAL
        self._triggers = PhraseIndex(triggers)
        self._fillers = frozenset(rules.phrases("general.fillers"))
        self._layout = Layout(rules)

    def read(self, text: str, folded: Folded, terms: list[Span]) -> list[int]:
        """The contexts of each term."""
        spans = sorted(terms + self._triggers.search(folded, outside=terms))
        origin, separates = folded.origin, self._layout.separates
        contexts = [0] * len(spans)
        # A scope runs to the end of its sentence; a section covers the lines under a heading.
        scope = scope_start = trigger_end = reach = section = section_end = previous_end = 0
        for place, (start, end, trigger) in enumerate(spans):
            if scope and (
                start > reach
                or (
                    (mark := find_mark(text, origin[previous_end - 1] + 1, origin[start]))
                    and separates(text, mark.start(), origin[start], scope_start, trigger_end)
                )
            ):
                scope = 0
            if section and origin[start] >= section_end:
                section = 0
            previous_end = end
            if type(trigger) is not Trigger:
                contexts[place] |= scope | section
                continue
            if trigger.ends:
                scope &= ~trigger.ends
                # "- rash after meals" does not end the list under "Denies:", but "Patient" ends a family history.
                section &= ~(trigger.ends & FAMILY)
            if trigger.answers and (question := self._question(text, folded, spans, place)) is not None:
                for term in question:
                    contexts[term] |= trigger.answers
                continue
            if trigger.just_before and (following := self._terms_just_ahead(text, folded, spans, place)):
                for term in following:
                    contexts[term] |= trigger.just_before
            elif trigger.after:
                for term in self._terms_behind(text, folded, spans, place):
                    contexts[term] |= trigger.after
            elif trigger.just_after and self._follows_term(text, folded, spans, place):
                contexts[place - 1] |= trigger.just_after
            if opened := trigger.before | trigger.headings:
                trigger_end, reach = origin[end - 1] + 1, end + _FORWARD_REACH
                if not scope:
                    scope_start = trigger_end
                scope |= opened
                if opened & ~section and (
                    until := self._layout.section_end(text, origin[start], trigger_end, not trigger.headings)
                ):
                    section, section_end = section | opened, until
        return [found for found, span in zip(contexts, spans, strict=True) if type(span[2]) is not Trigger]

    def _question(self, text: str, folded: Folded, spans: list[Span], place: int) -> list[int] | None:
        """If the trigger fills in a form, as in "Rash: no", the term that it answers, if there is one."""
        start, end, _ = spans[place]
        answer_end = folded.origin[end - 1] + 1
        if not is_whole_answer(text, answer_end):
            return None
        if _is_term(spans, place - 1):
            term_end = spans[place - 1][1]
            if folded.text[term_end:start].strip() in _ANSWER_MARKS and text[folded.origin[term_end]] not in "\r\n":
                return [place - 1]
        if folded.text.endswith((": ", "? ", ":"), 0, start) and not continues_in_lower_case(text, answer_end):
            return []
        return None

    def _terms_just_ahead(self, text: str, folded: Folded, spans: list[Span], place: int) -> list[int]:
        """The terms that a trigger such as "not" is next to: "not in shock", "not pale or in shock"."""
        _, end, trigger = spans[place]
        origin = folded.origin
        found: list[int] = []
        trigger_end = origin[end - 1] + 1
        ahead = place + 1
        while _is_term(spans, ahead) and spans[ahead][0] - end <= _NEXT_TO:
            start = spans[ahead][0]
            words = folded.text[end:start].split()
            if words[1:2] == ["or"] or (found and words[:1] == ["or"]):
                words = words[words.index("or") + 1 :]
            elif found:
                break
            if not self._fillers.issuperset(words):
                break
            # At the end of a line, "negative" belongs to that line.
            may_wrap = not (trigger.after or trigger.just_after) and text[origin[start]].islower()
            if self._layout.separates(
                text, origin[end - 1] + 1, origin[start], None, trigger_end if may_wrap else None
            ):
                break
            found.append(ahead)
            end = spans[ahead][1]
            ahead += 1
        return found

    def _follows_term(self, text: str, folded: Folded, spans: list[Span], place: int) -> bool:
        """Whether nothing but fillers lies between a term and the trigger."""
        if not _is_term(spans, place - 1):
            return False
        start, end = spans[place - 1][1], spans[place][0]
        if end - start > _NEXT_TO or not self._fillers.issuperset(folded.text[start:end].split()):
            return False
        return not self._layout.separates(text, folded.origin[start - 1] + 1, folded.origin[end], None, None)

    def _terms_behind(self, text: str, folded: Folded, spans: list[Span], place: int) -> list[int]:
        """The terms in the subject of a trigger such as "was ruled out"."""
        trigger_start, _, trigger = spans[place]
        found = []
        for earlier in range(place - 1, -1, -1):
            _, end, meaning = spans[earlier]
            if trigger_start - end > _BACKWARD_REACH:
                break
            if type(meaning) is Trigger and (meaning.ends | meaning.after) & trigger.after:
                break
            # A comma parts two clauses, unless it is in a list: "rash, fever and chills were absent".
            _, comma, last_item = folded.text[end:trigger_start].rstrip(", ").rpartition(",")
            if comma and not _LIST_GOES_ON.search(last_item):
                break
            gap = folded.origin[end - 1] + 1, folded.origin[spans[earlier + 1][0]]
            is_answer = folded.text[end:trigger_start].strip() == ":"
            if not is_answer and self._layout.separates(text, *gap, None, None):
                break
            if type(meaning) is not Trigger:
                found.append(earlier)
        return found


def _is_term(spans: list[Span], place: int) -> bool:
    return 0 <= place < len(spans) and type(spans[place][2]) is not Trigger


@lru_cache(maxsize=8)
def context_reader(rules: Rules) -> ContextReader:
    return ContextReader(rules)
