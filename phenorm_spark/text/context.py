"""The contexts of a note's terms: one pass over terms and triggers, which keeps the open scopes and the section."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from phenorm_spark.text.dates import Calendar
from phenorm_spark.text.folding import Folded
from phenorm_spark.text.forms import SIGNS, Marked, may_have_boxes, read_boxes, read_question_mark, read_sign
from phenorm_spark.text.layout import Layout, Sections, find_mark, has_line_break
from phenorm_spark.text.mention import (
    DATED,
    FAMILY,
    HISTORICAL,
    HYPOTHETICAL,
    MEDICATIONS,
    NEGATED,
    UNCERTAIN,
    deciding_context,
)
from phenorm_spark.text.neighbours import Neighbours, Span, Wording, hint
from phenorm_spark.text.phrases import PhraseIndex
from phenorm_spark.text.rules import Rules
from phenorm_spark.text.triggers import Trigger, gather_triggers

# In folded characters. A scope goes further only through a list, whose items are this long on average, at most.
_FORWARD_REACH = 300
_ITEM_CHARS = 50
_ANSWER_CHARS = 64
_STORY_CHARS = 150
_GAP_CHARS = 4
# No trigger further than this before the first term, or after the last, can bear on one.
_BEFORE_TERMS, _AFTER_TERMS = 4500, 400

_MORE_ITEMS = re.compile(r"[^,.;:]{0,60}+,(?:(?:[^,.;:]{1,50}+,){3}|(?:[^,.;:]{1,50}+,){0,2}[^,.;:]{0,40}?\bn?or\b)")
# A date covers what follows if it opens its clause, or if it leads on to the reason for something.
_OPENS_CLAUSE = re.compile(
    r"(?:\A|[.,;:(*-] ?|\b(?:and|but|then|that|who|however) )"
    r"(?:(?:about|approximately|around|some|over|nearly|almost|back|a|an|few|couple|of|to|or|many|several|\d+"
    r"|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|fifteen|twenty|thirty|forty)[ -]){0,5}\Z"
)
_LEADS_ON = re.compile(
    r"(?: \d\d?)?\)?,? (?:for|after|following|due to|because of|secondary to|when|complicated by|(?:which |that )?"
    r"(?:showed|revealed|was complicated|caused|left|required)|(?P<with>with))\b"
)
# "No let-up in the vomiting" denies the let-up.
_KNOWN_TO_EXIST = (" in the ", " in his ", " in her ", " on the ", " to the ", " to his ", " to her ", " for this ")
# A phrase that ends so has its subject before it: "bleeding and infection are possible".
_ENDS_CLAUSE = (" possible", " occur", " happen", " develop")
_OWNS = re.compile(
    r"\b(?:has|have|having|needs? a new) (?:(?:an?|his|her|their|own|two|2|new|current|unexpired) ){0,3}\Z"
)
_FULL_DATE = re.compile(r"\d\D{1,5}\d+\D{1,5}\d|[a-z]{3}\.? \d\d?\D{1,4}\d{4}")
_ADMITTED = re.compile(r"admi|hospitali|diagnos|presented|seen|treated")

# Start and end in the visible text.
Cue = tuple[int, int]


class _Section(NamedTuple):
    contexts: int
    # Offsets in the visible text.
    start: int
    end: int
    # The place of its heading among the terms and triggers.
    place: int
    is_in_capitals: bool
    # Whether it is one part, such as "CARDIAC:", of a section that is laid out by organ.
    is_part: bool = False


_NO_SECTION = _Section(0, 0, 0, 0, False)


class ContextReader:
    def __init__(self, rules: Rules) -> None:
        self.triggers = PhraseIndex(gather_triggers(rules))
        self.layout, self.sections, self.wording = Layout(rules), Sections(rules), Wording(rules)

    def read(self, text: str, folded: Folded, terms: list[Span], written: date | None) -> list[int]:
        """The contexts of each term."""
        return _Reading(self, text, folded, terms, written, None).contexts()

    def explain(
        self, text: str, folded: Folded, terms: list[Span], written: date | None
    ) -> list[tuple[int, Cue | None]]:
        """The contexts of each term, and where the phrase that decided its status is."""
        cues: dict[tuple[int, int], Cue] = {}
        reading = _Reading(self, text, folded, terms, written, cues)
        return [
            (contexts, cues.get((place, deciding_context(contexts))))
            for contexts, place in zip(reading.contexts(), reading.term_places, strict=True)
        ]


class _Reading:
    """The work on one note."""

    def __init__(
        self,
        reader: ContextReader,
        text: str,
        folded: Folded,
        terms: list[Span],
        written: date | None,
        cues: dict[tuple[int, int], Cue] | None,
    ) -> None:
        self._reader, self._text, self._folded, self._terms, self._written = reader, text, folded, terms, written
        within = terms[0][0] - _BEFORE_TERMS, terms[-1][1] + _AFTER_TERMS
        self._spans = sorted(terms + reader.triggers.search(folded, terms, within))
        self._near = Neighbours(text, folded, self._spans, reader.layout, reader.wording)
        self._found = [0] * len(self._spans)
        # The places of terms that a mark, an answer or a later phrase has settled.
        self._settled: set[int] = set()
        self._last_section = _NO_SECTION
        self._calendar: Calendar | None = None
        # The place of the last words that told of a time long past.
        self._story: int | None = None
        # Context -> the place of the trigger that last opened it.
        self._openers: dict[int, int] = {}
        # (A term's place, a context) -> what gave it that context. None unless that is asked for.
        self._cues = cues
        self.term_places: list[int] = []

    def contexts(self) -> list[int]:
        self._follow_triggers()
        self._read_marks()
        self._read_hints()
        found = self._found
        return [found[place] for place in self.term_places]

    def _follow_triggers(self) -> None:
        """The loop that takes most of the time, and so keeps its state in local names."""
        text, folded, origin, found = self._text, self._folded.text, self._folded.origin, self._found
        layout, openers, add_term = self._reader.layout, self._openers, self.term_places.append
        separates, is_plain_full_stop = layout.separates, layout.is_plain_full_stop
        rescue_drugs = self._reader.wording.rescue_drugs
        # A scope runs to the end of its sentence. A section, or a list under a trigger, covers many sentences.
        scope = scope_start = trigger_end = reach = previous_end = listed = list_end = 0
        section, last_term_end = _NO_SECTION, -_FORWARD_REACH
        for place, (start, end, trigger) in enumerate(self._spans):
            is_term = type(trigger) is not Trigger
            if scope:
                if start > reach:
                    scope, reach = scope * _is_list(folded, reach - _FORWARD_REACH, start), start + _FORWARD_REACH
                at = origin[start]
                if (mark := find_mark(text, origin[previous_end - 1] + 1, at)) and (
                    is_plain_full_stop(text, mark.start())
                    or separates(text, mark.start(), at, scope_start, trigger_end, not scope & NEGATED)
                ):
                    scope = 0
            elif not is_term and trigger.only_ends and not listed and section is _NO_SECTION:
                continue
            previous_end = end
            if listed and origin[start] >= list_end:
                listed = 0
            if section is not _NO_SECTION and origin[start] >= section.end:
                section = _NO_SECTION
            if is_term:
                add_term(place)
                last_term_end = end
                if contexts := scope | listed | section.contexts:
                    if contexts == MEDICATIONS and folded.endswith(" for ", 0, start):
                        # What a listed drug is for is no drug.
                        contexts |= HISTORICAL
                    elif scope & NEGATED and folded.endswith(_KNOWN_TO_EXIST, reach - _FORWARD_REACH + 1, start):
                        contexts &= ~NEGATED
                    found[place] |= contexts
                    if self._cues is not None:
                        self._note_cues(place, contexts, scope | listed, section)
                elif folded[start:end] in rescue_drugs and (owns := _OWNS.search(folded, max(start - 30, 0), start)):
                    found[place] |= MEDICATIONS
                    if self._cues is not None:
                        self._cues[place, MEDICATIONS] = origin[owns.start()], origin[start - 1]
                continue
            if scope & trigger.ends and not (trigger.is_aside and _MORE_ITEMS.match(folded, end)):
                scope &= ~trigger.ends
            if section is not _NO_SECTION:
                if origin[start] < section.start:
                    continue
                if section.contexts & trigger.section_ends:
                    section = _NO_SECTION
            if (
                trigger.may_head
                and (trigger.sections or trigger.before or scope or listed or self._last_section.contexts)
                and (headed := self._section_under(place, section))
            ):
                section, scope, listed = headed, 0, 0
                self._last_section = headed
                continue
            opened = trigger.before
            if (
                trigger.may_answer
                and (start - last_term_end < _ANSWER_CHARS or folded[max(start - 2, 0)] in ":?|-,")
                and self._answer(place, trigger)
            ):
                continue
            if trigger.looks_ahead or (trigger.looks_back and start - last_term_end < _FORWARD_REACH):
                opened = self._look_around(place, trigger)
            if opened:
                trigger_end, reach = origin[end - 1] + 1, end + _FORWARD_REACH
                if not scope:
                    scope_start = trigger_end
                scope |= opened
                openers[opened] = place
                if ":" in folded[end : end + 64] and opened & ~listed and (until := layout.list_end(text, trigger_end)):
                    listed, list_end = listed | opened, until

    def _section_under(self, place: int, above: _Section) -> _Section | None:
        """If the trigger stands as a heading, the section that follows it."""
        text, origin, sections = self._text, self._folded.origin, self._reader.sections
        start, end, trigger = self._spans[place]
        heading = sections.heading(text, origin[start], origin[end - 1] + 1)
        if not heading:
            return None
        # "Hx PE: on apixaban" heads no section.
        names_term = self._near.is_term(place + 1) and origin[self._spans[place + 1][0]] < heading.end
        if not trigger.sections and trigger.before and names_term:
            return None
        last = self._last_section
        if (
            trigger.is_minor_heading
            and last.contexts & (HISTORICAL | FAMILY)
            and abs(origin[start] - (last.end if last.is_part else last.start)) <= _GAP_CHARS
        ):
            return _Section(last.contexts, heading.end, sections.end(text, heading), last.place, True, is_part=True)
        if trigger.is_minor_heading and above.is_in_capitals and not text[origin[start] : heading.end].isupper():
            return above
        if not trigger.sections:
            return _NO_SECTION
        # Its end is looked for once, however many headings of its kind it holds, which keeps time linear.
        until = above.end if trigger.sections == above.contexts else sections.end(text, heading)
        return _Section(trigger.sections, heading.end, until, place, heading.is_in_capitals)

    def _answer(self, place: int, trigger: Trigger) -> bool:
        """Applies a "yes" or a "no" to its question, and says whether it stands as an answer."""
        question = self._near.question(place)
        if question and trigger.is_yes:
            self._uncover(question, NEGATED | HYPOTHETICAL | UNCERTAIN)
        elif question:
            self._cover(question, trigger.answers, place)
        return question is not None

    def _look_around(self, place: int, trigger: Trigger) -> int:
        """Applies a trigger to the terms near it, and returns the contexts whose scope it opens."""
        near, cover, opened = self._near, self._cover, trigger.before
        if trigger.just_before and (following := near.just_ahead(place)):
            cover(following, trigger.just_before, place)
        elif trigger.after:
            cover(near.behind(place, trigger.after), trigger.after, place)
        elif trigger.just_after:
            cover(near.just_behind(place), trigger.just_after, place)
        if trigger.near_before:
            cover(near.in_phrase_ahead(place), trigger.near_before, place)
        if trigger.after_list:
            cover(near.behind(place, trigger.after_list, is_list=True), trigger.after_list, place)
        if trigger.after_dose:
            cover(near.dosed_before(place), trigger.after_dose, place)
        if trigger.closing:
            cover(near.closed_by(place), trigger.closing, place)
        if trigger.cancels and self.term_places and self._found[self.term_places[-1]] & trigger.cancels:
            self._cancel(place, trigger.cancels)
        if trigger.around or trigger.is_year:
            opened |= self._date(place, trigger)
        if trigger.if_discussed and near.is_discussed(place):
            opened |= trigger.if_discussed
            is_verb = self._folded.text.endswith(_ENDS_CLAUSE, 0, self._spans[place][1])
            behind = near.behind(place, trigger.if_discussed, is_list=True) if is_verb else near.just_behind(place)
            cover(behind, trigger.if_discussed, place)
        if trigger.resumes:
            start = self._spans[place][0]
            for contexts, opener in self._openers.items():
                if start - self._spans[opener][1] < _FORWARD_REACH:
                    opened |= contexts & trigger.resumes
        if trigger.continues and self._story is not None and self._goes_on_with_story(place):
            opened |= trigger.continues
            self._story = place
        return opened

    def _goes_on_with_story(self, place: int) -> bool:
        """Whether nothing has turned to the present since a time long past was named, a sentence or two before."""
        assert self._story is not None
        start, since = self._spans[place][0], self._spans[self._story][1]
        if start - since > _STORY_CHARS or ":" in self._folded.text[since:start]:
            return False
        between = (meaning for _, _, meaning in self._spans[self._story + 1 : place] if type(meaning) is Trigger)
        return not any(meaning.section_ends & DATED for meaning in between)

    def _date(self, place: int, trigger: Trigger) -> int:
        """Applies words of time to the terms behind them, and returns their context if they also cover what follows."""
        folded, near, (start, end, _) = self._folded.text, self._near, self._spans[place]
        contexts = trigger.around or DATED
        if place and self._found[place - 1] & (NEGATED | FAMILY) and start - self._spans[place - 1][1] == 1:
            return 0
        if trigger.is_year:
            self._calendar = self._calendar or Calendar(folded, self._written)
            follows_term = near.is_term(place - 1) and folded[self._spans[place - 1][1] : start].strip() in (
                "",
                ",",
                "-",
                ":",
                "|",
                "of",
            )
            if not (whole := self._calendar.past_date(start, end, follows_term)):
                return 0
            start, end = whole
        if near.is_ongoing(start):
            return 0
        behind = near.timed_by(place, start, is_loose=True)
        self._cover(behind, contexts, place)
        self._openers[contexts] = place
        # A full date may be that of this stay, unless the note's own day is known.
        if self._written or not _FULL_DATE.search(folded, start, end):
            self._story = place
        if leads_on := _LEADS_ON.match(folded, end):
            is_reason = not leads_on["with"] or behind or _ADMITTED.search(folded, max(start - 40, 0), start)
            return contexts if is_reason else 0
        if behind or folded[start] == "(":
            return 0
        at = self._folded.origin[start]
        opens = has_line_break(self._text, max(at - 6, 0), at) or _OPENS_CLAUSE.search(
            folded, max(start - 50, 0), start
        )
        return contexts if opens else 0

    def _cancel(self, place: int, contexts: int) -> None:
        start = self._spans[place][0]
        terms = self._near.timed_by(place, start, is_loose=False)
        if terms and contexts & NEGATED:
            # "No fever, rash present" has two clauses, but "No fever, cough or rash present" has one.
            opener = max((at for opened, at in self._openers.items() if opened & NEGATED), default=place)
            since = max(self._spans[opener][1], start - _FORWARD_REACH)
            *first, second = self._folded.text[since:start].split(",")
            is_clause = len(first) == 1 and {"or", "nor"}.isdisjoint(second.split())
            if not is_clause or self._spans[terms[-1]][0] < start - len(second):
                contexts &= ~NEGATED
        self._uncover(terms, contexts)

    def _read_hints(self) -> None:
        folded, origin, found = self._folded.text, self._folded.origin, self._found
        for place, (start, end, _) in zip(self.term_places, self._terms, strict=True):
            if not found[place] and (implied := hint(folded, start, end)) and place not in self._settled:
                found[place], cue_start, cue_end = implied
                if self._cues is not None:
                    self._cues[place, found[place]] = origin[cue_start], origin[cue_end - 1] + 1

    def _read_marks(self) -> None:
        """A template's marks have the last word on negation."""
        text, folded, origin, terms = self._text, self._folded.text, self._folded.origin, self._terms
        marks: list[Marked | None] = []
        if "?" in folded or " -" in folded or ",-" in folded or ":-" in folded or folded[0] == "-":
            for term, (start, end, _) in enumerate(terms):
                if start and not SIGNS.isdisjoint(folded[max(start - 2, 0) : start]):
                    marks.append(read_sign(text, term, origin[start]))
                if "?" in folded[end : end + 3]:
                    marks.append(read_question_mark(text, term, origin[start], origin[end - 1] + 1))
        if may_have_boxes(text):
            marks += read_boxes(text, [origin[start] for start, _, _ in terms])
        for mark in filter(None, marks):
            place = self.term_places[mark.term]
            self._settled.add(place)
            self._found[place] = self._found[place] | mark.context if mark.context else self._found[place] & ~NEGATED
            if self._cues is not None:
                self._cues[place, mark.context] = mark.start, mark.end

    def _note_cues(self, term: int, contexts: int, in_scope: int, section: _Section) -> None:
        for opened, opener in sorted(self._openers.items(), key=lambda item: -item[1]):
            self._cover([term], opened & in_scope, opener)
        self._cover([term], contexts & ~in_scope, section.place)

    def _cover(self, terms: list[int], contexts: int, trigger: int) -> None:
        for term in terms:
            self._found[term] |= contexts
            if self._cues is not None:
                origin, (start, end, _) = self._folded.origin, self._spans[trigger]
                for bit in range(contexts.bit_length()):
                    if contexts >> bit & 1:
                        self._cues.setdefault((term, 1 << bit), (origin[start], origin[end - 1] + 1))

    def _uncover(self, terms: list[int], contexts: int) -> None:
        for term in terms:
            self._found[term] &= ~contexts
        self._settled.update(terms)


def _is_list(folded: str, start: int, end: int) -> bool:
    return folded.count(",", start, end) * _ITEM_CHARS > end - start


@lru_cache(maxsize=8)
def context_reader(rules: Rules) -> ContextReader:
    return ContextReader(rules)
