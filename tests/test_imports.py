import subprocess
import sys
from pathlib import Path


def test_imports_point_one_way():
    # In a process of its own, as it reconfigures logging.
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_what_executors_import_needs_no_library_that_only_the_driver_has():
    modules = ["estimators.distributed", "estimators.distributed_topics", "estimators.passes", "method.drift"]
    modules += ["features.events.kernel.rows", "method.refining", "readers.delimited", "report.cohort_summary"]
    code = (
        f"import sys, {', '.join(f'phenorm_spark.{module}' for module in modules)}; "
        "print({'sklearn', 'threadpoolctl', 'pydantic', 'sqlglot', 'jinja2', 'typer'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
