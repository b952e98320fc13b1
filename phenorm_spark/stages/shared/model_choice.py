"""Finding the model that a command was asked for, checking that it suits the build, and storing one."""

from dataclasses import replace
from pathlib import Path

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.dataset import ADVISORY, BUILT_IN_RULES
from phenorm_spark.locations import is_url
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.scoring import unseen_features
from phenorm_spark.readers import storage
from phenorm_spark.stages.shared.default_model import default_model, warn_of_new_default
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.mismatches import warn_of_mismatches
from phenorm_spark.store.builds import Build
from phenorm_spark.store.model_table import Origin, read_model_json, write_model
from phenorm_spark.store.runs import Run

MAX_MODEL_BYTES = 200_000_000


def store_model(job: Job, model: FittedModel, origin: Origin, run: Run) -> None:
    summary = f"{plural(model.rows, 'row')}; {', '.join(label.name for label in model.labels)}"
    with run:
        run.table_versions["models"] = write_model(job.store, model, origin, summary)
        run.row_counts["models"] = 1


def names_a_file(wanted: str | None) -> bool:
    """Whether --model is a file's path or URL, and not a stored model's id."""
    return wanted is not None and (is_url(wanted) or Path(wanted).is_file())


def choose_model(job: Job, wanted: str | None) -> FittedModel:
    """The model with this id or in this file; with neither, the newest."""
    if wanted is not None and names_a_file(wanted):
        content = storage.read_start(wanted, MAX_MODEL_BYTES + 1)
        if len(content) > MAX_MODEL_BYTES:
            raise InputError(f"{wanted} is over {MAX_MODEL_BYTES:,} bytes, too large for a model.")
        # A build holds plain counts, even where the input, or the estimator that made this model, had their logs.
        return replace(from_json(content, FittedModel, wanted), log_scale=False)
    text = read_model_json(job.store, wanted)
    if text is not None:
        return from_json(text, FittedModel)
    if wanted is None:
        raise InputError(f"{job.config.phenotype!r} has no model yet. Run `phenorm fit`, or give --model FILE.")
    raise InputError(
        f"--model {wanted} is neither a file nor a model of {job.config.phenotype!r}. `phenorm models` lists them."
    )


def keep_model_from_file(job: Job, model: FittedModel, wanted: str | None, run: Run) -> None:
    """Store a model that came from a file, so that its scores can be traced to it."""
    if not names_a_file(wanted):
        return
    stored = read_model_json(job.store, model.model_id)
    if stored is None:
        previous = default_model(job)
        store_model(job, model, "file", run)
        # It takes over only where every stored model came from a file.
        if previous and default_model(job) != previous:
            warn_of_new_default(previous, model, "file", run)
    elif from_json(stored, FittedModel) != model:
        raise InputError(f"{wanted} differs from the stored model {model.model_id}. Give it another model_id.")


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
