"""Timing, and the memory of a command."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_CLONE = Path(__file__).parents[1]
REFERENCE_DATA = Path(os.environ.get("PHENORM_REFERENCE_DATA", _CLONE.parent / "shared" / "data"))


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median of the repeats."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def show(name: str, value: float, unit: str = "s") -> None:
    print(f"{name}: {value:,.{3 if value < 10 else 1}f} {unit}".rstrip(), flush=True)


def show_ratio(name: str, ratio: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    is_met = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
    target = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    print(f"{name}: {ratio:.3f} (target: {target}; {'met' if is_met else 'MISSED'})", flush=True)


@dataclass(frozen=True)
class ColdRun:
    seconds: float
    # Peaks, in MB. On one machine the JVM is the executor too.
    python_mb: float
    jvm_mb: float
    live_heap_mb: float
    spark_jobs: int
    output: str


def earlier_release(folder: Path) -> Path:
    """Put the package and the configs of release 0.2 in a folder, for `cold_run`. It needs the git history."""
    archive = subprocess.check_output(["git", "archive", "ec0827b", "phenorm_spark", "conf"], cwd=_CLONE)
    folder.mkdir()
    subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def cold_run(
    *arguments: str | Path, count_jobs: bool = False, module: str = "phenorm_spark", release: Path = _CLONE
) -> ColdRun:
    """`phenorm`, or another module, in a new process. Memory is read from Linux's /proc and the JVM's own log."""
    with tempfile.TemporaryDirectory() as scratch:
        options = f"-Xlog:gc:file={scratch}/gc.log"
        if count_jobs:
            options += f" -Dspark.eventLog.enabled=true -Dspark.eventLog.dir={scratch}"
            options += " -Dspark.eventLog.compress=false -Dspark.eventLog.rolling.enabled=false"
        command = [sys.executable, "-m", module, *map(str, arguments)]
        peaks = {"python": 0.0, "java": 0.0}
        started = time.perf_counter()
        with Path(scratch, "output").open("w+") as output:
            variables = {"SPARK_SUBMIT_OPTS": options, "PYTHONPATH": f"{release}{os.pathsep}{_CLONE}"}
            process = subprocess.Popen(command, cwd=release, env=os.environ | variables, stdout=output, stderr=output)
            while process.poll() is None:
                with suppress(OSError):
                    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
                    for kind, pid in [("python", process.pid), *(("java", child) for child in children)]:
                        if peak := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text()):
                            peaks[kind] = max(peaks[kind], int(peak[1]) / 1024)
                time.sleep(0.1)
            elapsed = time.perf_counter() - started
        printed = Path(scratch, "output").read_text()
        if process.returncode:
            raise RuntimeError(printed)
        after_collections = re.findall(r"\d+M->(\d+)M", Path(scratch, "gc.log").read_text())
        jobs = sum(log.read_text().count('"SparkListenerJobStart"') for log in Path(scratch).glob("local-*"))
    heap = max(map(float, after_collections), default=0)
    return ColdRun(elapsed, peaks["python"], peaks["java"], heap, jobs, printed)
