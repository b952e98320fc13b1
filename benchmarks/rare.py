"""python -m benchmarks.rare [SMALL LARGE]: a cold `phenorm build` of a rare cohort, beside hand-written Spark SQL."""

import re
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import ColdRun, cold_run, show, show_ratio
from benchmarks.rare_forms import as_meds, as_omop, as_site_tables
from benchmarks.rare_warehouse import CONFIG, generate, settings

MILLION = 1_000_000
REPEATS = 3


def build(warehouse: Path, *flags: str, like: ColdRun) -> ColdRun:
    """`like` is a run whose cohort must be of the same size."""
    with tempfile.TemporaryDirectory() as out:
        run = cold_run("build", CONFIG, *flags, *settings(warehouse, Path(out, "built")))
    if cohort_size(run) != cohort_size(like):
        raise AssertionError(f"The build has {cohort_size(run)} rows, and the SQL {cohort_size(like)}.")
    return run


def by_hand(warehouse: Path) -> ColdRun:
    with tempfile.TemporaryDirectory() as out:
        return cold_run(warehouse, out, module="benchmarks.by_hand")


def cohort_size(run: ColdRun) -> str:
    return re.findall(r"Cohort: ([\d,]+) rows", run.output)[0]


def side_by_side(warehouse: Path, encounters: int) -> tuple[float, float]:
    """The median seconds of the build, and of the SQL. They take turns, so that a slow spell falls on both."""
    pairs = []
    for _ in range(REPEATS):
        theirs = by_hand(warehouse)
        ours = build(warehouse, like=theirs)
        pairs.append((ours.seconds, theirs.seconds))
        print(
            f"{encounters:,} encounters, {cohort_size(ours)} in the cohort: build {ours.seconds:.1f} s, SQL "
            f"{theirs.seconds:.1f} s; the build's peak MB: Python driver {ours.python_mb:.0f}, JVM {ours.jvm_mb:.0f}",
            flush=True,
        )
    build_times, sql_times = zip(*pairs, strict=True)
    return statistics.median(build_times), statistics.median(sql_times)


def other_layouts(warehouse: Path, theirs: ColdRun) -> None:
    folder = warehouse.with_name("form")
    for name, write in {"OMOP": as_omop, "MEDS": as_meds}.items():
        seconds = build(folder, *write(warehouse, folder), like=theirs).seconds
        print(
            f"{name}: build {seconds:.1f} s, {seconds / theirs.seconds:.2f} times the SQL on event tables", flush=True
        )
        shutil.rmtree(folder)


def through_a_map(warehouse: Path, like: ColdRun) -> None:
    """The same data in canonical tables and in a site's own, which take turns."""
    folder = warehouse.with_name("form")
    flags = as_site_tables(warehouse, folder)
    pairs = [(build(warehouse, like=like).seconds, build(folder, *flags, like=like).seconds) for _ in range(REPEATS)]
    plain, mapped = map(statistics.median, zip(*pairs, strict=True))
    show("canonical tables", plain)
    show("through a map", mapped)
    show_ratio("through a map, over canonical tables", mapped / plain, at_most=1.2)
    shutil.rmtree(folder)


def main(folder: Path, small: int = MILLION, large: int = 4 * MILLION) -> None:
    times = []
    for encounters in (small, large):
        generate(folder, encounters)
        times.append(side_by_side(folder, encounters))
        if encounters == small:
            theirs = by_hand(folder)
            other_layouts(folder, theirs)
            through_a_map(folder, theirs)
        shutil.rmtree(folder)
    show_ratio(f"build over SQL at {small:,} encounters", times[0][0] / times[0][1], at_most=1.5)
    ours, theirs = ((more - fewer) * MILLION / (large - small) for fewer, more in zip(*times, strict=True))
    show("each further million, build", ours)
    show("each further million, SQL", theirs)
    show_ratio("each further million, build over SQL", ours / theirs, at_most=1.2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch, "warehouse"), *map(int, sys.argv[1:]))
