"""The guard against a load that lost rows: it compares a build with the one that the stored scores came from."""

from phenorm_spark.errors import InputError, plural
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.history import PastRun
from phenorm_spark.store.runs import Run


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
