"""Where a cohort's rows come from: every encounter, those that meet an entry rule, or a cohort table.

A source gives the kernel the rules that let encounters in. It may also find the candidates: the patients who could be
in the cohort, so that no one else's records need be read. That search errs towards too many, since the kernel still
applies every rule exactly.
"""

from collections.abc import Sequence
from typing import Protocol

from phenorm_spark.config.events import Cohort
from phenorm_spark.errors import plural
from phenorm_spark.features.events.candidates import Candidates, Search, listed_candidates
from phenorm_spark.features.events.kernel.cohort import Entry, FirstOfDay, InWarehouse, MeetsEntry, OpensEpisode, Rule
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.layouts.key_sets import Among
from phenorm_spark.layouts.records import SETTINGS, Kind
from phenorm_spark.layouts.warehouse import Warehouse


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
        self, warehouse: Warehouse, plan: Plan, among: Among = (), most_records: int | None = None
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
        self, warehouse: Warehouse, plan: Plan, among: Among = (), most_records: int | None = None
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
        self, warehouse: Warehouse, plan: Plan, among: Among = (), most_records: int | None = None
    ) -> Candidates:
        """Every row, even one that is unusable or names no patient, so that the kernel counts them all."""
        return listed_candidates(warehouse, among)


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
        self, warehouse: Warehouse, plan: Plan, among: Among = (), most_records: int | None = None
    ) -> Candidates | None:
        codes = frozenset(code for name in self.code_sets for code in plan.code_sets[name])
        search = Search(
            warehouse, self.code_sets, codes, _settings(self._coded), _settings(self._uncoded), among, most_records
        )
        return search.run()


def _episode_rules(cohort: Cohort) -> tuple[Rule, ...]:
    if (days := cohort.episode_gap_days) is None:
        return ()
    return (OpensEpisode(f"the first of its episode, with gaps of up to {plural(days, 'day')}"),)


def _needed_sets(entry: Entry) -> frozenset[str]:
    """Code sets of which an encounter needs a code, as its own or on its day, to meet the rule. There may be none."""
    return entry.code_sets or next(iter(entry.same_day), frozenset())


def _settings(entries: Sequence[Entry]) -> frozenset[str]:
    """The settings that any of these rules admits."""
    return frozenset(setting for entry in entries for setting in entry.settings or SETTINGS)
