"""Incremental runs on a warehouse that changes: each must leave the tables as a full run would."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from phenorm_spark import InputError
from phenorm_spark.features.events import build as building
from phenorm_spark.incremental.update import TOUCHED_READ
from phenorm_spark.layouts import key_sets
from phenorm_spark.readers import Reader
from tests.projects import Project
from tests.stages.sites import CHANGING, Site

SLOW = pytest.mark.slow


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)


def test_a_warehouse_through_good_loads_and_bad(spark, tmp_path, monkeypatch):
    site = Site(spark, tmp_path, 3, {"events": "plain"})
    before = site.project.commits()
    with monkeypatch.context() as patch:
        patch.setattr(Reader, "table", lambda *_: pytest.fail("A table was opened."))
        assert "none of its rows was read" in site.rescore().summary()
    assert site.project.commits() == before | {"runs": before["runs"] + 1}

    site.append("encounters"), site.append("notes"), site.delete("events"), site.update("events")
    outcome = site.rescore()
    assert 0 < outcome.counts[TOUCHED_READ] < 75
    assert 0 < outcome.rows["features"] == outcome.rows["scores"] < outcome.rows["scores unchanged"]
    site.assert_as_a_full_run()

    before = site.project.commits()
    site.sql("DELETE FROM {table} WHERE patient_id > '0020'", "events")
    with pytest.raises(InputError, match=r"the cohort has \d+ rows?, down .*the table events has .*max_shrink=1"):
        site.rescore("drift.action=fail")
    assert site.project.commits() == before


@SLOW
def test_late_records_of_a_recent_day_leave_most_files_alone(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ROWS_ORDERED", 0)
    site = Site(spark, tmp_path, 3, {})
    before = set(site.project.frame("features").inputFiles())
    # The cohort ends on 11 March.
    events = site.unloaded["events"]
    site.unloaded["events"] = events[events["time"].between("2020-03-08", "2020-03-11")]
    site.append("events", 1)
    assert site.rescore().rows["features"] > 0
    assert len(before) / 2 < len(before & set(site.project.frame("features").inputFiles())) < len(before)
    site.assert_as_a_full_run()


@SLOW
@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.extended) for seed in range(3, 7))])
def test_random_incremental_runs_equal_a_full_run(spark, tmp_path, monkeypatch, seed):
    if seed % 3 == 0:
        monkeypatch.setattr(key_sets, "MOST_BROADCAST", 0)
        monkeypatch.setattr(key_sets, "BITMAP_WORDS", 2)
    kinds = ["feed", "plain", "vectors", "partitioned"]
    chosen = {"events": kinds[seed % 4], "encounters": kinds[(seed + 1) % 4], "notes": kinds[seed % 3]}
    site = Site(spark, tmp_path, seed, chosen)
    for _ in range(3):
        for _ in range(4):
            act = site.random.choice([site.append, site.update, site.delete, site.compact])
            act(site.random.choice(CHANGING))
        said = site.rescore().summary()
        # Without a feed, a deletion vector touches everyone in its file, and these tables are a few files each.
        hidden = [f"the changes reach most of {name}" for name, kind in chosen.items() if kind == "vectors"]
        assert "read for all patients" not in said or any(cause in said for cause in hidden)
        site.assert_as_a_full_run()


@SLOW
def test_what_cannot_be_known_is_read_in_full_and_says_why(spark, tmp_path):
    site = Site(spark, tmp_path, 3, {"events": "plain"})

    def rewrite_a_file():
        (path,) = site.path("notes").iterdir()
        pd.read_parquet(path)[5:].to_parquet(path, index=False, coerce_timestamps="us")

    def vacuum():
        old = list(site.path("events").glob("*.parquet"))
        site.delete("events")
        for path in old:
            path.unlink()

    def make_anew():
        site.path("events").rename(tmp_path / "old")
        rows = spark.read.format("delta").load(str(tmp_path / "old")).where("patient_id != '0001'")
        rows.write.format("delta").save(str(site.path("events")))

    def drop_and_add():
        mapped = "SET TBLPROPERTIES (delta.enableChangeDataFeed = true, delta.columnMapping.mode = 'name')"
        site.sql("ALTER TABLE {table} " + mapped, "events"), site.rescore()
        site.sql("ALTER TABLE {table} DROP COLUMN upper_limit", "events")
        site.sql("ALTER TABLE {table} ADD COLUMN upper_limit double AFTER value", "events")

    causes = {
        "notes has a file that was rewritten or removed": rewrite_a_file,
        "the changed files of events can no longer be read": vacuum,
        "events was made anew": make_anew,
        "the columns of events changed": lambda: site.sql("ALTER TABLE {table} ADD COLUMN unit string", "events"),
        "events may have had its columns redefined, by DROP COLUMNS": drop_and_add,
    }
    for cause, act in causes.items():
        act()
        assert f"read for all patients, because {cause}" in site.rescore().summary()
        site.assert_as_a_full_run()
    site.append("events"), site.rescore(), site.compact("events")
    assert "no patient's records changed" in site.rescore().summary()
    assert "none of its rows was read" in site.rescore().summary()


@SLOW
def test_merged_tables_stay_readable_after_compaction_and_vacuum(spark, tmp_path):
    site = Site(spark, tmp_path, 3, {})
    site.append("encounters"), site.rescore()
    features = tmp_path / "out" / "features"
    old = list(features.glob("phenotype=*/*.parquet"))
    rewritten = site.project.frame("features").repartition(1).write.format("delta").option("dataChange", "false")
    rewritten.mode("overwrite").save(str(features))
    for path in old:
        path.unlink()
    site.append("events")
    assert TOUCHED_READ in site.rescore().counts
    site.assert_as_a_full_run()


@SLOW
def test_a_root_of_format_1_goes_on_incrementally(spark, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "format_1_events.zip", tmp_path)
    project, events = Project(spark, tmp_path), tmp_path / "warehouse" / "events"
    project("score", "--incremental")
    assert "none of its rows was read" in project("score", "--incremental").out
    patient = project.table("scores", "pancreatitis")["patient_id"].iloc[0]
    late = pq.read_table(events, filters=[("patient_id", "==", patient)])
    late = late.set_column(late.column_names.index("code"), "code", pa.array(["K85.1"] * len(late)))
    pq.write_table(late, events / "late.parquet")
    assert "touched 1 patient," in project("score", "--incremental").out
    merged = project.table("scores", "pancreatitis")["score"]
    assert merged.index.size > project.table("scores", "pancreatitis")["run_id"].value_counts().min()
    project("build"), project("score")
    pd.testing.assert_series_equal(merged, project.table("scores", "pancreatitis")["score"])
