"""Whether a model suits the config and the build that it is about to score."""

import json
from collections.abc import Iterator

from phenorm_spark.compat import format_1
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import ADVISORY, BUILT_IN_RULES
from phenorm_spark.features.events.advisory import COHORT, RIVALS, changed_advisory, rival_terms
from phenorm_spark.journal import Finding, Journal
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.prepare import prepare
from phenorm_spark.method.scoring import unseen_features
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run, config_of, has_run_with_detail, without_screened_features

_RULES_DETAIL = "built_in_rules"


def find_other_labels(job: Job, model: FittedModel) -> Iterator[Finding]:
    """A refusal if the config's labels differ from the model's in name or kind. It needs no build."""
    fitted = {label.name: label.kind for label in model.labels}
    configured = {name: label.kind for name, label in job.config.labels.items()}
    if differing := [name for name in fitted | configured if fitted.get(name) != configured.get(name)]:
        yield Finding(
            f"The config's labels do not match those of model {model.model_id}, in {some_of(differing)}. "
            f"The model has {', '.join(f'{name} ({kind})' for name, kind in fitted.items())}. "
            "Restore them, or fit a new model.",
            is_refusal=True,
        )


def match_model(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    """Raise unless the model can score this build, warn of what differs from its fit, and note both in the run."""
    with run:
        run.journal.report(_find_redefinitions(job, model, build))
        lacking = unseen_features(model, build.dataset.vocabulary)
        if build.build_id != model.build_id:
            run.journal.report(_find_differences(job, model, build, lacking))
    if job.config.names_method and job.config.model.method != model.options.method:
        job.say(f"Model {model.model_id} scores by {model.method.title}. model.method applies only to a new fit.")
    run.model_id, run.build_id, run.input_versions = model.model_id, build.build_id, build.dataset.inputs


def find_new_note_rules(job: Job, model: FittedModel, build: Build, run: Run) -> Iterator[Finding]:
    """A warning that the built-in rules for notes have changed since the fit. `runs` remembers it, so it comes once."""
    rules = build.dataset.definitions.get(BUILT_IN_RULES)
    # A model of an estimator has no definitions, and never read a note.
    if rules is None or not model.definitions or model.definitions.get(BUILT_IN_RULES) == rules:
        return
    run.details[_RULES_DETAIL] = rules
    if not has_run_with_detail(job.store, model.model_id, _RULES_DETAIL, rules):
        yield Finding(
            f"The built-in rules for reading notes have changed since model {model.model_id} was fitted. Every note "
            "was read by the new rules, so some counts and scores may move. The model still scores; `phenorm run` fits "
            "one to the new counts."
        )


def _find_redefinitions(job: Job, model: FittedModel, build: Build) -> Iterator[Finding]:
    """Whether the labels, the utilization or the features now mean something else than they did in the fit."""
    if model.uses_utilization and not job.config.input.utilization:
        message = f"Model {model.model_id} adjusts for utilization, so input.utilization must be set."
        yield Finding(message, is_refusal=True)
        return
    changed = [
        name
        for name, definition in model.definitions.items()
        if not name.startswith((BUILT_IN_RULES, ADVISORY)) and build.dataset.definitions.get(name) != definition
    ]
    message = f"The config's definitions do not match those of model {model.model_id}, in {some_of(changed)}."
    if changed and job.config.score.allow_redefined_labels:
        yield Finding(message)
    elif changed:
        yield Finding(
            f"{message} Restore them or fit a new model. If they mean the same, as with another site's column "
            "names, set score.allow_redefined_labels = true.",
            is_refusal=True,
        )


def _find_differences(job: Job, model: FittedModel, build: Build, lacking: list[str]) -> Iterator[Finding]:
    """Warnings of other cohort rules, rival terms and new features, any of which may well be meant."""
    changed = _changed_advisory_definitions(job, model, build)
    if rules := [name.removeprefix(COHORT) for name in changed if name.startswith(COHORT)]:
        yield Finding(
            f"Model {model.model_id} was fitted under other cohort rules, in {some_of(rules)}. Its scores and any "
            "cutoff may mean something else in this cohort. Fit a new model, or review charts of this cohort."
        )
    if labels := [name.removeprefix(RIVALS) for name in changed if name.startswith(RIVALS)]:
        yield Finding(
            f"Since model {model.model_id} was fitted, a term that overlaps one of the label {some_of(labels)} was "
            "added or removed. The longer term hides the other, so the label's counts may differ. Fit a new model."
        )
    if lacking and (unseen := _new_features(job, model, build, lacking)):
        yield Finding(f"Ignored {plural(len(unseen), 'feature')} that the model does not have: {some_of(unseen)}.")


def _new_features(job: Job, model: FittedModel, build: Build, lacking: list[str]) -> list[str]:
    """Of the build's features that the model lacks, those that its fit never saw. The fit left the others out."""
    if (new := without_screened_features(job.store, model, lacking)) is not None:
        return new
    # The fit was elsewhere or by an earlier release. So its screen is applied to this cohort in its place.
    dataset = build.dataset
    cohort = SparkCohort.of(dataset, [label.name for label in model.labels])
    try:
        kept = prepare(cohort, model.label_specs, dataset.vocabulary, model.options, False, Journal()).features
    except InputError:
        # This cohort is too small or too uniform to be screened.
        return lacking
    names = {feature.name for feature in kept}
    return [name for name in lacking if name in names]


def _changed_advisory_definitions(job: Job, model: FittedModel, build: Build) -> list[str]:
    now = build.dataset.definitions
    if all(any(name.startswith(ADVISORY) for name in definitions) for definitions in (model.definitions, now)):
        return changed_advisory(model.definitions, now)
    # A model of an estimator has no definitions. Format 1 has no advisory ones, but `runs` may have the fit's config.
    before = config_of(job.store, model.build_id) if model.definitions else None
    if before is None:
        return []
    changed = [COHORT + key for key in format_1.changed_cohort_keys(before, json.loads(job.config_json))]
    for name, label in job.config.labels.items():
        if rival_terms(before.get("concepts", {}), label.concepts) != rival_terms(job.config.concepts, label.concepts):
            changed.append(RIVALS + name)
    return changed
