"""What a reviewer needs to read of some rows of the cohort: their events, and their notes with the terms marked."""

import pickle
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, as_texts, whole_patients
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.cohort import Evidence, People, select_cohort
from phenorm_spark.features.events.kernel.output import Tally
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.reach import Reach
from phenorm_spark.layouts.codes import NO_CONCEPT, CodeMatcher, EventCode, spell
from phenorm_spark.layouts.records import SECONDS_A_DAY, SETTINGS, Flag
from phenorm_spark.text import MAX_NOTE_CHARS
from phenorm_spark.text.finder import Note, prepare_note
from phenorm_spark.text.folding import fold

CHARTS = pa.schema({"chart": pa.binary()})
# What one chart may show. Those that the definition speaks of are kept first, and then those nearest to day 0.
MOST_EVENTS, MOST_NOTES, MOST_CHARS_OF_A_NOTE, MOST_CHARS = 500, 100, 30_000, 200_000
_HIDES_TEXT = re.compile(r"<(?:script|style|title|xml|img|!--)", re.IGNORECASE)
_DOCUMENT = re.compile(r"\s*<(?:!doctype|\?xml|html|head|body|style|div|p|table|span|font)\b", re.IGNORECASE)


class Event(NamedTuple):
    """A record, or several of one day that say the same."""

    time: datetime
    day: int
    domain: str
    # Its feature's name, which its description is looked up by; and its code as the site would know it.
    feature: str
    code: str
    # A number with any sign and unit, or a result in words.
    result: str
    upper_limit: float | None
    is_over_limit: bool
    is_principal: bool
    code_sets: list[str]
    times: int


class ChartNote(NamedTuple):
    time: datetime
    day: int
    # Its text, in pieces that each have the concepts that they are a term of, which for most is none.
    pieces: list[tuple[str, str]]
    chars_left_out: int


class Chart(NamedTuple):
    encounter_id: str
    sex: str
    age: float
    # The start, the last day if it is known, and the setting of each encounter.
    encounters: list[tuple[datetime, datetime | None, str]]
    events: list[Event]
    notes: list[ChartNote]
    events_left_out: int
    notes_left_out: int
    notes_with_terms_left_out: int


def gather_charts(plan: Plan, ids: Collection[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A pickled `Chart` for each row of the cohort that has one of these ids."""
    unwanted: Tally = Counter()
    codebook, matcher = Codebook(plan, unwanted), plan.code_matcher()
    for table in whole_patients(batches):
        if not len((chunk := plan.chunk_of(table, unwanted)).anchors):
            continue
        events, people = CodedEvents(chunk, codebook, unwanted), People(chunk, plan.has_patients)
        rows, _ = select_cohort(Evidence(chunk, people, events.in_sets, unwanted), plan.rules)
        row_ids = (chunk.patient_ids if plan.by_patient else chunk.encounter_ids)(chunk.anchors[rows])
        for row, row_id in zip(rows.tolist(), as_texts(row_ids)[0], strict=True):
            if row_id in ids:
                chart = _ChartOfRow(chunk, plan, row).chart(row_id, people, events, matcher)
                yield pa.RecordBatch.from_pydict({"chart": [pickle.dumps(chart)]}, CHARTS)


class _ChartOfRow:
    def __init__(self, chunk: Chunk, plan: Plan, row: int) -> None:
        self.chunk, self.plan, self.row = chunk, plan, row
        self.days = chunk.day - chunk.day[chunk.anchors[row]]

    def chart(self, row_id: str, people: People, coded: CodedEvents, matcher: CodeMatcher) -> Chart:
        chunk, plan = self.chunk, self.plan
        # A label or a variable may look beyond the cohort's window, as for a baseline.
        measured = [self._within(its.reach, coded.in_sets(its.code_sets)) for its in plan.measured]
        events = self._events(np.unique(np.concatenate([self._within(plan.reach, chunk.events), *measured])), matcher)
        events.sort(key=lambda event: (not event.code_sets, abs(event.day)))
        note_places = np.unique(np.concatenate([self._within(reach, chunk.notes) for reach in plan.note_reaches]))
        notes, with_terms = self._notes(note_places)
        encounters = self._within(plan.reach, chunk.encounters)[:MOST_EVENTS]
        ends = chunk.table["end"].take(encounters).to_pylist()
        stays = [
            (
                self._time(place),
                None if end is None else _as_time(end),
                SETTINGS[chunk.settings[chunk.encounter[place]]],
            )
            for place, end in zip(encounters, ends, strict=True)
        ]
        return Chart(
            row_id,
            people.sex[self.row],
            float(people.age[self.row]),
            stays,
            sorted(events[:MOST_EVENTS], key=lambda event: (event.time, event.domain, event.code, event.result)),
            sorted(notes, key=lambda note: (note.time, note.pieces)),
            sum(event.times for event in events[MOST_EVENTS:]),
            len(note_places) - len(notes),
            with_terms - sum(len(note.pieces) > 1 for note in notes),
        )

    def _within(self, reach: Reach, places: np.ndarray) -> np.ndarray:
        return places[self.chunk.ranges(reach, np.array([self.row])).covers(self.chunk.keys(reach)[places])]

    def _time(self, place: int) -> datetime:
        return _as_time(self.chunk.table["time"][place].as_py())

    def _events(self, places: np.ndarray, matcher: CodeMatcher) -> list[Event]:
        chunk = self.chunk
        places = places[np.lexsort((chunk.digest[places], chunk.moments(places)))]
        distinct = chunk.distinct_codes(places)
        codes = [(code, _code_sets(code, matcher)) for code in chunk.codes_at(distinct.examples)]
        values, limits = (chunk.numbers(name, np.nan)[places].tolist() for name in ("value", "upper_limit"))
        alike: dict[tuple[object, ...], Event] = {}
        given = zip(places.tolist(), distinct.numbers.tolist(), values, limits, self._words(places), strict=True)
        for place, number, value, limit, words in given:
            (code, code_sets), flags = codes[number], Flag(int(chunk.flags[place]))
            sign = ">" * (Flag.ABOVE in flags) + "<" * (Flag.BELOW in flags) + "=" * (Flag.OR_EQUAL in flags)
            result = " ".join(
                filter(None, ["" if np.isnan(value) else f"{sign}{value:.10g} {code.unit}".strip(), words])
            )
            key = self.days[place], number, result, Flag.PRINCIPAL in flags
            if key in alike:
                alike[key] = alike[key]._replace(times=alike[key].times + 1)
                continue
            main = spell(*next(iter(code.names())))
            when, upper = (self._time(place), int(self.days[place])), None if np.isnan(limit) else limit
            is_over = value > limit and Flag.BELOW not in flags
            alike[key] = Event(
                *when, main.domain, main.name, _known_as(code), result, upper, is_over, key[-1], code_sets, 1
            )
        return list(alike.values())

    def _words(self, places: np.ndarray) -> list[str]:
        """Each event's result in words, if it has one."""
        if "results" not in self.chunk.table.column_names:
            return [""] * len(places)
        stated = self.chunk.table["results"].take(places).combine_chunks()
        texts, ends = as_texts(stated.flatten())[0], np.cumsum(stated.value_lengths().to_numpy()).tolist()
        has_number = self.chunk.table["value"].take(places).is_valid().to_pylist()
        return [
            ", ".join(text for text in texts[start:end] if not is_number or any(map(str.isalpha, text)))
            for start, end, is_number in zip([0, *ends], ends, has_number, strict=False)
        ]

    def _notes(self, places: np.ndarray) -> tuple[list[ChartNote], int]:
        """The notes that there is room for, and how many of all the notes have a term."""
        finder, wanted, ranked = self.plan.finder, self.plan.label_concepts, []
        for place, text in zip(places.tolist(), self.chunk.note_texts(places)[0], strict=True):
            note = _to_read(text[:MAX_NOTE_CHARS])
            marks = finder.locate(note) if finder and note else []
            is_of_label = any(wanted.intersection(concepts) for _, _, concepts in marks)
            rank = not is_of_label, not marks, abs(int(self.days[place])), int(self.chunk.digest[place])
            ranked.append((rank, place, note.text if note else "", marks))
        notes, room = [], MOST_CHARS
        for _, place, text, marks in sorted(ranked)[:MOST_NOTES]:
            if (room := room - min(len(text), MOST_CHARS_OF_A_NOTE)) < 0:
                break
            notes.append(ChartNote(self._time(place), int(self.days[place]), *_in_pieces(text, marks)))
        return notes, sum(bool(marks) for *_, marks in ranked)


def _to_read(text: str) -> Note | None:
    """A note without its markup. A plain one that merely quotes some is left as it is, so that none of it is hidden."""
    return Note(text, fold(text), []) if _HIDES_TEXT.search(text) and not _DOCUMENT.match(text) else prepare_note(text)


def _as_time(seconds: int) -> datetime:
    return datetime(1970, 1, 1) + timedelta(*divmod(seconds, SECONDS_A_DAY))


def _code_sets(code: EventCode, matcher: CodeMatcher) -> list[str]:
    return sorted(frozenset().union(*matcher.matches(code).values()))


def _known_as(code: EventCode) -> str:
    """A code as it is written. An OMOP row goes by its source's code, where it has one."""
    if not code.source_concept:
        return f"{code.system} {code.code}"
    named = [
        (code.source_system, code.source_code),
        (code.standard_system, code.standard_code),
        ("", code.source_value),
    ]
    return next((" ".join(pair).strip() for pair in named if pair[1]), f"OMOP {code.code or NO_CONCEPT}")


def _in_pieces(text: str, marks: list[tuple[int, int, list[str]]]) -> tuple[list[tuple[str, str]], int]:
    """A note's pieces, and how many characters are left out. A long one is cut around its first term."""
    first = max(min(marks[0][0] - MOST_CHARS_OF_A_NOTE // 4, len(text) - MOST_CHARS_OF_A_NOTE), 0) if marks else 0
    pieces, at, past = [], first, first + MOST_CHARS_OF_A_NOTE
    for start, end, concepts in (mark for mark in marks if mark[1] <= past):
        pieces += [(text[at:start], ""), (text[start:end], ", ".join(concepts))]
        at = end
    return [*pieces, (text[at:past], "")], max(len(text) - MOST_CHARS_OF_A_NOTE, 0)
