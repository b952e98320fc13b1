"""The checks for drift, which come before any score is written."""

from collections.abc import Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.incremental.scores import ScoreChanges
from phenorm_spark.journal import progress
from phenorm_spark.method.drift import find_drift, find_fall, profile
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import PastRun, Run


def input_rows(build: Build) -> dict[str, int]:
    """The rows of each input table, which a run of `score` keeps for the next one to compare with."""
    state = build.provenance.input
    return {name: table.rows for name, table in state.tables.items()} if state else {}


def scored_rows(scored: PastRun) -> int:
    """The size of the cohort after a run of `score`, in full or incremental."""
    return scored.row_counts["scores"] + scored.row_counts.get("scores unchanged", 0)


def check_shrinkage(job: Job, build: Build, run: Run) -> None:
    """A build between two scorings does not move the yardstick, so a failed load cannot slip by in two steps."""
    drift = job.config.drift
    if drift.action == "ignore" or (scored := job.history.score) is None:
        return
    findings = [
        f"{name} has {plural(now, 'row')}, down {1 - now / before:.0%} from {before:,}"
        for name, before, now in _sizes(scored, build)
        if before - now > drift.max_shrink * before
    ]
    if not findings:
        return
    message = f"Drift: the data shrank since the last scores were written: {'; '.join(findings)}."
    if drift.action == "fail":
        raise InputError(
            f"{message} Nothing was written. If this is meant, run once with --set drift.max_shrink=1; "
            f"it is now {drift.max_shrink:g}."
        )
    run.journal.warn(message)


def _sizes(scored: PastRun, build: Build) -> list[tuple[str, int, int]]:
    sizes = [("the cohort", scored_rows(scored), build.dataset.row_count)]
    state = build.provenance.input
    # A table that the config no longer needs has not shrunk, but one that was looked for in vain has.
    lookups, empty = (state.lookups, state.empty_files) if state else ([], [])
    now = {name: 0 for _, name, found in lookups if found is None or found in empty} | input_rows(build)
    for name, before in scored.details.get("input_rows", {}).items():
        if name in now:
            sizes.append(("the input" if name == "input" else f"the table {name}", before, now[name]))
    return sizes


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
        cohort = SparkCohort.of(dataset, [label.name for label in model.labels], rows)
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
