"""Cohort first and incremental runs on Spark Connect, and with executors that are lost."""

import pytest

from phenorm_spark import get_session
from phenorm_spark.features.events import build
from phenorm_spark.session.jars import delta_jars
from tests.clusters import servers
from tests.stages.sites import Site

pytestmark = pytest.mark.slow


def two_incremental_runs(folder, place=None, before_the_change=lambda: None):
    """It changes the package's thresholds, so it needs a process of its own."""
    build.FEWEST_ENCOUNTERS, build.MOST_CODED_SHARE = 0, 100
    site = Site(get_session(), folder, 3, {"events": "feed", "notes": "plain"}, place)
    assert "none of its rows was read" in site.rescore().summary()
    site.append("encounters"), site.update("events"), site.delete("notes")
    before_the_change()
    assert "only these were built again" in site.rescore().summary()
    assert site.spark.conf.get("spark.sql.maxPlanStringLength", None) is None
    site.assert_as_a_full_run()


@pytest.mark.skipif(not any(servers.SPARK_HOME.glob("jars/spark-connect_*.jar")), reason="no Connect server")
@pytest.mark.parametrize("place", [f"s3a://{servers.BUCKET}/incremental", "table:default"], ids=["s3", "catalog"])
def test_on_spark_connect(tmp_path, executor_python, s3, place):
    with (
        servers.connect_server(tmp_path, executor_python, settings=s3.settings, jars=s3.jars) as (url, _),
        servers.another_process(tmp_path, SPARK_REMOTE=url) as call,
    ):
        call(two_incremental_runs, tmp_path, place)


def test_an_incremental_run_survives_an_executor_that_is_lost_before_its_merges(executor_python, tmp_path):
    (tmp_path / "job.py").write_text(f"""
import logging
from pathlib import Path
from tests.clusters import losing_executors as losing
from tests.clusters.test_incremental import two_incremental_runs

class AfterTheFirstMerge(logging.Handler):
    def emit(self, record):
        if record.getMessage() == "Writing features" and not losing.killed:
            losing.kill_an_executor_that_holds_rows()

log = logging.getLogger("phenorm_spark")
log.setLevel(logging.INFO)
two_incremental_runs(Path({str(tmp_path)!r}), before_the_change=lambda: log.addHandler(AfterTheFirstMerge()))
print("killed", len(losing.killed))
""")
    done = servers.spark_submit(
        tmp_path / "job.py",
        folder=tmp_path,
        executor_python=executor_python,
        settings=servers.DELTA,
        options=["--jars", ",".join(map(str, delta_jars()))],
    )
    assert "killed 1" in done.stdout
