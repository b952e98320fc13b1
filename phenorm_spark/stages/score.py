"""`score`, in full or only where something changed."""

from datetime import UTC, datetime

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed_score import score_rows
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.session import materialized
from phenorm_spark.stages.build import changed_settings, lacks_words, make_build, publish_build, words_of
from phenorm_spark.stages.shared.drift_check import check_drift, watches_drift
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.lost_columns import warn_of_lost_columns
from phenorm_spark.stages.shared.model_choice import (
    choose_model,
    keep_model_from_file,
    match_model,
    refuse_other_labels,
)
from phenorm_spark.stages.shared.note_rules import warn_of_new_rules
from phenorm_spark.store.builds import Build, read_build
from phenorm_spark.store.runs import Run


def score(job: Job, wanted_model: str | None = None, *, incremental: bool = False) -> None:
    """Every check comes before the first write."""
    with job.writing():
        run = job.begin("score")
        model = choose_model(job, wanted_model)
        build, building = current_build(job, model, run, reread=incremental)
        with run:
            warn_of_new_rules(job, model, build, run)
            needs_changes = (incremental or watches_drift(job, model, build)) and job.store.place.exists("scores")
            changes = _changes(job, model, build) if needs_changes else None
            check_drift(job, model, build, changes, run)
        keep_model_from_file(job, model, wanted_model, run)
        warn_of_lost_columns(job, model, run)
        if building:
            publish_build(job, build, building)
        if incremental and changes is not None:
            _merge_scores(job, model, build, changes, run)
        else:
            store_scores(job, model, build, run)
        job.record(run)


def current_build(job: Job, model: FittedModel, run: Run, *, reread: bool) -> tuple[Build, Run | None]:
    """A build that the model can score and, if it is yet to be stored, the run that made it."""
    refuse_other_labels(job, model)
    with run:
        stored = read_build(job.store)
    if stored is not None and (changed_settings(job, stored) or lacks_words(job, stored, model)):
        stored = None
    building = job.begin("build") if reread or stored is None else None
    build = make_build(job, building, stored.dataset if stored else None, words_of(model)) if building else stored
    assert build is not None
    with run:
        if building and stored and _is_same(build.dataset, stored.dataset):
            run.details["inputs_checked"] = build.dataset.inputs
            build, building = stored, None
        match_model(job, model, build, run)
    return build, building


def store_scores(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    with run:
        run.model_id, run.build_id, run.input_versions = model.model_id, build.build_id, build.dataset.inputs
        run.table_versions["scores"] = job.store.replace("scores", _scored(build.dataset.rows, model, build, run))
        written = run.row_counts["scores"] = job.store.rows_written("scores", run.table_versions["scores"])
    if written != build.dataset.row_count:
        raise InputError(
            f"The input changed during the run: {written:,} scores were written for a cohort of "
            f"{build.dataset.row_count:,}. Run the command again."
        )
    job.say(f"Scored {plural(written, 'row')} with model {model.model_id}: {job.store.place.locate('scores')}")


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
    if (dataset.row_count, dataset.vocabulary, dataset.attrition) != (
        stored.row_count,
        stored.vocabulary,
        stored.attrition,
    ):
        return False
    key = ["encounter_id", "fingerprint"]
    return dataset.definitions == stored.definitions and dataset.rows.join(stored.rows, key, "left_anti").isEmpty()


def _changes(job: Job, model: FittedModel, build: Build) -> DataFrame:
    """Where a stored score is wrong: encounter_id, change (new, changed or removed), and what it was by this model.

    It is judged against the scores themselves, not the last build, so a run that was cut short is finished.
    """
    progress("Finding what changed")
    now = build.dataset.rows.select("encounter_id", F.col("fingerprint").alias("now"))
    stored = job.store.read("scores", job.store.latest_version("scores"))
    before = stored.select("encounter_id", "fingerprint", "model_id", "score")
    both = now.join(before, "encounter_id", "full")
    change = (
        F.when(F.col("model_id").isNull(), "new")
        .when(F.col("now").isNull(), "removed")
        .when((F.col("now") != F.col("fingerprint")) | (F.col("model_id") != model.model_id), "changed")
    )
    was = F.when(F.col("model_id") == model.model_id, F.col("score"))
    changes = both.select("encounter_id", change.alias("change"), was.alias("was")).where("change IS NOT NULL")
    return materialized(changes, eager=True)


def _merge_scores(job: Job, model: FittedModel, build: Build, changes: DataFrame, run: Run) -> None:
    with run:
        counts = {"new": 0, "changed": 0, "removed": 0} | dict(changes.groupBy("change").count().collect())
        if any(counts.values()):
            rows = build.dataset.rows.join(changes.where("change != 'removed'"), "encounter_id", "left_semi")
            removed = changes.where("change = 'removed'").select("encounter_id")
            run.table_versions["scores"] = job.store.merge("scores", _scored(rows, model, build, run), removed)
    written = counts["new"] + counts["changed"]
    counts["unchanged"] = build.dataset.row_count - written
    run.row_counts |= {"scores": written} | {f"scores {change}": number for change, number in counts.items()}
    tally = ", ".join(f"{number:,} {change}" for change, number in counts.items())
    job.say(f"Scores of model {model.model_id}: {tally}: {job.store.place.locate('scores')}")
