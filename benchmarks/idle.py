"""python -m benchmarks.idle [RUNS]: whether `score --incremental`, with no change, slows down as `runs` grows."""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import seconds, show, show_ratio
from benchmarks.words import gout, write_warehouse

# Twice the commits from one compaction to the next, so that each mean has its share of those.
STRETCH = 50


def main(folder: Path, runs: int = 1_000) -> None:
    write_warehouse(folder / "warehouse", 300)
    phenotype = gout(folder / "warehouse", words=False)
    phenotype.run()
    times = [seconds(lambda: phenotype.score(incremental=True)) for _ in range(runs)]
    # Java is still compiling during the first stretch.
    early, late = statistics.mean(times[STRETCH : 2 * STRETCH]), statistics.mean(times[-STRETCH:])
    show(f"runs {STRETCH + 1} to {2 * STRETCH}, mean", early)
    show(f"the last {STRETCH} of {runs:,}, mean", late)
    show_ratio("late over early", late / early, at_most=1.2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
