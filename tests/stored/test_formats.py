"""What each release stored still opens. An archive is never remade: a new format adds its own.

format_N holds a generated cohort, its config, and the output root after run, calibrate, score and surelda.
format_N_events is the same for a generated warehouse, without surelda. format_N_spark_ml holds a saved pipeline,
its fitted model, and the scores that it gave.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel

from phenorm_spark.method.options import FitOptions
from tests.projects import Project


def archives(kind=""):
    return pytest.mark.parametrize(
        "archive", sorted(Path(__file__).parent.glob(f"format_?{kind}.zip")), ids=lambda path: path.stem
    )


@archives()
def test_stored_tables_and_models_open_and_score_as_they_did(spark, tmp_path, archive):
    shutil.unpack_archive(archive, tmp_path)
    project = Project(spark, tmp_path)
    columns = {"scores": ["score", "probability", "is_case"], "topic_scores": ["prior", "topic_count", "ensemble"]}
    stored = {table: project.table(table)[names].to_numpy(float) for table, names in columns.items()}
    project.save(pd.read_csv(tmp_path / "cohort.csv")[::-1].assign(c_new=1))
    assert "60 changed" in project("score", "--incremental").out
    project("surelda")
    assert sorted(project.table("models")["origin"]) == ["calibrate", "fit", "surelda"]
    for table, names in columns.items():
        np.testing.assert_allclose(project.table(table)[names].to_numpy(float), stored[table], atol=1e-9)


@archives("_events")
def test_a_stored_warehouse_model_still_scores_with_its_config(spark, tmp_path, archive):
    shutil.unpack_archive(archive, tmp_path)
    project = Project(spark, tmp_path)
    stored = project.table("scores", "pancreatitis")
    first, second = (project("score", "--incremental") for _ in range(2))
    assert [(run.out + run.err).count("rules for reading notes have changed") for run in (first, second)] == [1, 0]
    assert ["Mentions by status" in run.out for run in (first, second)] == [True, False]
    assert f"{len(stored):,} changed" in first.out
    assert f"{len(stored):,} unchanged" in second.out
    scores = project.table("scores", "pancreatitis")
    assert scores["model_id"].to_dict() == stored["model_id"].to_dict()
    np.testing.assert_allclose(scores[["score", "probability"]], stored[["score", "probability"]], atol=1e-9)


@archives("_spark_ml")
def test_a_saved_spark_ml_pipeline_loads_and_scores_as_it_did(spark, tmp_path, archive):
    shutil.unpack_archive(archive, tmp_path)
    table = pd.read_csv(tmp_path / "scored.csv")
    scored = PipelineModel.load(str(tmp_path / "pipeline_model")).transform(spark.createDataFrame(table).drop("score"))
    np.testing.assert_allclose([row.score for row in scored.select("score").collect()], table["score"], atol=1e-12)
    estimator = Pipeline.load(str(tmp_path / "pipeline")).getStages()[1]
    assert estimator.fit_options() == FitOptions(min_train_rows=2000)
    assert estimator.setMethod("robust").fit_options() == FitOptions(method="robust", min_train_rows=2000)
