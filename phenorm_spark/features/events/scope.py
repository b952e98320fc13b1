"""Whose records a build reads: everyone's, the candidates', or only those of patients whom a change has touched."""

from dataclasses import dataclass, field
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import plural
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.features.events.candidates import Candidates, can_narrow, find_candidates
from phenorm_spark.features.events.planning import Design
from phenorm_spark.features.provenance import InputState
from phenorm_spark.incremental.changes import UnknownChanges
from phenorm_spark.incremental.touched import Touched, touched_patients
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.session import materialized, setting

# With fewer rows of encounters than this, looking for the candidates takes longer than reading everyone.
FEWEST_ENCOUNTERS = 10_000
# Nor does it pay where the records with an entry code are more than this share of the encounters.
MOST_CODED_SHARE = 0.5
_MOST_TOUCHED_SHARE = 0.75


@dataclass(frozen=True)
class Scope:
    # Each patient's are together, in one partition.
    records: DataFrame
    state: InputState
    # Of everything but their own records that shapes a patient's rows.
    digest: str
    candidates: Candidates | None = None
    touched: Touched | None = None
    # The encounter_id, patient_id and fingerprint of the last build's rows that are in question.
    earlier: DataFrame | None = None
    # The number in the whole input, where not all are read.
    encounters: int | None = None
    remarks: list[str] = field(default_factory=list)


class Scoping:
    def __init__(self, warehouse: Warehouse, design: Design) -> None:
        self._warehouse, self._source, self._site = warehouse, warehouse.source, warehouse.source.site
        self._design = design
        self._encounter_table = self._source.TABLES[Kind.ENCOUNTER]

    def everyone(self, previous: Dataset | None = None, remarks: list[str] | None = None) -> Scope:
        earlier = _keys_of(previous) if previous else None
        records = self._records(None, None, earlier)
        return Scope(records, self._state(), self._digest(), earlier=earlier, remarks=remarks or [])

    def cohort_first(self, previous: Dataset | None = None, remarks: list[str] | None = None) -> Scope:
        """Only the candidates, where that is quicker. With none at all, everything is read to find the cause."""
        plan = self._design.plan
        if not can_narrow(plan) or (rows := self._site.table(self._encounter_table).count_rows()) < FEWEST_ENCOUNTERS:
            return self.everyone(previous, remarks)
        encounters = self._source.count_encounters(rows)
        # Phenotypes that share the warehouse can also share one reading of everyone.
        candidates = find_candidates(self._source, plan, int(MOST_CODED_SHARE * encounters / self._warehouse.users))
        if not candidates or not candidates.patient_count:
            return self.everyone(previous, remarks)
        earlier = _keys_of(previous) if previous else None
        records = self._records(None, candidates, earlier)
        state = self._state({self._encounter_table: rows})
        return Scope(records, state, self._digest(), candidates, None, earlier, encounters, remarks or [])

    def since(self, previous: Dataset) -> Scope:
        """Only the patients whose records changed, where they can be told."""
        try:
            return self._only_touched(previous)
        except UnknownChanges as cause:
            return self.cohort_first(previous, [f"The input was read for all patients, because {cause}."])

    def _only_touched(self, previous: Dataset) -> Scope:
        before, basis = previous.state, previous.basis
        if before is None or basis is None:
            raise UnknownChanges("the last build was stored by a release that kept no account of its input")
        if basis.salt != self._design.plan.salt:
            raise UnknownChanges("the release, the config or a list has changed since the last build")
        if previous.exclusions is None:
            raise UnknownChanges("the table exclusions no longer holds the last build")
        touched = touched_patients(self._source, before)
        candidates = None
        if basis.only_candidates and touched.count:
            with self._site.limited(touched.patients):
                candidates = find_candidates(self._source, self._design.plan)
        earlier = materialized(touched.patients.keep(_keys_of(previous), F.col("patient_id")))
        records = self._records(touched, candidates, earlier)
        state = self._state({name: was.rows for name, was in before.tables.items() if name not in touched.rows})
        _require_same_reading(before, state, touched)
        if self._digest() != basis.digest:
            raise UnknownChanges(
                "ids are now read or linked to encounters in another way, or the time zone has changed"
            )
        encounters = self._source.count_encounters(state.tables[self._encounter_table].rows)
        tables = ", ".join(name for name, rows in touched.rows.items() if rows)
        remark = f"Changes to {tables} touched {plural(touched.count, 'patient')}, and only these were built again."
        remarks = [remark if touched.count else "The input has new versions, but no patient's records changed."]
        return Scope(records, state, basis.digest, candidates, touched, earlier, encounters, remarks)

    def _records(self, touched: Touched | None, candidates: Candidates | None, earlier: DataFrame | None) -> DataFrame:
        design, source = self._design, self._source

        def narrow_notes(among: Candidates, notes: DataFrame) -> DataFrame:
            is_by_date = source.TABLES[Kind.NOTE] in source.linked_by_date
            return among.without_distant_text(notes, design.plan, are_linked_by_date=is_by_date)

        # The candidates are among the touched, but a bitmap of either set holds others too.
        with self._site.limited(*(chosen.patients for chosen in (candidates, touched) if chosen)):
            return self._warehouse.records(
                design.kinds,
                design.groups,
                with_text=design.plan.reads_text,
                previous=earlier,
                narrow_notes=partial(narrow_notes, candidates) if candidates else None,
            )

    def _state(self, rows: dict[str, int] | None = None) -> InputState:
        return InputState.of(self._site.reader, self._site.settings.source, self._site.inputs, rows)

    def _digest(self) -> str:
        source = self._source
        as_written = [source.takes_as_written(column) for column in ("patient_id", "encounter_id")]
        zone = setting(self._site.reader.spark, "spark.sql.session.timeZone")
        return digest_of([sorted(set(source.linked_by_date)), as_written, zone])


def _keys_of(dataset: Dataset) -> DataFrame:
    return dataset.rows.select("encounter_id", "patient_id", "fingerprint")


def _require_same_reading(before: InputState, now: InputState, touched: Touched) -> None:
    """Raise if the changes also bear on the rows of patients whom they did not touch."""
    for name, table in now.tables.items():
        if (was := before.tables.get(name)) is None or was.version.source != table.version.source:
            raise UnknownChanges(f"the last build did not read this {name}")
        for what, choice in table.choices.items():
            if was.choices.get(what, choice) != choice:
                raise UnknownChanges(f"{what} of {name} changed")
        # Only a reading of all patients can say whether such a table is still fit to use.
        if touched.rows.get(name, 0) > _MOST_TOUCHED_SHARE * max(was.rows, table.rows):
            raise UnknownChanges(f"the changes reach most of {name}")
