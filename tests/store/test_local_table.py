"""A look-up in `runs` without Spark finds what Spark finds, or leaves the table to Spark."""

from datetime import UTC, datetime, timedelta

import pytest

from phenorm_spark.config.schema import Output
from phenorm_spark.store import local_table, tables
from phenorm_spark.store.local_table import LocalTable, NeedsSpark
from phenorm_spark.store.tables import Store

NAME = "gout: 100% a/b \u00e9"
COLUMNS = ["run_id", "row_counts", "warnings", "attrition", "model_id"]


def run(number, stage="build"):
    return {
        "run_id": f"r{number}",
        "stage": stage,
        "finished_at": datetime(2024, 1, 1, tzinfo=UTC) + timedelta(milliseconds=number),
        "row_counts": {"features": number},
        "warnings": ["w"],
        "attrition": [{"rule": "all", "removed": 0, "remaining": number}],
    }


def test_the_newest_row_is_found_through_checkpoints_deletes_and_deletion_vectors(spark, tmp_path):
    ours, theirs = (Store(spark, Output(root=str(tmp_path)), name) for name in (NAME, "other"))
    local, table = LocalTable(tmp_path / "runs", NAME), ours.place.sql_name("runs")

    def directly(stage="build"):
        return local.newest(ours.latest_version("runs"), "finished_at", COLUMNS, {"stage": [stage]})

    def expected(number):
        return {name: run(number).get(name) for name in COLUMNS}

    ours.append("runs", [run(1), run(5), run(3), run(4), run(8, "score")])
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.checkpointInterval = 2)")
    theirs.append("runs", [run(9)])
    assert list((tmp_path / "runs" / "_delta_log").glob("*02.checkpoint.parquet"))
    for commit in (tmp_path / "runs" / "_delta_log").glob("*[01].json"):
        commit.unlink()
    assert (directly(), directly("score"), directly("fit")) == (expected(5), expected(8), None)

    spark.sql(f"DELETE FROM {table} WHERE run_id = 'r5'")
    assert directly() == expected(4)

    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.enableDeletionVectors = true)")
    spark.sql(f"DELETE FROM {table} WHERE run_id = 'r4'")
    with pytest.raises(NeedsSpark):
        directly()
    assert ours.newest("runs", COLUMNS, stage=["build"]) == expected(3)


def test_a_look_up_opens_few_files_and_compaction_keeps_them_few(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "COMMITS_A_COMPACTION", 6)
    store, opened, read = Store(spark, Output(root=str(tmp_path)), NAME), set(), local_table._read
    monkeypatch.setattr(local_table, "_read", lambda path, columns: opened.add(path) or read(path, columns))
    store.append("runs", [run(0)])
    for hour in range(1, 6):
        store.append("runs", [run(hour * 3_600_000, "score")])
    assert store.newest("runs", ["run_id"], stage=["build"]) == {"run_id": "r0"}
    assert store.newest("runs", ["run_id"], stage=["score"]) == {"run_id": "r18000000"}
    assert len(opened) == 2

    store.append("runs", [run(1, "fit")])
    assert (len(store.read("runs").inputFiles()), store.read("runs").count()) == (1, 7)
    assert store.newest("runs", ["run_id"], stage=["build", "fit"]) == {"run_id": "r1"}
