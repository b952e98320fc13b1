"""python -m benchmarks.library [ENCOUNTERS]: a cold `phenorm run` of one rare phenotype, of ten, and of fifty."""

import re
import shutil
import statistics
import sys
import tempfile
from itertools import permutations
from pathlib import Path

from benchmarks.measuring import ColdRun, cold_run, show, show_ratio
from benchmarks.rare_warehouse import CONFIG, WORDS, generate, settings

REPEATS = 3
# About 3 encounters in 1,000 have the code Z430, and nearly as many each of the next fifty.
_FIRST_CODE = 430


def write_library(folder: Path, size: int) -> list[Path]:
    """The shipped pancreatitis phenotype, and copies of it that each have another entry code and another term."""
    folder.mkdir(exist_ok=True)
    shutil.copy(CONFIG.with_name("acute_event_rules.toml"), folder)
    shipped = CONFIG.read_text()
    texts, pairs = [shipped], permutations(WORDS.split()[:12], 2)
    for number in range(1, size):
        changes = {
            r'phenotype = "\w+"': f'phenotype = "rare_{number}"',
            r'"K85\*"': f'"Z{_FIRST_CODE + number}"',
            # Few patients have such a code on two days, so the label counts a commoner one too.
            r'codes = "acute_pancreatitis"\nmeasure = "days"': 'codes = ["acute_pancreatitis", "related"]',
            r"\n(?=\[code_sets.lipase)": f'\n[code_sets.related]\ncondition.ICD10CM = ["Z{1 + number % 9}"]\n\n',
            r"\npancreatitis = .*": f'\npancreatitis = ["{" ".join(next(pairs))}"]',
            # These cohorts have no lipase, so a drug stands in for it.
            r"measurement.LOINC = .*": f'drug.RXNORM = ["Z{10 + number}"]',
            r'"continuous"': '"count"',
            r'measure = "max_over_limit"\n(above = 3\n)?': "",
        }
        text = shipped
        for pattern, replacement in changes.items():
            text = re.sub(pattern, replacement, text)
        texts.append(text)
    configs = [folder / f"{number:02}.toml" for number in range(size)]
    for config, text in zip(configs, texts, strict=True):
        config.write_text(text)
    return configs


def run(warehouse: Path, configs: list[Path]) -> ColdRun:
    with tempfile.TemporaryDirectory() as out:
        done = cold_run("run", *configs, *settings(warehouse, Path(out, "scored")))
    cohorts = [int(size.replace(",", "")) for size in re.findall(r"Scored ([\d,]+) rows", done.output)]
    if len(cohorts) != len(configs):
        raise AssertionError(done.output)
    print(
        f"{len(configs)} at once, {sum(cohorts):,} rows in all: {done.seconds:.1f} s; peak MB: Python driver "
        f"{done.python_mb:.0f}, JVM {done.jvm_mb:.0f}, its heap after a collection {done.live_heap_mb:.0f}",
        flush=True,
    )
    return done


def ten_with_fewer_rows(folder: Path, configs: list[Path], encounters: int) -> None:
    """Beside the runs at full size, this shows whether the driver's memory grows with the rows."""
    generate(folder / "smaller", encounters // 4)
    run(folder / "smaller", configs[:10])


def main(folder: Path, encounters: int = 1_000_000) -> None:
    warehouse, configs = folder / "warehouse", write_library(folder / "library", 50)
    generate(warehouse, encounters)
    # They take turns, so that a slow spell falls on both.
    pairs = [(run(warehouse, configs[:1]).seconds, run(warehouse, configs[:10]).seconds) for _ in range(REPEATS)]
    one, ten = map(statistics.median, zip(*pairs, strict=True))
    show_ratio("ten over one", ten / one, at_most=3)
    show("fifty over one", run(warehouse, configs).seconds / one, "")
    ten_with_fewer_rows(folder, configs, encounters)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *map(int, sys.argv[1:]))
