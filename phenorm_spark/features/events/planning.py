"""From the config, and the tables that the site has, to the kernel's plan."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

from phenorm_spark.config import Config
from phenorm_spark.config.events import Cohort, Notes, Window
from phenorm_spark.config.schema import Label
from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.features.advisory import advisory_definitions
from phenorm_spark.features.events.definitions import define
from phenorm_spark.features.events.kernel.chunk import Reach
from phenorm_spark.features.events.kernel.cohort import Enrolled, FirstOfPatient, Rule, Washout, WithinAges, WithinDates
from phenorm_spark.features.events.kernel.plan import (
    BUILT_IN_GROUPS,
    WORD,
    FeatureRules,
    MeasuredLabel,
    Plan,
    WordRules,
)
from phenorm_spark.features.events.row_sources import RowSource, row_source
from phenorm_spark.hashing import digest_of_json, key_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.code_lists import load_code_sets, load_site_rules, load_terms
from phenorm_spark.layouts.codes import DOMAINS, ListedCode, spell, spell_system, spell_unit
from phenorm_spark.layouts.concept_sets import resolve_concepts
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.text import MentionFinder, Rules
from phenorm_spark.text.terms import words_of_terms
from phenorm_spark.version import __version__


@dataclass(frozen=True)
class Design:
    """All that a build decides before it reads a record."""

    plan: Plan
    source: RowSource
    # For all patients.
    request: Request
    listed_codes: dict[str, list[ListedCode]]
    # The two parts of `Dataset.definitions`: those that a model must match, and those that it is only warned of.
    definitions: dict[str, str]
    advisory: dict[str, str]


def design_build(config: Config, warehouse: Warehouse, journal: Journal) -> Design:
    """Load the config's lists, and check that the warehouse has what the config needs."""
    listed_codes = load_code_sets(config, warehouse.site.reader)
    terms, rules = load_terms(config), load_site_rules(config)
    kinds, reads_notes = _kinds_needed(config, warehouse, any(terms.values()))
    findable = {concept: listed for concept, listed in terms.items() if listed}
    for name, label in config.labels.items():
        for concept in label.concepts:
            if concept not in findable and Kind.MENTION not in kinds:
                raise InputError(f"labels.{name}: the concept {concept!r} has no terms.{suggest(concept, findable)}")
            terms.setdefault(concept, [])
    source, by_patient = row_source(config.cohort), config.cohort.unit == "patient"
    own: Reach = "encounter" if source.anchor == Kind.ENCOUNTER else "span"
    reach = _reach(config.cohort.window, "record" if by_patient else own, own)
    groups = tuple(name for name in config.evaluate.by if name not in BUILT_IN_GROUPS)
    _warn_of_damage(listed_codes, journal)
    listed_codes = resolve_concepts(config, listed_codes, warehouse.site, journal)
    plan = Plan(
        code_sets={
            name: sorted({code for entry in listed for code in entry.patterns}) for name, listed in listed_codes.items()
        },
        entry_sets=source.code_sets,
        terms=terms,
        finder=_finder(config.notes, findable, rules) if reads_notes else None,
        rules=(*source.rules, *_cohort_rules(config.cohort)),
        by_patient=by_patient,
        reach=reach,
        labels=tuple(
            _measured(name, label, _reach(label.window, reach, own), config.notes)
            for name, label in config.labels.items()
            if not label.expr
        ),
        utilization=config.input.utilization,
        features=_feature_rules(config, Kind.PATIENT in kinds),
        units={name: frozenset(map(spell_unit, its.unit)) for name, its in config.code_sets.items() if its.unit},
        has_patients=Kind.PATIENT in kinds,
        groups_of_patients=tuple(_is_of_patients(name, warehouse, source.anchor) for name in groups),
        origins=warehouse.layout.origins(warehouse.site),
        statuses=_statuses(config.notes.statuses),
        words=_word_rules(config, terms),
        exclusions={name: sorted(its.exclude) for name, its in config.code_sets.items() if its.exclude},
        anchor=source.anchor,
        has_encounters=Kind.ENCOUNTER in kinds,
    )
    patterns = [pattern for patterns in plan.code_sets.values() for pattern in patterns]
    request = Request(
        kinds,
        groups=groups,
        with_text=plan.reads_text,
        domains=plan.features.domains | {pattern.domain for pattern in patterns},
        systems=frozenset(pattern.system for pattern in patterns),
        uses_settings=source.uses_settings,
    )
    definitions = define(config, plan, listed_codes, rules, reads_mentions=Kind.MENTION in kinds)
    # The definitions stand for the finder.
    shapes_rows = [__version__, definitions, replace(plan, finder=None), groups, kinds]
    plan = replace(plan, definition_hash=key_of(digest_of_json(shapes_rows)))
    return Design(plan, source, request, listed_codes, definitions, advisory_definitions(config, listed_codes, terms))


def _kinds_needed(config: Config, warehouse: Warehouse, has_terms: bool) -> tuple[tuple[Kind, ...], bool]:
    """The kinds of record to read, and whether the notes are to be searched for terms."""
    cohort, use, utilization = config.cohort, config.notes.use, config.input.utilization

    def require(kind: Kind, user: str) -> None:
        if not warehouse.has(kind):
            table = warehouse.tables(kind)[0]
            raise InputError(
                f"{user} needs the table {table}, which is not in {config.input.source}. "
                f"If it is elsewhere, set input.tables.{table}.source."
            )

    if cohort.min_age is not None or cohort.max_age is not None:
        require(Kind.PATIENT, "An age limit in [cohort]")
    if asks_enrollment := cohort.enrolled_days_before is not None or cohort.enrolled_days_after is not None:
        require(Kind.ENROLLMENT, "The enrollment rule in [cohort]")
    if use in ("terms", "both"):
        require(Kind.NOTE, f'notes.use = "{use}"')
        if not has_terms:
            raise InputError(f'notes.use = "{use}" needs terms: add [concepts] or notes.terms_file.')
    if use in ("mentions", "both"):
        require(Kind.MENTION, f'notes.use = "{use}"')
    users = [f"labels.{name}" for name, label in config.labels.items() if label.concepts]
    users += ['utilization = "notes"'] * (utilization == "notes") + ["[concepts]"] * has_terms
    are_used = bool(users or config.features.concepts or config.features.include or utilization == "days")
    has_mentions = are_used and use != "terms" and warehouse.has(Kind.MENTION)
    if users and not has_mentions:
        require(Kind.NOTE, users[0])
    reads_notes = has_terms and use != "mentions" and warehouse.has(Kind.NOTE)
    if config.features.words:
        require(Kind.NOTE, "features.words")
    if reads_notes or config.features.words:
        for name in warehouse.tables(Kind.NOTE):
            warehouse.site.table(name, warehouse.layout.TEXT)
    if cohort.table is not None and utilization == "encounters":
        require(Kind.ENCOUNTER, 'utilization = "encounters"')
    wanted = {
        Kind.EVENT: True,
        Kind.NOTE: reads_notes
        or config.features.words
        or (utilization in ("notes", "days") and warehouse.has(Kind.NOTE)),
        Kind.MENTION: has_mentions,
        Kind.ENCOUNTER: cohort.table is None or warehouse.has(Kind.ENCOUNTER),
        Kind.COHORT_ROW: cohort.table is not None,
        Kind.PATIENT: warehouse.has(Kind.PATIENT),
        Kind.ENROLLMENT: asks_enrollment,
    }
    return tuple(kind for kind, is_wanted in wanted.items() if is_wanted), reads_notes


def _warn_of_damage(listed: dict[str, list[ListedCode]], journal: Journal) -> None:
    for name, entries in listed.items():
        for damage in dict.fromkeys(entry.damage for entry in entries if entry.damage):
            damaged = [entry.written.code for entry in entries if entry.damage == damage]
            each = "each" if damaged[1:] else "it"
            journal.warn(f"The code set {name!r} lists {some_of(damaged)}, and {each} {damage}. Check the list.")


def _reach(window: Window | str | None, default: Reach, own: Reach) -> Reach:
    """`own` is the reach of a row itself, which the window "encounter" stands for."""
    if isinstance(window, Window):
        return window.before, window.after
    return default if window is None else own


def _measured(name: str, label: Label, reach: Reach, notes: Notes) -> MeasuredLabel:
    statuses = _statuses(label.statuses or notes.statuses) if label.concepts else None
    return MeasuredLabel(
        name,
        frozenset(label.codes),
        frozenset(label.concepts),
        label.measure,
        reach,
        statuses,
        label.kind == "binary",
    )


def _statuses(chosen: Sequence[str] | None) -> tuple[str, ...] | None:
    return tuple(sorted(set(chosen))) if chosen else None


def _finder(notes: Notes, terms: dict[str, list[str]], rules: Rules) -> MentionFinder:
    try:
        return MentionFinder(terms, rules, notes.plurals, notes.match_case, notes.exclude)
    except InputError as fault:
        is_of_a_key = str(fault).startswith(("match_case", "exclude"))
        raise InputError(f"notes.{fault}" if is_of_a_key else str(fault)) from None


def _word_rules(config: Config, terms: dict[str, list[str]]) -> WordRules | None:
    """The words to leave out: those of the labels' own terms, from which the regression would copy the labels."""
    if not config.features.words:
        return None
    concepts = {concept for label in config.labels.values() for concept in label.concepts}
    own = words_of_terms(term for concept in concepts for term in terms[concept] or [concept.replace("_", " ")])
    return WordRules(frozenset(word for word in own if WORD + word not in config.features.include))


def _cohort_rules(cohort: Cohort) -> Iterator[Rule]:
    """The rules that follow those of the row source, in the order in which they are applied."""
    if cohort.start or cohort.end:
        first, last = ((day - date(1970, 1, 1)).days for day in (cohort.start or date.min, cohort.end or date.max))
        yield WithinDates(f"date {_limits(cohort.start, cohort.end, 'or later', 'or earlier')}", first, last)
    if cohort.min_age is not None or cohort.max_age is not None:
        description = f"age {_limits(cohort.min_age, cohort.max_age, 'or over', 'or under')}"
        yield WithinAges(description, cohort.min_age or 0, math.inf if cohort.max_age is None else cohort.max_age)
    before, after = cohort.enrolled_days_before, cohort.enrolled_days_after
    sides = {"before": before, "after": after}
    if spans := [f"{plural(days, 'day')} {side}" for side, days in sides.items() if days is not None]:
        yield Enrolled(f"continuous enrollment, {' and '.join(spans)}", before or 0, after or 0)
    if washout := cohort.washout:
        yield Washout(f"washout of {plural(washout.days, 'day')}", frozenset(washout.codes), washout.days)
    if cohort.unit == "patient":
        yield FirstOfPatient("one row for each patient")


def _limits(lowest: object, highest: object, upward: str, downward: str) -> str:
    if lowest is None:
        return f"{highest} {downward}"
    return f"{lowest} {upward}" if highest is None else f"from {lowest} to {highest}"


def _feature_rules(config: Config, has_patients: bool) -> FeatureRules:
    features = config.features
    return FeatureRules(
        domains=frozenset(features.domains),
        rollup={spell_system(system): length for system, length in features.rollup.items()},
        concepts=features.concepts,
        age=features.age and has_patients,
        sex=features.sex and has_patients,
        include=frozenset(map(_spell_feature, features.include)),
    )


def _spell_feature(name: str) -> str:
    parts = name.split(":", 2)
    return spell(*parts).name if len(parts) == 3 and parts[0].lower() in DOMAINS else name


def _is_of_patients(group: str, warehouse: Warehouse, anchor: Kind) -> bool:
    if warehouse.has_column(anchor, group):
        return False
    if warehouse.has_column(Kind.PATIENT, group):
        return True
    tables = " or ".join(dict.fromkeys([*warehouse.tables(anchor), *warehouse.tables(Kind.PATIENT)]))
    raise InputError(
        f"evaluate.by: {group!r} is not {', '.join(BUILT_IN_GROUPS)}, or a column of {tables}."
        f"{suggest(group, BUILT_IN_GROUPS)}"
    )
