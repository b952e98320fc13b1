"""The jobs, through spark-submit to executors that have nothing of ours."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyspark
import pytest

from phenorm_spark.session.jars import delta_jars
from tests.projects import Project
from tests.test_processes import REPOSITORY, TABLE, expected_scores

SPARK_HOME = Path(pyspark.__file__).parent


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
def test_every_job_runs_on_two_executors(spark, submit, tmp_path):
    from phenorm_spark.stages.examples import prepare_demo

    configs = prepare_demo(spark, tmp_path / "demo", 3000, 1)
    submit("build", configs[0], jars=False)
    for job, *options in [["fit"], ["score", "--incremental"], ["evaluate"], ["report"]]:
        submit(job, configs[0], *options)
    submit("surelda", configs[0])
    stages = Project(spark, tmp_path / "demo").table("runs", configs[0].stem)["stage"]
    assert set(stages) == {"build", "fit", "score", "evaluate", "report", "surelda"}
