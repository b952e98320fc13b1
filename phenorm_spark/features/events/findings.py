"""What a build has to say of the records that it read: what it left out, and what the config names in vain."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.events.kernel.cohort import MeetsEntry
from phenorm_spark.features.events.kernel.labels import NEGATIVE, POSITIVE, kind_of_result
from phenorm_spark.features.events.kernel.output import Topic
from phenorm_spark.features.events.kernel.plan import WORD, Measured
from phenorm_spark.features.events.labels import WHERE, used_by_condition
from phenorm_spark.features.events.planning import Design
from phenorm_spark.features.events.results import Tallies
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.codes import Code, ListedCode, Unit, spell_unit
from phenorm_spark.layouts.records import (
    FURTHER_LINE,
    IMPOSSIBLE_AGE,
    KEPT,
    NOT_UTF_8,
    PART_OF_NOTE,
    PLACEHOLDER_DATE,
    REPEATED,
    REPEATED_LINE,
    SETTINGS,
    UNKNOWN_PATIENT,
    Flag,
    Kind,
)
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.measures import MEASURES
from phenorm_spark.session import union_all

# Ends the name of a count of the patients who were read, where those are not all.
ONLY_THEIRS = "; rows that were left out or changed are counted among theirs only, and `phenorm check` counts all"

_SHARE_WORTH_A_WARNING = 0.05
# A table of at least this many rows, none of them usable, is not dirty but misread.
_ROWS_THAT_SHOW_A_MISREAD = 20
_MOST_UNITS_NAMED = _MOST_RESULTS_NAMED = 8
# Faults with which rows are kept: the share of a table's rows that is worth a warning, and what that says of them.
_WARNED_OF = {
    PLACEHOLDER_DATE: (0.05, "have a placeholder for a date, such as 1900-01-01 or 9999-12-31, and are in no window."),
    IMPOSSIBLE_AGE: (0.05, "are at an age that cannot be true, as from a birth date of 1900-01-01, and have no age."),
    PART_OF_NOTE: (
        0.01,
        "have the note id of another row. A note that comes in several rows is read as several notes, so a denial or a "
        "heading does not carry over. Give the rows their order in the column line.",
    ),
    FURTHER_LINE: (
        0.01,
        "are further lines of a note. They were joined in the order of the column line, and each note counts once.",
    ),
    REPEATED_LINE: (
        0.01,
        "have the note id and the line of another row but not its text, and all were joined. If they are versions of a "
        "note, keep one of them by the table's where.",
    ),
    KEPT[Flag.UNKNOWN_POSITION]: (
        0.01,
        "have a position that is neither principal nor secondary, and were taken as not principal. Say what each value "
        "means in the table's values.position.",
    ),
    KEPT[Flag.UNLISTED]: (0.05, "have a value that the map does not list. `phenorm check` shows the commonest."),
    KEPT[Flag.UNREADABLE_BY_MAP]: (
        0.05,
        "have a time of day, or a cell of one of the map's expressions, that is unreadable.",
    ),
    NOT_UTF_8: (0.05, "are not UTF-8, and were read as Windows-1252."),
}
# Each lost entry code may be a lost row of the cohort, so fewer are worth a warning than of other rows.
_SHARE_OF_ENTRY_CODES_WORTH_A_WARNING = 0.01


class Findings:
    """Turns the tallies of one pass into warnings and counts."""

    def __init__(self, tallies: Tallies, design: Design, warehouse: Warehouse) -> None:
        self._tallies, self._design, self._plan = tallies, design, design.plan
        self._warehouse, self._layout, self._site = warehouse, warehouse.layout, warehouse.site
        # These may well describe people who have no encounter.
        self._person_tables = {*warehouse.counted_as(Kind.PATIENT), *warehouse.counted_as(Kind.ENROLLMENT)}
        others = {*self._person_tables, *warehouse.counted_as(Kind.ENCOUNTER), *warehouse.counted_as(Kind.COHORT_ROW)}
        self._record_tables = sorted(self._site.opened.keys() - others)

    def of_cohort(self) -> Journal:
        """All findings. They hold only if the records of the whole cohort were read, as many say that one is absent."""
        journal = self._dirty_rows()
        for warning in (*self._unused_names(), *self._misses(), *self._unusable_links(), *self._of_rules()):
            journal.warn(warning)
        for label in self._plan.measured:
            for predicate in self._of_concepts(label) if label.concepts else self._of_codes(label):
                journal.warn(f"The {label.subject} {predicate}")
            if values := MEASURES[label.measure].values:
                lacking = self._tallies.count(Topic.UNMEASURED, label.name)
                journal.count(f"records of the {label.subject} with no {values.lacking}, not measured", lacking)
        if self._plan.utilization == "notes" and Kind.NOTE in self._design.request.kinds:
            for predicate in self._of_tables(self._warehouse.tables(Kind.NOTE)):
                journal.warn(f"Utilization {predicate}")
        for (name,), number in self._tallies.of(Topic.OTHER_UNIT).items():
            journal.count(f"rows with a code of the set {name!r} but another unit or none, not matched", number)
        return journal

    def of_some_patients(self) -> Journal:
        """Only the findings that any few patients' records are enough for: dirty rows, misses and mixed values."""
        journal = self._dirty_rows()
        for warning in self._misses():
            journal.warn(warning)
        for label in self._plan.measured:
            for predicate in (*self._of_units(label), *self._of_results(label)):
                journal.warn(f"The {label.subject} {predicate}")
        return journal

    def refuse_misread_tables(self) -> None:
        """Raise if a table has many rows, and none of them can be used."""
        for table, causes in self._lost_rows().items():
            if sum(causes.values()) == self._tallies.count(Topic.READ, table) >= _ROWS_THAT_SHOW_A_MISREAD:
                raise InputError(f"No row of {table} can be used: {_listed(causes)}.")

    def refuse_unknown_patients(self, row_counts: Mapping[str, int]) -> None:
        """Raise if a table gave the candidates no row because its ids match those of no patient at all."""
        kinds = tuple(dict.fromkeys((Kind.ENCOUNTER, self._plan.anchor)))
        for name in self._record_tables if self._plan.has_encounters else ():
            rows, table = row_counts.get(name, 0), self._site.table(name)
            is_unused = rows >= _ROWS_THAT_SHOW_A_MISREAD and not self._tallies.count(Topic.READ, name)
            if is_unused and self._layout.patient_column(table):
                theirs = table.select(self._layout.patient_id(self._site, table).alias("patient_id"))
                known = union_all(self._warehouse.rows(kind, Request(kinds)).select("patient_id") for kind in kinds)
                if theirs.join(known, "patient_id", "left_semi").isEmpty():
                    raise InputError(f"No row of {name} can be used: {plural(rows, 'row')} {UNKNOWN_PATIENT}.")

    def _dirty_rows(self) -> Journal:
        journal = Journal()
        for (table, reason), number in self._tallies.of(Topic.LEFT_OUT).items():
            journal.count(f"rows of {table} {reason}, left out", number)
        for (table, fault), number in self._tallies.of(Topic.KEPT).items():
            journal.count(f"rows of {table} {fault}", number)
            rows = self._tallies.count(Topic.READ, table)
            if fault in _WARNED_OF and number > _WARNED_OF[fault][0] * rows:
                journal.warn(f"{number:,} of the {plural(rows, 'row')} of {table} {_WARNED_OF[fault][1]}")
        for (table,), number in self._tallies.of(Topic.STATIC).items():
            journal.count(f"static facts in {table}, which have no time and are in no window", number)
        for table, causes in self._lost_rows().items():
            total, rows = sum(causes.values()), self._tallies.count(Topic.READ, table)
            if total > _SHARE_WORTH_A_WARNING * rows:
                journal.warn(f"{total:,} of the {plural(rows, 'row')} of {table} cannot be used: {_listed(causes)}.")
        lost, usable = (self._tallies.count(Topic.ENTRY_CODE, which) for which in ("lost", "usable"))
        journal.count("records with an entry code whose patient has no encounter, left out", lost)
        if lost > _SHARE_OF_ENTRY_CODES_WORTH_A_WARNING * (lost + usable):
            journal.warn(
                f"{lost:,} of the {plural(lost + usable, 'record')} with an entry code are of patients who have no "
                "encounter, so the cohort may lack their cases. Check that every table spells patient ids alike, with "
                "the same leading zeros."
            )
        lacking, found = (self._tallies.count(Topic.LISTED, which) for which in ("lacking", "found"))
        for (type_,), number in self._tallies.of(Topic.SKIPPED).items():
            journal.count(f"rows of notes of the type {type_!r}, left out by notes.skip_types", number)
        journal.count(f"rows for which {WHERE} is null, left out", self._tallies.count(Topic.UNDECIDED))
        journal.count("patients of the cohort table whom the warehouse lacks, left out", lacking)
        if lacking:
            journal.warn(
                f"The warehouse lacks {lacking:,} of the {plural(lacking + found, 'patient')} of the cohort table, who "
                "were left out. Check that both spell patient ids alike, with the same leading zeros."
            )
        return journal

    def _misses(self) -> Iterator[str]:
        """Warnings of codes in the data that a code set was likely meant to match, or that are too damaged to."""
        for name, entries in self._design.listed_codes.items():
            for reason, missed in missed_entries(self._tallies, name, entries).items():
                records = plural(sum(missed.values()), "record")
                codes = some_of(entry.code for entry in missed)
                yield f"The code set {name!r} may miss {records}. For {codes}, {reason}."
        for (system, damage), number in self._tallies.of(Topic.DAMAGE).items():
            yield f"In {plural(number, 'record')} of the system {system}, the code {damage}. A set may miss them."

    def _lost_rows(self) -> dict[str, dict[str, int]]:
        """By table and reason, the rows that were left out although they held something that a build could want."""
        lost: dict[str, dict[str, int]] = defaultdict(dict)
        for (table, reason), number in self._tallies.of(Topic.LEFT_OUT).items():
            if reason != REPEATED and (reason != UNKNOWN_PATIENT or table not in self._person_tables):
                lost[table][reason] = number
        return lost

    def _unused_names(self) -> Iterator[str]:
        """Warnings of whatever the config names that the records do not have."""
        plan, count = self._plan, self._tallies.count
        for name in plan.code_sets:
            if not count(Topic.CODE_SET, name):
                yield f"The code set {name!r} matches no record. Check its domain, system and codes."
        for label in plan.measured:
            values = MEASURES[label.measure].values
            if values and count(Topic.UNMEASURED, label.name) > count(Topic.MEASURED, label.name):
                yield f"Most records of the {label.subject} have no {values.lacking}."
            for concept in sorted(label.concepts):
                if not (plan.finder and plan.terms[concept]) and not count(Topic.CONCEPT, concept):
                    yield f"The concept {concept!r} is in no mention from the outside system."
        for entry in (entry for rule in plan.rules if isinstance(rule, MeetsEntry) for entry in rule.entries):
            if (count(Topic.COHORT) or entry.is_principal) and not count(Topic.ENTERED, entry.name):
                name = entry.name if entry.name.startswith("number ") else repr(entry.name)
                keys = "codes, settings and position" if entry.is_principal else "codes and settings"
                yield f"The entry rule {name} admits no encounter. Check its {keys}."
        for written, spellings in self._design.skipped_types.items():
            if not spellings & self._tallies.names(Topic.SKIPPED):
                yield f"notes.skip_types lists {written!r}, which is the type of no note. It must match a whole type."
        named = plan.features.include - self._tallies.names(Topic.INCLUDED)
        if absent := sorted(name for name in named if not (plan.words and name.startswith(WORD))):
            yield f"features.include names {some_of(absent)}, which no record has."

    def _of_rules(self) -> Iterator[str]:
        """Warnings that a rule may not have done what was meant."""
        count, config = self._tallies.count, self._design.columns.config
        if (hidden := count(Topic.HIDDEN_ADMISSION)) and self._plan.reach == "encounter":
            joined = "" if self._plan.episodes else "To join an emergency visit, set cohort.episode_gap_days = 1. "
            yield (
                f"{plural(hidden, 'admission')} gave way to an earlier visit of the same day, so the row has none of "
                f"the admission's records. {joined}To keep a clinic visit out, give the entry rules settings."
            )
        if (open_stays := count(Topic.STAY, "open")) > _SHARE_WORTH_A_WARNING * count(Topic.STAY, "ended"):
            stays = plural(open_stays + count(Topic.STAY, "ended"), "inpatient encounter")
            yield f"{open_stays:,} of the {stays} have no usable end, so each was taken to end on its first day."
        for name in used_by_condition(config) if count(Topic.UNDECIDED) else ():
            if name in config.variables and config.variables[name].is_null_for_zero:
                yield (
                    f"{WHERE} is null in {plural(count(Topic.UNDECIDED), 'row')}, which were left out. The variable "
                    f"{name!r} is null, and not 0, in a row with no record. For 0, set variables.{name}.fill = 0."
                )

    def _unusable_links(self) -> Iterator[str]:
        """Warnings that the config relies on encounter ids or on settings, and that many rows lack them."""
        plan, source, count = self._plan, self._design.source, self._tallies.count
        uses_ids = "encounter" in (plan.reach, *(label.reach for label in plan.measured))
        for table in self._record_tables:
            rows, linked = count(Topic.READ, table), count(Topic.LINKED, table)
            if rows and ((uses_ids and linked < rows / 2) or (source.uses_encounter_ids and not linked)):
                share = f"{linked:,} of the {plural(rows, 'row')} of {table}"
                yield f"{share} belong to an encounter; the rest need a window."
        for table in self._warehouse.counted_as(Kind.ENCOUNTER) if self._design.request.uses_settings else ():
            unknown = count(Topic.KEPT, table, KEPT[Flag.BAD_SETTING])
            if unknown > _SHARE_WORTH_A_WARNING * count(Topic.READ, table):
                yield (
                    f"{'The entry rules name' if source.uses_settings else 'The config goes by'} settings, but in "
                    f"{plural(unknown, 'row')} of {table} the setting is none of "
                    f"{', '.join(SETTINGS)}."
                )

    # Each of the rest gives the ends of sentences that start with a label's name, or with "Utilization".

    def _of_codes(self, label: Measured) -> Iterator[str]:
        count, sets, values = self._tallies.count, sorted(label.code_sets), MEASURES[label.measure].values
        tables = self._layout.tables_for(self._site, [code for name in sets for code in self._plan.code_sets[name]])
        yield from self._of_tables(tables)
        where = " or ".join(name for name in tables if name != "concept")
        if not any(count(Topic.CODE_SET, name) for name in sets):
            in_unit = " in its unit" if any(count(Topic.OTHER_UNIT, name) for name in sets) else ""
            what = f"a code of {some_of(sets)}{in_unit}"
            yield f"finds no record in {where} with {what}. `phenorm check` shows the nearest that there are."
        elif values and count(Topic.UNMEASURED, label.name) and not count(Topic.MEASURED, label.name):
            yield f"has nothing to measure: none of its records in {where} has {values.needed}."
        yield from self._of_links(
            label, count(Topic.UNLINKED, label.name), count(Topic.OF_LABEL, label.name), "records"
        )
        for key in ("settings", "position", "results"):
            kept, left_out = (count(Topic.NARROWED, label.name, key, which) for which in ("kept", "left out"))
            if left_out and not kept:
                yield f"finds {plural(left_out, 'record')} with its codes, but none with its {key}."
        yield from self._of_units(label)
        yield from self._of_results(label)

    def _of_concepts(self, label: Measured) -> Iterator[str]:
        tallies, notes = self._tallies, self._warehouse.tables(Kind.NOTE)
        is_searched = self._plan.finder is not None and any(self._plan.terms[name] for name in label.concepts)
        tables = [*notes] if is_searched else []
        if Kind.MENTION in self._design.request.kinds:
            tables += self._warehouse.tables(Kind.MENTION)
        empty = list(self._of_tables(tables))
        yield from empty
        if label.reach == "encounter" or label.settings:
            rows, linked = (
                sum(tallies.count(topic, table) for table in tables) for topic in (Topic.READ, Topic.LINKED)
            )
            yield from self._of_links(label, rows - linked, rows, f"rows of {' and '.join(tables)}")
        # The notes of known rows are not searched, so nothing can be said of them.
        is_all_read = tallies.count(Topic.COHORT) and not tallies.count(Topic.KNOWN)
        if is_all_read and len(empty) < len(tables) and not tallies.names(Topic.STATUS) & label.concepts:
            blank = sum(tallies.count(Topic.KEPT, table, KEPT[Flag.NO_TEXT]) for table in notes) if is_searched else 0
            why = f" There is no text in {plural(blank, 'row')} of {' and '.join(notes)}." if blank else ""
            yield f"finds no mention of {some_of(sorted(label.concepts))} in {' or '.join(tables)}.{why}"

    @staticmethod
    def _of_links(label: Measured, unlinked: int, total: int, what: str) -> Iterator[str]:
        if unlinked > total / 2:
            needs, advice = (
                ("has settings", "Give") if label.settings else ("has no window", "Give it a window, or give")
            )
            yield (
                f"{needs}, and {unlinked:,} of its {total:,} {what} belong to no encounter, so it does not count "
                f"them. {advice} them encounter ids."
            )

    def _of_results(self, label: Measured) -> Iterator[str]:
        def kinds(topic: Topic) -> Counter[str]:
            return Counter({kind: n for (name, kind), n in self._tallies.of(topic).items() if name == label.name})

        results = kinds(Topic.RESULT)
        if len(results) > 1 or NEGATIVE in results:
            commonest = results.most_common(_MOST_RESULTS_NAMED)
            named = ", ".join(f"{kind} ({plural(number, 'record')})" for kind, number in commonest)
            yield f"counts every record whatever its result, and the results are: {named}. To choose, set its results."
        left_out = kinds(Topic.OTHER_RESULT)
        for kind in sorted({NEGATIVE, POSITIVE} & set(map(kind_of_result, label.results)) & left_out.keys()):
            yield (
                f"leaves out {plural(left_out[kind], 'record')} whose result reads as {kind}, but is written in a way "
                "that its results does not list."
            )

    def _of_tables(self, tables: list[str]) -> Iterator[str]:
        site = self._site
        for name in tables:
            if not site.has(name):
                yield f"needs the table {name}, which is missing."
            # A build may read only some patients' rows, so a count of 0 is no proof.
            elif not self._tallies.count(Topic.READ, name) and not (
                site.has_content(name) and site.table(name).has_rows()
            ):
                yield f"is measured from the table {name}, which is empty."

    def _of_units(self, label: Measured) -> Iterator[str]:
        units = units_of(self._tallies, label.name)
        # The units that one set lists are the user's spellings of one unit.
        limits = {self._plan.units.get(name) for name in label.code_sets}
        if len(units) > 1 and (None in limits or len(limits) > 1):
            named = ", ".join(f"{name} ({plural(number, 'record')})" for name, number in units[:_MOST_UNITS_NAMED])
            yield (
                f"takes {MEASURES[label.measure].in_words} records in {len(units):,} units: {named}. "
                f"None is converted. To keep to one, set code_sets.{min(label.code_sets)}.unit."
            )


def missed_entries(tallies: Tallies, code_set: str, entries: Sequence[ListedCode]) -> dict[str, Counter[Code]]:
    """The entries of a code set that nearly match some records: by the reason in words, each with how many."""
    written = {pattern: entry.written for entry in entries for pattern in entry.patterns}
    missed: dict[str, Counter[Code]] = defaultdict(Counter)
    for (name, domain, system, code, reason, found), number in tallies.of(Topic.MISS).items():
        if name == code_set:
            reasons = {
                "longer": "the data has longer codes that begin so, which only match if the entry ends in *",
                "case": "the data has the code in another letter case",
                "system": f"the data has the code under the system {found}, and not {system}",
                "domain": f"the data has the code under the domain {found}, and not {domain}",
            }
            missed[reasons[reason]][written[Code(domain, system, code)]] += number
    return missed


def units_of(tallies: Tallies, name: str) -> list[tuple[str, int]]:
    """The units that were tallied for a label or a code set, each with its number of records, the commonest first."""
    return distinct_units(
        {Unit(*unit): number for (its, *unit), number in tallies.of(Topic.UNIT).items() if its == name}
    )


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


def _listed(causes: Mapping[str, int]) -> str:
    return "; ".join(f"{number:,} {reason}" for reason, number in causes.items())
