"""`models`: list the stored models."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
from pyspark.sql import DataFrame

from phenorm_spark.errors import InputError, plural
from phenorm_spark.locations import is_url
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.topic_model import TopicModel
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers import storage
from phenorm_spark.stages.job import Job
from phenorm_spark.store.model_table import Origin, list_models, read_model_json, write_model
from phenorm_spark.store.runs import Run, last_of_stages


def models(job: Job) -> None:
    rows = list_models(job.store)
    header = ("model_id", "created (UTC)", "origin", "fitted on")
    job.table = pd.DataFrame(rows, columns=["model_id", "created_at", "origin", "summary"])
    job.say(TextTable("Models, newest first", header, rows) if rows else "No models yet.")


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


def default_model(job: Job) -> FittedModel | None:
    text = read_model_json(job.store)
    try:
        return None if text is None else from_json(text, FittedModel)
    except InputError:  # A model that cannot be read must not stand in the way of a new one.
        return None


def warn_of_new_default(previous: FittedModel | None, model: FittedModel, origin: Origin, run: Run) -> None:
    """Warn where the scores of `model` will differ from those of `previous` in a way that was not asked for."""
    if previous is None:
        return
    pin = f"To keep the earlier scores, run `phenorm score --model {previous.model_id}`."
    if lost := [column for column in filled_columns(previous) if column not in filled_columns(model)]:
        command = "refine" if previous.refinement else "calibrate"
        remedy = f"run `phenorm {command}`" + " with a target that can be reached" * bool(model.calibration)
        run.journal.warn(
            f"Model {model.model_id} is now the default, and leaves {' and '.join(lost)} null, which "
            f"{previous.model_id} filled in. To get {'them' if lost[1:] else 'it'} back, {remedy} and then "
            f"`phenorm score`. {pin}"
        )
    has_other_fit = origin != "fit" and previous.fit_id != model.fit_id
    has_other_refinement = origin in ("calibrate", "file") and previous.refinement != model.refinement
    if has_other_fit or has_other_refinement:
        run.journal.warn(
            f"Model {model.model_id} is now the default for `phenorm score`. It does not come from "
            f"{previous.model_id}, the default until now, so the next scores can change. {pin}"
        )


_LEARNED = ["probability", "is_case"]


def filled_columns(model: FittedModel) -> list[str]:
    """Which of the columns that come from gold labels this model writes."""
    if model.calibration is None:
        return []
    return _LEARNED[:1] if model.calibration.cutoff is None else _LEARNED


def warn_of_lost_columns(job: Job, model: FittedModel, run: Run) -> None:
    """Call it before the scores are written. Whoever reads this run's log may never have seen the fit's warning."""
    unfilled = [column for column in _LEARNED if column not in filled_columns(model)]
    if not unfilled or not job.store.place.exists("scores"):
        return
    # One model wrote all of a phenotype's scores, so any row will do.
    stored = job.store.read("scores").select("model_id", *unfilled).first()
    if stored is None or not (lost := [column for column in unfilled if stored[column] is not None]):
        return
    pin = f"`phenorm score --model {stored.model_id}`"
    if not any(pin in warning for warning in job.outcome().warnings):
        run.journal.warn(
            f"Model {model.model_id} leaves {' and '.join(lost)} null, which the last scores had. To get "
            f"{'them' if lost[1:] else 'it'} back, run `phenorm calibrate` or `phenorm refine` and then "
            f"`phenorm score`, or run {pin}."
        )


_OUTDATED = (
    "topic_scores holds sureLDA's scores from a model or a build that has since been replaced. "
    "Run `phenorm surelda` to bring them up to date."
)


def warn_of_outdated_topics(job: Job, run: Run) -> None:
    """For a stage that replaces the model or the build, unless it does so on sureLDA's behalf."""
    if any(other.stage == "surelda" for other in job.runs) or not job.store.place.exists("topic_scores"):
        return
    if not job.store.read("topic_scores").isEmpty():
        run.journal.warn(_OUTDATED)


def read_topics(job: Job, model: FittedModel, run: Run) -> tuple[DataFrame, TopicModel] | None:
    """This phenotype's rows of topic_scores and the topics that made them, if `model`'s fit gave their prior."""
    if not job.store.place.exists("topic_scores"):
        return None
    scores = job.store.read("topic_scores", job.store.latest_version("topic_scores"))
    first = scores.select("model_id").first()
    text = read_model_json(job.store, first.model_id, topics=True) if first else None
    if text is None:
        return None
    topics = from_json(text, TopicModel)
    if not any(prior.name == job.config.phenotype and prior.comes_from(model) for prior in topics.phenotypes):
        run.journal.warn("sureLDA's scores come from another model, so they are not shown. Run `phenorm surelda`.")
        return None
    # A build is published before sureLDA scores it, so a later build is one that it has not seen.
    if last_of_stages(job.store, "build", "surelda") == "build":
        run.journal.warn(_OUTDATED)
    return scores, topics
