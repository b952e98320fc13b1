"""python -m benchmarks.nightly [ENCOUNTERS]: cold runs of `score --incremental` on Delta, beside a full run.

The entry rule is dropped, so that nearly every encounter is in the cohort.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import ColdRun, cold_run, show, show_ratio
from benchmarks.rare_warehouse import CONFIG, add_encounters, generate, settings
from phenorm_spark.session import get_session


def load(folder: Path) -> None:
    """Move the files in `arrived` into the warehouse, with one commit to each table."""
    for table in (folder / "arrived").iterdir():
        rows = get_session().read.parquet(str(table))
        rows.write.format("delta").mode("append").save(str(folder / "warehouse" / table.name))
    shutil.rmtree(folder / "arrived")


def phenorm(folder: Path, command: str, *flags: str, saying: str) -> ColdRun:
    """`saying` is what the summary must hold if the command took the path that is being timed."""
    everyone = ("--set", "cohort.entry=[]")
    run = cold_run(command, CONFIG, *flags, *everyone, *settings(folder / "warehouse", folder / "out"))
    if saying not in run.output:
        raise AssertionError(run.output)
    print(*(line for line in run.output.splitlines() if saying in line), flush=True)
    return run


def main(folder: Path, encounters: int = 1_000_000) -> None:
    generate(folder / "arrived", encounters)
    load(folder)
    show("Spark's start", start := cold_run(module="benchmarks.spark_start").seconds)
    show("a full run", full := phenorm(folder, "run", saying="Cohort:").seconds)
    show(
        "an incremental run with no change",
        phenorm(folder, "score", "--incremental", saying="Nothing has changed").seconds,
    )
    add_encounters(folder / "arrived", range(encounters, encounters + encounters // 100), encounters)
    load(folder)
    show(
        "an incremental run that adds 1%",
        incremental := phenorm(folder, "score", "--incremental", saying="only these").seconds,
    )
    show_ratio("that over the full run, Spark's start aside", (incremental - start) / (full - start), at_most=0.25)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
