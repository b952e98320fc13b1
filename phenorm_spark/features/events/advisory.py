"""The definitions that may differ between a model's fit and its use, with a warning and no refusal.

They are the cohort's rules, and the terms of other concepts that can take a mention away from a label.
"""

import re
from collections.abc import Collection, Iterable, Mapping

from phenorm_spark.config import Config
from phenorm_spark.config.maps import MAP_KEYS
from phenorm_spark.features.dataset import ADVISORY
from phenorm_spark.features.events.kernel.plan import ENTRY_RULE
from phenorm_spark.features.events.labels import evaluation_order, used_by_condition
from phenorm_spark.hashing import digest_of, digest_of_json
from phenorm_spark.layouts.code_lists import exclusions_of
from phenorm_spark.layouts.codes import ListedCode, spell
from phenorm_spark.layouts.warehouse import LAYOUTS
from phenorm_spark.readers.expressions import canonical_text, referenced_names
from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.terms import plural_of

# What the names of the two kinds of definition start with.
COHORT = f"{ADVISORY}cohort."
RIVALS = f"{ADVISORY}rivals."
# These have a definition only where they are set, so one that a model lacks was not set in its fit.
_WHEN_SET = ("enrollment_gap_days", "exclude", "where")


def advisory_definitions(
    config: Config, codes: dict[str, list[ListedCode]], terms: dict[str, list[str]], quantities: Mapping[str, str]
) -> dict[str, str]:
    """A digest of each rule of the cohort, and of each label's `rival_terms`.

    It is given the loaded code sets and terms, and the definition of each label and variable.
    """
    cohort = config.cohort

    def listed(names: Iterable[str]) -> list[tuple[object, ...]]:
        sets = {name: config.code_sets[name] for name in names}
        options = {
            name: (its.descendants, *sorted(its.unit), *exclusions_of(config, codes, name))
            for name, its in sets.items()
        }
        return sorted(
            {(*spell(*entry.written), *options[name], *entry.marks) for name in sets for entry in codes[name]}
        )

    # The window and the episodes shape the labels, whose definitions a model must match.
    others = {"window", "table", "episode_gap_days", "episode_settings"}
    rules: dict[str, object] = {
        f"cohort.{key}": value for key, value in cohort.model_dump(mode="json", exclude=others).items()
    }
    entry = [
        repr([sorted(rule.settings), *map(listed, [rule.codes, *rule.same_day]), *filter(None, [rule.position])])
        for rule in cohort.entry
    ]
    rules["cohort.entry"] = sorted(entry)
    # A row's entry rule is the first that it meets, so where that is used, the rules' order and names matter.
    if ENTRY_RULE in [*config.features.categorical, *referenced_names(cohort.where or "", [ENTRY_RULE])]:
        rules["cohort.entry"] = [*entry, *(rule.name for rule in cohort.entry)]
    rules["cohort.exclude"] = sorted(repr([listed(rule.codes), rule.model_dump()["window"]]) for rule in cohort.exclude)
    if cohort.where:
        used = sorted(quantities[name] for name in used_by_condition(config))
        rules["cohort.where"] = canonical_text(cohort.where, config.quantities), used
    for key in _WHEN_SET:
        if not rules[f"cohort.{key}"]:
            del rules[f"cohort.{key}"]
    rules["cohort.washout"] = cohort.washout and (cohort.washout.days, listed(cohort.washout.codes))
    rules["input.where"] = config.input.where and " ".join(config.input.where.split())
    # Where a table lies may change from night to night, but not what is taken from it.
    maps = {key: its.model_dump(include=set(MAP_KEYS), exclude_defaults=True) for key, its in config.maps.items()}
    if cohort.table is not None:
        rules["cohort.entry"] = digest_of_json(maps["cohort.table"])
    rules["input.tables"] = digest_of_json({key: its for key, its in maps.items() if key.startswith("input.") and its})
    # Those of every layout, so that a model that moves from one layout to another has the same keys to compare.
    for layout in LAYOUTS.values():
        rules |= layout.cohort_settings(config.input)
    definitions = {COHORT + key: digest_of([value]) for key, value in rules.items()}
    for name in evaluation_order(config, config.labels):
        if concepts := config.quantities[name].concepts:
            definitions[RIVALS + name] = digest_of(rival_terms(terms, concepts))
    return definitions


def changed_advisory(fitted: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names of the definitions that differ from a model's. Most are compared only if both sides have them."""
    optional = [f"{COHORT}cohort.{key}" for key in _WHEN_SET]
    changed = [name for name, was in fitted.items() if now.get(name, was) != was]
    return changed + [name for name in optional if (name in fitted) != (name in now)]


def rival_terms(terms: dict[str, list[str]], concepts: Collection[str]) -> list[str]:
    """The terms of other concepts that can overlap a term of these in a note, where only one of the two is found."""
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
