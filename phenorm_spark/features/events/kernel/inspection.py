"""Passes that look at a task's records and build no rows: a census of codes, and examples of mentions."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, as_texts, whole_patients
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.cohort import Evidence, People, select_cohort
from phenorm_spark.features.events.kernel.mentions import MentionReader
from phenorm_spark.features.events.kernel.output import Tally, Topic, batch_of_tally
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.hashing import key_of
from phenorm_spark.layouts.code_spelling import standard_system
from phenorm_spark.layouts.codes import EventCode, spell
from phenorm_spark.text.finder import Note

# Characters of the note on each side of a term.
MARGIN = 150
EXAMPLES = pa.schema(
    {
        # A random number that only the seed, the note and the mention decide. The lowest are drawn.
        "draw": pa.int64(),
        **dict.fromkeys(("concept", "status", "cue", "before", "term", "after"), pa.string()),
        "contexts": pa.int32(),
        **dict.fromkeys(("patient_id", "encounter_id", "date"), pa.string()),
        "offset": pa.int64(),
    }
)


def take_census(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Tally the codes of a task's events, which come with their encounters and are cleaned as a build would."""
    tally: Tally = Counter()
    unwanted: Tally = Counter()
    codebook, rows = Codebook(plan, unwanted), Counter[EventCode]()
    for table in whole_patients(batches):
        chunk = plan.chunk_of(table, tally)
        events = CodedEvents(chunk, codebook, unwanted)
        for name in plan.code_sets:
            code_sets = frozenset([name])
            chunk.count_by_table(events.once_each(events.in_sets(code_sets), code_sets), Topic.MATCHED, name)
        distinct = chunk.distinct_codes(chunk.events)
        rows.update(dict(zip(chunk.codes_at(distinct.examples), np.bincount(distinct.numbers).tolist(), strict=True)))
    matcher = plan.code_matcher()
    for event, number in rows.items():
        held_by = set()
        for code, domains in event.names().items():
            tally[Topic.CODE, code.domain, standard_system(code.system), spell(*code).code] += number
            for pattern, name in matcher.patterns_of(code, domains):
                tally[Topic.PATTERN, name, *pattern] += number
                held_by.add(name)
        for miss in matcher.misses(event, held_by):
            tally[Topic.MISS, miss.code_set, *miss.pattern, miss.reason, miss.found] += number
        for name in matcher.sets_in_other_units(event.unit) & held_by - matcher.excluded(event, held_by):
            tally[Topic.UNIT, name, *event.unit] += number
    yield batch_of_tally(tally)


def cohort_notes(
    plan: Plan, batches: Iterable[pa.RecordBatch]
) -> Iterator[tuple[Chunk, Iterator[tuple[int, Note, date]]]]:
    """Each chunk that has rows of the cohort, with the notes that a build would read, in order of patient."""
    unwanted: Tally = Counter()
    codebook, reader = Codebook(plan, unwanted), MentionReader(plan, unwanted)
    for table in whole_patients(batches):
        if len((chunk := plan.chunk_of(table, unwanted)).anchors):
            events, people = CodedEvents(chunk, codebook, unwanted), People(chunk, plan.has_patients)
            rows, _ = select_cohort(Evidence(chunk, people, events.in_sets, unwanted), plan.rules)
            if len(rows):
                yield chunk, reader.notes(chunk, rows)


def draw_examples(plan: Plan, size: int, seed: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Up to `size` mentions of each concept and status, from the notes that a build would read."""
    assert plan.finder
    drawn: dict[tuple[str, str], dict[int, tuple[Any, ...]]] = defaultdict(dict)
    for chunk, notes in cohort_notes(plan, batches):
        encounter_ids = as_texts(chunk.encounter_ids(chunk.encounters))[0]
        owners = chunk.patient[chunk.anchors].tolist()
        patient_ids = dict(zip(owners, as_texts(chunk.patient_ids(chunk.anchors))[0], strict=True))
        for place, note, written in notes:
            encounter = chunk.encounter[place]
            source = patient_ids[chunk.patient[place]], encounter_ids[encounter] if encounter >= 0 else None
            for found in plan.finder.explain(note, written, MARGIN):
                draw = key_of(f"{seed} {chunk.digest[place]} {found.start} {found.concept}")
                # RTF can spell half of a surrogate pair, which Arrow cannot hold.
                texts = (text.encode(errors="replace").decode() for text in found[-4:])
                example = draw, found.concept, found.status, *texts, found.contexts, *source, str(written), found.start
                drawn[found.concept, found.status][draw] = example
        for kind, examples in drawn.items():
            drawn[kind] = {draw: examples[draw] for draw in heapq.nsmallest(size, examples)}
    for examples in drawn.values():
        yield pa.RecordBatch.from_arrays(list(map(list, zip(*examples.values(), strict=True))), schema=EXAMPLES)
