"""python -m benchmarks.sas [ROWS]: a cold `phenorm build` from a SAS transport file, at two sizes ten times apart."""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from benchmarks.measuring import ColdRun, cold_run, show_ratio

ROWS_A_BLOCK, DIAGNOSES_EACH, ENCOUNTERS_EACH = 200_000, 10, 5
CONFIG = """
phenotype = "pancreatitis"
input = { layout = "sentinel", source = "scdm", utilization = "days" }
output.root = "out"
cohort = { entry = [{ codes = "acute" }], window = { before = 14, after = 14 } }
code_sets.acute.condition.ICD10CM = ["K85*"]
labels.days = { kind = "count", codes = "acute", measure = "days" }
"""
_CODES = np.array([*(f"Z{code:04}" for code in range(2000)), "K8590"])


def encounters(numbers: np.ndarray) -> pd.DataFrame:
    ids = {"PatID": numbers // ENCOUNTERS_EACH, "EncounterID": numbers}
    return pd.DataFrame(ids | {"ADate": 20_500 + numbers * 7919 % 1400, "EncType": "AV"})


def diagnoses(numbers: np.ndarray) -> pd.DataFrame:
    """The columns of Sentinel's table. Three encounters in 1,000 have a code of pancreatitis."""
    random = np.random.default_rng(numbers[0])
    is_coded = random.random(len(numbers)) < 0.003 / DIAGNOSES_EACH
    codes = _CODES[np.where(is_coded, 2000, (2000 ** random.random(len(numbers))).astype(int))]
    columns = {
        "ProviderID": numbers % 997,
        "DX": codes,
        "Dx_Codetype": "10",
        "OrigDX": codes,
        "PDX": "S",
        "PAdmit": "U",
    }
    return encounters(numbers // DIAGNOSES_EACH).assign(**columns)


def write(path: Path, make: Callable[[np.ndarray], pd.DataFrame], rows: int) -> None:
    """A block at a time. A block's rows fill whole cards of 80 bytes, so they can follow those before them."""
    block = path.with_suffix(".block")
    with path.open("wb") as file:
        for first in range(0, rows, ROWS_A_BLOCK):
            frame = make(np.arange(first, min(first + ROWS_A_BLOCK, rows)))
            pyreadstat.write_xport(frame, str(block), variable_format={"ADate": "MMDDYY10."})
            content = block.read_bytes()
            header = content.index(b"HEADER RECORD*******OBS")
            # The header's count of rows is left out, as SAS itself leaves it out in version 5.
            file.write(b"" if first else content[: header + 48] + b"0" * 30 + b"  ")
            file.write(content[header + 80 :])
    block.unlink()


def build(rows: int) -> ColdRun:
    with tempfile.TemporaryDirectory() as scratch:
        (folder := Path(scratch, "scdm")).mkdir()
        write(folder / "encounter.xpt", encounters, rows // DIAGNOSES_EACH)
        write(folder / "diagnosis.xpt", diagnoses, rows)
        (config := Path(scratch, "p.toml")).write_text(CONFIG)
        run = cold_run("build", config)
        megabytes = (folder / "diagnosis.xpt").stat().st_size / 1e6
    if f"diagnosis ({rows:,} rows)" not in run.output:
        raise AssertionError(run.output)
    print(
        f"{rows:,} diagnoses in {megabytes:,.0f} MB: {run.seconds:.1f} s; peak MB: Python driver {run.python_mb:.0f}, "
        f"JVM {run.jvm_mb:.0f}",
        flush=True,
    )
    return run


def main(rows: int = 2_400_000) -> None:
    small, large = build(rows), build(10 * rows)
    show_ratio("ten times the rows, time", large.seconds / small.seconds, at_most=10)
    show_ratio("ten times the rows, the Python driver's memory", large.python_mb / small.python_mb, at_most=1.5)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
