"""What gives an event build's values their meaning, as text that a model keeps and compares.

Stored models hold these texts, so the text for a config that worked must never change. A key that is added to the
config may enter it only when it is set.
"""

from collections.abc import Iterable
from typing import Any

from phenorm_spark.config import Config
from phenorm_spark.config.events import Features
from phenorm_spark.features.dataset import BUILT_IN_RULES, WORDS
from phenorm_spark.features.events.kernel.chunk import Reach
from phenorm_spark.features.events.kernel.plan import MeasuredLabel, Plan
from phenorm_spark.hashing import digest_of_json
from phenorm_spark.layouts.code_lists import exclusions_of
from phenorm_spark.layouts.codes import ListedCode, spell
from phenorm_spark.layouts.warehouse import LAYOUTS
from phenorm_spark.readers.expressions import canonical_text
from phenorm_spark.text import Rules, load_rules
from phenorm_spark.text.folding import fold_phrase


def define(
    config: Config, plan: Plan, listed_codes: dict[str, list[ListedCode]], rules: Rules, *, reads_mentions: bool
) -> dict[str, str]:
    """The definition of each label, of the utilization and of the features.

    The cohort's rules are left out, since one model may score other cohorts.
    """

    def mentions_of(concepts: Iterable[str], statuses: tuple[str, ...] | None) -> list[Any]:
        terms = {name: {term.casefold() for term in plan.terms[name]} for name in concepts}
        options = {"statuses": statuses} | (_matching_options(config, terms) if plan.finder else {})
        chosen = {name: value for name, value in options.items() if value}
        return [terms, rules.site_digest() if plan.finder else None, reads_mentions, *([chosen] if chosen else [])]

    def describe(label: MeasuredLabel) -> str:
        if label.concepts:
            made_from = f"the concepts {digest_of_json(mentions_of(label.concepts, label.statuses))}"
        else:
            options = {
                name: (
                    config.code_sets[name].descendants,
                    *sorted(plan.units.get(name, ())),
                    *exclusions_of(config, listed_codes, name),
                )
                for name in label.code_sets
            }
            codes = {
                (*spell(*entry.written), *options[name], *entry.marks)
                for name in label.code_sets
                for entry in listed_codes[name]
            }
            made_from = f"the codes {digest_of_json(codes)}"
        return f"{label.measure} of {made_from} in {_where(label.reach)}"

    definitions, measured = {}, {label.name: label for label in plan.labels}
    for name, label in config.labels.items():
        made = canonical_text(label.expr, config.labels) if label.expr else describe(measured[name])
        limits = "".join(f", {key} {value!r}" for key in ("above", "fill") if (value := getattr(label, key)))
        definitions[f"labels.{name}"] = f"{label.kind}: {made}{limits}"
    definitions["utilization"] = f"{plan.utilization} in {_where(plan.reach)}" if plan.utilization else "none"
    for key, value in LAYOUTS[config.input.layout].label_settings(config.input).items():
        definitions[key] = digest_of_json(value)
    has_concepts = plan.features.concepts or any(name.startswith("concept:") for name in plan.features.include)
    features = digest_of_json([plan.features, mentions_of(plan.terms, plan.statuses) if has_concepts else None])
    definitions["features"] = f"records in {_where(plan.reach)}, by the rules {features}"
    if plan.words:
        definitions[WORDS] = f"{word_limits(config.features)} {digest_of_json(plan.words.left_out)}"
    if plan.finder:
        definitions[BUILT_IN_RULES] = load_rules().digest()[:16]
    return definitions


def word_limits(settings: Features) -> str:
    """How the definition of the words starts. A digest of the words that are left out follows it."""
    return f"at most {settings.max_words} words of {settings.min_word_patients} patients or more, without"


def _matching_options(config: Config, terms: dict[str, set[str]]) -> dict[str, Any]:
    """The keys of [notes] that change how these concepts' terms are found."""
    notes, folded = config.notes, {fold_phrase(term) for listed in terms.values() for term in listed}
    return {
        "plurals": notes.plurals,
        "match_case": {term for term in notes.match_case if fold_phrase(term) in folded},
        "exclude": {name: set(map(fold_phrase, notes.exclude[name])) for name in terms.keys() & notes.exclude.keys()},
    }


def _where(reach: Reach) -> str:
    return f"the {reach}" if isinstance(reach, str) else f"days -{reach[0]} to +{reach[1]}"
