"""Separate executors, which have none of this package and can be lost."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from phenorm_spark.session.jars import delta_jars
from tests.clusters import servers
from tests.projects import Project, phenorm

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


def test_a_run_in_the_users_session_survives_lost_executors(spark, demo, executor_python, tmp_path):
    local, expected = demo
    folder = shutil.copytree(local.parent, tmp_path / "demo", ignore=shutil.ignore_patterns("out"))
    outcome = servers.spark_submit(
        *(HERE / "losing_executors.py", folder / local.name, tmp_path / "result.json"),
        folder=tmp_path,
        executor_python=executor_python,
        settings=servers.DELTA | {"spark.sql.session.timeZone": "Asia/Tokyo"},
        options=["--jars", ",".join(map(str, delta_jars()))],
    )
    assert json.loads((tmp_path / "result.json").read_text()) == {"code": 0, "killed": 2}
    assert f"Scored {len(expected)} rows" in outcome.stdout
    pd.testing.assert_series_equal(Project(spark, folder).table("scores", local.stem)["score"], expected, atol=1e-6)


def test_the_estimator_sends_the_package_whatever_else_was_sent(executor_python, tmp_path):
    (tmp_path / "helpers.py").touch()
    wheel = Path(shutil.make_archive(tmp_path / "other", "zip", tmp_path, "helpers.py"))
    wheel = wheel.rename(tmp_path / "phenorm_spark_helpers-1.0-py3-none-any.whl")
    (tmp_path / "fit.py").write_text("""
from pyspark.sql import SparkSession
from phenorm_spark import PheNorm
from tests.cohorts import wide_cohort

spark = SparkSession.builder.getOrCreate()
frame = spark.createDataFrame(wide_cohort())
model = PheNorm(labelCols={"icd": "count"}, idCol="id", countCols=["c0", "c1"], minTrainRows=1000).fit(frame)
print("scored", model.transform(frame).where("score BETWEEN 0 AND 1").count())
print("sent", sum("phenorm_spark-" in name for name in spark.sparkContext.listFiles))
""")
    done = servers.spark_submit(
        tmp_path / "fit.py", folder=tmp_path, executor_python=executor_python, options=["--py-files", wheel]
    )
    assert "scored 400\nsent 1\n" in done.stdout


def test_the_recipe_for_spark_submit_keeps_the_sites_settings(spark, demo, executor_python, tmp_path):
    local, expected = demo
    phenorm("init", tmp_path / "phenorm.conf", "--example", "spark")
    site = "spark.eventLog.enabled true\nspark.eventLog.dir file:{0}/events\nspark.sql.extensions \n"
    (tmp_path / "events").mkdir()
    (tmp_path / "job.conf").write_text(site.format(tmp_path) + (tmp_path / "phenorm.conf").read_text())
    small = {"spark.executor.cores": 1, "spark.executor.memory": "1g", "spark.dynamicAllocation.enabled": "true"}
    servers.spark_submit(
        *(tmp_path / "phenorm_job.py", "run", local, "--set", f"output.root={tmp_path / 'out'}"),
        folder=tmp_path,
        executor_python=executor_python,
        settings=small | {"spark.dynamicAllocation.maxExecutors": 2},
        options=["--properties-file", tmp_path / "job.conf"],
    )
    assert any((tmp_path / "events").iterdir())
    pd.testing.assert_series_equal(Project(spark, tmp_path).table("scores", local.stem)["score"], expected, atol=1e-6)
