"""How many records each code set matches in each table, and which codes the records have."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, whole_patients
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.output import Tally, Topic, batch_of_tally
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.layouts.codes import CodeMatcher, EventCode


def take_census(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Tally the codes of a task's events, which come with their encounters and are cleaned as a build would."""
    tally: Tally = Counter()
    unwanted: Tally = Counter()
    codebook, rows = Codebook(plan, unwanted), Counter[EventCode]()
    for table in whole_patients(batches):
        chunk = Chunk(table, plan.origins, tally)
        events = CodedEvents(chunk, codebook, unwanted)
        for name in plan.code_sets:
            chunk.count_by_table(events.in_sets(frozenset([name]), once=True), Topic.MATCHED, name)
        distinct = chunk.distinct_codes(chunk.events)
        rows.update(dict(zip(chunk.codes_at(distinct.examples), np.bincount(distinct.numbers).tolist(), strict=True)))
    matcher = CodeMatcher(plan.code_sets, plan.units)
    for event, number in rows.items():
        for code in event.names():
            tally[Topic.CODE, *code] += number
        if in_other_units := matcher.sets_in_other_units(event.unit):
            for name in in_other_units & frozenset().union(*matcher.matches(event).values()):
                tally[Topic.UNIT, name, *event.unit] += number
    yield batch_of_tally(tally)
