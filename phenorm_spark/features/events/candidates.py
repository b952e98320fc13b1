"""Finding the patients who could be in a cohort, with one scan of the events for all of a command's phenotypes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.batching import Step, apart_on_failure, batched
from phenorm_spark.errors import some_of
from phenorm_spark.journal import progress
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.codes import Code
from phenorm_spark.layouts.key_sets import Among, Patients, covering, keep_among
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import materialized, union_all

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


@dataclass(frozen=True)
class Search:
    """What one phenotype's entry rules look for."""

    warehouse: Warehouse
    code_sets: frozenset[str]
    codes: frozenset[Code]
    # An encounter may enter in one of these settings if it has a code, and in one of those whatever it has.
    settings_with_code: frozenset[str]
    settings_alone: frozenset[str]
    among: Among
    most_records: int | None

    def run(self) -> Candidates | None:
        """The candidates, or None if more than `most_records` point to one."""
        # The search may go through another phenotype's tables, and this one must find the same faults in its own.
        for name in self.warehouse.tables(Kind.EVENT) if self.code_sets else ():
            self.warehouse.site.table(name)
        key = self.warehouse.sharing_key(self.among)
        return batched(Step.FIND_CANDIDATES, key, apart_on_failure(_find_together), self)

    def allows(self, records: int) -> bool:
        return self.most_records is None or records <= self.most_records


def listed_candidates(warehouse: Warehouse, among: Among) -> Candidates:
    """The rows of the cohort table."""
    return _counted(_anchors(warehouse, Kind.COHORT_ROW, among).withColumn("search", F.lit(0)), 1)[0]


def _find_together(searches: Sequence[Search]) -> list[Candidates | None]:
    """Here and below, the column `search` is a position in `searches`."""
    warehouse, among = searches[0].warehouse, covering(search.among for search in searches)
    going = dict(enumerate(searches))
    events, counts = _coded_events(going, among) if any(search.code_sets for search in searches) else (None, {})
    going = {number: search for number, search in going.items() if search.allows(counts.get(number, 0))}
    if not going:
        return [None] * len(searches)
    progress(f"Finding the rows of {' and '.join(warehouse.tables(Kind.ENCOUNTER))} that may enter")
    coded = [number for number, search in going.items() if search.code_sets]
    alone = {number: search for number, search in going.items() if search.settings_alone}
    found: list[DataFrame] = []
    if alone:
        encounters = _anchors(warehouse, Kind.ENCOUNTER, among)
        encounters = materialized(encounters, eager=True) if coded else encounters
        admitted = [F.when(_may_enter(search.settings_alone), number) for number, search in alone.items()]
        rows = encounters.withColumn("search", F.explode(F.array(*admitted))).where("search IS NOT NULL")
        found += _of_own_patients(rows, alone, among)
    if events is not None and coded:
        events = events.where(F.col("search").isin(coded))
        patients = Patients(events.select("patient_id"), sum(counts.get(number, 0) for number in coded))
        theirs = (
            patients.keep(encounters, F.col("patient_id"))
            if alone
            else _anchors(warehouse, Kind.ENCOUNTER, (patients,))
        )
        found.append(_with_codes(theirs, events, going))
    return [
        its if number in going and going[number].allows(its.encounter_count) else None
        for number, its in enumerate(_counted(union_all(found), len(searches)))
    ]


def _coded_events(searches: dict[int, Search], among: Among) -> tuple[DataFrame, dict[int, int]]:
    """A row for each event and each search whose codes it may have; and each search's number of those."""
    coded = {number: search for number, search in searches.items() if search.code_sets}
    warehouse, request = next(iter(coded.values())).warehouse, Request((Kind.EVENT,), among)
    events = warehouse.layout.coded_events(warehouse.site, request, [search.codes for search in coded.values()])
    names = sorted({name for search in coded.values() for name in search.code_sets})
    progress(f"Finding the patients with a code of {some_of(names)}")
    numbers = [F.when(F.col("sought")[place], number) for place, number in enumerate(coded)]
    events = events.select(
        F.explode(F.array(*numbers)).alias("search"),
        "patient_id",
        F.xxhash64("patient_id", "encounter_id").alias("coded_encounter"),
        _day("time").alias("coded_day"),
    ).where("search IS NOT NULL")
    events = materialized(events, eager=any(search.among != among for search in coded.values()))
    events = union_all(_of_own_patients(events, coded, among))
    return events, dict(events.groupBy("search").count().collect())


def _of_own_patients(rows: DataFrame, searches: dict[int, Search], read: Among) -> Iterator[DataFrame]:
    """Some rows that were `read` for all the searches, less those of patients that their own search leaves out."""
    for among in dict.fromkeys(search.among for search in searches.values()):
        own = rows.where(F.col("search").isin([number for number, its in searches.items() if its.among == among]))
        yield own if among == read else keep_among(among, own, F.col("patient_id"))


def _with_codes(encounters: DataFrame, events: DataFrame, searches: dict[int, Search]) -> DataFrame:
    """The encounters that have an entry code, as their own or on one of their days.

    A patient who has such a code and no encounter gets a row too, so that the kernel sees and counts the loss.
    """
    by_patient = events.where("patient_id IS NOT NULL").groupBy("patient_id", "search")
    codes = by_patient.agg(*(F.collect_set(name).alias(name) for name in ("coded_encounter", "coded_day")))
    is_its_own = F.arrays_overlap("keys", "coded_encounter")
    is_of_its_days = F.exists("coded_day", lambda day: day.between(F.col("day"), F.greatest("day", "last_day")))
    may_enter = F.coalesce(
        *(F.when(F.col("search") == number, _may_enter(its.settings_with_code)) for number, its in searches.items())
    )
    joined = codes.join(encounters, "patient_id", "left")
    return joined.where(F.col("keys").isNull() | (may_enter & (is_its_own | is_of_its_days)))


def _counted(anchors: DataFrame, searches: int) -> list[Candidates]:
    kept = materialized(
        anchors.select("search", "patient_id", F.xxhash64("patient_id").alias("patient"), "day", "keys")
    )
    totals = kept.groupBy("search").agg(F.count("*"), F.count_distinct("patient")).collect()
    counts = {number: its for number, *its in totals}
    return [Candidates(kept.where(F.col("search") == n), *counts.get(n, (0, 0))) for n in range(searches)]


def _anchors(warehouse: Warehouse, kind: Kind, among: Among) -> DataFrame:
    rows, keys = warehouse.rows(kind, Request((kind,), among)), F.array(F.xxhash64("patient_id", "encounter_id"))
    if "aliases" in rows.columns:
        aliases = F.coalesce("aliases", F.array().cast("array<string>"))
        keys = F.concat(keys, F.transform(aliases, lambda id_: F.xxhash64("patient_id", id_)))
    return rows.select(
        "patient_id",
        _day("time").alias("day"),
        _day("end").alias("last_day"),
        keys.alias("keys"),
        F.col("code").alias("setting"),
    )


def _may_enter(settings: frozenset[str]) -> Column:
    return F.col("patient_id").isNotNull() & F.col("setting").isin(sorted(settings))


def _day(name: str) -> Column:
    return F.unix_date(F.col(name).cast("date")).cast("bigint")
