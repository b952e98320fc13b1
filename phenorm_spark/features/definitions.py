"""What gives a build's values their meaning, as text that a model keeps and compares."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import asdict, is_dataclass, replace
from typing import Any

from phenorm_spark.config import Config
from phenorm_spark.config.events import Features
from phenorm_spark.features.dataset import ADVISORY, BUILT_IN_RULES, WORDS
from phenorm_spark.features.events.kernel.plan import Measured, Reach, key_of
from phenorm_spark.features.events.planning import Design
from phenorm_spark.features.sql_names import canonical_text
from phenorm_spark.layouts.code_lists import load_code_sets, load_terms
from phenorm_spark.layouts.records import Kind
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.text import load_rules
from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.terms import plural_of
from phenorm_spark.version import __version__


def define(config: Config, design: Design) -> dict[str, str]:
    """The cohort's rules are left out: one model may score other cohorts."""
    plan, definitions = design.plan, {}
    measured = {label.name: label for label in plan.labels}
    for name, label in config.labels.items():
        made = canonical_text(label.expr, config.labels) if label.expr else _describe(measured[name], config, design)
        rules = "".join(f", {key} {value!r}" for key in ("above", "fill") if (value := getattr(label, key)))
        definitions[f"labels.{name}"] = f"{label.kind}: {made}{rules}"
    definitions["utilization"] = f"{plan.utilization} in {_where(plan.reach)}" if plan.utilization else "none"
    has_concepts = plan.features.concepts or any(name.startswith("concept:") for name in plan.features.include)
    concepts = _mentions(config, design, set(plan.terms), plan.statuses) if has_concepts else None
    if config.input.layout == "meds":
        definitions["input.meds"] = _digest(config.input.meds.model_dump())
    definitions["features"] = f"records in {_where(plan.reach)}, by the rules {_digest([plan.features, concepts])}"
    if plan.words:
        definitions[WORDS] = f"{word_limits(config.features)} {_digest(plan.words.left_out)}"
    if plan.finder:
        definitions[BUILT_IN_RULES] = load_rules().digest()[:16]
    return definitions


def salt(definitions: dict[str, str], design: Design) -> int:
    """Changes with anything but the records that could change a row, the release included."""
    return key_of(_digest([__version__, definitions, replace(design.plan, finder=None), design.groups, design.kinds]))


def _describe(label: Measured, config: Config, design: Design) -> str:
    if label.concepts:
        made_from = f"the concepts {_digest(_mentions(config, design, set(label.concepts), label.statuses))}"
    else:
        codes = {
            (*code, config.code_sets[name].descendants, *sorted(design.plan.units.get(name, ())))
            for name in label.code_sets
            for code in design.listed_codes[name]
        }
        made_from = f"the codes {_digest(codes)}"
    return f"{label.measure} of {made_from} in {_where(label.reach)}"


def _mentions(config: Config, design: Design, concepts: set[str], statuses: tuple[str, ...] | None) -> list[Any]:
    """An option that is not set adds nothing, so that a model stored before it existed still matches."""
    notes, finder = config.notes, design.plan.finder
    terms = {name: {term.casefold() for term in design.plan.terms[name]} for name in concepts}
    options: dict[str, Any] = {"statuses": statuses}
    if finder:
        folded = {fold_phrase(term) for listed in terms.values() for term in listed}
        options["plurals"] = notes.plurals
        options["match_case"] = {term for term in notes.match_case if fold_phrase(term) in folded}
        options["exclude"] = {name: set(map(fold_phrase, notes.exclude[name])) for name in concepts & {*notes.exclude}}
    chosen = {name: value for name, value in options.items() if value}
    rules = design.rules.site_digest() if finder else None
    return [terms, rules, Kind.MENTION in design.kinds, *([chosen] if chosen else [])]


def _where(reach: Reach) -> str:
    return f"the {reach}" if isinstance(reach, str) else f"days -{reach[0]} to +{reach[1]}"


def _digest(value: Any) -> str:
    def plain(odd: Any) -> Any:
        return asdict(odd) if is_dataclass(odd) and not isinstance(odd, type) else sorted(odd)

    return hashlib.sha256(json.dumps(value, default=plain, sort_keys=True).encode()).hexdigest()[:16]


_COHORT = f"{ADVISORY}cohort."
_RIVALS = f"{ADVISORY}rivals."


def advisory_definitions(config: Config) -> dict[str, str]:
    """Digests of who is in the cohort, and of the other concepts' terms that can take a mention from each label."""
    cohort = config.cohort
    codes = load_code_sets(config) if cohort.entry or cohort.washout else {}

    def listed(names: Iterable[str]) -> list[tuple[object, ...]]:
        its = {name: (config.code_sets[name].descendants, *sorted(config.code_sets[name].unit)) for name in names}
        return sorted({(*code, *options) for name, options in its.items() for code in codes[name]})

    rules: dict[str, object] = {
        f"cohort.{key}": value for key, value in cohort.model_dump(mode="json", exclude={"window"}).items()
    }
    rules["cohort.entry"] = sorted(
        repr([sorted(rule.settings), *map(listed, [rule.codes, *rule.same_day])]) for rule in cohort.entry
    )
    rules["cohort.washout"] = cohort.washout and (cohort.washout.days, listed(cohort.washout.codes))
    rules["input.where"] = config.input.where and " ".join(config.input.where.split())
    rules["input.omop"] = config.input.omop.model_dump(exclude_defaults=True) or None
    definitions = {_COHORT + key: digest_of([value]) for key, value in rules.items()}
    terms = load_terms(config) if any(label.concepts for label in config.labels.values()) else {}
    for name, label in config.labels.items():
        if label.concepts:
            definitions[_RIVALS + name] = digest_of(rival_terms(terms, label.concepts))
    return definitions


def rival_terms(terms: dict[str, list[str]], concepts: Collection[str]) -> list[str]:
    """The terms of other concepts that hold a term of these, or share an end with one. Only one of the two is found."""
    own = {fold_phrase(term) for name in concepts for term in terms.get(name, ())}
    others = {fold_phrase(term) for name in terms.keys() - set(concepts) for term in terms[name]} - own
    spellings = {_words(form) for term in own for form in (term, plural_of(term)) if form}
    starts = {words[:size] for words in spellings for size in range(1, len(words))}
    ends = {words[size:] for words in spellings for size in range(1, len(words))}

    def is_rival(words: tuple[str, ...]) -> bool:
        cuts = range(1, len(words))
        if any(words[cut:] in starts or words[:cut] in ends for cut in cuts):
            return True
        return any(words[first:past] in spellings for past in range(1, len(words) + 1) for first in range(past))

    return sorted(term for term in others if is_rival(_words(term)))


def _words(term: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\w+", term))


def word_limits(settings: Features) -> str:
    """How the definition of the words starts. A digest of the words that are left out follows it."""
    return f"at most {settings.max_words} words of {settings.min_word_patients} patients or more, without"
