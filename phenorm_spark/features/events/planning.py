"""From the config, and the tables that the site has, to the kernel's plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from phenorm_spark.config import Config
from phenorm_spark.config.events import Cohort, Notes, Window
from phenorm_spark.config.schema import Label
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.features.events.kernel.plan import (
    WORD,
    CohortRules,
    Entry,
    FeatureRules,
    Measured,
    Plan,
    Reach,
    WordRules,
)
from phenorm_spark.features.events.kernel.rows import BUILT_IN_GROUPS
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.code_lists import load_code_sets, load_site_rules, load_terms
from phenorm_spark.layouts.codes import Code, spell, spell_system, spell_unit
from phenorm_spark.layouts.records import DOMAINS, Kind
from phenorm_spark.text import MentionFinder, Rules
from phenorm_spark.text.terms import words_of_terms


@dataclass(frozen=True)
class Design:
    """The plan, and what else the driver needs to know."""

    plan: Plan
    kinds: tuple[Kind, ...]
    # The config's own groups, beyond BUILT_IN_GROUPS.
    groups: tuple[str, ...]
    # As the config lists them, with no descendants added.
    listed_codes: dict[str, list[Code]]
    rules: Rules


def design_build(config: Config, source: Canonical, journal: Journal) -> Design:
    listed_codes, terms, rules = load_code_sets(config), load_terms(config), load_site_rules(config)
    kinds, reads_notes = _kinds_needed(config, source, any(terms.values()))
    findable = {concept: listed for concept, listed in terms.items() if listed}
    for name, label in config.labels.items():
        for concept in label.concepts:
            if concept not in findable and Kind.MENTION not in kinds:
                raise InputError(f"labels.{name}: the concept {concept!r} has no terms.{suggest(concept, findable)}")
            terms.setdefault(concept, [])
    reach = _reach(config.cohort.window, "record" if config.cohort.unit == "patient" else "encounter")
    groups = tuple(name for name in config.evaluate.by if name not in BUILT_IN_GROUPS)
    plan = Plan(
        code_sets=_with_descendants(config, listed_codes, source, journal),
        terms=terms,
        finder=_finder(config.notes, findable, rules) if reads_notes else None,
        cohort=_cohort_rules(config.cohort),
        reach=reach,
        labels=tuple(
            _measured(name, label, reach, config.notes) for name, label in config.labels.items() if not label.expr
        ),
        utilization=config.input.utilization,
        features=_feature_rules(config, Kind.PATIENT in kinds),
        units={name: frozenset(map(spell_unit, its.unit)) for name, its in config.code_sets.items() if its.unit},
        has_patients=Kind.PATIENT in kinds,
        groups_of_patients=tuple(_is_of_patients(name, source) for name in groups),
        statuses=_statuses(config.notes.statuses),
        words=_word_rules(config, terms),
    )
    return Design(plan, kinds, groups, listed_codes, rules)


def _kinds_needed(config: Config, source: Canonical, has_terms: bool) -> tuple[tuple[Kind, ...], bool]:
    """The tables to read, and whether the notes are to be searched for terms."""
    cohort, use, utilization = config.cohort, config.notes.use, config.input.utilization

    def require(kind: Kind, user: str) -> None:
        if not source.has(kind):
            table = source.TABLES[kind]
            raise InputError(
                f"{user} needs the table {table}, which is not in {config.input.source}. "
                f"If it is elsewhere, set input.tables.{table}.source."
            )

    if cohort.min_age is not None or cohort.max_age is not None:
        require(Kind.PATIENT, "An age limit in [cohort]")
    if enrolled := _enrolled(cohort):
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
    has_mentions = are_used and use != "terms" and source.has(Kind.MENTION)
    if users and not has_mentions:
        require(Kind.NOTE, users[0])
    reads_notes = has_terms and use != "mentions" and source.has(Kind.NOTE)
    if config.features.words:
        require(Kind.NOTE, "features.words")
    if reads_notes or config.features.words:
        source.require_text()
    wanted = {
        Kind.EVENT: True,
        Kind.NOTE: reads_notes or config.features.words or (utilization in ("notes", "days") and source.has(Kind.NOTE)),
        Kind.MENTION: has_mentions,
        Kind.ENCOUNTER: True,
        Kind.PATIENT: source.has(Kind.PATIENT),
        Kind.ENROLLMENT: enrolled is not None,
    }
    return tuple(kind for kind, is_wanted in wanted.items() if is_wanted), reads_notes


def _with_descendants(
    config: Config, listed: dict[str, list[Code]], source: Canonical, journal: Journal
) -> dict[str, list[Code]]:
    expanding = [name for name, code_set in config.code_sets.items() if code_set.descendants]
    if not expanding:
        return listed
    concepts = {name: [code for code in listed[name] if code.system == "OMOP"] for name in expanding}
    for name in expanding:
        if not concepts[name]:
            raise InputError(f'code_sets.{name}.descendants needs concept ids, as in condition.OMOP = ["201826"].')
        if len(concepts[name]) < len(listed[name]):
            journal.warn(f"code_sets.{name}: only its OMOP concept ids take their descendants.")
    below = source.descendants({code for codes in concepts.values() for code in codes})
    return listed | {
        name: sorted({*listed[name], *(lower for code in concepts[name] for lower in below[code])})
        for name in expanding
    }


def _reach(window: Window | str | None, default: Reach) -> Reach:
    if isinstance(window, Window):
        return window.before, window.after
    return default if window is None else "encounter"


def _measured(name: str, label: Label, reach: Reach, notes: Notes) -> Measured:
    statuses = _statuses(label.statuses or notes.statuses) if label.concepts else None
    return Measured(
        name, frozenset(label.codes), frozenset(label.concepts), label.measure, _reach(label.window, reach), statuses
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
    """A label's own words would let the regression rebuild the label, where it should find what goes with it."""
    if not config.features.words:
        return None
    concepts = {concept for label in config.labels.values() for concept in label.concepts}
    own = words_of_terms(term for concept in concepts for term in terms[concept] or [concept.replace("_", " ")])
    return WordRules(frozenset(word for word in own if WORD + word not in config.features.include))


def _enrolled(cohort: Cohort) -> tuple[int, int] | None:
    before, after = cohort.enrolled_days_before, cohort.enrolled_days_after
    return None if before is None and after is None else (before or 0, after or 0)


def _cohort_rules(cohort: Cohort) -> CohortRules:
    first, last = (None if day is None else (day - date(1970, 1, 1)).days for day in (cohort.start, cohort.end))
    return CohortRules(
        entries=tuple(
            Entry(tuple(rule.settings), frozenset(rule.codes), tuple(map(frozenset, rule.same_day)))
            for rule in cohort.entry
        ),
        days=(first, last),
        ages=(cohort.min_age, cohort.max_age),
        enrolled=_enrolled(cohort),
        washout_sets=frozenset(cohort.washout.codes if cohort.washout else ()),
        washout_days=cohort.washout.days if cohort.washout else 0,
        by_patient=cohort.unit == "patient",
    )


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


def _is_of_patients(group: str, source: Canonical) -> bool:
    if source.has_column(Kind.ENCOUNTER, group):
        return False
    if source.has_column(Kind.PATIENT, group):
        return True
    raise InputError(
        f"evaluate.by: {group!r} is not {', '.join(BUILT_IN_GROUPS)}, or a column of {source.TABLES[Kind.ENCOUNTER]} "
        f"or {source.TABLES[Kind.PATIENT]}.{suggest(group, BUILT_IN_GROUPS)}"
    )
