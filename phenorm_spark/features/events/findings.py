"""What a build has to say of the records that it read, and of those that it did not."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.events.kernel.plan import Measured, Plan, Topic
from phenorm_spark.features.events.scope import Scope
from phenorm_spark.features.events.tallies import ROWS_THAT_SHOW_A_MISREAD, Tallies, note_dirty_rows, warn_of_gaps
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.codes import Unit, spell_unit
from phenorm_spark.layouts.records import KEPT, SEPARATOR, UNKNOWN_PATIENT, Flag, Kind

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


_MOST_UNITS_NAMED = 8


def warn_of_labels(tallies: Tallies, plan: Plan, source: Canonical, kinds: Iterable[Kind], journal: Journal) -> None:
    """`kinds` are those of the records that the build read."""
    doubts = _Doubts(tallies, plan, source, set(kinds))
    for label in plan.labels:
        for doubt in doubts.of_mentions(label) if label.concepts else doubts.of_codes(label):
            journal.warn(f"The label {label.name!r} {doubt}")
    for doubt in doubts.of_utilization():
        journal.warn(f"Utilization {doubt}")
    for name, number in tallies[Topic.OTHER_UNIT].items():
        journal.count(f"rows with a code of the set {name!r} but another unit or none, not matched", number)


def warn_of_units(tallies: Tallies, plan: Plan, source: Canonical, journal: Journal) -> None:
    """The one doubt that some patients' records are enough to raise."""
    doubts = _Doubts(tallies, plan, source, set())
    for label in plan.labels:
        for doubt in doubts.of_units(label):
            journal.warn(f"The label {label.name!r} {doubt}")


def distinct_units(counts: Mapping[Unit, int]) -> list[tuple[str, int]]:
    """Each unit once however it is spelled, with its number of records, the commonest first.

    Two concepts are two units. A name with no concept is the unit of any concept that goes by that name.
    """
    concepts = {spell_unit(unit.name): unit.concept for unit in sorted(counts) if unit.concept and unit.name}
    totals: Counter[Unit] = Counter()
    names: dict[Unit, str] = {}
    for unit in sorted(counts, key=lambda unit: (not unit.name, not unit.concept, -counts[unit], unit)):
        if any(unit):
            concept = unit.concept or concepts.get(spell_unit(unit.name), "")
            same = Unit(concept, "" if concept else spell_unit(unit.name))
            totals[same] += counts[unit]
            names.setdefault(same, str(unit))
    return [(names[unit], number) for unit, number in totals.most_common()]


class _Doubts:
    """Each method gives the ends of sentences that start with a label's name, or with "Utilization"."""

    def __init__(self, tallies: Tallies, plan: Plan, source: Canonical, kinds: set[Kind]) -> None:
        self._tallies, self._plan, self._source, self._kinds = tallies, plan, source, kinds

    def of_codes(self, label: Measured) -> Iterator[str]:
        tallies, sets = self._tallies, sorted(label.code_sets)
        tables = self._source.tables_for([code for name in sets for code in self._plan.code_sets[name]])
        yield from self._of_tables(tables)
        where = " or ".join(name for name in tables if name != "concept")
        if not any(tallies[Topic.CODE_SET].get(name) for name in sets):
            is_unit = any(tallies[Topic.OTHER_UNIT].get(name) for name in sets)
            what = f"a code of {some_of(sets)}" + " in its unit" * is_unit
            yield f"finds no record in {where} with {what}. `phenorm check` shows the nearest that there are."
        elif tallies[Topic.UNMEASURED].get(label.name) and not tallies[Topic.MEASURED].get(label.name):
            needed = "a value" if label.measure == "max" else "both a value and an upper limit"
            yield f"has nothing to measure: none of its records in {where} has {needed}."
        yield from self.of_units(label)

    def of_mentions(self, label: Measured) -> Iterator[str]:
        tallies, notes = self._tallies, self._source.TABLES[Kind.NOTE]
        is_searched = self._plan.finder is not None and any(self._plan.terms[name] for name in label.concepts)
        tables = [notes] * is_searched + [self._source.TABLES[Kind.MENTION]] * (Kind.MENTION in self._kinds)
        empty = list(self._of_tables(tables))
        yield from empty
        # The notes of reused rows are not searched, so nothing is known of them.
        is_all_read = tallies[Topic.COHORT].get("rows") and not tallies[Topic.COHORT].get("reused")
        mentioned = {key.rpartition(SEPARATOR)[0] for key in tallies[Topic.STATUS]}
        if is_all_read and len(empty) < len(tables) and not mentioned & label.concepts:
            blank = tallies[Topic.KEPT].get(f"{notes}{SEPARATOR}{KEPT[Flag.NO_TEXT]}", 0) * is_searched
            why = f" There is no text in {plural(blank, 'row')} of {notes}." if blank else ""
            yield f"finds no mention of {some_of(sorted(label.concepts))} in {' or '.join(tables)}.{why}"

    def of_utilization(self) -> Iterator[str]:
        if self._plan.utilization == "notes" and Kind.NOTE in self._kinds:
            yield from self._of_tables([self._source.TABLES[Kind.NOTE]])

    def _of_tables(self, tables: list[str]) -> Iterator[str]:
        site = self._source.site
        for name in tables:
            if not site.has(name):
                yield f"needs the table {name}, which is missing."
            # A build may read only some patients' rows, so a count of 0 is no proof.
            elif not self._tallies[Topic.ROWS].get(name) and not (
                site.has_content(name) and site.table(name).has_rows()
            ):
                yield f"is measured from the table {name}, which is empty."

    def of_units(self, label: Measured) -> Iterator[str]:
        keys = {tuple(key.split(SEPARATOR, 2)): number for key, number in self._tallies[Topic.UNIT].items()}
        units = distinct_units({Unit(*key[1:]): number for key, number in keys.items() if key[0] == label.name})
        # The units that one set lists are the user's spellings of one unit.
        limits = {self._plan.units.get(name) for name in label.code_sets}
        if len(units) > 1 and (None in limits or len(limits) > 1):
            named = ", ".join(f"{name} ({plural(number, 'record')})" for name, number in units[:_MOST_UNITS_NAMED])
            yield (
                f"takes the highest of values in {len(units):,} units: {named}. None is converted. "
                f"To keep to one, set code_sets.{min(label.code_sets)}.unit."
            )
