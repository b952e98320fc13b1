"""The definitions that may differ between a model's fit and its use, with a warning and no refusal.

They are the cohort's rules, and the terms of other concepts that can take a mention away from a label.
"""

import re
from collections.abc import Collection, Iterable

from phenorm_spark.config import Config
from phenorm_spark.config.maps import MAP_KEYS
from phenorm_spark.features.dataset import ADVISORY
from phenorm_spark.hashing import digest_of, digest_of_json
from phenorm_spark.layouts.code_lists import exclusions_of
from phenorm_spark.layouts.codes import ListedCode, spell
from phenorm_spark.layouts.warehouse import LAYOUTS
from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.terms import plural_of

# What the names of the two kinds of definition start with.
COHORT = f"{ADVISORY}cohort."
RIVALS = f"{ADVISORY}rivals."


def advisory_definitions(
    config: Config, codes: dict[str, list[ListedCode]], terms: dict[str, list[str]]
) -> dict[str, str]:
    """A digest of each rule of the cohort, and of each label's `rival_terms`, given the loaded code sets and terms."""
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

    rules: dict[str, object] = {
        f"cohort.{key}": value for key, value in cohort.model_dump(mode="json", exclude={"window", "table"}).items()
    }
    rules["cohort.entry"] = sorted(
        repr([sorted(rule.settings), *map(listed, [rule.codes, *rule.same_day])]) for rule in cohort.entry
    )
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
    for name, label in config.labels.items():
        if label.concepts:
            definitions[RIVALS + name] = digest_of(rival_terms(terms, label.concepts))
    return definitions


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
