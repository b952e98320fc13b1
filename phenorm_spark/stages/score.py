"""`score`, in full or only where something changed."""

import json
from datetime import UTC, datetime

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.features.dataset import DATED_COLUMNS
from phenorm_spark.hashing import digest_of
from phenorm_spark.incremental.scores import ScoreChanges, compare_with_scores, has_edited_scores
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import to_json
from phenorm_spark.stages.build import publish_build
from phenorm_spark.stages.drift import (
    find_drift_in_changes,
    find_drift_in_cohort,
    find_shrinkage,
    scored_rows,
    watches_drift,
)
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.model_checks import find_new_note_rules
from phenorm_spark.stages.models import choose_model, find_lost_columns, keep_model_from_file
from phenorm_spark.stages.stored_build import NOTHING_CHANGED, build_to_score
from phenorm_spark.store.builds import BUILD_TABLES, Build, intact_tables
from phenorm_spark.store.runs import Run
from phenorm_spark.store.tables import Mark, Merged


def score(job: Job, wanted_model: str | None = None, *, incremental: bool = False) -> None:
    """Score a build with a stored model. Every check comes before the first write."""
    with job.writing():
        run = job.begin("score")
        progress("Reading the model")
        model = choose_model(job, wanted_model)
        if incremental and _keep_current_scores(job, model, run):
            job.record(run)
            return
        build, building = build_to_score(job, model, run, reread=incremental)
        with run:
            of_model = list(run.journal.warnings)
            run.journal.report(find_new_note_rules(job, model, build, run))
            needs_changes = (incremental or watches_drift(job, model, build)) and job.store.place.exists("scores")
            changes = compare_with_scores(job.store, model, build) if needs_changes else None
            of_cohort = find_drift_in_cohort(job, model, build)
            # A refusal gives both the rows that were lost and the values that moved, since either may name the cause.
            drift = of_cohort or find_drift_in_changes(job, model, build, changes)
            run.journal.report([*find_shrinkage(job, build), *drift])
            # These still hold on a later run that finds no change, and are given again then.
            run.details["standing_warnings"] = of_model + [finding.message for finding in of_cohort]
            if (
                incremental
                and changes
                and not _mark_of_untouched_scores(job)
                and has_edited_scores(job.store, model, build)
            ):
                job.say("All scores are written anew, because some stored ones are not what their model gives.")
                changes = None
        keep_model_from_file(job, model, wanted_model, run)
        run.journal.report(find_lost_columns(job, model))
        if building:
            publish_build(job, build, building)
        if incremental and changes is not None:
            _merge_scores(job, model, build, changes, run)
        else:
            store_scores(job, model, build, run)
        job.record(run)


def _keep_current_scores(job: Job, model: FittedModel, run: Run) -> bool:
    """If the stored build and scores are sure to be current, say so in the run and return True. No input is read."""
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
        if not job.history.provenance.is_current(job.settings, job.reader(run)):
            return False
        scores, marks = _mark_of_untouched_scores(job), intact_tables(job.store, built)
        if not scores or len(marks) < len(BUILD_TABLES):
            return False
        # The next run then has only the commits after these to look through.
        run.details = scored.details | {"scores": scores, "marks": marks}
    run.model_id, run.build_id, run.input_versions = model.model_id, built.build_id, built.input_versions
    for warning in scored.details.get("standing_warnings", ()):
        run.journal.warn(warning)
    job.say(NOTHING_CHANGED)
    _say_merged(job, model, run, Merged(0, 0, 0, 0), scored_rows(scored))
    return True


def _mark_of_untouched_scores(job: Job) -> Mark | None:
    """The mark of the table `scores`, if its log shows that it holds what the last recorded scoring left there."""
    scored, now = job.history.score, job.store.mark("scores")
    return now if scored and job.store.changed_between("scores", scored.mark_of("scores"), now) is False else None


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
    """Keep in the run what the next one needs to tell that these scores are current, or that the input has shrunk."""
    run.details |= {
        "model": _digest(model),
        "scores": job.store.mark("scores"),
        "input_rows": build.dataset.provenance.row_counts,
    }
    if build.is_rechecked:
        run.details |= build.dataset.provenance.as_details()


def _digest(model: FittedModel) -> str:
    """A hash of the whole model, since a model's file can be edited and keep its id."""
    return digest_of([json.dumps(json.loads(to_json(model)), sort_keys=True)])


def _scored(rows: DataFrame, model: FittedModel, build: Build, run: Run) -> DataFrame:
    dataset = build.dataset
    if not dataset.has_dates and build.config["input"].get("layout", "wide") != "wide":
        run.journal.warn("The last build is of an earlier release, so the scores have no dates. Run `phenorm build`.")
    rows = rows.withColumn("setting", F.col("groups")["setting"] if dataset.has_dates else F.lit(None).cast("string"))
    kept = ("encounter_id", "patient_id", "fingerprint", "setting", *DATED_COLUMNS)
    scores = score_rows(rows, model, dataset.vocabulary, kept)
    trace = {
        "model_id": model.model_id,
        "build_id": build.build_id,
        "run_id": run.run_id,
        "scored_at": datetime.now(UTC),
    }
    return scores.withColumns({name: F.lit(value) for name, value in trace.items()})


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
