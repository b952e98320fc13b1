"""Warnings that a model is used under other rules than it was fitted under, where those rules may well be meant."""

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

from phenorm_spark.config import Config
from phenorm_spark.errors import some_of
from phenorm_spark.features.dataset import ADVISORY
from phenorm_spark.layouts.code_lists import load_code_sets, load_terms
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.history import config_of
from phenorm_spark.store.runs import Run
from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.terms import plural_of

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


def warn_of_mismatches(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    # A model of an estimator has no definitions, and so no rules to compare.
    if build.build_id == model.build_id or not model.definitions:
        return
    now = build.dataset.definitions
    if all(any(name.startswith(ADVISORY) for name in definitions) for definitions in (model.definitions, now)):
        changed = [name for name, was in model.definitions.items() if now.get(name, was) != was]
    else:
        changed = _changed_since_format_1(job, model)
    if rules := [name.removeprefix(_COHORT) for name in changed if name.startswith(_COHORT)]:
        run.journal.warn(
            f"Model {model.model_id} was fitted under other cohort rules, in {some_of(rules)}. Its scores and any "
            "cutoff may mean something else in this cohort. Fit a new model, or review charts of this cohort."
        )
    if labels := [name.removeprefix(_RIVALS) for name in changed if name.startswith(_RIVALS)]:
        run.journal.warn(
            f"Since model {model.model_id} was fitted, a term that overlaps one of the label {some_of(labels)} was "
            "added or removed. The longer term hides the other, so the label's counts may differ. Fit a new model."
        )


def _changed_since_format_1(job: Job, model: FittedModel) -> list[str]:
    """Such a model has no digests, but `runs` may have the config of its build. Lists in files cannot be compared."""
    before = config_of(job.store, model.build_id or "")
    if before is None:
        return []
    then, now = _cohort_settings(before), _cohort_settings(json.loads(job.config_json))
    changed = [_COHORT + key for key in then | now if then.get(key) != now.get(key)]
    old_terms, terms = before.get("concepts", {}), job.config.concepts
    for name, label in job.config.labels.items():
        if rival_terms(old_terms, label.concepts) != rival_terms(terms, label.concepts):
            changed.append(_RIVALS + name)
    return changed


def _cohort_settings(config: dict[str, Any]) -> dict[str, Any]:
    cohort = config.get("cohort", {})
    settings = {f"cohort.{key}": value for key, value in cohort.items() if key != "window"}
    groups = [names for rule in cohort.get("entry", ()) for names in (rule.get("codes", ()), *rule.get("same_day", ()))]
    for name in {name for names in (*groups, cohort.get("washout", {}).get("codes", ())) for name in names}:
        settings[f"code_sets.{name}"] = config["code_sets"][name]
    return settings | {"input.where": config["input"].get("where")}


def _words(term: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\w+", term))
