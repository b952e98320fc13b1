"""Incremental scoring, pinned models, and runs that are cut short."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from phenorm_spark.store.tables import ATTEMPTS, Store, with_retries
from tests.cohorts import wide_cohort

TABLE = wide_cohort()
LATER = pd.concat([TABLE[2:], wide_cohort(5, seed=1).assign(id=[f"new{row}" for row in range(5)])], ignore_index=True)
LATER.loc[:2, "c0"] += 3


def test_incremental_scoring_equals_a_full_rescore_and_rewrites_only_changes(project):
    before = project.commits()
    assert "0 new, 0 changed, 0 removed, 400 unchanged" in project("score", "--incremental").out
    assert project.commits() == before | {"runs": before["runs"] + 1}

    project.save(LATER)
    assert "5 new, 3 changed, 2 removed, 395 unchanged" in project("score", "--incremental").out
    merged = project.table("scores")
    kept = merged.index[merged["scored_at"] == project.scores["scored_at"].iloc[0]]
    assert kept.tolist() == TABLE["id"][5:].tolist()

    project("build")
    project("score")
    columns = ["score", "label_scores", "model_id"]
    pd.testing.assert_frame_equal(merged[columns], project.table("scores")[columns], check_exact=True)


@pytest.mark.slow
def test_a_pinned_model_rolls_the_scores_back(project):
    first = project.scores["model_id"].iloc[0]
    project("fit", "--set", "seed=2")
    assert "400 changed" in project("score", "--incremental").out
    assert np.abs(project.table("scores")["score"] - project.scores["score"]).max() > 1e-4
    project("score", "--model", first)
    assert project.table("scores")["score"].equals(project.scores["score"])


def test_a_feed_that_stops_for_new_encounters_is_reported(project):
    newest = wide_cohort(60, seed=2).assign(id=[f"new{row}" for row in range(60)], icd=0)
    project.save(pd.concat([TABLE, newest]))
    assert "Drift in the new encounters (60 rows)" in project("score", "--incremental").out
    assert any("label 'icd'" in " ".join(warnings) for warnings in project.table("runs")["warnings"])


def test_records_that_vanish_from_a_few_scored_encounters_are_refused(project):
    project.save(TABLE.assign(icd=TABLE["icd"].mask(TABLE.index < 40, 0)))
    project("build")
    refusal = project("score", "--set", "drift.action=fail", expect=2).err
    assert "Drift in the encounters whose records changed" in refusal


@pytest.mark.slow
def test_a_build_that_was_cut_short_is_not_read_and_compaction_loses_none(spark, project, monkeypatch):
    replace = Store.replace

    def fail_at_vocabulary(self, table, *arguments):
        if table == "vocabulary":
            raise RuntimeError("row e00001 was being written")
        return replace(self, table, *arguments)

    project.save(LATER.assign(c_first=1))
    with monkeypatch.context() as patch:
        patch.setattr(Store, "replace", fail_at_vocabulary)
        assert "e00001" not in project("build", expect=1).err
    assert "failed" in project.table("runs")["status"].tolist()
    project("score")
    assert project.table("scores")["score"].equals(project.scores["score"])

    project("build")
    features = project.folder / "out" / "features"
    old_files = list(features.glob("phenotype=*/*.parquet"))
    rewritten = project.frame("features").repartition(1).write.format("delta").option("dataChange", "false")
    rewritten.mode("overwrite").save(str(features))
    for path in old_files:  # As VACUUM would, a week later.
        path.unlink()
    assert "Scored 403 rows" in project("score").out


def test_the_manuals_alert_fires_unless_a_recent_scoring_succeeded(spark, project):
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    (query,) = re.findall(r"```sql\n(SELECT[^;]*is_overdue[^;]*);", manual)
    runs = project.folder / "out" / "runs"

    def is_overdue(phenotype="gout"):
        return spark.sql(query.replace("/data/phenotypes/runs", str(runs)).replace("cad", phenotype)).first().is_overdue

    assert (is_overdue(), is_overdue("never_run")) == (False, True)
    spark.sql(f"UPDATE delta.`{runs}` SET finished_at = finished_at - INTERVAL 2 DAYS")
    project.save(TABLE.drop(columns="c3"))
    project("score", "--incremental", expect=2)
    assert is_overdue()
    project.save(TABLE)
    assert "none of its rows was read" in project("score", "--incremental").out
    assert not is_overdue()


def test_a_real_delta_conflict_is_retried(spark, tmp_path):
    path, attempts = str(tmp_path / "table"), []
    spark.range(3).write.format("delta").save(path)
    delta = spark._jvm.org.apache.spark.sql.delta

    def lose_the_first_time():
        attempts.append(1)
        transaction = delta.DeltaLog.forTable(spark._jsparkSession, path).startTransaction()
        transaction.readWholeTable()
        if len(attempts) == 1:
            spark.range(1).write.format("delta").mode("overwrite").save(path)
        nothing = spark._jvm.PythonUtils.toSeq([])
        transaction.commit(nothing, getattr(getattr(delta, "DeltaOperations$ManualUpdate$"), "MODULE$"))

    with_retries(lose_the_first_time)
    assert len(attempts) == 2


@pytest.mark.parametrize(("message", "tries"), [("ConcurrentAppendException", ATTEMPTS), ("disk is full", 1)])
def test_retries_are_bounded_and_only_for_conflicts(monkeypatch, message, tries):
    waits = []
    monkeypatch.setattr("time.sleep", waits.append)

    def always_fail():
        raise RuntimeError(message)

    with pytest.raises(RuntimeError):
        with_retries(always_fail)
    assert len(waits) == tries - 1
