"""Spark Connect gives the scores that a classic session gives."""

import io
import shutil
import socket
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from phenorm_spark import LocalPheNorm, PheNorm, PheNormModel, Phenotype, get_session
from phenorm_spark.errors import SetupError
from phenorm_spark.session import is_connect, materialized, parallelism, releasing_cache, start
from tests.clusters import servers
from tests.cohorts import wide_cohort
from tests.projects import CONFIG, Project, phenorm
from tests.test_processes import expected_scores

pytestmark = pytest.mark.skipif(
    not any(servers.SPARK_HOME.glob("jars/spark-connect_*.jar")), reason="this Spark has no Connect server"
)
TABLE = wide_cohort()


def exported(call, config, folder, *options):
    call(phenorm, "export", config, "--to", folder / "scores.parquet", *options)
    return pd.read_parquet(folder / "scores.parquet").set_index("encounter_id")["score"]


@pytest.fixture
def served_here(spark):
    """A Connect server inside the tests' own JVM, which is warm already."""
    jvm, port = spark._jvm, servers.free_port()
    settings = jvm.org.apache.spark.SparkEnv.get().conf()
    settings.set("spark.connect.grpc.binding.address", "127.0.0.1").set("spark.connect.grpc.binding.port", str(port))
    service = getattr(getattr(jvm.org.apache.spark.sql.connect.service, "SparkConnectService$"), "MODULE$")
    service.start(spark.sparkContext._jsc.sc())
    yield f"sc://127.0.0.1:{port}"
    service.stop(jvm.scala.Option.empty(), jvm.scala.Option.empty())


def test_a_run_gives_the_same_scores_and_leaves_no_cache(spark, served_here, tmp_path):
    project = Project.make(spark, tmp_path, TABLE)
    spark.catalog.clearCache()
    with servers.another_process(tmp_path) as call:
        outcome = call(phenorm, "run", project.config, "--master", served_here)
    assert "Connecting to Spark" in outcome.err
    np.testing.assert_allclose(project.table("scores")["score"], expected_scores(), atol=1e-6)
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()


@pytest.fixture(scope="module")
def server(tmp_path_factory, executor_python, s3):
    folder = tmp_path_factory.mktemp("connect")
    with servers.connect_server(folder, executor_python, settings=s3.settings, jars=s3.jars) as (url, _):
        yield url


@pytest.fixture(scope="module")
def call(server, tmp_path_factory):
    with servers.another_process(tmp_path_factory.mktemp("client"), SPARK_REMOTE=server) as call:
        yield call


@pytest.mark.slow
def test_every_command_on_a_warehouse_in_an_object_store(call, s3, demo, tmp_path):
    local, expected = demo
    s3.put_folder(local.parent, "connect/", leave_out="out")
    config = f"s3a://{servers.BUCKET}/connect/{local.name}"
    call(phenorm, "check", config)
    assert not s3.keys("connect/out")
    report = call(phenorm, "run", config).out.partition("Report: ")[2].splitlines()[0]
    assert "<html" in Path(report).read_text()
    pd.testing.assert_series_equal(exported(call, config, tmp_path), expected, atol=1e-6)

    assert f"{len(expected)} unchanged" in call(phenorm, "score", config, "--incremental").out
    notes = pd.read_parquet(local.parent / "warehouse/notes")
    fewer = io.BytesIO()
    notes[notes.index % 20 > 0].to_parquet(fewer, coerce_timestamps="us")
    s3.remove("connect/warehouse/notes/")
    s3.put("connect/warehouse/notes/fewer.parquet", fewer.getvalue())
    assert " 0 changed" not in call(phenorm, "score", config, "--incremental").out
    merged = exported(call, config, tmp_path)
    for command in ("build", "score"):
        call(phenorm, command, config)
    pd.testing.assert_series_equal(merged, exported(call, config, tmp_path), atol=1e-9)

    for command, *options in [
        ["fit"],
        ["evaluate", "--strategy", "cv"],
        ["sample", "--to", tmp_path / "sample.csv", "-n", "20"],
        ["packet", tmp_path / "sample.csv", "--to", tmp_path / "packet.html"],
        ["explain", expected.index[0]],
        ["terms"],
        ["calibrate"],
        ["estimate", "--by", "setting"],
        ["report", "--to", tmp_path / "report.html"],
        ["export", "--model", "--to", tmp_path / "model.json"],
        ["surelda"],
        ["models"],
    ]:
        call(phenorm, command, config, *options)
    s3.put("connect/model.json", (tmp_path / "model.json").read_bytes())
    call(phenorm, "score", config, "--model", f"s3a://{servers.BUCKET}/connect/model.json")
    assert call(query, "SHOW VIEWS") == []


@pytest.mark.slow
def test_several_phenotypes_get_the_scores_that_they_get_alone(call, demo, tmp_path):
    local, expected = demo
    configs, root = [local, local.with_name("pancreatitis.toml")], ("--set", f"output.root={tmp_path}/out")
    assert call(phenorm, "run", *configs, *root).out.count("Scored ") == 2
    pd.testing.assert_series_equal(exported(call, local, tmp_path, *root), expected, atol=1e-6)
    assert call(query, "SHOW VIEWS") == []


def query(sql):
    return [tuple(row) for row in get_session().sql(sql).collect()]


@pytest.mark.slow
def test_a_catalog_for_input_and_output_and_a_changed_table(call, tmp_path):
    project = Project.make(None, tmp_path, TABLE, CONFIG.replace('root = "out"', 'schema = "results"'))
    call(
        query, f"CREATE TEMP VIEW file USING csv OPTIONS (path '{tmp_path}/cohort.csv', header true, inferSchema true)"
    )
    call(query, "CREATE TABLE cohort USING delta AS SELECT * FROM file")
    call(query, "DROP VIEW file")
    source = ("--set", "input.source=table:cohort")
    call(phenorm, "run", project.config, *source)
    np.testing.assert_allclose(exported(call, project.config, tmp_path), expected_scores(), atol=1e-6)
    call(query, f"DELETE FROM cohort WHERE id = '{TABLE['id'][0]}'")
    assert "1 removed" in call(phenorm, "score", project.config, "--incremental", *source).out
    np.testing.assert_allclose(exported(call, project.config, tmp_path), expected_scores()[1:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check --set input.where=rand()<0.5", "cannot be random"),
        ("check --set input.where=max(icd)>1", "one row alone"),
        ("check --set input.where=icd>>>>", "not a valid Spark SQL"),
        ("check --set input.source=table:absent", "Cannot read the table absent"),
        ("check --set input.source=s3a://warehouse/absent.csv", "does not exist"),
        ("check --set output.root=s3a://absent/out", "output.root cannot be reached"),
        ("export --to s3a://warehouse/scores.csv", "not one named file"),
        ("report --to s3a://warehouse/report.html", "not one named file"),
    ],
)
def test_faults_are_still_plain(call, tmp_path, words, message):
    command, *options = words.split()
    config = Project.make(None, tmp_path, TABLE).config
    assert message in call(phenorm, command, config, *options, expect=2).err


def fit_save_and_score(folder):
    spark = get_session()
    assert is_connect(spark) and parallelism(spark) == 2
    frame = spark.createDataFrame(TABLE)
    labels = {"icd": "count", "drug": "binary"}
    estimator = PheNorm(
        labelCols=labels, idCol="id", countCols=["c0", "c1"], utilizationCol="visits", minTrainRows=4000
    )
    model = estimator.fit(frame)
    for _ in range(2):
        model.write().overwrite().save(str(folder / "model"))
    return PheNormModel.load(str(folder / "model")).transform(frame).orderBy("id").toPandas()["score"]


@pytest.mark.slow
def test_the_estimator_in_a_session_that_never_ran_a_command(server, tmp_path):
    labels = {"icd": "count", "drug": "binary"}
    local = LocalPheNorm(labels, id="id", counts=["c0", "c1"], utilization="visits", min_train_rows=4000).fit(TABLE)
    with servers.another_process(tmp_path) as call:
        call(open_own_session, server)
        np.testing.assert_allclose(call(fit_save_and_score, tmp_path), local.decision_function(TABLE), atol=1e-6)


def run_on_frames(url, folder):
    open_own_session(url)
    spark = get_session()
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    config = tomllib.loads(CONFIG) | {"output": {"root": str(folder / "out")}}
    gout = Phenotype(config, spark=spark, tables={"wide": spark.createDataFrame(TABLE)})
    written = gout.run().rows["scores"]
    again = Phenotype(config, spark=spark, tables={"wide": TABLE[1:]}).score(incremental=True).rows["scores removed"]
    return written, again, spark.conf.get("spark.sql.session.timeZone"), gout.scores().toPandas()


@pytest.mark.slow
def test_a_phenotype_in_the_callers_own_session(server, tmp_path):
    with servers.another_process(tmp_path) as call:
        *facts, scores = call(run_on_frames, server, tmp_path)
    assert facts == [len(TABLE), 1, "Asia/Tokyo"]
    np.testing.assert_allclose(scores.sort_values("encounter_id")["score"], expected_scores()[1:], atol=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="it needs a path that differs between processes")
def test_a_folder_that_the_server_cannot_see_is_refused(server, tmp_path):
    config = Project.make(None, tmp_path, TABLE).config
    TABLE.to_parquet(tmp_path / "cohort.parquet")
    before = set(tmp_path.iterdir())
    with servers.another_process(tmp_path, SPARK_REMOTE=server) as call:
        for key in ("output.root=/proc/self/cwd/out", "input.source=/proc/self/cwd/cohort.parquet"):
            assert "cannot see" in call(phenorm, "run", config, "--set", key, expect=2).err
    assert set(tmp_path.iterdir()) == before


def open_own_session(url):
    from pyspark.sql import SparkSession

    SparkSession.builder.remote(url).getOrCreate()


def read_twice(path):
    spark, seen = get_session(), []
    with releasing_cache():
        for word in ("old", "new"):
            path.write_text(word)
            seen.append(materialized(spark.read.text(str(path))).first()[0])
    return seen


@pytest.mark.slow
def test_rows_kept_from_a_file_are_not_taken_for_its_later_contents(call, tmp_path):
    assert call(read_twice, tmp_path / "words.txt") == ["old", "new"]


@pytest.mark.slow
def test_a_platform_that_forbids_caches_settings_and_artifacts(demo, tmp_path):
    local, expected = demo
    config = shutil.copytree(local.parent, tmp_path / "demo", ignore=shutil.ignore_patterns("out")) / local.name
    installed = {"spark.executorEnv.PYTHONPATH": servers.REPOSITORY}
    with (
        servers.connect_server(tmp_path, sys.executable, settings=installed) as (url, _),
        servers.strict_platform(url) as (strict, refused),
        servers.another_process(tmp_path, SPARK_REMOTE=strict) as call,
    ):
        for command in ("build", "fit", "score"):
            call(phenorm, command, config)
        pd.testing.assert_series_equal(exported(call, config, tmp_path), expected, atol=1e-6)
    assert refused == {"cache", "setting", "artifact"}


def connect_briefly(url):
    start.SECONDS_TO_ANSWER = 1
    get_session(url)


@pytest.mark.slow
def test_a_server_that_does_not_answer_is_named_without_its_token(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent, servers.another_process(tmp_path) as call:
        with pytest.raises(SetupError, match=r"answered at 127\.0\.0\.1 within") as fault:
            call(connect_briefly, f"sc://127.0.0.1:{silent.getsockname()[1]}/;token=secret")
        assert "secret" not in str(fault.value)
