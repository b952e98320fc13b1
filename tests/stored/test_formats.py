"""What each release stored still opens. An archive is never remade: a new format adds its own.

Each archive holds generated data, a config and the output root.

- format_1 is a wide table after run, calibrate, score and surelda.
- format_2 is a wide table after run, sample, evaluate, refine, score and surelda, with the answered review file and the
  exported model.
- format_1_events is a warehouse after run, calibrate and score.
- format_2_events is a warehouse of Delta tables after run, an incremental run that merged late records, and one that
  found no change. Its root has the table `exclusions`.
- format_N_spark_ml holds a saved pipeline, its fitted model, and the scores that it gave.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel

from phenorm_spark import LocalPheNorm
from phenorm_spark.method.options import FitOptions
from tests.projects import Project

# The folder in which the archives of format 2 were made.
FIRST_FOLDER = "/srv/site"


def unpacked(spark, folder, name):
    shutil.unpack_archive(Path(__file__).with_name(f"{name}.zip"), folder)
    return Project(spark, folder)


def as_if_made_here(project):
    """`runs` names the input by its path, and a build of another input is never updated."""
    texts = ", ".join(
        f"{name} = replace({name}, '{FIRST_FOLDER}', '{project.folder}')" for name in ("config", "details")
    )
    project.spark.sql(f"UPDATE delta.`{project.folder / 'out' / 'runs'}` SET {texts}")
    return project


@pytest.mark.parametrize(("name", "learned"), [("format_1", "calibrate"), ("format_2", "refine")])
def test_stored_tables_and_models_open_and_score_as_they_did(spark, tmp_path, name, learned):
    project = unpacked(spark, tmp_path, name)
    columns = {"scores": ["score", "probability", "is_case"], "topic_scores": ["prior", "topic_count", "ensemble"]}
    stored = {table: project.table(table)[names].to_numpy(float) for table, names in columns.items()}
    project.save(pd.read_csv(tmp_path / "cohort.csv")[::-1].assign(c_new=1))
    assert f"{len(stored['scores'])} changed" in project("score", "--incremental").out
    project("surelda")
    assert set(project.table("models")["origin"]) == {learned, "fit", "surelda"}
    assert len(project.table("models")) == 3
    for table, names in columns.items():
        np.testing.assert_allclose(project.table(table)[names].to_numpy(float), stored[table], atol=1e-9)


def test_a_stored_review_file_and_an_exported_model_still_serve(spark, tmp_path):
    project = as_if_made_here(unpacked(spark, tmp_path, "format_2"))
    scores, metrics = project.table("scores")["score"], project.table("metrics")
    local = LocalPheNorm.from_json((tmp_path / "model.json").read_text(), utilization="visits")
    np.testing.assert_allclose(local.decision_function(pd.read_csv(tmp_path / "cohort.csv")), scores, atol=1e-9)

    project("evaluate", "--model", metrics["model_id"].iloc[0])
    again = project.table("metrics")
    assert set(again["run_id"]).isdisjoint(metrics["run_id"])
    figures = [
        rows.set_index(["scorer", "metric"]).sort_index()[["value", "lower", "upper"]] for rows in (metrics, again)
    ]
    pd.testing.assert_frame_equal(figures[0], figures[1].loc[figures[0].index], atol=1e-9)

    project("sample", "--add-to", tmp_path / "review.csv", "--to", tmp_path / "more.csv", "--size", 20)
    earlier, extended = (pd.read_csv(tmp_path / name) for name in ("review.csv", "more.csv"))
    assert len(extended) == len(earlier) + 20
    pd.testing.assert_frame_equal(
        extended[["encounter_id", "label"]][: len(earlier)], earlier[["encounter_id", "label"]], check_dtype=False
    )


def test_a_warehouse_of_format_2_keeps_its_build_and_goes_on_incrementally(spark, tmp_path):
    project = as_if_made_here(unpacked(spark, tmp_path, "format_2_events"))

    def scores():
        return project.table("scores", "pancreatitis")

    def attrition():
        builds = project.table("runs", "pancreatitis").query("stage == 'build'").sort_values("finished_at")
        return [tuple(step) for step in builds["attrition"].iloc[-1]]

    stored, steps = scores(), attrition()
    assert stored["run_id"].nunique() == 2
    assert len(project.table("exclusions", "pancreatitis")) > 0

    # The stored build is made of two builds' rows, and is scored as it is.
    out = project("score").out
    assert "Warning: The input" not in out
    assert "so the scores have no dates" in out
    assert set(scores()["build_id"]) <= set(stored["build_id"])
    np.testing.assert_allclose(scores()["score"], stored["score"], atol=1e-9)

    project("score", "--incremental")
    np.testing.assert_allclose(scores()["score"], stored["score"], atol=1e-9)
    assert attrition() == steps
    assert list(scores().columns) == [*stored.columns, "date", "end_date", "setting", "entry_rule"]
    assert scores()[["date", "setting", "entry_rule"]].notna().all(axis=None)

    patient = stored["patient_id"].iloc[0]
    spark.sql(f"DELETE FROM delta.`{tmp_path / 'warehouse' / 'notes'}` WHERE patient_id = '{patient}'")
    assert "touched 1 patient," in project("score", "--incremental").out
    moved = stored["patient_id"][(scores()["score"] - stored["score"]).abs() > 1e-9]
    assert set(moved) == {patient}
    assert attrition() == steps


def test_a_warehouse_model_of_format_1_still_scores_with_its_config(spark, tmp_path):
    project = unpacked(spark, tmp_path, "format_1_events")
    stored = project.table("scores", "pancreatitis")
    first, second = (project("score", "--incremental") for _ in range(2))
    assert [(run.out + run.err).count("rules for reading notes have changed") for run in (first, second)] == [1, 0]
    assert ["Mentions by status" in run.out for run in (first, second)] == [True, False]
    assert f"{len(stored):,} changed" in first.out
    assert f"{len(stored):,} unchanged" in second.out
    scores = project.table("scores", "pancreatitis")
    assert scores["model_id"].to_dict() == stored["model_id"].to_dict()
    np.testing.assert_allclose(scores[["score", "probability"]], stored[["score", "probability"]], atol=1e-9)


@pytest.mark.parametrize(("name", "method"), [("format_1_spark_ml", "paper"), ("format_2_spark_ml", "robust")])
def test_a_saved_spark_ml_pipeline_loads_and_scores_as_it_did(spark, tmp_path, name, method):
    unpacked(spark, tmp_path, name)
    table = pd.read_csv(tmp_path / "scored.csv")
    scored = PipelineModel.load(str(tmp_path / "pipeline_model")).transform(spark.createDataFrame(table).drop("score"))
    np.testing.assert_allclose([row.score for row in scored.select("score").collect()], table["score"], atol=1e-12)
    estimator = Pipeline.load(str(tmp_path / "pipeline")).getStages()[1]
    assert estimator.fit_options() == FitOptions(method=method, min_train_rows=2000)
    assert estimator.setMethod("robust").fit_options() == FitOptions(method="robust", min_train_rows=2000)
