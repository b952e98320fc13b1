"""How many records each code set matches in each table, and which codes the records have."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, whole_patients
from phenorm_spark.features.events.kernel.codebook import Codebook, CodedEvents
from phenorm_spark.features.events.kernel.plan import Plan, Tally, Topic
from phenorm_spark.layouts.codes import CodeMatcher, EventCode
from phenorm_spark.layouts.records import SEPARATOR

CENSUS = pa.schema({"topic": pa.string(), "name": pa.string(), "number": pa.int64()})


def take_census(plan: Plan, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """`batches` hold events and encounters, sorted by patient. They are cleaned as a build would clean them."""
    tally: Tally = Counter()
    unwanted: Tally = Counter()
    codebook, rows = Codebook(plan, unwanted), Counter[str]()
    for table in whole_patients(batches):
        chunk = Chunk(table, plan, tally)
        events = CodedEvents(chunk, codebook, unwanted)
        for name in plan.code_sets:
            chunk.report(Topic.MATCHED, name, events.in_sets(frozenset([name]), once=True))
        counts = np.bincount(chunk.code[chunk.events])
        rows.update({chunk.codes[code]: int(counts[code]) for code in np.flatnonzero(counts)})
    matcher = CodeMatcher(plan.code_sets, plan.units)
    for text, number in rows.items():
        event = EventCode.read(text)
        for code in event.names:
            tally[Topic.CODE, SEPARATOR.join(code)] += number
        if refusing := matcher.sets_refusing(event.unit):
            for name in refusing & frozenset().union(*matcher.matches(event).values()):
                tally[Topic.UNIT, SEPARATOR.join((name, *event.unit))] += number
    columns = [[str(topic) for topic, _ in tally], [name for _, name in tally], list(tally.values())]
    yield pa.RecordBatch.from_arrays(columns, schema=CENSUS)
