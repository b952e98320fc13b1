"""From the config, and the tables that the site has, to the kernel's plan."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

from phenorm_spark.config import Config
from phenorm_spark.config.events import Cohort, Notes, Window
from phenorm_spark.config.labels import Label, Quantity
from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.features.events.advisory import advisory_definitions
from phenorm_spark.features.events.definitions import define
from phenorm_spark.features.events.kernel.cohort import (
    Enrolled,
    Excluded,
    FirstOfPatient,
    MeetsCondition,
    Rule,
    Washout,
    WithinAges,
    WithinDates,
)
from phenorm_spark.features.events.kernel.episodes import Episodes
from phenorm_spark.features.events.kernel.plan import WORD, FeatureRules, Measured, Plan, WordRules
from phenorm_spark.features.events.kernel.reach import Days, Reach, days_in_words, in_words, uses_end
from phenorm_spark.features.events.labels import evaluation_order
from phenorm_spark.features.events.row_columns import RowColumns
from phenorm_spark.features.events.row_sources import RowSource, row_source
from phenorm_spark.hashing import digest_of_json, key_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.code_lists import load_code_sets, load_site_rules, load_terms
from phenorm_spark.layouts.codes import DOMAINS, ListedCode, plain_words, spell, spell_system, spell_unit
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
    columns: RowColumns
    listed_codes: dict[str, list[ListedCode]]
    # Each of notes.skip_types, with the `plain_words` and the ids that stand for it.
    skipped_types: dict[str, frozenset[str]]
    # The two parts of `Dataset.definitions`: those that a model must match, and those that it is only warned of.
    definitions: dict[str, str]
    advisory: dict[str, str]


def design_build(config: Config, warehouse: Warehouse, journal: Journal) -> Design:
    """Load the config's lists, and check that the warehouse has what the config needs."""
    of_labels = evaluation_order(config, config.labels)
    listed_codes = load_code_sets(config, warehouse.site.reader)
    terms, rules = load_terms(config), load_site_rules(config)
    kinds, reads_notes = _kinds_needed(config, warehouse, any(terms.values()))
    findable = {concept: listed for concept, listed in terms.items() if listed}
    for name, quantity in config.quantities.items():
        for concept in quantity.concepts:
            if concept not in findable and Kind.MENTION not in kinds:
                hint = suggest(concept, findable)
                raise InputError(f"{config.key_of(name)}: the concept {concept!r} has no terms.{hint}")
            terms.setdefault(concept, [])
    cohort, source, by_patient = config.cohort, row_source(config.cohort), config.cohort.unit == "patient"
    reach = reach_of(None, cohort)
    columns = RowColumns.of(config, warehouse, source.anchor)
    _warn_of_damage(listed_codes, journal)
    _warn_of_null_counts(config, journal)
    listed_codes = resolve_concepts(config, listed_codes, warehouse.site, journal)
    spellings = _spellings(config, warehouse)
    measured = tuple(
        _measured(config, name, reach_of(quantity.window, cohort), spellings, name in of_labels)
        for name, quantity in config.quantities.items()
        if quantity.is_measured
    )
    exclusions = [reach_of(exclusion.window, cohort) for exclusion in cohort.exclude]
    gap = cohort.episode_gap_days
    episodes = None if gap is None else Episodes(gap, tuple(sorted(set(cohort.episode_settings))))
    reaches = (reach, *exclusions, *(its.reach for its in measured))
    plan = Plan(
        code_sets={
            name: sorted({code for entry in listed for code in entry.patterns}) for name, listed in listed_codes.items()
        },
        entry_sets=source.code_sets,
        terms=terms,
        finder=_finder(config.notes, findable, rules) if reads_notes else None,
        rules=(*source.rules, *_cohort_rules(cohort, exclusions)),
        by_patient=by_patient,
        reach=reach,
        measured=measured,
        utilization=config.input.utilization,
        features=_feature_rules(config, Kind.PATIENT in kinds),
        units={name: frozenset(map(spell_unit, its.unit)) for name, its in config.code_sets.items() if its.unit},
        has_patients=Kind.PATIENT in kinds,
        groups_of_patients=columns.are_of_patients,
        origins=warehouse.layout.origins(warehouse.site),
        statuses=_statuses(config.notes.statuses),
        words=_word_rules(config, terms, measured),
        exclusions={name: sorted(its.exclude) for name, its in config.code_sets.items() if its.exclude},
        anchor=source.anchor,
        has_encounters=Kind.ENCOUNTER in kinds,
        episodes=episodes,
        uses_ends=source.anchor == Kind.ENCOUNTER and (episodes is not None or any(map(uses_end, reaches))),
    )
    patterns = [pattern for patterns in plan.code_sets.values() for pattern in patterns]
    skipped_types = {written: spellings[written] for written in config.notes.skip_types or ()}
    request = Request(
        kinds,
        groups=columns.texts,
        numbers=columns.numbers,
        with_text=plan.reads_text,
        with_ends=plan.uses_ends,
        with_positions=bool(_users_of_position(config)),
        with_results=any(its.results for its in measured),
        skipped_note_types=frozenset().union(*skipped_types.values()),
        domains=plan.features.domains | {pattern.domain for pattern in patterns},
        systems=frozenset(pattern.system for pattern in patterns),
        uses_settings=source.uses_settings or episodes is not None or any(its.settings for its in measured),
    )
    definitions, of_quantities = define(config, plan, listed_codes, rules, reads_mentions=Kind.MENTION in kinds)
    # The definitions stand for the finder.
    shapes_rows = [__version__, definitions, of_quantities, replace(plan, finder=None), config.evaluate.by, request]
    plan = replace(plan, definition_hash=key_of(digest_of_json([*shapes_rows, cohort.where])))
    advisory = advisory_definitions(config, listed_codes, terms, of_quantities)
    return Design(plan, source, request, columns, listed_codes, skipped_types, definitions, advisory)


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

    def require_column(kind: Kind, columns: Sequence[str], user: str) -> None:
        require(kind, user)
        if not warehouse.has_column(kind, *columns):
            tables = warehouse.tables(kind)
            raise InputError(
                f"{user} needs the column {' or '.join(columns)}, which is not in {' or '.join(tables)}. "
                f"If it has another name, set input.tables.{tables[0]}.columns.{columns[0]}."
            )

    for user in _users_of_position(config):
        require_column(Kind.EVENT, warehouse.layout.POSITION, user)
    if config.notes.skip_types:
        require_column(Kind.NOTE, warehouse.layout.NOTE_TYPE, "notes.skip_types")
    for name, quantity in config.quantities.items():
        if quantity.settings:
            require(Kind.ENCOUNTER, f"{config.key_of(name)}.settings")
    if cohort.min_age is not None or cohort.max_age is not None:
        require(Kind.PATIENT, "An age limit in [cohort]")
    if cohort.asks_enrollment:
        require(Kind.ENROLLMENT, "The enrollment rule in [cohort]")
    if use in ("terms", "both"):
        require(Kind.NOTE, f'notes.use = "{use}"')
        if not has_terms:
            raise InputError(f'notes.use = "{use}" needs terms: add [concepts] or notes.terms_file.')
    if use in ("mentions", "both"):
        require(Kind.MENTION, f'notes.use = "{use}"')
    users = [config.key_of(name) for name, quantity in config.quantities.items() if quantity.concepts]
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
        or bool(config.notes.skip_types)
        or (utilization in ("notes", "days") and warehouse.has(Kind.NOTE)),
        Kind.MENTION: has_mentions,
        Kind.ENCOUNTER: cohort.table is None or warehouse.has(Kind.ENCOUNTER),
        Kind.COHORT_ROW: cohort.table is not None,
        Kind.PATIENT: warehouse.has(Kind.PATIENT),
        Kind.ENROLLMENT: cohort.asks_enrollment,
    }
    return tuple(kind for kind, is_wanted in wanted.items() if is_wanted), reads_notes


def _warn_of_damage(listed: dict[str, list[ListedCode]], journal: Journal) -> None:
    for name, entries in listed.items():
        for damage in dict.fromkeys(entry.damage for entry in entries if entry.damage):
            damaged = [entry.written.code for entry in entries if entry.damage == damage]
            each = "each" if damaged[1:] else "it"
            journal.warn(f"The code set {name!r} lists {some_of(damaged)}, and {each} {damage}. Check the list.")


def _warn_of_null_counts(config: Config, journal: Journal) -> None:
    features = config.features
    for name in dict.fromkeys([*features.numeric, *features.categorical, *config.evaluate.by]):
        if name in config.variables and config.variables[name].is_null_for_zero:
            journal.warn(
                f"The variable {name!r} is missing, and not 0, in a row with no record. To count such a row as 0 in a "
                f"covariate or a group, set variables.{name}.fill = 0."
            )


def _users_of_position(config: Config) -> list[str]:
    users = [f"{config.key_of(name)}.position" for name, quantity in config.quantities.items() if quantity.position]
    return users + ["cohort.entry.position" for rule in config.cohort.entry if rule.position]


def _spellings(config: Config, warehouse: Warehouse) -> dict[str, frozenset[str]]:
    """Each result and type of note that the config lists, as `plain_words` and as any id that the site has for it."""
    listed = [word for quantity in config.quantities.values() for word in quantity.results or ()]
    plain = {word: plain_words(word) for word in (*listed, *(config.notes.skip_types or ()))}
    ids = warehouse.layout.ids_named(warehouse.site, {word for word in plain.values() if not word.isdecimal()})
    return {written: frozenset({word, *ids.get(word, ())}) for written, word in plain.items()}


def reach_of(window: Window | str | None, cohort: Cohort) -> Reach:
    """The reach of a key `window`. Without one it is the cohort's, and "encounter" stands for that of a row itself."""
    if window is None and (cohort.window is not None or cohort.unit == "patient"):
        return "record" if cohort.window is None else reach_of(cohort.window, cohort)
    if not isinstance(window, Window):
        return "encounter" if cohort.table is None else "span"
    before = window.before if window.before_end is None else window.before_end
    after = window.after if window.after_end is None else window.after_end
    return Days(before, after, window.before_end is not None, window.after_end is not None)


def _measured(
    config: Config, name: str, reach: Reach, spellings: Mapping[str, frozenset[str]], feeds_label: bool
) -> Measured:
    quantity = config.quantities[name]
    return Measured(
        name,
        frozenset(quantity.codes),
        frozenset(quantity.concepts),
        quantity.measure,
        reach,
        _statuses(quantity.statuses or config.notes.statuses) if quantity.concepts else None,
        _compared(quantity),
        tuple(sorted(set(quantity.settings or ()))),
        quantity.position == "principal",
        frozenset().union(*(spellings[result] for result in quantity.results or ())),
        is_variable=name in config.variables,
        feeds_label=feeds_label,
    )


def _compared(quantity: Quantity) -> Literal["above", "below"] | None:
    if not isinstance(quantity, Label) or quantity.kind != "binary":
        return None
    return "above" if quantity.below is None else "below"


def _statuses(chosen: Sequence[str] | None) -> tuple[str, ...] | None:
    return tuple(sorted(set(chosen))) if chosen else None


def _finder(notes: Notes, terms: dict[str, list[str]], rules: Rules) -> MentionFinder:
    try:
        return MentionFinder(terms, rules, notes.plurals, notes.match_case, notes.exclude)
    except InputError as fault:
        is_of_a_key = str(fault).startswith(("match_case", "exclude"))
        raise InputError(f"notes.{fault}" if is_of_a_key else str(fault)) from None


def _word_rules(config: Config, terms: dict[str, list[str]], measured: Collection[Measured]) -> WordRules | None:
    """The words to leave out: those of the labels' own terms, from which the regression would copy the labels."""
    if not config.features.words:
        return None
    concepts = {concept for its in measured if its.feeds_label for concept in its.concepts}
    own = words_of_terms(term for concept in concepts for term in terms[concept] or [concept.replace("_", " ")])
    return WordRules(frozenset(word for word in own if WORD + word not in config.features.include))


def _cohort_rules(cohort: Cohort, exclusions: Sequence[Reach]) -> Iterator[Rule]:
    """The rules that follow those of the row source, in their order. `exclusions` has the reach of each of those."""
    if cohort.start or cohort.end:
        first, last = ((day - date(1970, 1, 1)).days for day in (cohort.start or date.min, cohort.end or date.max))
        yield WithinDates(f"date {_limits(cohort.start, cohort.end, 'or later', 'or earlier')}", first, last)
    if cohort.min_age is not None or cohort.max_age is not None:
        description = f"age {_limits(cohort.min_age, cohort.max_age, 'or over', 'or under')}"
        yield WithinAges(description, cohort.min_age or 0, math.inf if cohort.max_age is None else cohort.max_age)
    before, after = cohort.enrolled_days_before, cohort.enrolled_days_after
    sides = {"before": before, "after": after}
    if spans := [f"{plural(days, 'day')} {side}" for side, days in sides.items() if days is not None]:
        gap = cohort.enrollment_gap_days or 0
        gaps = f", with gaps of up to {plural(gap, 'day')}" if gap else ""
        yield Enrolled(f"continuous enrollment, {' and '.join(spans)}{gaps}", before or 0, after or 0, gap)
    if washout := cohort.washout:
        yield Washout(f"washout of {plural(washout.days, 'day')}", frozenset(washout.codes), washout.days)
    for number, (exclusion, reach) in enumerate(zip(cohort.exclude, exclusions, strict=True), start=1):
        where = days_in_words(reach) if isinstance(reach, Days) else in_words(reach)
        description = f"no {' or '.join(exclusion.codes)} in {where}"
        yield Excluded(description, number, frozenset(exclusion.codes), reach)
    if cohort.where:
        yield MeetsCondition(f"where {' '.join(cohort.where.split())}")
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
