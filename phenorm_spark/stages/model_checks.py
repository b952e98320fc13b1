"""Whether a model suits the config and the build that it is about to score."""

import json
from typing import Any

from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.dataset import ADVISORY, BUILT_IN_RULES
from phenorm_spark.features.definitions import _COHORT, _RIVALS, rival_terms
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.scoring import unseen_features
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run, config_of


def refuse_other_labels(job: Job, model: FittedModel) -> None:
    fitted = {label.name: label.kind for label in model.labels}
    configured = {name: label.kind for name, label in job.config.labels.items()}
    if differing := [name for name in fitted | configured if fitted.get(name) != configured.get(name)]:
        raise InputError(
            f"The config's labels do not match those of model {model.model_id}, in {some_of(differing)}. "
            f"The model has {', '.join(f'{name} ({kind})' for name, kind in fitted.items())}. "
            "Restore them, or fit a new model."
        )


def match_model(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    """Raise unless the model can score this build. Report the features that it will ignore."""
    refuse_other_labels(job, model)
    if model.uses_utilization and not job.config.input.utilization:
        raise InputError(f"Model {model.model_id} adjusts for utilization, so input.utilization must be set.")
    if job.config.names_method and job.config.model.method != model.options.method:
        job.say(f"Model {model.model_id} scores by {model.method.title}. model.method applies only to a new fit.")
    now = build.dataset.definitions
    fixed = {
        name: definition
        for name, definition in model.definitions.items()
        if not name.startswith((BUILT_IN_RULES, ADVISORY))
    }
    if changed := [name for name, definition in fixed.items() if now.get(name) != definition]:
        fault = f"The config's definitions do not match those of model {model.model_id}, in {some_of(changed)}."
        if not job.config.score.allow_redefined_labels:
            raise InputError(
                f"{fault} Restore them or fit a new model. If they mean the same, as with another site's column "
                "names, set score.allow_redefined_labels = true."
            )
        run.journal.warn(fault)
    warn_of_mismatches(job, model, build, run)
    unseen = unseen_features(model, build.dataset.vocabulary)
    if unseen and build.build_id != model.build_id:
        run.journal.warn(f"Ignored {plural(len(unseen), 'feature')} that the model does not have: {some_of(unseen)}.")
    run.model_id, run.build_id, run.input_versions = model.model_id, build.build_id, build.dataset.inputs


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


_DETAIL = "built_in_rules"


def warn_of_new_rules(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    """The runs table remembers that it was said, for this model and these rules."""
    rules = build.dataset.definitions.get(BUILT_IN_RULES)
    # A model of an estimator has no definitions, and never read a note.
    if rules is None or not model.definitions or model.definitions.get(BUILT_IN_RULES) == rules:
        return
    run.details[_DETAIL] = rules
    if job.store.place.exists("runs"):
        runs = job.store.read("runs").where(F.col("model_id") == model.model_id).where("status = 'succeeded'")
        if not runs.where(F.get_json_object("details", f"$.{_DETAIL}") == rules).isEmpty():
            return
    run.journal.warn(
        f"The built-in rules for reading notes have changed since model {model.model_id} was fitted. Every note was "
        "read by the new rules, so some counts and scores may move. The model still scores; `phenorm run` fits one "
        "to the new counts."
    )
