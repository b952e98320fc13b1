"""python -m benchmarks.rare [SMALL LARGE]: a cold `phenorm build` of a rare cohort, beside hand-written Spark SQL."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import cold_run, show, show_ratio
from benchmarks.rare_warehouse import CONFIG, generate, settings

MILLION = 1_000_000


def side_by_side(warehouse: Path, encounters: int) -> tuple[float, float]:
    """The seconds of the build, and of the SQL."""
    with tempfile.TemporaryDirectory() as out:
        theirs = cold_run(warehouse, f"{out}/by_hand", module="benchmarks.by_hand")
        ours = cold_run("build", CONFIG, *settings(warehouse, Path(out, "built")))
    rows, expected = (re.findall(r"Cohort: ([\d,]+) rows", run.output)[0] for run in (ours, theirs))
    if rows != expected:
        raise AssertionError(f"The build has {rows} rows, and the SQL {expected}.")
    print(
        f"{encounters:,} encounters, {rows} in the cohort: build {ours.seconds:.1f} s, SQL {theirs.seconds:.1f} s; "
        f"the build's peak MB: Python driver {ours.python_mb:.0f}, JVM {ours.jvm_mb:.0f}",
        flush=True,
    )
    return ours.seconds, theirs.seconds


def main(folder: Path, small: int = MILLION, large: int = 2 * MILLION) -> None:
    times = []
    for encounters in (small, large):
        generate(folder, encounters)
        times.append(side_by_side(folder, encounters))
        shutil.rmtree(folder)
    show_ratio(f"build over SQL at {small:,} encounters", times[0][0] / times[0][1], at_most=1.5)
    ours, theirs = ((more - fewer) * MILLION / (large - small) for fewer, more in zip(*times, strict=True))
    show("each further million, build", ours)
    show("each further million, SQL", theirs)
    show_ratio("each further million, build over SQL", ours / theirs, at_most=1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "warehouse"), *map(int, sys.argv[1:]))
