"""python -m benchmarks.wide_fit: the processor time of a fit with 2,000 words, beside that of release 0.2."""

import os
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import cold_run, earlier_release, show, show_ratio
from benchmarks.words import gout, write_warehouse


def busy_seconds() -> float:
    """The processor time of the whole machine, which takes in Java and its Python workers."""
    return sum(map(int, Path("/proc/stat").read_text().split()[1:4])) / os.sysconf("SC_CLK_TCK")


def time_warm_fits(warehouse: Path, min_word_patients: int) -> None:
    """Print the median processor time of three fits that follow a first one."""
    phenotype, times = gout(warehouse, words=True, min_word_patients=min_word_patients), []
    phenotype.build()
    for _ in range(4):
        before = busy_seconds()
        outcome = phenotype.fit()
        times.append(busy_seconds() - before)
    print(outcome, statistics.median(times[1:]), sep="\n")


def main(folder: Path) -> None:
    releases = {"release 0.2": {"release": earlier_release(folder / "earlier")}, "now": {}}
    # The smaller cohort has 2,000 words only if rare ones count.
    for patients, least in {4_300: "20", 430: "2"}.items():
        times = []
        for name, release in releases.items():
            write_warehouse(warehouse := folder / f"{patients}-{len(times)}", patients)
            *summary, taken = cold_run(warehouse, least, module="benchmarks.wide_fit", **release).output.splitlines()
            print(*(line for line in summary if " of " in line and "count" in line), sep="\n")
            show(f"{patients:,} patients, {name}", float(taken), "processor seconds")
            times.append(float(taken))
        show_ratio(f"{patients:,} patients, now over release 0.2", times[1] / times[0], at_most=1 / 3)


if __name__ == "__main__":
    if sys.argv[1:]:
        time_warm_fits(Path(sys.argv[1]), int(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
