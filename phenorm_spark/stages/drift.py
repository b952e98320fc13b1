"""The checks for drift, which come before any score is written. drift.action says whether they warn or refuse."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.incremental.scores import ScoreChanges
from phenorm_spark.journal import Finding, progress
from phenorm_spark.method.drift import find_drift, find_score_drop, profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import PastRun


def watches_drift(job: Job, model: FittedModel, build: Build) -> bool:
    return job.config.drift.action != "ignore" and build.build_id != model.build_id


def scored_rows(scored: PastRun) -> int:
    """The size of the cohort after a run of `score`, in full or incremental."""
    return scored.row_counts["scores"] + scored.row_counts.get("scores unchanged", 0)


def find_shrinkage(job: Job, build: Build) -> list[Finding]:
    """Whether the cohort or an input table has lost many rows since the stored scores were written.

    It is not compared with the last build, so that a failed load cannot slip by in two steps.
    """
    drift = job.config.drift
    if drift.action == "ignore" or (scored := job.history.score) is None:
        return []
    losses = [
        f"{name} has {plural(now, 'row')}, down {1 - now / before:.0%} from {before:,}"
        for name, before, now in _sizes(scored, build)
        if before - now > drift.max_shrink * before
    ]
    advice = f"If this is meant, run once with --set drift.max_shrink=1; it is now {drift.max_shrink:g}."
    return _findings(job, "Drift: the data shrank since the last scores were written", losses, advice)


def find_drift_in_cohort(job: Job, model: FittedModel, build: Build) -> list[Finding]:
    """Whether the cohort as a whole differs from the one that the model was fitted on."""
    if not watches_drift(job, model, build):
        return []
    progress(f"Checking {plural(build.dataset.row_count, 'row')} of features for drift")
    return _compare_with_fit(job, model, build, build.dataset.rows, "the cohort")


def find_drift_in_changes(job: Job, model: FittedModel, build: Build, changes: ScoreChanges | None) -> list[Finding]:
    """Whether the new encounters differ from the fit's, or the scores of the changed ones fell.

    A feed that stopped yesterday shows only in the first, and one that lost a month of records only in the second.
    """
    if changes is None or not watches_drift(job, model, build):
        return []
    if changes.has_new and (
        found := _compare_with_fit(job, model, build, changes.rows.where("is_new"), "the new encounters")
    ):
        return found
    if not changes.has_rescored:
        return []
    rescored = score_rows(changes.rows.where("was IS NOT NULL"), model, build.dataset.vocabulary, keep=("was",))
    fall = F.col("was") - F.col("score")
    count, mean, sd = rescored.select(F.count("*"), F.mean(fall), F.stddev_pop(fall)).collect()[0]
    falls = find_score_drop(model, count, mean, sd, job.config.drift.threshold)
    return _findings(job, f"Drift in the encounters whose records changed ({plural(count, 'row')})", falls)


def _compare_with_fit(job: Job, model: FittedModel, build: Build, rows: DataFrame, name: str) -> list[Finding]:
    cohort = SparkCohort.of(build.dataset, [label.name for label in model.labels], rows)
    count, spreads = profile(cohort, model, build.dataset.vocabulary)
    shifts = find_drift(model, count, spreads, job.config.drift.threshold)
    return _findings(job, f"Drift in {name} ({plural(count, 'row')})", shifts)


def _findings(
    job: Job, subject: str, signs: list[str], advice: str = 'If this is expected, refit or set drift.action = "warn".'
) -> list[Finding]:
    if not signs:
        return []
    message = f"{subject}: {'; '.join(signs)}."
    if job.config.drift.action == "fail":
        return [Finding(f"{message} Nothing was written. {advice}", is_refusal=True)]
    return [Finding(message)]


def _sizes(scored: PastRun, build: Build) -> list[tuple[str, int, int]]:
    """The cohort and each input table, with its number of rows at that scoring and now."""
    sizes, provenance = [("the cohort", scored_rows(scored), build.dataset.row_count)], build.dataset.provenance
    # A table that the config no longer needs has not shrunk, but one that was looked for in vain has.
    missing = {name: 0 for _, name, found in provenance.lookups if found is None or found in provenance.empty_files}
    now = missing | provenance.row_counts
    for name, before in scored.details.get("input_rows", {}).items():
        if name in now:
            sizes.append(("the input" if name == "input" else f"the table {name}", before, now[name]))
    return sizes
