"""What gives an event build's values their meaning, as text that a model keeps and compares.

Stored models hold these texts, so the text for a config that worked must never change. A key that is added to the
config may enter it only when it is set.
"""

from collections.abc import Iterable
from typing import Any

from phenorm_spark.config import Config
from phenorm_spark.config.events import Features
from phenorm_spark.config.labels import Label, Quantity
from phenorm_spark.features.dataset import BUILT_IN_RULES, WORDS
from phenorm_spark.features.events.kernel.plan import Measured, Plan
from phenorm_spark.features.events.kernel.reach import Reach, in_words
from phenorm_spark.features.events.labels import evaluation_order
from phenorm_spark.hashing import digest_of_json
from phenorm_spark.layouts.code_lists import exclusions_of
from phenorm_spark.layouts.codes import ListedCode, plain_words, spell
from phenorm_spark.layouts.warehouse import LAYOUTS
from phenorm_spark.readers.expressions import canonical_text
from phenorm_spark.text import Rules, load_rules
from phenorm_spark.text.folding import fold_phrase


def define(
    config: Config, plan: Plan, listed_codes: dict[str, list[ListedCode]], rules: Rules, *, reads_mentions: bool
) -> tuple[dict[str, str], dict[str, str]]:
    """The definitions that a model must match; and, by name, that of every label and variable.

    The first are those of the labels, the utilization, the features, and the variables that any of these is made from.
    The cohort's rules are left out, since one model may score other cohorts.
    """
    skipped = sorted(set(map(plain_words, config.notes.skip_types or ())))
    but_skipped = f", but for the types of note {digest_of_json(skipped)}" if skipped else ""

    def where(reach: Reach) -> str:
        if not (episodes := plan.episodes):
            return in_words(reach)
        return f"{in_words(reach)}, by episodes of {' and '.join(episodes.settings)} with gaps of {episodes.gap_days}"

    def mentions_of(concepts: Iterable[str], statuses: tuple[str, ...] | None) -> list[Any]:
        terms = {name: {term.casefold() for term in plan.terms[name]} for name in concepts}
        options = {"statuses": statuses} | (_matching_options(config, terms) if plan.finder else {})
        chosen = {name: value for name, value in options.items() if value}
        return [terms, rules.site_digest() if plan.finder else None, reads_mentions, *([chosen] if chosen else [])]

    def describe(label: Measured) -> str:
        if label.concepts:
            made_from = f"the concepts {digest_of_json(mentions_of(label.concepts, label.statuses))}{but_skipped}"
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
        return f"{label.measure} of {made_from} in {where(label.reach)}"

    of_quantities, measured = {}, {label.name: label for label in plan.measured}
    for name, quantity in config.quantities.items():
        made = canonical_text(quantity.expr, config.quantities) if quantity.expr else describe(measured[name])
        of_quantities[name] = f"{getattr(quantity, 'kind', 'variable')}: {made}{_limits(quantity)}"
    covariates = {key: sorted(names) for key in ("numeric", "categorical") if (names := getattr(config.features, key))}
    of_model = [*config.labels, *(name for names in covariates.values() for name in names if name in config.variables)]
    used = evaluation_order(config, of_model)
    definitions = {config.key_of(name): text for name, text in of_quantities.items() if name in used}
    definitions["utilization"] = f"{plan.utilization} in {where(plan.reach)}" if plan.utilization else "none"
    definitions["utilization"] += but_skipped * (plan.utilization in ("notes", "days"))
    for key, value in LAYOUTS[config.input.layout].label_settings(config.input).items():
        definitions[key] = digest_of_json(value)
    has_concepts = plan.features.concepts or any(name.startswith("concept:") for name in plan.features.include)
    features = digest_of_json([plan.features, mentions_of(plan.terms, plan.statuses) if has_concepts else None])
    definitions["features"] = f"records in {where(plan.reach)}, by the rules {features}{but_skipped}"
    definitions["features"] += f", and the covariates {digest_of_json(covariates)}" if covariates else ""
    if plan.words:
        definitions[WORDS] = f"{word_limits(config.features)} {digest_of_json(plan.words.left_out)}"
    if plan.finder:
        definitions[BUILT_IN_RULES] = load_rules().digest()[:16]
    return definitions, of_quantities


def _limits(quantity: Quantity) -> str:
    """The keys that choose among a quantity's records, or that finish its value."""
    limits: dict[str, object] = {
        "settings": sorted(set(quantity.settings or ())),
        "position": quantity.position,
        "results": sorted(set(map(plain_words, quantity.results or ()))),
    }
    limits = {key: value for key, value in limits.items() if value}
    if isinstance(quantity, Label) and quantity.below is None:
        # For such a label, 0 is what each of these two stands for when it is not given.
        limits |= {"above": quantity.above or None, "fill": quantity.fill or None}
    else:
        limits |= {"below": getattr(quantity, "below", None), "fill": quantity.fill}
    return "".join(f", {key} {value!r}" for key, value in limits.items() if value is not None)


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
