"""`score`, in full or only where something changed."""

import json
from dataclasses import asdict, replace
from datetime import UTC, datetime

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.incremental.scores import ScoreChanges, compare_with_scores
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import to_json
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.stages.build import make_build, publish_build, words_of
from phenorm_spark.stages.drift import check_drift, check_shrinkage, input_rows, scored_rows, watches_drift
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.model_checks import match_model, refuse_other_labels, warn_of_new_rules
from phenorm_spark.stages.models import choose_model, keep_model_from_file, warn_of_lost_columns
from phenorm_spark.stages.stored_build import changed_settings, is_current, lacks_words, warn_if_stale
from phenorm_spark.store.builds import Build, read_build, read_exclusions
from phenorm_spark.store.runs import Run
from phenorm_spark.store.tables import Merged

_NOTHING_CHANGED = "Nothing has changed in the input since the last build, so none of its rows was read."


def score(job: Job, wanted_model: str | None = None, *, incremental: bool = False) -> None:
    """Every check comes before the first write."""
    with job.writing():
        run = job.begin("score")
        progress("Reading the model")
        model = choose_model(job, wanted_model)
        if incremental and _stands(job, model, run):
            job.record(run)
            return
        build, building = current_build(job, model, run, reread=incremental)
        with run:
            run.details["standing_warnings"] = list(run.journal.warnings)
            warn_of_new_rules(job, model, build, run)
            needs_changes = (incremental or watches_drift(job, model, build)) and job.store.place.exists("scores")
            changes = compare_with_scores(job, model, build) if needs_changes else None
            run.details["standing_warnings"] += _check_for_drift(job, model, build, changes, run)
        keep_model_from_file(job, model, wanted_model, run)
        warn_of_lost_columns(job, model, run)
        if building:
            publish_build(job, build, building)
        if incremental and changes is not None:
            _merge_scores(job, model, build, changes, run)
        else:
            store_scores(job, model, build, run)
        job.record(run)


def _check_for_drift(job: Job, model: FittedModel, build: Build, changes: ScoreChanges | None, run: Run) -> list[str]:
    """A refusal gives both the rows that were lost and the values that moved, since either may name the cause."""
    try:
        check_shrinkage(job, build, run)
    except InputError as shrank:
        try:
            check_drift(job, model, build, changes, run)
        except InputError as moved:
            raise InputError(f"{shrank}\n{moved}") from None
        raise
    return check_drift(job, model, build, changes, run)


def _stands(job: Job, model: FittedModel, run: Run) -> bool:
    """Whether the stored scores are sure to be right. If so, `run` says it, and no row of input or scores was read."""
    built, scored = job.history.build, job.history.score
    if not (built and scored and scored.build_id == built.build_id and scored.details.get("model") == _digest(model)):
        return False
    # With other settings, a check that passed could fail. On the fit's own build there is nothing to check.
    config = json.loads(job.config_json)
    if built.build_id != model.build_id and any(
        scored.config.get(key) != config.get(key) for key in ("drift", "score")
    ):
        return False
    progress("Looking for changes in the input")
    with run:
        if not is_current(job, job.history.provenance, run):
            return False
        if not job.store.is_untouched_since("scores", *scored.details["scores"]):
            return False
        run.details = scored.details | {"scores": job.store.mark("scores", job.store.latest_version("scores"))}
    run.model_id, run.build_id, run.input_versions = model.model_id, built.build_id, built.input_versions
    for warning in scored.details.get("standing_warnings", ()):
        run.journal.warn(warning)
    job.say(_NOTHING_CHANGED)
    _say_merged(job, model, run, Merged(0, 0, 0, 0), scored_rows(scored))
    return True


def current_build(job: Job, model: FittedModel, run: Run, *, reread: bool) -> tuple[Build, Run | None]:
    """A build that the model can score and, if it is yet to be stored, the run that made it."""
    refuse_other_labels(job, model)
    with run:
        stored = read_build(job.store, job.history)
    if stored is not None and (changed_settings(job, stored) or lacks_words(job, stored, model)):
        if reread:
            job.say("All rows are built anew, because the last build was made for another config or other words.")
        stored = None
    building: Run | None = None
    if stored is not None and not reread:
        build = stored
        warn_if_stale(job, stored, run)
    elif stored is not None and is_current(job, stored.provenance, run):
        build = stored
        job.say(_NOTHING_CHANGED)
    else:
        building = job.begin("build")
        build = make_build(job, building, _to_update(job, stored), words_of(model))
    with run:
        if building and stored and _is_same(build.dataset, stored.dataset):
            run.details["inputs_checked"] = build.dataset.inputs
            build, building = replace(stored, provenance=build.provenance, is_rechecked=True), None
        match_model(job, model, build, run)
    return build, building


def _to_update(job: Job, stored: Build | None) -> Dataset | None:
    if stored is None or job.history.build is None:
        return None
    exclusions = read_exclusions(job.store, job.history.build) if stored.dataset.basis else None
    return replace(stored.dataset, exclusions=exclusions)


def store_scores(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    with run:
        run.model_id, run.build_id, run.input_versions = model.model_id, build.build_id, build.dataset.inputs
        run.table_versions["scores"] = job.store.replace("scores", _scored(build.dataset.rows, model, build, run))
        written = run.row_counts["scores"] = job.store.rows_written("scores", run.table_versions["scores"])
        _note_origin(job, model, build, run)
    if written != build.dataset.row_count:
        raise InputError(
            f"The input changed during the run: {written:,} scores were written for a cohort of "
            f"{build.dataset.row_count:,}. Run the command again."
        )
    job.say(f"Scored {plural(written, 'row')} with model {model.model_id}: {job.store.place.locate('scores')}")


def _note_origin(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    """What the next run needs, to tell that these scores still stand or that the input has shrunk."""
    version = run.table_versions["scores"] if "scores" in run.table_versions else job.store.latest_version("scores")
    run.details |= {
        "model": _digest(model),
        "scores": job.store.mark("scores", version),
        "input_rows": input_rows(build),
    }
    if build.is_rechecked:
        run.details |= asdict(build.provenance)


def _digest(model: FittedModel) -> str:
    """A model's file can be edited and keep its id."""
    return digest_of([json.dumps(json.loads(to_json(model)), sort_keys=True)])


def _scored(rows: DataFrame, model: FittedModel, build: Build, run: Run) -> DataFrame:
    scores = score_rows(rows, model, build.dataset.vocabulary, keep=("encounter_id", "patient_id", "fingerprint"))
    trace = {
        "model_id": model.model_id,
        "build_id": build.build_id,
        "run_id": run.run_id,
        "scored_at": datetime.now(UTC),
    }
    return scores.withColumns({name: F.lit(value) for name, value in trace.items()})


def _is_same(dataset: Dataset, stored: Dataset) -> bool:
    for part in ("row_count", "vocabulary", "attrition", "definitions", "basis"):
        if getattr(dataset, part) != getattr(stored, part):
            return False
    if dataset.basis:
        update = dataset.update
        return bool(update and update.rows.is_empty and update.exclusions and update.exclusions.is_empty)
    return dataset.rows.join(stored.rows, ["encounter_id", "fingerprint"], "left_anti").isEmpty()


def _merge_scores(job: Job, model: FittedModel, build: Build, changes: ScoreChanges, run: Run) -> None:
    merged = Merged(0, 0, 0, 0)
    with run:
        if not changes.is_empty:
            merged = job.store.merge("scores", _scored(changes.rows, model, build, run), changes.removed)
            run.table_versions["scores"] = merged.version
        _note_origin(job, model, build, run)
    _say_merged(job, model, run, merged, build.dataset.row_count)


def _say_merged(job: Job, model: FittedModel, run: Run, merged: Merged, cohort_rows: int) -> None:
    written = merged.inserted + merged.updated
    counts = {"new": merged.inserted, "changed": merged.updated, "removed": merged.deleted}
    counts["unchanged"] = cohort_rows - written
    run.row_counts |= {"scores": written} | {f"scores {change}": number for change, number in counts.items()}
    tally = ", ".join(f"{number:,} {change}" for change, number in counts.items())
    job.say(f"Scores of model {model.model_id}: {tally}: {job.store.place.locate('scores')}")
