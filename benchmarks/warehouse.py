"""A cold `phenorm run` on the synthetic warehouse at two sizes, with one huge patient, and with many features."""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import cold_run, show_ratio
from phenorm_spark.session import get_session
from phenorm_spark.stages.examples import prepare_demo

SHAPES = {
    "plain": {},
    "one patient with 100,000 events": {"heavy_patient_events": 100_000},
    "50,000 codes": {"vocabulary": 50_000},
}


def main(folder: Path, shapes: list[str]) -> None:
    for name in shapes:
        runs = []
        for encounters in (100_000, 1_000_000):
            config = prepare_demo(get_session(), folder / "demo", encounters, 1, **SHAPES[name])[0]
            runs.append(run := cold_run("run", config))
            print(
                f"{name}, {encounters:,} encounters: {run.seconds:.0f} s; peak MB: Python driver {run.python_mb:.0f}, "
                f"JVM {run.jvm_mb:.0f}, its heap after a collection {run.live_heap_mb:.0f}",
                flush=True,
            )
            shutil.rmtree(folder / "demo")
        small, large = runs
        show_ratio(f"{name}: time", large.seconds / small.seconds, at_most=11)
        show_ratio(f"{name}: Python driver's memory", large.python_mb / small.python_mb, at_most=1.5)
        both = (large.python_mb + large.jvm_mb) / (small.python_mb + small.jvm_mb)
        show_ratio(f"{name}: that and the JVM's", both, at_most=1.5)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1:] or list(SHAPES))
