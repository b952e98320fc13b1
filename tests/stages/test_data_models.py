"""A shipped phenotype, run on the demo's warehouse as a Sentinel site and a PCORnet site would keep it."""

import pandas as pd
import pytest

from phenorm_spark.stages.examples import prepare_demo
from tests.features.events.warehouses import build
from tests.layouts.forms import as_pcornet, as_sentinel, save_as_transport_files
from tests.postgresql import PASSWORD
from tests.projects import Project

pytestmark = pytest.mark.slow


@pytest.fixture
def demo(spark, tmp_path):
    """The project, the warehouse's tables, and the labels that those give."""
    project = Project(spark, tmp_path)
    prepare_demo(spark, tmp_path, 3000, 1)[0].rename(project.config)
    names = ("encounters", "events", "notes", "patients", "enrollment")
    plain = build(spark, tmp_path, project.config.read_text())
    labels = {key: row["labels"] for key, row in plain.rows.items()}
    return project, {name: pd.read_parquet(tmp_path / "warehouse" / name) for name in names}, labels


def assert_scored(project, labels):
    assert project.table("silver_labels", "pancreatitis")["labels"].map(dict).to_dict() == labels
    assert project.table("scores", "pancreatitis").index.tolist() == sorted(labels)
    auc = project.table("metrics", "pancreatitis").query("metric == 'auc'").set_index("scorer")["value"]
    assert auc["score"] > max(0.7, auc["raw:dx_nlp"])


@pytest.mark.extended
def test_as_sentinel_in_sas_transport_files(demo):
    project, tables, labels = demo
    save_as_transport_files(project.folder / "scdm", as_sentinel(tables))
    project("run", "--set", "input.layout=sentinel", "--set", "input.source=scdm")
    assert_scored(project, labels)


def test_as_pcornet_in_postgresql_with_the_password_in_no_file(demo, database, monkeypatch):
    project, tables, labels = demo
    database.load("demo", as_pcornet(tables))
    jdbc = {f"jdbc.{key}": value for key, value in database.settings("demo")["jdbc"].items()}
    keys = {"layout": "pcornet", "source": database.url, **jdbc}
    # A process of its own starts with no driver, and can keep Spark's log and its record of every plan.
    events = project.folder / "events"
    events.mkdir()
    recorded = {"enabled": "true", "dir": events, "compress": "false"}
    monkeypatch.setenv("SPARK_SUBMIT_OPTS", " ".join(f"-Dspark.eventLog.{key}={its}" for key, its in recorded.items()))
    monkeypatch.setenv("PHENORM_SPARK_LOG", str(project.folder / "spark.log"))
    process = project.start("run", *(word for key, its in keys.items() for word in ("--set", f"input.{key}={its}")))
    printed = process.communicate()[0]
    assert process.returncode == 0, printed
    assert_scored(project, labels)
    written = b"".join(file.read_bytes() for file in project.folder.rglob("*") if file.is_file())
    assert b"JDBCRelation" in written
    stored = (project.table(name, "pancreatitis").to_json() for name in ("runs", "models"))
    assert not any(PASSWORD in text for text in (printed, written.decode("latin-1"), *stored))
