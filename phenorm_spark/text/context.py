"""Assigning contexts, such as negated or historical, to the terms of a note, in the manner of NegEx and ConText.

A trigger is a phrase of the rules, such as "denies", and its scope is the text that it applies to. An `index` is a
position in the note's ordered list of terms and triggers. A set of contexts is a bit mask; see `mention.CONTEXTS`.
"""

import re
from bisect import bisect_left
from datetime import date
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from phenorm_spark.text.abbreviations import with_aliases
from phenorm_spark.text.dates import NoteDates
from phenorm_spark.text.folding import Folded
from phenorm_spark.text.forms import (
    FORMAT_PATTERNS,
    FormMark,
    may_have_boxes,
    read_boxes,
    read_question_mark,
    read_sign,
)
from phenorm_spark.text.layout import BLANK, BREAK, BULLET, Layout, Sections, find_punctuation, has_line_break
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
from phenorm_spark.text.neighbours import Neighbours, Span, WordLists, implied_context
from phenorm_spark.text.phrases import PhraseIndex
from phenorm_spark.text.rules import Rules
from phenorm_spark.text.sentences import background, diagnosis_end, story_end
from phenorm_spark.text.triggers import Trigger, gather_triggers

# In folded characters. A scope outruns its reach only in a list whose items average under _ITEM_CHARS.
_FORWARD_REACH = 300
_ITEM_CHARS = 50
_ANSWER_CHARS = 64
_NARRATIVE_CHARS = 150
_GAP_CHARS = 4
_STORY_CHARS, _STORY_TERMS = 600, 50
# An introduction is sought only around a note's first few terms.
_INTRODUCED_TERMS = 3
_NO_MORE_TERMS = 1 << 62
# No trigger further than this before the first term, or after the last, can bear on one. Nor can any beyond the
# last term's sentence.
_BEFORE_TERMS, _AFTER_TERMS = 4500, 400
_FULL_STOP = re.compile(r"\.[ ,](?!\.)")

_MORE_ITEMS = re.compile(r"[^,.;:]{0,60}+,(?:(?:[^,.;:]{1,50}+,){3}|(?:[^,.;:]{1,50}+,){0,2}[^,.;:]{0,40}?\bn?or\b)")
# After ", severe" or the like: the denied list goes on, as in "no fever, severe pain or rash".
_LIST_GOES_ON = re.compile(r"[^,.;:]{0,60}?(?:\bn?or\b|,(?! (?:no|non|not|without|but|otherwise|and)\b))")
_NEW_PARAGRAPH = re.compile(rf"{BREAK}{BLANK}{{0,200}}+(?:{BREAK}|{BULLET})")
# On a list of medications, these show that a drug, or the whole list, was given here.
_BY_VEIN = (" iv ", ",iv ", " intravenous ")
_SEDATION = re.compile(r"[^:]{0,60}?\b(?:versed|midazolam|propofol|sedation)\b", re.IGNORECASE)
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
# A term after one of these is not negated: "no let-up in the vomiting" denies only the let-up.
_KNOWN_TO_EXIST = (" in the ", " in his ", " in her ", " on the ", " to the ", " to his ", " to her ", " for this ")
# A trigger with one of these endings follows its subject: "bleeding and infection are possible".
_ENDS_CLAUSE = (" possible", " occur", " happen", " develop")
_OWNS = re.compile(
    r"\b(?:has|have|having|needs? a new) (?:(?:an?|his|her|their|own|two|2|new|current|unexpired) ){0,3}\Z"
)
# What may lie between a term and a bare year: "stroke, 2010".
_YEAR_LINKS = ("", ",", "-", ":", "|", "of")
_FULL_DATE = re.compile(r"\d\D{1,5}\d+\D{1,5}\d|[a-z]{3}\.? \d\d?\D{1,5}\d{4}")
_ADMITTED = re.compile(r"admi|hospitali|diagnos|presented|seen|treated")

# The start and end, in the visible text, of the words that gave a term its context.
Cue = tuple[int, int]


class _Section(NamedTuple):
    contexts: int
    # Offsets in the visible text.
    start: int
    end: int
    # The index of its heading among the terms and triggers.
    heading_index: int
    is_in_capitals: bool
    # Whether it is one part, such as "CARDIAC:", of a section that is laid out by organ.
    is_part: bool = False


_NO_SECTION = _Section(0, 0, 0, 0, False)


class ContextReader:
    def __init__(self, rules: Rules) -> None:
        self.triggers = PhraseIndex(gather_triggers(rules))
        self.layout, self.sections, self.word_lists = Layout(rules), Sections(rules), WordLists(rules)

    def read(self, text: str, folded: Folded, terms: list[Span], written: date | None) -> list[int]:
        """The contexts of each term, as a bit mask. `written` is the day of the note, if it is known."""
        terms, positions = with_aliases(text, folded, terms, self.triggers)
        found = _NoteScan(self, text, folded, terms, written, None).contexts()
        return [found[position] for position in positions] if positions else found

    def explain(
        self, text: str, folded: Folded, terms: list[Span], written: date | None
    ) -> list[tuple[int, Cue | None]]:
        """The contexts of each term, and where the phrase that decided its status is."""
        cues: dict[tuple[int, int], Cue] = {}
        terms, positions = with_aliases(text, folded, terms, self.triggers)
        scan = _NoteScan(self, text, folded, terms, written, cues)
        found = [
            (contexts, cues.get((index, deciding_context(contexts))))
            for contexts, index in zip(scan.contexts(), scan.term_indices, strict=True)
        ]
        return [found[position] for position in positions] if positions else found


class _NoteScan:
    """The state of one pass over a note's terms and triggers."""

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
        last = terms[-1][1]
        stop = _FULL_STOP.search(folded.text, last, last + _AFTER_TERMS)
        ends_sooner = stop and reader.layout.is_plain_full_stop(folded.text, stop.start())
        within = terms[0][0] - _BEFORE_TERMS, stop.end() if stop and ends_sooner else last + _AFTER_TERMS
        self._spans = sorted(terms + reader.triggers.search(folded, terms, within))
        self._near = Neighbours(text, folded, self._spans, reader.layout, reader.word_lists)
        self._found = [0] * len(self._spans)
        # The places of terms that a mark, an answer or a later phrase has settled.
        self._settled: set[int] = set()
        self._last_section = _NO_SECTION
        self._dates: NoteDates | None = None
        # The index of the last trigger that began or continued an account of the past.
        self._past_narrative: int | None = None
        # Each past time that may begin a story: its trigger's index, and its start and end.
        self._past_times: list[tuple[int, int, int]] = []
        # Context -> the index of the trigger that last opened it.
        self._openers: dict[int, int] = {}
        # (A term's index, a context) -> the cue that gave it that context. None unless `explain` asks.
        self._cues = cues
        self.term_indices: list[int] = []

    def contexts(self) -> list[int]:
        self._apply_triggers()
        if plain := [index for index in self.term_indices if not (self._found[index] or index in self._settled)]:
            self._apply_stories(plain)
            self._apply_background(plain)
        self._apply_form_marks()
        self._apply_implied_contexts(plain)
        found = self._found
        return [found[index] for index in self.term_indices]

    def _apply_triggers(self) -> None:
        """Give each term the contexts of the open scopes and section. This is the hot loop, so its state is local."""
        text, folded, origin, found = self._text, self._folded.text, self._folded.origin, self._found
        layout, openers, add_term = self._reader.layout, self._openers, self.term_indices.append
        separates, is_plain_full_stop = layout.separates, layout.is_plain_full_stop
        rescue_drugs = self._reader.word_lists.rescue_drugs
        # A scope runs to the end of its sentence. A section, or a list under a trigger, covers many sentences.
        scope = scope_start = trigger_end = reach = previous_end = listed = list_end = 0
        section, last_term_end = _NO_SECTION, -_FORWARD_REACH
        # Where the scope ends sooner than its sentence, in a list of diagnoses.
        item_end: int | None = None
        term_starts = [*map(itemgetter(0), self._terms), _NO_MORE_TERMS]
        term_starts.reverse()
        next_term = term_starts.pop()
        for index, (start, end, trigger) in enumerate(self._spans):
            is_term = type(trigger) is not Trigger
            if scope:
                if item_end and start >= item_end:
                    scope = 0
                elif start > reach:
                    scope, reach = scope * _is_list(folded, reach - _FORWARD_REACH, start), start + _FORWARD_REACH
                at = origin[start]
                if (mark := find_punctuation(text, origin[previous_end - 1] + 1, at)) and (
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
                add_term(index)
                last_term_end, next_term = end, term_starts.pop()
                if contexts := scope | listed | section.contexts:
                    if contexts == MEDICATIONS and folded.endswith(" for ", 0, start):
                        # In "warfarin for DVT" on a list of medications, DVT is a past condition.
                        contexts |= HISTORICAL
                    elif contexts == MEDICATIONS and folded.endswith(_BY_VEIN, 0, start):
                        contexts = 0
                    elif scope & NEGATED and folded.endswith(_KNOWN_TO_EXIST, reach - _FORWARD_REACH + 1, start):
                        contexts &= ~NEGATED
                    found[index] |= contexts
                    if self._cues is not None:
                        self._record_cues(index, contexts, scope | listed, section)
                elif folded[start:end] in rescue_drugs and (owns := _OWNS.search(folded, max(start - 30, 0), start)):
                    found[index] |= MEDICATIONS
                    if self._cues is not None:
                        self._cues[index, MEDICATIONS] = origin[owns.start()], origin[start - 1]
                continue
            if scope & trigger.ends and not (
                trigger.is_aside and (_LIST_GOES_ON if folded[start] == "," else _MORE_ITEMS).match(folded, end)
            ):
                scope &= ~trigger.ends
            if section is not _NO_SECTION:
                if origin[start] < section.start:
                    continue
                if section.contexts & trigger.section_ends:
                    section = _NO_SECTION
            if (
                trigger.may_head
                and (trigger.sections or trigger.before or scope or listed or self._last_section.contexts)
                and (headed := self._section_under(index, section))
            ):
                section, scope, listed = headed, 0, 0
                self._last_section = headed
                continue
            opened = trigger.before
            if (
                trigger.may_answer
                and (start - last_term_end < _ANSWER_CHARS or folded[max(start - 2, 0)] in ":?|-,")
                and self._apply_answer(index, trigger)
            ):
                continue
            if next_term - end < trigger.reach_ahead or start - last_term_end < trigger.reach_back:
                opened = self._apply_to_neighbours(index, trigger)
            if opened:
                trigger_end, reach = origin[end - 1] + 1, end + _FORWARD_REACH
                if not scope:
                    scope_start = trigger_end
                scope |= opened
                may_be_item = next_term < reach and "," in folded[end : end + 50]
                item_end = diagnosis_end(folded, start, end, opened) if may_be_item else None
                if trigger.before & DATED:
                    self._past_times.append((index, start, end))
                openers[opened] = index
                if ":" in folded[end : end + 64] and opened & ~listed and (until := layout.list_end(text, trigger_end)):
                    listed, list_end = listed | opened, until

    def _section_under(self, index: int, above: _Section) -> _Section | None:
        """The section that this trigger starts, or None if the trigger is not laid out as a heading."""
        text, origin, sections = self._text, self._folded.origin, self._reader.sections
        start, end, trigger = self._spans[index]
        heading = sections.heading(text, origin[start], origin[end - 1] + 1)
        if not heading:
            return None
        # "Hx PE: on apixaban" heads no section.
        names_term = self._near.is_term(index + 1) and origin[self._spans[index + 1][0]] < heading.end
        if not trigger.sections and trigger.before and names_term:
            return None
        last = self._last_section
        if (
            trigger.is_minor_heading
            and last.contexts & (HISTORICAL | FAMILY)
            and abs(origin[start] - (last.end if last.is_part else last.start)) <= _GAP_CHARS
        ):
            return _Section(
                last.contexts, heading.end, sections.end(text, heading), last.heading_index, True, is_part=True
            )
        if trigger.is_minor_heading and above.is_in_capitals and not text[origin[start] : heading.end].isupper():
            return above
        if not trigger.sections or (trigger.sections == MEDICATIONS and _SEDATION.match(text, heading.end)):
            return _NO_SECTION
        # A heading inside a section of its own kind reuses that end, which keeps the scan linear.
        until = above.end if trigger.sections == above.contexts else sections.end(text, heading)
        return _Section(trigger.sections, heading.end, until, index, heading.is_in_capitals)

    def _apply_answer(self, index: int, trigger: Trigger) -> bool:
        """Apply a "yes" or "no" to the terms of its question. Return False if it is not an answer on a form."""
        question = self._near.answered_by(index)
        if question and trigger.is_yes:
            self._remove_contexts(question, NEGATED | HYPOTHETICAL | UNCERTAIN)
        elif question:
            self._add_contexts(question, trigger.answers, index)
        return question is not None

    def _apply_to_neighbours(self, index: int, trigger: Trigger) -> int:
        """Apply a trigger to the terms near it, and return the contexts whose scope it opens."""
        near, cover, opened = self._near, self._add_contexts, trigger.before
        if trigger.just_before and (following := near.adjacent_after(index)):
            cover(following, trigger.just_before, index)
        elif trigger.after:
            cover(near.in_subject(index, trigger.after), trigger.after, index)
        elif trigger.just_after:
            cover(near.adjacent_before(index), trigger.just_after, index)
        if trigger.near_before:
            following = near.drugs_after(index) if trigger.near_before == MEDICATIONS else near.in_next_phrase(index)
            cover(following, trigger.near_before, index)
        if trigger.after_list:
            cover(near.in_subject(index, trigger.after_list, is_list=True), trigger.after_list, index)
        if trigger.after_dose:
            cover(near.drug_before(index), trigger.after_dose, index)
        if trigger.closing:
            cover(near.closed_by(index), trigger.closing, index)
        if trigger.cancels and self.term_indices and self._found[self.term_indices[-1]] & trigger.cancels:
            self._cancel(index, trigger.cancels)
        if trigger.around or trigger.is_year:
            opened |= self._apply_date(index, trigger)
        if trigger.if_discussed and near.is_in_counseling(index):
            opened |= trigger.if_discussed
            is_verb = self._folded.text.endswith(_ENDS_CLAUSE, 0, self._spans[index][1])
            behind = (
                near.in_subject(index, trigger.if_discussed, is_list=True) if is_verb else near.adjacent_before(index)
            )
            cover(behind, trigger.if_discussed, index)
        if trigger.resumes:
            start = self._spans[index][0]
            for contexts, opener in self._openers.items():
                if start - self._spans[opener][1] < _FORWARD_REACH:
                    opened |= contexts & trigger.resumes
        if trigger.continues and self._past_narrative is not None and self._continues_past_narrative(index):
            opened |= trigger.continues
            self._past_narrative = index
        return opened

    def _continues_past_narrative(self, index: int) -> bool:
        """Whether a past time was named a sentence or two earlier, and nothing has turned to the present since."""
        assert self._past_narrative is not None
        start, since = self._spans[index][0], self._spans[self._past_narrative][1]
        if start - since > _NARRATIVE_CHARS or ":" in self._folded.text[since:start]:
            return False
        between = (
            meaning for _, _, meaning in self._spans[self._past_narrative + 1 : index] if type(meaning) is Trigger
        )
        return not any(meaning.section_ends & DATED for meaning in between)

    def _apply_date(self, index: int, trigger: Trigger) -> int:
        """Apply a past time, such as "in 2010", to the terms before it. Return the contexts whose scope it opens."""
        folded, near, (start, end, _) = self._folded.text, self._near, self._spans[index]
        contexts = trigger.around or DATED
        if index and self._found[index - 1] & (NEGATED | FAMILY) and start - self._spans[index - 1][1] == 1:
            return 0
        if trigger.is_year:
            self._dates = self._dates or NoteDates(folded, self._written)
            link = folded[self._spans[index - 1][1] : start].removesuffix("[**") if near.is_term(index - 1) else None
            follows_term = link is not None and link.strip() in _YEAR_LINKS
            if not (whole := self._dates.past_date(start, end, follows_term)):
                return 0
            start, end = whole
        if near.is_ongoing(start):
            return 0
        behind = near.dated_by(index, start, is_loose=True)
        self._add_contexts(behind, contexts, index)
        self._openers[contexts] = index
        # A full date may be that of this stay, unless the note's own day is known.
        if not _FULL_DATE.search(folded, start, end) or (self._dates and self._dates.has_known_age(start, end)):
            self._past_narrative = index
            self._past_times.append((index, start, end))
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

    def _cancel(self, index: int, contexts: int) -> None:
        """Take contexts back from the terms before a trigger, as in "history of vomiting since yesterday"."""
        start = self._spans[index][0]
        terms = self._near.dated_by(index, start, is_loose=False)
        if terms and contexts & MEDICATIONS:
            self._remove_contexts(self._near.drugs_joined_to(terms[-1]), MEDICATIONS)
        if terms and contexts & NEGATED:
            # "No fever, rash present" has two clauses, but "No fever, cough or rash present" has one.
            opener = max((at for opened, at in self._openers.items() if opened & NEGATED), default=index)
            since = max(self._spans[opener][1], start - _FORWARD_REACH)
            *first, second = self._folded.text[since:start].split(",")
            is_clause = len(first) == 1 and {"or", "nor"}.isdisjoint(second.split())
            if not is_clause or self._spans[terms[-1]][0] < start - len(second):
                contexts &= ~NEGATED
        self._remove_contexts(terms, contexts)

    def _apply_stories(self, plain: list[int]) -> None:
        """Make historical those of the `plain` terms, which no cue has settled, that a story of a past time holds."""
        spans, told = self._spans, 0
        for index, start, end in self._past_times:
            first = bisect_left(plain, index)
            later = plain[first : first + _STORY_TERMS]
            if start >= told and later and spans[later[0]][0] - end < _STORY_CHARS:
                told = story_end(self._folded.text, start, end, spans[later[-1]][0], self._leaves_past)
                self._add_contexts([term for term in later if spans[term][0] < told], DATED, index)

    def _leaves_past(self, start: int, end: int) -> bool:
        origin = self._folded.origin
        if end > start and _NEW_PARAGRAPH.search(self._text, origin[start], origin[end - 1]):
            return True
        first, past = (bisect_left(self._spans, at, key=itemgetter(0)) for at in (start, end))
        triggers = (meaning for _, _, meaning in self._spans[first:past] if type(meaning) is Trigger)
        return any(its.section_ends & DATED or its.cancels & HISTORICAL or its.is_year for its in triggers)

    def _apply_background(self, plain: list[int]) -> None:
        """Make historical those of the `plain` terms that say who the patient is, before the reason for the visit."""
        folded, spans = self._folded, self._spans
        if stretch := background(folded.text, [spans[index][0] for index in plain[:_INTRODUCED_TERMS]]):
            for index in (index for index in plain if stretch[0] <= spans[index][0] < stretch[1]):
                self._found[index] |= HISTORICAL
                if self._cues is not None:
                    self._cues[index, HISTORICAL] = folded.origin[stretch[0] - len("with ")], folded.origin[stretch[0]]

    def _apply_implied_contexts(self, plain: list[int]) -> None:
        folded, origin, found, spans = self._folded.text, self._folded.origin, self._found, self._spans
        for index in plain:
            start, end, _ = spans[index]
            if not found[index] and (implied := implied_context(folded, start, end)) and index not in self._settled:
                found[index], cue_start, cue_end = implied
                if self._cues is not None:
                    self._cues[index, found[index]] = origin[cue_start], origin[cue_end - 1] + 1

    def _apply_form_marks(self) -> None:
        """Apply check boxes, signs and question marks. They overrule what triggers said about negation."""
        text, folded, origin, terms = self._text, self._folded.text, self._folded.origin, self._terms
        marks: list[FormMark | None] = []
        if "?" in folded or " -" in folded or ",-" in folded or ":-" in folded or folded[0] == "-":
            for term, (start, end, _) in enumerate(terms):
                if start and not FORMAT_PATTERNS.isdisjoint(folded[max(start - 2, 0) : start]):
                    marks.append(read_sign(text, term, origin[start]))
                if "?" in folded[end : end + 3]:
                    marks.append(read_question_mark(text, term, origin[start], origin[end - 1] + 1))
        if may_have_boxes(text):
            marks += read_boxes(text, [origin[start] for start, _, _ in terms])
        for mark in filter(None, marks):
            index = self.term_indices[mark.term]
            self._settled.add(index)
            self._found[index] = self._found[index] | mark.context if mark.context else self._found[index] & ~NEGATED
            if self._cues is not None:
                self._cues[index, mark.context] = mark.start, mark.end

    def _record_cues(self, term: int, contexts: int, in_scope: int, section: _Section) -> None:
        for opened, opener in sorted(self._openers.items(), key=lambda item: -item[1]):
            self._add_contexts([term], opened & in_scope, opener)
        self._add_contexts([term], contexts & ~in_scope, section.heading_index)

    def _add_contexts(self, terms: list[int], contexts: int, trigger: int) -> None:
        for term in terms:
            self._found[term] |= contexts
            if self._cues is not None:
                origin, (start, end, _) = self._folded.origin, self._spans[trigger]
                for bit in range(contexts.bit_length()):
                    if contexts >> bit & 1:
                        self._cues.setdefault((term, 1 << bit), (origin[start], origin[end - 1] + 1))

    def _remove_contexts(self, terms: list[int], contexts: int) -> None:
        for term in terms:
            self._found[term] &= ~contexts
        self._settled.update(terms)


def _is_list(folded: str, start: int, end: int) -> bool:
    return folded.count(",", start, end) * _ITEM_CHARS > end - start


@lru_cache(maxsize=32)
def context_reader(rules: Rules) -> ContextReader:
    return ContextReader(rules)
