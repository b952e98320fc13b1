"""What a chunk's notes say: their words, and their mentions of concepts, whether found by us or an outside system."""

import gc
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.plan import WORD, Plan, WordRules
from phenorm_spark.features.events.kernel.reach import Reach
from phenorm_spark.hashing import key_of
from phenorm_spark.layouts.codes import EventCode
from phenorm_spark.layouts.records import NOT_UTF_8, PART_OF_NOTE, Flag, Kind
from phenorm_spark.measures.ranges import starts_run
from phenorm_spark.text import MAX_NOTE_CHARS
from phenorm_spark.text.finder import Note, prepare_note
from phenorm_spark.text.mention import FAMILY, HISTORICAL, HYPOTHETICAL, NEGATED, STATUSES, UNCERTAIN, counted_contexts
from phenorm_spark.text.shared_search import SharedSearch
from phenorm_spark.text.terms import as_word

_OUTSIDE_CONTEXTS = {
    Flag.NEGATED: NEGATED,
    Flag.FAMILY: FAMILY,
    Flag.HYPOTHETICAL: HYPOTHETICAL,
    Flag.HISTORICAL: HISTORICAL,
    Flag.UNCERTAIN: UNCERTAIN,
}
_UNKNOWN_STATUS = f"whose status is none of {', '.join(STATUSES)}"


@contextmanager
def _without_collections() -> Iterator[None]:
    """Reading notes makes millions of tuples and no cycle, so the garbage collector would only cost time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class ChunkWords:
    """The words of some notes. The note at `places[i]` has the word `names[columns[i]]`, `counts[i]` times.

    Only the whole cohort tells which words are common, so rows hold the keys of all of them until it is known.
    Nothing here outlives its chunk, which keeps a task's memory from growing with the number of distinct words.
    """

    def __init__(self, rules: WordRules, notes: list[int], spaced: list[str]) -> None:
        """`spaced` holds each note's folded text, with its punctuation blanked."""
        tokens = pc.ascii_split_whitespace(pa.array(spaced, pa.large_string()))
        coded = pc.dictionary_encode(tokens.flatten())
        numbers: dict[str, int] = {}
        words = map(as_word, coded.dictionary.to_pylist())
        column_of = [-1 if not w or w in rules.left_out else numbers.setdefault(w, len(numbers)) for w in words]
        columns = np.array(column_of, dtype=np.int64)[coded.indices.to_numpy()]
        owners, kept = pc.list_parent_indices(tokens).to_numpy(), columns >= 0
        table = sparse.csr_array(
            (np.ones(kept.sum()), (owners[kept], columns[kept])), (len(notes), len(numbers))
        ).tocoo()
        self.places, self.columns, self.counts = np.array(notes, dtype=np.int64)[table.row], table.col, table.data
        self.names = [WORD + word for word in numbers]
        self.keys = np.array([key_of(name) for name in self.names], dtype=np.int64)

    def patients(self, patient: np.ndarray) -> np.ndarray:
        """How many patients have each word, given every record's patient."""
        pairs = np.unique(patient[self.places] * len(self.names) + self.columns)
        return np.bincount(pairs % max(len(self.names), 1), minlength=len(self.names))


@dataclass(frozen=True)
class Mentions:
    """Some mentions, as arrays: the record's place, the concept's number, the contexts, and how many are alike."""

    places: np.ndarray
    concepts: np.ndarray
    contexts: np.ndarray
    counts: np.ndarray

    def where(self, chosen: np.ndarray) -> "Mentions":
        return Mentions(self.places[chosen], self.concepts[chosen], self.contexts[chosen], self.counts[chosen])

    def having(self, statuses: tuple[str, ...] | None) -> "Mentions":
        """The mentions that have one of these statuses or, with None, the affirmed ones."""
        return self.where(np.array(counted_contexts(statuses))[self.contexts])

    def counted_once(self, chunk: Chunk, reach: Reach) -> "Mentions":
        """The mentions, counted once: where both we and the outside system read a note, the higher count stands."""
        is_outside = chunk.kind[self.places] == Kind.MENTION
        if is_outside.all() or not is_outside.any():
            return self
        same = (self.concepts, chunk.note[self.places], chunk.keys(reach)[self.places])
        order = np.lexsort(same)
        firsts = np.flatnonzero(starts_run(*(column[order] for column in same)))
        theirs, ours = (np.add.reduceat((self.counts * side)[order], firsts) for side in (is_outside, ~is_outside))
        first = self.where(order[firsts])
        return Mentions(first.places, first.concepts, first.contexts, np.maximum(theirs, ours))


class MentionReader:
    """Gathers the mentions of one task's chunks, and numbers their concepts."""

    def __init__(self, plan: Plan, tally: Tally, search: SharedSearch | None = None) -> None:
        """Only `read_notes` needs the `search`."""
        self._plan, self._tally, self._search = plan, tally, search
        # Concept -> its number. Those of an outside system are added as they are met.
        self.numbers = {concept: number for number, concept in enumerate(plan.terms)}
        self._by_name = {plain_name(concept): [concept] for concept in plan.terms}
        self._by_term: dict[str, list[str]] = {}
        for concept, terms in plan.terms.items():
            for term in set(map(plain_name, terms)):
                self._by_term.setdefault(term, []).append(concept)

    def outside(self, chunk: Chunk) -> Mentions:
        """The mentions that an outside system gave."""
        given = self._with_known_status(chunk)
        distinct = chunk.distinct_codes(given)
        order = np.argsort(distinct.numbers)
        places_by_code = np.split(given[order], np.flatnonzero(starts_run(distinct.numbers[order]))[1:])
        found = [np.empty((2, 0), dtype=np.int64)]
        for code, places in zip(chunk.codes_at(distinct.examples), places_by_code, strict=False):
            for concept in self._concepts_named(code):
                number = self.numbers.setdefault(concept, len(self.numbers))
                found.append(np.stack([places, np.full(len(places), number)]))
                self._tally[Topic.CONCEPT, concept] += len(places)
        places, concepts = np.concatenate(found, axis=1)
        contexts = np.sum([chunk.has_flag(flag)[places] * bit for flag, bit in _OUTSIDE_CONTEXTS.items()], axis=0)
        return Mentions(places, concepts, contexts, np.ones(len(places), dtype=np.int64))

    @_without_collections()
    def read_notes(self, outside: Mentions, chunk: Chunk, rows: np.ndarray) -> tuple[Mentions, ChunkWords | None]:
        """The `outside` mentions with those found in the notes of these rows; and the notes' words, if planned."""
        finder, rules = self._plan.finder, self._plan.words
        found: Counter[tuple[int, str, int]] = Counter()
        worded: dict[int, str] = {}
        if finder or rules:
            gives_words = chunk.ranges(self._plan.reach, rows).covers(chunk.keys(self._plan.reach))
            digests = chunk.digest.tolist()
            for place, text, written in self._texts(chunk, rows):
                note = prepare_note(text) if rules and gives_words[place] else None
                if note:
                    worded[place] = note.folded.words
                if finder:
                    assert self._search
                    for concept, contexts in self._search.read(finder, digests[place], note or text, written):
                        found[place, concept, contexts] += 1
        ours = [(place, self.numbers[concept], contexts, n) for (place, concept, contexts), n in found.items()]
        theirs = [outside.places, outside.concepts, outside.contexts, outside.counts]
        mentions = Mentions(*np.concatenate([theirs, np.array(ours, dtype=np.int64).reshape(-1, 4).T], axis=1))
        self._count_statuses(mentions.where(self._are_used(chunk, rows, mentions.places)), chunk)
        return mentions, ChunkWords(rules, list(worded), list(worded.values())) if rules else None

    def notes(self, chunk: Chunk, rows: np.ndarray) -> Iterator[tuple[int, Note, date]]:
        """The place, text and day of each note that a label or a feature of these rows draws on."""
        for place, text, written in self._texts(chunk, rows):
            if note := prepare_note(text):
                yield place, note, written

    def _texts(self, chunk: Chunk, rows: np.ndarray) -> Iterator[tuple[int, str, date]]:
        notes = chunk.notes[self._are_used(chunk, rows, chunk.notes)]
        if chunk.has_flag(Flag.TEXT_DROPPED)[notes].any():
            raise RuntimeError("A note that the cohort draws on was taken to be out of its reach.")
        texts, not_utf_8 = chunk.note_texts(notes)
        chunk.count_by_table(not_utf_8, Topic.KEPT, NOT_UTF_8)
        for place, text, day in zip(notes.tolist(), texts, chunk.day[notes].tolist(), strict=True):
            if text and len(text) > MAX_NOTE_CHARS:
                fault = f"A note has over {MAX_NOTE_CHARS:,} characters, in {{rows}}. Split it."
                self._tally[Topic.REFUSED, fault] += 1
            elif text:
                yield place, text, date(1970, 1, 1) + timedelta(day)

    @staticmethod
    def count_parts_of_notes(chunk: Chunk) -> None:
        """Tally the rows of notes that share an id with another, beyond the first of each."""
        order = np.argsort(chunk.note[chunk.notes])
        chunk.count_by_table(chunk.notes[order][~starts_run(chunk.note[chunk.notes][order])], Topic.KEPT, PART_OF_NOTE)

    def _are_used(self, chunk: Chunk, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Whether a label or a feature of any of these rows draws on each of these notes or mentions."""
        reaches = self._plan.note_reaches
        return np.any([chunk.ranges(reach, rows).covers(chunk.keys(reach)[places]) for reach in reaches], axis=0)

    def _with_known_status(self, chunk: Chunk) -> np.ndarray:
        """The places of the outside mentions, without those of unknown status if the config chooses by status.

        A config that does not may read a table whose column `status` means something else.
        """
        is_unknown = chunk.has_flag(Flag.UNKNOWN_STATUS)[chunk.mentions]
        if any(its.statuses for its in self._plan.measured) or self._plan.statuses:
            chunk.count_by_table(chunk.mentions[is_unknown], Topic.LEFT_OUT, _UNKNOWN_STATUS)
            return chunk.mentions[~is_unknown]
        chunk.count_by_table(chunk.mentions[is_unknown], Topic.KEPT, f"{_UNKNOWN_STATUS}, taken as current")
        return chunk.mentions

    def _count_statuses(self, mentions: Mentions, chunk: Chunk) -> None:
        """Tally the mentions of the config's own concepts by status. An outside system may have any number more."""
        names = list(self._plan.terms)
        mentions = mentions.where(mentions.concepts < len(names))
        for status in STATUSES:
            chosen = mentions.having((status,)).counted_once(chunk, self._plan.reach)
            totals = np.bincount(chosen.concepts, chosen.counts)
            for concept in np.flatnonzero(totals):
                self._tally[Topic.STATUS, names[concept], status] += int(totals[concept])

    def _concepts_named(self, code: EventCode) -> list[str]:
        """Our concepts that have an outside mention's name as their name or as a term; or else that name itself."""
        names = [name for name in (code.code, code.source_concept, code.source_value) if name]
        for known in (self._by_name, self._by_term):
            for name in names:
                if concepts := known.get(plain_name(name)):
                    return concepts
        return names[:1]


def plain_name(name: str) -> str:
    """One spelling for a concept's name, whatever its case, spacing, form of Unicode or final period."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
