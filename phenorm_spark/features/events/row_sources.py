"""Where a cohort's rows come from: every encounter, those that meet an entry rule, or a cohort table.

A source gives the kernel the rules that let encounters in. It may also find the candidates: the patients who could be
in the cohort, so that no one else's records need be read. That search errs towards too many, since the kernel still
applies every rule exactly.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Protocol

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.events import Cohort
from phenorm_spark.errors import plural
from phenorm_spark.features.events.kernel.cohort import Entry, FirstOfDay, InWarehouse, MeetsEntry, OpensEpisode, Rule
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.reach import uses_end
from phenorm_spark.journal import progress
from phenorm_spark.layouts import key_sets
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.key_sets import KeySet, Patients
from phenorm_spark.layouts.records import SECONDS_A_DAY, Flag, Kind, union_all
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import materialized

# A window is covered by about this many runs of days, each of which has one key.
_RUNS_A_WINDOW = 8
# Up to this many ids, a few repeats among them cost less than the shuffle that would drop them.
_MOST_IDS_WITH_REPEATS = 200_000


@dataclass(frozen=True)
class Candidates:
    """The encounters that may be in the cohort, and so the patients whose records must be read."""

    # patient_id and its hash `patient`, the `day`, and `keys`: the hashes of the ids that records name it by.
    encounters: DataFrame
    encounter_count: int
    patient_count: int

    @cached_property
    def patients(self) -> Patients:
        ids = self.encounters.select("patient_id")
        is_few = self.encounter_count <= _MOST_IDS_WITH_REPEATS
        return Patients(ids, self.encounter_count) if is_few else Patients(ids.distinct(), self.patient_count)

    def without_distant_text(self, notes: DataFrame, plan: Plan, *, are_linked_by_date: bool) -> DataFrame:
        """The records of notes, with no text where no row of the cohort can draw on it."""
        reaches = plan.note_reaches
        if reaches & {"record", "span"} or plan.episodes or any(map(uses_end, reaches)):
            return notes
        if "encounter" in reaches and are_linked_by_date:
            return notes
        tests: list[tuple[KeySet, Column]] = []
        if windows := [reach for reach in reaches if not isinstance(reach, str)]:
            before, after = max(window.before for window in windows), max(window.after for window in windows)
            days = max(1, (before + after) // _RUNS_A_WINDOW)
            runs = F.sequence(F.floor((F.col("day") - before) / days), F.floor((F.col("day") + after) / days))
            keys = self.encounters.select("patient", F.explode(runs).alias("run")).select(F.xxhash64("patient", "run"))
            near = KeySet(keys, self.encounter_count * ((before + after) // days + 2))
            tests.append((near, F.xxhash64("patient", F.floor(F.col("time") / (days * SECONDS_A_DAY)))))
        if "encounter" in reaches:
            tests.append((KeySet(self.encounters.select(F.explode("keys")), self.encounter_count), F.col("encounter")))
        names = [f"_near{place}" for place in range(len(tests))]
        for name, (keys_in_reach, key) in zip(names, tests, strict=True):
            notes = keys_in_reach.mark(notes, key, name)
        is_near = reduce(operator.or_, map(F.col, names))
        flags = F.when(is_near, F.col("flags")).otherwise(F.col("flags").bitwiseOR(int(Flag.TEXT_DROPPED)))
        return notes.withColumns({"text": F.when(is_near, F.col("text")), "flags": flags}).drop(*names)


class RowSource(Protocol):
    # The kind of record that a row is made from.
    anchor: Kind
    # The first rules of the cohort, before those on dates, age and the like. One with the key ENTRY, if there is one,
    # is taken to remove every encounter of a patient who is no candidate.
    rules: tuple[Rule, ...]
    # What those rules depend on, so that a build warns where the input lacks it.
    code_sets: frozenset[str]
    uses_settings: bool
    uses_encounter_ids: bool
    # Whether `find_candidates` can rule anyone out, and who the candidates are, in words that follow "patients".
    has_candidates: bool
    who_is_read: str

    def find_candidates(
        self, warehouse: Warehouse, plan: Plan, among: tuple[Patients, ...] = (), most_records: int | None = None
    ) -> Candidates | None:
        """The candidates among some patients, or among all.

        It is None where more than `most_records` point to one, so that too few patients would be ruled out.
        """


def row_source(cohort: Cohort) -> RowSource:
    if cohort.table is not None:
        return CohortTable()
    return EntryRules(cohort) if cohort.entry else AllEncounters(cohort)


class AllEncounters:
    anchor, who_is_read = Kind.ENCOUNTER, ""
    code_sets: frozenset[str] = frozenset()
    uses_settings = uses_encounter_ids = has_candidates = False

    def __init__(self, cohort: Cohort) -> None:
        self.rules = _episode_rules(cohort)

    def find_candidates(
        self, warehouse: Warehouse, plan: Plan, among: tuple[Patients, ...] = (), most_records: int | None = None
    ) -> None:
        return None


class CohortTable:
    """The rows of [cohort.table]."""

    anchor, who_is_read = Kind.COHORT_ROW, "who are in the cohort table"
    rules: tuple[Rule, ...] = (
        FirstOfDay("the patient's longest row that starts on its day"),
        InWarehouse("the patient is in the warehouse"),
    )
    code_sets: frozenset[str] = frozenset()
    uses_settings, uses_encounter_ids, has_candidates = False, False, True

    def find_candidates(
        self, warehouse: Warehouse, plan: Plan, among: tuple[Patients, ...] = (), most_records: int | None = None
    ) -> Candidates:
        """Every row, even one that is unusable or names no patient, so that the kernel counts them all."""
        return _candidates(_anchors(warehouse, self.anchor, Request((self.anchor,), among)))


class EntryRules:
    """The encounters that meet any entry rule: of a patient's on one day, only the earliest."""

    anchor, who_is_read = Kind.ENCOUNTER, "who may meet an entry rule"

    def __init__(self, cohort: Cohort) -> None:
        entries = tuple(
            Entry(
                rule.name or f"number {number}",
                tuple(rule.settings),
                frozenset(rule.codes),
                tuple(map(frozenset, rule.same_day)),
                rule.position == "principal",
            )
            for number, rule in enumerate(cohort.entry, start=1)
        )
        self.rules: tuple[Rule, ...] = (
            MeetsEntry(
                "meets an entry rule" + ", or its episode does" * (cohort.episode_gap_days is not None), entries
            ),
            *_episode_rules(cohort),
            FirstOfDay("the patient's earliest such encounter of the day"),
        )
        self._coded = [entry for entry in entries if _needed_sets(entry)]
        self._uncoded = [entry for entry in entries if not _needed_sets(entry)]
        self.code_sets = frozenset().union(*map(_needed_sets, entries))
        self.uses_settings = any(entry.settings for entry in entries)
        self.uses_encounter_ids = any(entry.code_sets for entry in entries)
        self.has_candidates = all(entry.settings for entry in self._uncoded)

    def find_candidates(
        self, warehouse: Warehouse, plan: Plan, among: tuple[Patients, ...] = (), most_records: int | None = None
    ) -> Candidates | None:
        found = []
        if self._coded:
            by_code = self._with_codes(warehouse, plan, among, most_records)
            if by_code is None:
                return None
            found.append(by_code)
        if self._uncoded:
            progress(f"Finding the patients with an entry rule's setting in {_names(warehouse)}")
            found.append(
                _anchors(warehouse, self.anchor, Request((Kind.ENCOUNTER,), among)).where(_may_enter(self._uncoded))
            )
        candidates = _candidates(union_all(found))
        return None if most_records is not None and candidates.encounter_count > most_records else candidates

    def _with_codes(
        self, warehouse: Warehouse, plan: Plan, among: tuple[Patients, ...], most_records: int | None
    ) -> DataFrame | None:
        """The encounters that have an entry code, as their own or on one of their days.

        A patient who has such a code and no encounter gets a row too, so that the kernel sees and counts the loss.
        """
        names = sorted(self.code_sets)
        codes = frozenset(code for name in names for code in plan.code_sets[name])
        request = Request((Kind.EVENT, Kind.ENCOUNTER), among, codes=codes)
        events = warehouse.rows(Kind.EVENT, request)
        progress(f"Finding the patients with a code of {', '.join(names)}")
        keys = [F.col("patient_id"), F.xxhash64("patient_id", "encounter_id"), _day("time")]
        events = materialized(events.select(*keys).toDF("coded_patient", "coded_encounter", "coded_day"))
        count = events.count()
        if most_records is not None and count > most_records:
            return None
        encounters = _anchors(
            warehouse, self.anchor, replace(request, patients=(Patients(events.select("coded_patient"), count),))
        )
        progress(f"Finding those patients' rows in {_names(warehouse)}")
        encounters = materialized(encounters, eager=True)
        is_same_patient = F.col("patient_id") == F.col("coded_patient")
        is_its_own = F.array_contains("keys", F.col("coded_encounter"))
        is_of_its_days = F.col("coded_day").between(F.col("day"), F.greatest("day", "last_day"))
        # As a filter of its own, Spark would test every patient's encounters for this.
        may_enter = F.when(is_its_own | is_of_its_days, _may_enter(self._coded))
        few = F.broadcast(events) if count <= key_sets.MOST_BROADCAST else events
        coded = events.select(F.col("coded_patient").alias("patient_id")).dropna()
        unknown = (
            coded.join(encounters, "patient_id", "left_anti").distinct().withColumn("patient", F.xxhash64("patient_id"))
        )
        return union_all([encounters.join(few, is_same_patient & may_enter, "left_semi"), unknown])


def _episode_rules(cohort: Cohort) -> tuple[Rule, ...]:
    if (days := cohort.episode_gap_days) is None:
        return ()
    return (OpensEpisode(f"the first of its episode, with gaps of up to {plural(days, 'day')}"),)


def _needed_sets(entry: Entry) -> frozenset[str]:
    """Code sets of which an encounter needs a code, as its own or on its day, to meet the rule. There may be none."""
    return entry.code_sets or next(iter(entry.same_day), frozenset())


def _candidates(anchors: DataFrame) -> Candidates:
    kept = materialized(anchors.select("patient_id", "patient", "day", "keys"))
    return Candidates(kept, *kept.select(F.count("*"), F.count_distinct("patient")).collect()[0])


def _names(warehouse: Warehouse) -> str:
    return " and ".join(warehouse.tables(Kind.ENCOUNTER))


def _anchors(warehouse: Warehouse, kind: Kind, request: Request) -> DataFrame:
    ids = F.concat(F.array("encounter_id"), F.coalesce("aliases", F.array().cast("array<string>")))
    return warehouse.rows(kind, request).select(
        "patient_id",
        F.xxhash64("patient_id").alias("patient"),
        _day("time").alias("day"),
        _day("end").alias("last_day"),
        F.transform(ids, lambda id_: F.xxhash64("patient_id", id_)).alias("keys"),
        F.col("code").alias("setting"),
    )


def _may_enter(entries: Sequence[Entry]) -> Column:
    """Whether an encounter has a patient, and a setting that one of these rules admits."""
    has_patient = F.col("patient_id").isNotNull()
    if not all(entry.settings for entry in entries):
        return has_patient
    return has_patient & F.col("setting").isin(sorted({setting for entry in entries for setting in entry.settings}))


def _day(name: str) -> Column:
    return F.unix_date(F.col(name).cast("date")).cast("bigint")
