"""The shipped phenotypes on the synthetic warehouse, from the demo to an incremental rescore."""

import pandas as pd
import pytest

from phenorm_spark.config import load_config
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.simulate.warehouse import stays
from phenorm_spark.stages.build import make_build
from phenorm_spark.stages.job import Job, SharedInput
from phenorm_spark.stages.models import choose_model
from tests.projects import Project, phenorm


@pytest.fixture(scope="module")
def demo(spark, tmp_path_factory):
    project = Project(spark, tmp_path_factory.mktemp("demo"))
    project.outcome = phenorm(
        "demo", "--to", project.folder, "--encounters", 4000, "--set", "model.corruption=expected"
    )
    return project


def test_the_demo_beats_the_raw_counts_and_says_that_it_is_synthetic(demo):
    assert "These data are synthetic" in demo.outcome.out
    assert "by the robust method" in demo.outcome.out
    assert "Tip:" not in demo.outcome.out
    assert "washout of 365 days" in demo.outcome.out
    auc = demo.table("metrics", "pancreatitis").query("metric == 'auc'").set_index("scorer")["value"]
    assert auc["score"] > max(0.7, auc["raw:dx_nlp"])
    assert "meets an entry rule" in (demo.folder / "out/reports/pancreatitis.html").read_text()


@pytest.mark.slow
def test_phenotypes_that_share_a_warehouse_find_the_cohorts_that_the_generator_drew_its_gold_from(spark, demo):
    configs = [load_config(demo.folder / f"{name}.toml") for name in ("anaphylaxis", "pancreatitis")]
    inputs = SharedInput()
    assert inputs.results_for(configs[0]) is inputs.results_for(configs[1])
    for config in configs:
        job = Job(spark, config, inputs)
        rows = make_build(job, job.begin("build")).dataset.rows.select("encounter_id", "labels").toPandas()
        assert set(pd.read_parquet(config.gold.source).encounter_id) < set(rows.encounter_id)
        assert pd.DataFrame(map(dict, rows.labels)).nunique().min() > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", stays.CONDITIONS)
def test_a_phenotype_of_hospital_stays_admits_whom_the_generator_meant_and_beats_its_mentions(demo, name):
    printed = phenorm("run", demo.folder / f"{name}.toml").out
    gold = pd.read_parquet(demo.folder / "warehouse" / f"gold_{name}")
    assert len(demo.table("scores", name)) == round(gold.weight.sum())
    auc = demo.table("metrics", name).query("metric == 'auc'").groupby("scorer")["value"].first()
    assert auc["score"] > max(0.75, auc["raw:mentions"]), printed


def test_an_edited_list_makes_the_stored_build_stale(demo):
    rules = demo.folder / "acute_event_rules.toml"
    original = rules.read_text()
    rules.write_text(original + '[negated]\nbefore = ["screen neg for"]\n')
    refusal = phenorm("fit", demo.folder / "pancreatitis.toml", expect=2).err
    rules.write_text(original)
    assert "changed since the last build, in notes.rules_file" in refusal


@pytest.mark.slow
def test_late_notes_are_rescored_as_a_full_build_would_and_a_lost_feed_is_refused(spark, demo):
    path, folder = demo.folder / "pancreatitis.toml", demo.folder / "warehouse" / "notes"
    before, notes = demo.table("scores", "pancreatitis"), pd.read_parquet(folder)
    late = notes[notes.encounter_id.isin(before.index)].drop_duplicates("patient_id")[:5]
    late = late.assign(note_id="late" + late.note_id, text="Acute pancreatitis.")
    late.to_parquet(folder / "late.parquet", index=False, coerce_timestamps="us")
    assert "0 new, 5 changed, 0 removed" in phenorm("score", path, "--incremental").out
    after, job = demo.table("scores", "pancreatitis"), Job(spark, load_config(path))
    dataset = make_build(job, job.begin("build")).dataset
    afresh = score_rows(dataset.rows, choose_model(job, None), dataset.vocabulary).toPandas()
    assert after["score"].to_dict() == dict(zip(afresh.encounter_id, afresh.score, strict=True))
    assert (after["score"] != before["score"]).sum() == 5

    commits = demo.commits()
    for part in folder.glob("part-*.parquet"):
        part.unlink()
    # With the guard on lost rows lifted, the labels still show the loss.
    strict = ("--set", "drift.action=fail", "--set", "drift.max_shrink=1")
    refusal = phenorm("score", path, "--incremental", *strict, expect=2).err
    assert "label 'nlp_mentions' is above 0 in" in refusal
    assert demo.commits() == commits
