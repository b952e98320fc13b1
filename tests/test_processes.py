"""Separate processes: real kills, real races, and installs."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort
from tests.projects import CONFIG, Project

REPOSITORY = Path(__file__).parents[1]
TABLE = wide_cohort()


def expected_scores(table=TABLE):
    return Scorer(fit_table(table), vocabulary_of(table)).score(block_of(table))[0]


@pytest.mark.slow
def test_phenotypes_share_a_new_root_and_two_runs_of_one_take_turns(spark, tmp_path):
    project = Project.make(spark, tmp_path, TABLE)
    processes = [project.start("run", "--set", f"phenotype={name}") for name in ("gout", "other", "gout")]
    outputs = [process.communicate(timeout=900)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0], outputs
    for name in ("gout", "other"):
        np.testing.assert_allclose(project.table("scores", name)["score"], expected_scores(), atol=1e-6)
    assert len(project.table("models")) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table", "is_first"),
    [("run", "features", True), ("score --incremental", "scores", False), ("run", "scores", False)]
    + [
        pytest.param("run", table, False, marks=pytest.mark.extended)
        for table in ("features", "runs", "models", "metrics")
    ],
)
def test_a_kill_in_the_middle_of_a_write_loses_nothing(spark, tmp_path, command, table, is_first):
    project = Project.make(spark, tmp_path, TABLE[:300], CONFIG + '[gold]\nlabel = "truth"\n')
    if not is_first:
        project("run")
    project.save(TABLE)

    def files():
        return set((tmp_path / "out" / table).glob("phenotype=*/*.parquet"))

    before, process = files(), project.start(*command.split())
    while files() == before:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.002)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()

    if not is_first:
        for name in ("silver_labels", "features", "scores"):
            rows = project.table(name)
            assert (len(rows), rows.index.is_unique) in ((300, True), (400, True))
        project("fit")
        project("score")
        scores = project.table("scores")["score"]
        np.testing.assert_allclose(scores, expected_scores(TABLE[: len(scores)]), atol=1e-6)
    project("run")
    np.testing.assert_allclose(project.table("scores")["score"], expected_scores(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.extended)])
def test_the_installed_package_runs_its_demo(tmp_path, route):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    pip, requirement = [tmp_path / "venv/bin/pip", "--quiet"], f"git+{REPOSITORY.as_uri()}"
    if route == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, REPOSITORY], check=True)
        requirement = next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "install", requirement], check=True)
    done = subprocess.run([tmp_path / "venv/bin/phenorm", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "synthetic" in done.stdout
    assert list(tmp_path.glob("phenorm-demo/out/scores/_delta_log/*.json"))
