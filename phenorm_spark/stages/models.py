"""How a command chooses a stored model, and stores its own."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from pyspark.sql import DataFrame

from phenorm_spark.errors import InputError, plural
from phenorm_spark.journal import Finding
from phenorm_spark.locations import is_url
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.topic_model import TopicModel
from phenorm_spark.readers import storage
from phenorm_spark.stages.job import Job
from phenorm_spark.store.model_table import Origin, read_model_json, write_model
from phenorm_spark.store.runs import Run, last_of_stages

MAX_MODEL_BYTES = 200_000_000
# The columns of `scores` that only a model that has learned from gold labels fills.
_LEARNED = ["probability", "is_case"]
_OUTDATED = Finding(
    "topic_scores holds sureLDA's scores from a model or a build that has since been replaced. "
    "Run `phenorm surelda` to bring them up to date."
)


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
            run.journal.report(find_default_changes(previous, model, "file"))
    elif from_json(stored, FittedModel) != model:
        raise InputError(f"{wanted} differs from the stored model {model.model_id}. Give it another model_id.")


def default_model(job: Job) -> FittedModel | None:
    """The model that `score` would take, or None if there is none that can be read."""
    return _readable_model(job, None)


def find_default_changes(previous: FittedModel | None, model: FittedModel, origin: Origin) -> Iterator[Finding]:
    """Warnings that a new default model's scores will differ from the previous one's in a way that was not asked for.

    The newest model is the default, so storing one can change what a scheduled job writes.
    """
    if previous is None:
        return
    yield from _lost_columns(model, previous.model_id, _filled_columns(previous), was_refined=bool(previous.refinement))
    has_other_fit = origin != "fit" and previous.fit_id != model.fit_id
    has_other_refinement = origin in ("calibrate", "file") and previous.refinement != model.refinement
    if has_other_fit or has_other_refinement:
        yield Finding(
            f"Model {model.model_id} is now the default for `phenorm score`. It does not come from "
            f"{previous.model_id}, the default until now, so the next scores can change. "
            + _how_to_keep(previous.model_id)
        )


def find_lost_columns(job: Job, model: FittedModel) -> Iterator[Finding]:
    """A warning if the stored scores have a probability or a yes or no, and this model's will not.

    It repeats what the fit said, since whoever reads the log of a scheduled run may never have seen that.
    """
    if _filled_columns(model) == _LEARNED or not job.store.place.exists("scores"):
        return
    # One model wrote all of a phenotype's scores, so any row will do.
    stored = job.store.read("scores").select("model_id", *_LEARNED).first()
    if stored is not None and (filled := [column for column in _LEARNED if stored[column] is not None]):
        previous = _readable_model(job, stored.model_id)
        yield from _lost_columns(model, stored.model_id, filled, was_refined=bool(previous and previous.refinement))


def find_outdated_topics(job: Job) -> Iterator[Finding]:
    """A warning for a stage that replaces the model or the build that sureLDA scored, unless sureLDA asked it to."""
    is_for_surelda = any(run.stage == "surelda" for run in job.runs)
    if not is_for_surelda and job.store.place.exists("topic_scores") and not job.store.read("topic_scores").isEmpty():
        yield _OUTDATED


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
        run.journal.report([_OUTDATED])
    return scores, topics


def _readable_model(job: Job, model_id: str | None) -> FittedModel | None:
    text = read_model_json(job.store, model_id)
    try:
        return None if text is None else from_json(text, FittedModel)
    except InputError:  # A model that cannot be read must not stand in the way of a new one.
        return None


def _filled_columns(model: FittedModel) -> list[str]:
    if model.calibration is None:
        return []
    return _LEARNED[:1] if model.calibration.cutoff is None else _LEARNED


def _lost_columns(model: FittedModel, previous_id: str, filled: list[str], *, was_refined: bool) -> Iterator[Finding]:
    if lost := [column for column in filled if column not in _filled_columns(model)]:
        target = " with a target that can be reached" if model.calibration else ""
        yield Finding(
            f"Model {model.model_id} leaves {' and '.join(lost)} null, which {previous_id} filled in. To get "
            f"{'them' if lost[1:] else 'it'} back, run `phenorm {'refine' if was_refined else 'calibrate'}`{target} "
            f"and then `phenorm score`. {_how_to_keep(previous_id)}"
        )


def _how_to_keep(model_id: str) -> str:
    return f"To keep the earlier scores, run `phenorm score --model {model_id}`."
