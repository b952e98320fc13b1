"""What each format version stored still opens. An archive is never remade: a new format adds one.

Each holds a generated cohort, its config, and the output root after run, calibrate, score and surelda.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from phenorm_spark.method.model_json import FORMAT_VERSION
from tests.projects import Project


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_tables_and_models_open_and_score_as_they_did(spark, tmp_path, version):
    shutil.unpack_archive(Path(__file__).with_name(f"format_{version}.zip"), tmp_path)
    project = Project(spark, tmp_path)
    columns = {"scores": ["score", "probability", "is_case"], "topic_scores": ["prior", "topic_count", "ensemble"]}
    stored = {table: project.table(table)[names].to_numpy(float) for table, names in columns.items()}
    project.save(pd.read_csv(tmp_path / "cohort.csv")[::-1].assign(c_new=1))
    assert "60 changed" in project("score", "--incremental").out
    project("surelda")
    assert sorted(project.table("models")["origin"]) == ["calibrate", "fit", "surelda"]
    for table, names in columns.items():
        np.testing.assert_allclose(project.table(table)[names].to_numpy(float), stored[table], atol=1e-9)
