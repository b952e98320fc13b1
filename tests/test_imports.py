import os
import subprocess
import sys
from pathlib import Path

from tests.clusters.servers import REPOSITORY, SPARK_HOME, bare_python


def test_imports_point_one_way():
    # In a process of its own, as it reconfigures logging.
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_what_executors_import_needs_no_library_that_only_the_driver_has(tmp_path):
    modules = ["estimators.distributed", "estimators.distributed_topics", "estimators.passes", "method.drift"]
    modules += ["features.events.kernel.rows", "features.wide.packing", "method.refining", "readers.delimited"]
    modules += ["report.cohort_summary", "features.events.kernel.term_counts", "features.events.kernel.charts"]
    modules += ["method.working_model"]
    code = "import " + ", ".join(f"phenorm_spark.{module}" for module in modules)
    # Spark gives its workers these two archives.
    path = os.pathsep.join(map(str, [REPOSITORY, *SPARK_HOME.glob("python/lib/*.zip")]))
    done = subprocess.run([bare_python(tmp_path), "-c", code], env={"PYTHONPATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
