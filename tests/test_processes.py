"""Separate processes: spark-submit, real kills and real races."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyspark
import pytest

from phenorm_spark.method.scoring import Scorer
from phenorm_spark.session.jars import delta_jars
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort
from tests.projects import CONFIG, Project

REPOSITORY = Path(__file__).parents[1]
TABLE = wide_cohort()
SPARK_HOME = Path(pyspark.__file__).parent


def expected_scores(table=TABLE):
    return Scorer(fit_table(table), vocabulary_of(table)).score(block_of(table))[0]


@pytest.fixture(scope="module")
def submit(tmp_path_factory):
    """spark-submit to two executors whose Python has the numerical libraries, and nothing else of ours."""
    folder = tmp_path_factory.mktemp("cluster")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "bare"], check=True)
    libraries = next((folder / "bare").glob("lib/*/site-packages"))
    for name in ("numpy", "scipy", "pandas", "pyarrow", "ahocorasick", "dateutil", "python_dateutil", "pytz", "six"):
        for path in Path(np.__file__).parents[1].glob(f"{name}*"):
            (libraries / path.name).symlink_to(path)
    package = shutil.make_archive(folder / "phenorm_spark", "zip", REPOSITORY, "phenorm_spark")
    environment = os.environ | {
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_SCALA_VERSION": "2.12" if pyspark.__version__.startswith("3.") else "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": str(folder / "bare/bin/python"),
        "PYSPARK_DRIVER_PYTHON": sys.executable,
    }

    def submit(job, *arguments, jars=True):
        options = ["--master", "local-cluster[2,1,2048]", "--py-files", package, "--conf", "spark.ui.enabled=false"]
        options += ["--conf", "spark.sql.shuffle.partitions=3", "--conf", "spark.sql.session.timeZone=Asia/Tokyo"]
        for side in ("driver", "executor"):  # On so little data the optimizing compiler only costs time.
            options += ["--conf", f"spark.{side}.extraJavaOptions=-XX:TieredStopAtLevel=1"]
        options += ["--jars", ",".join(map(str, delta_jars()))] * jars
        command = [SPARK_HOME / "bin/spark-submit", *options, REPOSITORY / "jobs" / f"{job}.py", *arguments]
        done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stdout[-3000:]

    return submit


@pytest.mark.slow
def test_two_executors_give_the_same_scores(spark, submit, tmp_path):
    project = Project.make(spark, tmp_path, TABLE)
    submit("run", project.config)
    np.testing.assert_allclose(project.table("scores")["score"], expected_scores(), atol=1e-6)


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
def test_every_job_runs_on_two_executors(spark, submit, tmp_path):
    from phenorm_spark.stages.examples import prepare_demo

    configs = prepare_demo(spark, tmp_path / "demo", 3000, 1)
    submit("build", configs[0], jars=False)
    for job, *options in [["fit"], ["score", "--incremental"], ["evaluate"], ["report"]]:
        submit(job, configs[0], *options)
    submit("surelda", configs[0])
    stages = Project(spark, tmp_path / "demo").table("runs", configs[0].stem)["stage"]
    assert set(stages) == {"build", "fit", "score", "evaluate", "report", "surelda"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table", "is_first"),
    [("run", "features", True), ("score --incremental", "scores", False)]
    + [("run", table, False) for table in ("features", "runs", "models", "scores", "metrics")],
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
@pytest.mark.parametrize("route", ["wheel", "git"])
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
