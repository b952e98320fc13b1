"""What a build has to say of the records that it read, and of those that it did not."""

from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.events.kernel.plan import Plan, Topic
from phenorm_spark.features.events.label_doubts import warn_of_labels, warn_of_units
from phenorm_spark.features.events.scope import Scope
from phenorm_spark.features.events.tallies import ROWS_THAT_SHOW_A_MISREAD, Tallies, note_dirty_rows, warn_of_gaps
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.records import UNKNOWN_PATIENT, Kind

_ONLY_THEIRS = "; rows that were left out or changed are counted among theirs only, and `phenorm check` counts all"
CANDIDATES_READ = f"patients read, who may meet an entry rule{_ONLY_THEIRS}"
TOUCHED_READ = f"patients read, whose records changed{_ONLY_THEIRS}"


def report_on_input(
    tallies: Tallies, plan: Plan, kinds: tuple[Kind, ...], source: Canonical, scope: Scope, journal: Journal
) -> list[str]:
    """After a reading of all patients, or of all candidates. Returns its warnings."""
    already, people = len(journal.warnings), _person_tables(source)
    record_tables = sorted(set(plan.tables) - {*people, source.origin_of(Kind.ENCOUNTER)})
    found = Journal(counts=journal.counts)
    if scope.candidates:
        journal.count(CANDIDATES_READ, scope.candidates.patient_count)
        _refuse_strangers(source, scope, [name for name in record_tables if not tallies[Topic.ROWS].get(name)])
    if advice := _advice_on_settings(plan, source):
        journal.warn(advice)
    note_dirty_rows(tallies, people, found)
    warn_of_gaps(tallies, plan, record_tables, found)
    warn_of_labels(tallies, plan, source, kinds, found)
    for warning in found.warnings:
        journal.warn(warning + " Only patients who may meet an entry rule were read." * bool(scope.candidates))
    domains = {*plan.features.domains, *(code.domain for codes in plan.code_sets.values() for code in codes)}
    for doubt in source.doubts(domains):
        journal.warn(doubt)
    for what, number in source.remarks().items():
        journal.count(what, number)
    if source.linked_by_date and source.site.settings.layout != "meds":
        tables = " and ".join(dict.fromkeys(source.linked_by_date))
        journal.warn(f"With no encounter ids, rows of {tables} were given to encounters by date.")
    return journal.warnings[already:]


def report_on_update(
    tallies: Tallies, plan: Plan, source: Canonical, patients: int, standing: list[str], journal: Journal
) -> None:
    """A few patients' records cannot show that something is absent, so the `standing` warnings are given again."""
    journal.count(TOUCHED_READ, patients)
    found = Journal(counts=journal.counts)
    note_dirty_rows(tallies, _person_tables(source), found, is_update=True)
    warn_of_units(tallies, plan, source, found)
    for warning in found.warnings:
        journal.warn(f"Among the patients whose records changed: {warning}")
    for warning in standing:
        journal.warn(f"When all patients were last read: {warning}")
    if (advice := _advice_on_settings(plan, source)) and advice not in standing:
        journal.warn(advice)


def _advice_on_settings(plan: Plan, source: Canonical) -> str | None:
    return source.advice_on_settings() if any(entry.settings for entry in plan.cohort.entries) else None


def _person_tables(source: Canonical) -> set[str]:
    return {source.origin_of(kind) for kind in (Kind.PATIENT, Kind.ENROLLMENT)}


def _refuse_strangers(source: Canonical, scope: Scope, tables: list[str]) -> None:
    """No candidate has a row in these tables. That may be so, or their ids may be spelled unlike the encounters'."""
    for name in tables:
        rows = scope.state.tables[name].rows if name in scope.state.tables else 0
        if rows < ROWS_THAT_SHOW_A_MISREAD or not source.patient_column(table := source.site.table(name)):
            continue
        theirs = table.select(source.patient_of(table).alias("patient_id"))
        if theirs.join(source.encounters(()).select(F.col("patient_id")), "patient_id", "left_semi").isEmpty():
            raise InputError(f"No row of {name} can be used: {plural(rows, 'row')} {UNKNOWN_PATIENT}.")
