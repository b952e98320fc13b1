"""The check for drift, which comes before any score is written."""

from collections.abc import Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import progress
from phenorm_spark.method.drift import find_drift, find_fall, profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.score_changes import ScoreChanges
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run

_COHORT = "the cohort"


def watches_drift(job: Job, model: FittedModel, build: Build) -> bool:
    return job.config.drift.action != "ignore" and build.build_id != model.build_id


def check_drift(job: Job, model: FittedModel, build: Build, changes: ScoreChanges | None, run: Run) -> list[str]:
    """`changes` says how the build differs from the stored scores. Returns a warning on the whole cohort, if any."""
    if not watches_drift(job, model, build):
        return []
    progress(f"Checking {plural(build.dataset.row_count, 'row')} of features for drift")
    for name, count, findings in _comparisons(model, build, changes, job.config.drift.threshold):
        if findings:
            message = f"Drift in {name} ({plural(count, 'row')}): {'; '.join(findings)}."
            if job.config.drift.action == "fail":
                raise InputError(
                    f'{message} Nothing was written. If this is expected, refit or set drift.action = "warn".'
                )
            run.journal.warn(message)
            return [message] if name == _COHORT else []
    return []


def _comparisons(
    model: FittedModel, build: Build, changes: ScoreChanges | None, threshold: float
) -> Iterator[tuple[str, int, list[str]]]:
    dataset = build.dataset

    def against_the_fit(rows: DataFrame) -> tuple[int, list[str]]:
        cohort = SparkCohort(rows, [label.name for label in model.labels], len(dataset.vocabulary), dataset.row_count)
        count, spreads = profile(cohort, model, dataset.vocabulary)
        return count, find_drift(model, count, spreads, threshold)

    yield _COHORT, *against_the_fit(dataset.rows)
    if changes is None:
        return
    # A feed that stopped last night shows only in the newest encounters, and one that lost a month in the changed ones.
    if changes.has_new:
        yield "the new encounters", *against_the_fit(changes.rows.where("is_new"))
    if changes.has_rescored:
        rescored = score_rows(changes.rows.where("was IS NOT NULL"), model, dataset.vocabulary, keep=("was",))
        fall = F.col("was") - F.col("score")
        count, mean, sd = rescored.select(F.count("*"), F.mean(fall), F.stddev_pop(fall)).collect()[0]
        yield "the encounters whose records changed", count, find_fall(model, count, mean, sd, threshold)
