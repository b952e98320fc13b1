import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tests.cohorts import wide_cohort
from tests.projects import CONFIG, Project, phenorm

TABLE = wide_cohort(300)
SCORES = ["prior", "topic_count", "probability", "ensemble"]
OUTDATED = "topic_scores holds sureLDA's scores from a model or a build that has since been replaced"


@pytest.fixture
def two(spark, tmp_path):
    project = Project.make(spark, tmp_path, TABLE, CONFIG.replace("[input]", '[input]\nwhere = "icd > 0"'))
    other = CONFIG.replace('"gout"', '"other"').replace("[input]", '[input]\nwhere = "visits > 5"')
    (tmp_path / "q.toml").write_text(other.replace('column = "icd"', 'column = "c1"'))
    return project, tmp_path / "q.toml"


def test_topics_are_fitted_stored_and_reused_for_new_records(two):
    project, other = two
    project("surelda", other)
    first, in_any = project.table("topic_scores"), TABLE.query("icd > 0 or visits > 5").set_index("id")
    assert first.index.tolist() == project.table("topic_scores", "other").index.tolist() == in_any.index.tolist()
    assert first["in_cohort"].tolist() == (in_any["icd"] > 0).tolist()
    assert not first.loc[~first["in_cohort"], SCORES].any(axis=None)
    inside = first[first["in_cohort"]]
    np.testing.assert_allclose(inside["prior"], project.table("scores")["score"].clip(0, 1))
    np.testing.assert_allclose(inside["ensemble"], (inside["prior"] + inside["probability"]) / 2)
    traced = project.table("scores")[["model_id", "build_id"]].drop_duplicates().values.tolist()
    assert first[["prior_model_id", "build_id"]].drop_duplicates().values.tolist() == traced
    assert roc_auc_score(in_any["truth"], first["topic_count"]) > 0.85

    project.save(pd.concat([TABLE[::-1], TABLE.assign(id="twin " + TABLE["id"])]))
    assert OUTDATED not in phenorm("surelda", other, project.config).out
    again = project.table("topic_scores")
    assert project.commits()["scores"] == 1
    assert project.table("models")["origin"].sort_values().tolist() == ["fit", "surelda"]
    for prefix in ("", "twin "):
        assert again.loc[prefix + first.index, SCORES].to_numpy().tolist() == first[SCORES].to_numpy().tolist()

    topics = project.table("models").query("origin == 'surelda'")["model_id"].item()
    assert "exactly these phenotypes" in project("surelda", "--model", topics, expect=2).err
    assert "is no topic model" in project("surelda", other, "--model", "m0", expect=2).err

    assert "topic_count" in project("evaluate", "--set", "gold.label=truth").out
    assert OUTDATED in project("fit").out
    after_a_refit = project("evaluate", "--set", "gold.label=truth").out
    assert "topic_count" not in after_a_refit
    assert "sureLDA's scores come from another model" in after_a_refit


def test_configs_that_do_not_belong_together(two):
    project, other = two
    assert "More than one config has the phenotype 'gout'" in project("surelda", project.config, expect=2).err
    other.write_text(other.read_text().replace("cohort.csv", "another.csv"))
    assert "differ in input.source" in project("surelda", other, expect=2).err
    assert project.commits() == {}
