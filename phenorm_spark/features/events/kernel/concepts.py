"""Affirmed mentions of concepts: found in the notes, given by an outside system, or both."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.plan import Plan, Reach, Tally, Topic
from phenorm_spark.features.events.kernel.ranges import starts_run
from phenorm_spark.layouts.records import SEPARATOR, Flag, Kind
from phenorm_spark.text import MAX_NOTE_CHARS


@dataclass(frozen=True)
class Mentions:
    """The record that holds each, its concept's number, and how many times it is affirmed there."""

    places: np.ndarray
    concepts: np.ndarray
    counts: np.ndarray

    def where(self, chosen: np.ndarray) -> "Mentions":
        return Mentions(self.places[chosen], self.concepts[chosen], self.counts[chosen])

    def counted_once(self, chunk: Chunk, reach: Reach) -> "Mentions":
        """Where our matcher and the outside system both read a note, each concept takes the higher count."""
        is_outside = chunk.kind[self.places] == Kind.MENTION
        if is_outside.all() or not is_outside.any():
            return self
        same = (self.concepts, chunk.note[self.places], chunk.keys(reach)[self.places])
        order = np.lexsort(same)
        firsts = np.flatnonzero(starts_run(*(column[order] for column in same)))
        theirs, ours = (np.add.reduceat((self.counts * side)[order], firsts) for side in (is_outside, ~is_outside))
        return Mentions(self.places[order[firsts]], self.concepts[order[firsts]], np.maximum(theirs, ours))


class MentionReader:
    def __init__(self, plan: Plan, tally: Tally) -> None:
        self._finder, self._tally = plan.finder, tally
        # Concept -> its number. Those of an outside system are added as they are met.
        self.numbers = {concept: number for number, concept in enumerate(plan.terms)}
        self._by_name = {_folded(concept): [concept] for concept in plan.terms}
        self._by_term: dict[str, list[str]] = {}
        for concept, terms in plan.terms.items():
            for term in set(map(_folded, terms)):
                self._by_term.setdefault(term, []).append(concept)

    def outside(self, chunk: Chunk) -> Mentions:
        codes = chunk.code[chunk.mentions]
        order = np.argsort(codes)
        firsts = np.flatnonzero(starts_run(codes[order]))
        is_negated = chunk.has_flag(Flag.NEGATED | Flag.FAMILY | Flag.HYPOTHETICAL)
        found = [np.empty((2, 0), dtype=np.int64)]
        for code, places in zip(codes[order[firsts]], np.split(chunk.mentions[order], firsts[1:]), strict=False):
            affirmed = places[~is_negated[places]]
            for concept in self._concepts_named(chunk.codes[code]):
                number = self.numbers.setdefault(concept, len(self.numbers))
                found.append(np.stack([affirmed, np.full(len(affirmed), number)]))
                self._tally[Topic.CONCEPT, concept] += len(places)
        places, concepts = np.concatenate(found, axis=1)
        return Mentions(places, concepts, np.ones(len(places), dtype=np.int64))

    def with_notes(self, outside: Mentions, chunk: Chunk, notes: np.ndarray) -> Mentions:
        """Adds what our matcher finds in these notes."""
        if self._finder is None or not len(notes):
            return outside
        found = []
        texts = chunk.table["text"].cast(pa.large_string()).take(notes).to_pylist()
        for place, text in zip(notes.tolist(), texts, strict=True):
            if text and len(text) > MAX_NOTE_CHARS:
                self._tally[
                    Topic.REFUSED, f"A note has over {MAX_NOTE_CHARS:,} characters, in {{rows}}. Split it."
                ] += 1
            elif text:
                counts = self._finder.count_affirmed(text)
                found += [(place, self.numbers[concept], count) for concept, count in counts.items()]
        ours = np.array(found, dtype=np.int64).reshape(-1, 3).T
        return Mentions(*np.concatenate([[outside.places, outside.concepts, outside.counts], ours], axis=1))

    def _concepts_named(self, text: str) -> list[str]:
        """An outside concept is ours if it has our concept's name, or one of its terms."""
        names = text.split(SEPARATOR)
        for known in (self._by_name, self._by_term):
            for name in names:
                if concepts := known.get(_folded(name)):
                    return concepts
        return names[:1]


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
