"""python -m benchmarks.everyone [ENCOUNTERS]: a cold `phenorm run` with no entry rule, and where its reading goes."""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyarrow as pa
from pyspark.sql import DataFrame

from benchmarks.measuring import cold_run, earlier_release, seconds, show, show_ratio
from benchmarks.rare_warehouse import CONFIG, generate, settings
from phenorm_spark.batching import Step
from phenorm_spark.config import load_config
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.kernel.rows import BuildRows
from phenorm_spark.features.events.reading import kernel_output
from phenorm_spark.session import batches_cut_by_rows, get_session, union_all
from phenorm_spark.stages.job import Job

EVERYONE = "cohort.entry=[]"


def side_by_side(folder: Path) -> None:
    """Both run the earlier release's config."""
    earlier = earlier_release(folder / "earlier")
    run = partial(cold_run, "run", earlier / "conf" / CONFIG.name, "--set", EVERYONE)
    show("release 0.2", then := run(*settings(folder / "warehouse", folder / "then"), release=earlier).seconds)
    show("now", now := run(*settings(folder / "warehouse", folder / "now")).seconds)
    show_ratio("release 0.2 over now", then / now, at_least=1.5)


def breakdown(folder: Path) -> None:
    """The reading is cut off after each of its steps in turn. A step's time is what it adds."""
    job = Job(get_session(), load_config(CONFIG, [EVERYONE, *settings(folder / "warehouse", folder / "out")[1::2]]))
    run = job.begin("build")
    build = EventBuild(job.config, job.warehouse(run), run.journal)
    scope, plan = build.scope_of(), build.design.plan
    kernel = partial(kernel_output, Step.READ_RECORDS, BuildRows, records=scope.records)

    def discard(frame: DataFrame) -> None:
        frame.write.format("noop").mode("overwrite").save()

    def take(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch([[sum(batch.num_rows for batch in batches)]], ["rows"])

    steps = {
        "the scan, with parsing and hashing": lambda: discard(union_all(scope.records.by_kind.values())),
        "the shuffle and the sort": lambda: discard(build.shuffled_records(scope)),
        "Arrow, from Java to Python": lambda: discard(build.shuffled_records(scope).mapInArrow(take, "rows bigint")),
        "the kernel": lambda: kernel(replace(plan, finder=None)),
        "the notes": lambda: kernel(plan),
    }
    # Java compiles the scan during its first run.
    next(iter(steps.values()))()
    before = 0.0
    for name, work in steps.items():
        with batches_cut_by_rows(job.spark):
            show(name, (taken := seconds(work)) - before)
        before = taken


def main(folder: Path, encounters: int = 500_000) -> None:
    generate(folder / "warehouse", encounters)
    side_by_side(folder)
    breakdown(folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
