"""A database and SAS files, whose rows reach executors that have neither the driver's jar nor a reader of SAS."""

import json

import pytest

from phenorm_spark.session.jars import delta_jars
from tests.clusters import servers
from tests.layouts.forms import save_as_transport_files
from tests.layouts.test_warehouse_cases import CASES, tables_of
from tests.projects import Project, phenorm

pytestmark = pytest.mark.slow
CASE = CASES["declared_map"]


def on_connect(words, folder, executor_python):
    with (
        servers.connect_server(folder, executor_python) as (url, _),
        servers.another_process(folder, SPARK_REMOTE=url) as call,
    ):
        call(phenorm, *words)


def by_spark_submit(words, folder, executor_python):
    options = ["--jars", ",".join(map(str, delta_jars()))]
    job = servers.REPOSITORY / "conf/phenorm_job.py"
    servers.spark_submit(job, *words, folder=folder, executor_python=executor_python, options=options)


@pytest.mark.parametrize("run", [on_connect, by_spark_submit])
def test_a_build_from_both(spark, database, executor_python, tmp_path, run):
    tables = tables_of(CASE.name)
    labs = tables.pop("lab")
    database.load(run.__name__, tables)
    keys = {f"jdbc.{key}": value for key, value in database.settings(run.__name__)["jdbc"].items()}
    keys["source"] = database.url
    keys["tables.lab.source"] = save_as_transport_files(tmp_path / "lab", {"first": labs[:2], "rest": labs[2:]})
    flags = [word for key, value in keys.items() for word in ("--set", f"input.{key}={value}")]
    run(["build", CASE / "config.toml", *flags, "--set", f"output.root={tmp_path / 'out'}"], tmp_path, executor_python)
    labels = Project(spark, tmp_path).table("silver_labels", CASE.name)["labels"].map(dict).to_dict()
    assert labels == json.loads((CASE / "expected.json").read_text())["labels"]
