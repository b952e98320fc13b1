"""Reading records: a command's phenotypes share one scan of each table, one shuffle and one pass of the kernel.

Each still sees only the records that it would read alone, so nothing that it finds depends on the others. A "stream" is
one frame of records of one kind. Phenotypes share it if they ask the same of that kind.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.batching import Step, apart_on_failure, batched
from phenorm_spark.errors import InputError, input_error_within
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.sharing import SHARE, STREAM, Kernel, Members, Share, run_for_each
from phenorm_spark.features.events.note_reach import Wanted, without_distant_text
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.key_sets import Among, covering, keep_among
from phenorm_spark.layouts.records import NO_PATIENT_KEY, Kind, by_patient
from phenorm_spark.layouts.site import COHORT_TABLE, Use
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import batches_cut_by_rows, materialized, union_all


class _Need(NamedTuple):
    warehouse: Warehouse
    patients: Among
    # The request for each kind, under a key that tells its stream from others.
    streams: dict[Hashable, Request]
    # The notes whose text it wants, or None for all.
    notes: list[Wanted] | None
    # Whether it will go over the records twice, after a scan for its candidates.
    would_scan_thrice: bool


@dataclass(frozen=True)
class Records:
    """The answer to one phenotype's request. Where others asked too, the streams also have their patients."""

    by_kind: dict[Kind, DataFrame]
    need: _Need
    # The same object for all the phenotypes that asked together.
    reading: object
    # Records of the kind MEMBER, and which of them mark this phenotype's patients; or None if all patients are its own.
    members: tuple[DataFrame, Members] | None = None

    def only(self, kinds: Iterable[Kind]) -> "Records":
        return replace(self, by_kind={kind: self.by_kind[kind] for kind in kinds})


_Answer = tuple[Records, list[Use]] | Exception


def read_records(
    warehouse: Warehouse, request: Request, notes: list[Wanted] | None = None, *, would_scan_thrice: bool = False
) -> Records:
    """Plan the scans for a request. If it is for some `notes` alone, the others may have no text."""
    streams: dict[Hashable, Request] = {}
    for kind in request.kinds:
        own = warehouse.request_for(kind, request)
        streams[(own, warehouse.site.key_of(COHORT_TABLE)) if kind == Kind.COHORT_ROW else own] = own
    need = _Need(warehouse, request.patients, streams, notes if request.with_text else [], would_scan_thrice)
    records, uses = batched(Step.CHOOSE_RECORDS, warehouse.sharing_key(request.patients), _plan_together_or_alone, need)
    for use in uses:
        warehouse.site.adopt(use)
    return records


def _plan_together_or_alone(needs: Sequence[_Need]) -> list[_Answer]:
    """One that fails in company is tried alone, since the fault may lie in the rows of another's patients."""
    answers = zip(needs, _plan_together(needs), strict=True)
    return [_plan_together([need])[0] if isinstance(its, Exception) and needs[1:] else its for need, its in answers]


def _plan_together(needs: Sequence[_Need]) -> list[_Answer]:
    patients = covering(need.patients for need in needs)
    askers = {key: need for need in needs for key in need.streams}
    kinds = [need.streams[key].kinds[0] for key, need in askers.items()]
    held: dict[str, DataFrame] = {}
    streams: dict[Hashable, tuple[DataFrame, Use]] = {}
    faults: dict[Hashable, Exception] = {}
    for kind, (key, asker) in zip(kinds, askers.items(), strict=True):
        users = [need for need in needs if key in need.streams]
        is_held = kind != Kind.COHORT_ROW and (kinds.count(kind) > 1 or any(its.would_scan_thrice for its in users))
        request = replace(asker.streams[key], patients=patients, held=held if is_held else None)
        try:
            frame, use = asker.warehouse.site.with_use(partial(asker.warehouse.records, request))
            if kind == Kind.NOTE and all(need.notes is not None for need in users):
                frame = without_distant_text(frame, [wanted for need in users for wanted in need.notes or ()])
            streams[key] = frame, use
        except Exception as error:
            faults[key] = error
    reading, members = object(), _members([need.patients for need in needs], patients)

    def answer(need: _Need) -> _Answer:
        if failed := [faults[key] for key in need.streams if key in faults]:
            return failed[0]
        by_kind = {request.kinds[0]: streams[key][0] for key, request in need.streams.items()}
        return Records(by_kind, need, reading, members.get(need.patients)), [streams[key][1] for key in need.streams]

    return list(map(answer, needs))


def _members(choices: Sequence[Among], read: Among) -> dict[Among, tuple[DataFrame, Members]]:
    """`Records.members` for each choice of patients that is narrower than the one that is `read`."""
    if not (narrower := [among for among in dict.fromkeys(choices) if among != read]):
        return {}
    marks = union_all(
        keep_among(tuple(others), first.ids, F.col("id")).selectExpr(
            "xxhash64(id) AS patient", f"tinyint({Kind.MEMBER:d}) AS kind", f"smallint({number}) AS origin"
        )
        for number, (first, *others) in enumerate(narrower)
    )
    marks = materialized(marks)
    nameless = {
        number for (number,) in marks.where(F.col("patient") == NO_PATIENT_KEY).select("origin").distinct().collect()
    }
    return {among: (marks, Members(number, number in nameless)) for number, among in enumerate(narrower)}


class _Part(NamedTuple):
    plan: Plan
    records: Records
    more: Sequence[DataFrame]

    @property
    def streams(self) -> list[DataFrame]:
        return [*self.records.by_kind.values(), *self.more]


def kernel_output(
    step: Step, kernel: type[Kernel], plan: Plan, records: Records, more: Sequence[DataFrame] = ()
) -> DataFrame:
    """Run a kernel now on a phenotype's records, and on any `more` that are its alone."""
    return batched(step, records.reading, partial(_run_together_or_apart, kernel), _Part(plan, records, more))


def _run_together_or_apart(kernel: type[Kernel], parts: Sequence[_Part]) -> list[DataFrame | Exception]:
    def run(some: Sequence[_Part]) -> list[DataFrame]:
        return _run_together(kernel, some if len(some) == len(parts) else list(_without_other_patients(some)))

    return apart_on_failure(run, _is_fault_of_shared_input)(parts)


def _without_other_patients(parts: Sequence[_Part]) -> Iterator[_Part]:
    for part, answer in zip(parts, _plan_together([part.records.need for part in parts]), strict=True):
        if isinstance(answer, Exception):
            raise answer
        yield part._replace(records=answer[0].only(part.records.by_kind))


def _run_together(kernel: type[Kernel], parts: Sequence[_Part]) -> list[DataFrame]:
    streams = {id(frame): frame for part in parts for frame in part.streams}
    numbers = {key: number for number, key in enumerate(streams)}
    shares = [
        Share(
            part.plan,
            [numbers[id(frame)] for frame in part.streams] if len(part.streams) < len(streams) else None,
            part.records.members[1] if part.records.members else None,
        )
        for part in parts
    ]
    frames = list(streams.values())
    if any(share.streams for share in shares):
        frames = [frame.withColumn(STREAM, F.lit(number).cast("smallint")) for number, frame in enumerate(frames)]
    frames += [part.records.members[0] for part in parts if part.records.members][:1]
    schema = from_arrow_schema(kernel.OUTPUT.append(pa.field(SHARE, pa.int16())))
    output = by_patient(union_all(frames)).mapInArrow(partial(run_for_each, kernel, shares), schema)
    with batches_cut_by_rows(output.sparkSession):
        output = materialized(output, eager=True)
    return [output.where(F.col(SHARE) == number).drop(SHARE) for number in range(len(parts))]


def _is_fault_of_shared_input(parts: Sequence[_Part], error: Exception) -> bool:
    """Whether a file or a database is at fault, and all read it. Spark scans it whole, whichever patients it keeps."""
    is_of_input = isinstance(error, InputError) or input_error_within(error) is not None
    return is_of_input and len({frozenset(map(id, part.streams)) for part in parts}) == 1
