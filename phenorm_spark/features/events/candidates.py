"""The patients who could be in the cohort, found before any of their other records is read.

Everything here errs towards too many. The kernel still applies every rule exactly.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.features.events.kernel.plan import Entry, Plan
from phenorm_spark.journal import progress
from phenorm_spark.layouts import key_sets
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.key_sets import KeySet, Patients
from phenorm_spark.layouts.records import SECONDS_A_DAY, Flag, Kind, united
from phenorm_spark.session import materialized

# A window is covered by about this many runs of days, each of which has one key.
_RUNS_A_WINDOW = 8


@dataclass(frozen=True)
class Candidates:
    """`encounters` are those that may meet an entry rule: the patient's id and key, the day, and their ids' keys."""

    encounters: DataFrame
    encounter_count: int
    patient_count: int

    @cached_property
    def patients(self) -> Patients:
        ids = self.encounters.select("patient_id")
        # A few repeats cost less than the shuffle that would drop them.
        is_few = self.encounter_count <= key_sets.MOST_LISTED
        return Patients(ids, self.encounter_count) if is_few else Patients(ids.distinct(), self.patient_count)

    def without_distant_text(self, notes: DataFrame, plan: Plan, *, are_linked_by_date: bool) -> DataFrame:
        """The records of notes, with no text where no row of the cohort can draw on it."""
        reaches = {plan.reach, *(label.reach for label in plan.labels if label.concepts)}
        if "record" in reaches or ("encounter" in reaches and are_linked_by_date):
            return notes
        tests: list[tuple[KeySet, Column]] = []
        if windows := [reach for reach in reaches if not isinstance(reach, str)]:
            before, after = map(max, zip(*windows, strict=True))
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
        flags = F.when(is_near, F.col("flags")).otherwise(F.col("flags").bitwiseOR(int(Flag.TEXT_LEFT_BEHIND)))
        return notes.withColumns({"text": F.when(is_near, F.col("text")), "flags": flags}).drop(*names)


def can_narrow(plan: Plan) -> bool:
    """Whether some patients can be ruled out by the entry rules alone."""
    entries = plan.cohort.entries
    return bool(entries) and all(_needed_sets(entry) or entry.settings for entry in entries)


def find_candidates(source: Canonical, plan: Plan, most_records: int | None = None) -> Candidates | None:
    """None where more than `most_records` have an entry code, so that too few patients would be ruled out."""
    entries = plan.cohort.entries
    coded, found = [entry for entry in entries if _needed_sets(entry)], []
    if coded:
        names = sorted({name for entry in coded for name in _needed_sets(entry)})
        events = source.events_with({code for name in names for code in plan.code_sets[name]})
        progress(f"Finding the patients with a code of {', '.join(names)}")
        keys = [F.col("patient_id"), F.xxhash64("patient_id", "encounter_id"), _day("time")]
        events = events.select(*keys).toDF("coded_patient", "coded_encounter", "coded_day")
        events = materialized(events)
        count = events.count()
        if most_records is not None and count > most_records:
            return None
        # After the events, which settle whether an encounter's end is read.
        with source.site.limited(Patients(events.select("coded_patient"), count)):
            encounters = _encounters(source)
        progress(f"Finding those patients' rows in {source.TABLES[Kind.ENCOUNTER]}")
        is_same_patient = F.col("patient_id") == F.col("coded_patient")
        is_its_own = F.array_contains("keys", F.col("coded_encounter"))
        is_of_its_days = F.col("coded_day").between(F.col("day"), F.greatest("day", "last_day"))
        # As a filter of its own, Spark would test every patient's encounters for this.
        may_enter = F.when(is_its_own | is_of_its_days, _may_enter(coded))
        events = F.broadcast(events) if count <= key_sets.MOST_BROADCAST else events
        found.append(encounters.join(events, is_same_patient & may_enter, "left_semi"))
    if uncoded := [entry for entry in entries if not _needed_sets(entry)]:
        progress(f"Finding the patients with an entry rule's setting in {source.TABLES[Kind.ENCOUNTER]}")
        found.append(_encounters(source).where(_may_enter(uncoded)))
    kept = materialized(united(found).select("patient_id", "patient", "day", "keys"))
    count, patients = kept.select(F.count("*"), F.count_distinct("patient")).collect()[0]
    return None if most_records is not None and count > most_records else Candidates(kept, count, patients)


def _needed_sets(entry: Entry) -> frozenset[str]:
    """An encounter meets the rule only with a code of one of these, which is its own or of its day."""
    return entry.code_sets or next(iter(entry.same_day), frozenset())


def _encounters(source: Canonical) -> DataFrame:
    ids = F.concat(F.array("encounter_id"), F.coalesce("aliases", F.array().cast("array<string>")))
    return source.encounters(()).select(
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
