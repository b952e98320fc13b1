"""One pass over a task's records for several phenotypes, each of which is given only its own."""

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import whole_patients
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.layouts.records import Flag, Kind
from phenorm_spark.measures.ranges import starts_run
from phenorm_spark.text.shared_search import SharedSearch

# The column of the records that says which stream each is of, and that of the output that says whose each result is.
STREAM, SHARE = "stream", "share"
# Each phenotype may have few of a chunk's patients, and has a cost for each chunk. So chunks grow, up to this factor.
_MOST_GROWTH = 4


class Members(NamedTuple):
    """Which patients are a phenotype's own."""

    # The `origin` of its records of the kind MEMBER.
    number: int
    # Whether the rows that name no patient are its own too.
    has_nameless: bool


class Share(NamedTuple):
    """A phenotype, and which records are its own: None stands for all streams, or for all patients."""

    plan: Plan
    streams: list[int] | None = None
    members: Members | None = None


class Kernel(Protocol):
    """What one task does for one phenotype."""

    OUTPUT: ClassVar[pa.Schema]

    def __init__(self, plan: Plan, search: SharedSearch) -> None: ...

    def read(self, table: pa.Table) -> Iterator[pa.RecordBatch]:
        """The results from the records of some whole patients."""

    def finish(self) -> Iterator[pa.RecordBatch]:
        """Any results that are of the whole task."""


def run_for_each(
    kernel: type[Kernel], shares: Sequence[Share], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """From a task's records, which are sorted by patient, to every share's results."""
    search = SharedSearch([share.plan.finder for share in shares if share.plan.finder])
    kernels = [kernel(share.plan, search) for share in shares]
    growth = min(max(1, sum(share.members is not None for share in shares)), _MOST_GROWTH)
    for table in whole_patients(batches, growth):
        for number, own in enumerate(_own_records(table, shares)):
            yield from _marked(kernels[number].read(own) if own.num_rows else (), number)
        search.forget()
    for number, its in enumerate(kernels):
        yield from _marked(its.finish(), number)


def _own_records(table: pa.Table, shares: Sequence[Share]) -> Iterator[pa.Table]:
    if all(share.streams is None and share.members is None for share in shares):
        yield from [table] * len(shares)
        return
    kind, flags, origin = (table[name].fill_null(0).to_numpy() for name in ("kind", "flags", "origin"))
    stream = table[STREAM].fill_null(-1).to_numpy() if STREAM in table.column_names else None
    patient = np.cumsum(starts_run(table["patient"].to_numpy())) - 1
    is_record, is_nameless = kind != Kind.MEMBER, flags & int(Flag.NO_PATIENT) != 0
    marks = np.flatnonzero(~is_record)
    for _, streams, members in shares:
        is_own = is_record
        if streams is not None and stream is not None:
            is_own = is_own & np.isin(stream, streams)
        if members is not None:
            is_member = np.zeros(patient[-1] + 1, dtype=bool)
            is_member[patient[marks[origin[marks] == members.number]]] = True
            is_own = is_own & np.where(is_nameless, members.has_nameless, is_member[patient])
        yield table.filter(is_own).combine_chunks()


def _marked(batches: Iterable[pa.RecordBatch], share: int) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        mark = pa.array(np.full(batch.num_rows, share, dtype=np.int16))
        yield pa.RecordBatch.from_arrays([*batch.columns, mark], [*batch.schema.names, SHARE])
