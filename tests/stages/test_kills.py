"""After a run that was cut short, or an edit by another program, an incremental run leaves what a full run would."""

import shutil

import pandas as pd
import pytest

from phenorm_spark.config.schema import Output
from phenorm_spark.store.builds import BUILD_TABLES
from phenorm_spark.store.tables import Store
from tests.cohorts import wide_cohort
from tests.stages.sites import Site

NOTHING_READ = "none of its rows was read"


class Killed(BaseException):
    """Like a kill, it leaves no row in `runs`."""


def after_each_commit(patch, act):
    commit = Store._commit

    def commit_and_act(self, table, *arguments):
        version = commit(self, table, *arguments)
        act(table)
        return version

    patch.setattr(Store, "_commit", commit_and_act)


def kill_after(monkeypatch, table, command):
    def kill(written):
        if written == table:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        after_each_commit(patch, kill)
        command()


def contents(project):
    """The output tables, without what depends on which run wrote a row or on the order of the vocabulary."""
    tables = {}
    for table in (*BUILD_TABLES, "scores"):
        is_there = (project.folder / "out" / table).exists()
        rows = project.frame(table).drop("build_id", "run_id", "scored_at").collect() if is_there else []
        tables[table] = [row.asDict() for row in rows]
    names = {row.pop("index"): row["name"] for row in tables["vocabulary"]}
    for row in tables["features"]:
        row["values"] = dict(zip(map(names.get, row.pop("indices")), row["values"], strict=True))

    def as_text(row):
        return repr([sorted(cell.items()) if isinstance(cell, dict) else cell for cell in row.values()])

    return {table: sorted(map(as_text, rows)) for table, rows in tables.items()}


def put_back(project, copy):
    shutil.rmtree(project.folder / "out")
    shutil.copytree(copy, project.folder / "out")
    project.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()


def assert_every_kill_is_mended(project, monkeypatch, copies, commits, inputs, incremental, full):
    """`inputs` makes the input that is loaded, and then each that may follow a kill.

    A copy of the root after a commit is what a kill there would leave, so one run gives every case.
    """
    published, left = contents(project), []

    def copy_root(table):
        left.append((table, shutil.copytree(project.folder / "out", copies / str(len(left)))))

    inputs["kept"]()
    with monkeypatch.context() as patch:
        after_each_commit(patch, copy_root)
        incremental()
    assert [table for table, _ in left] == [*commits, "runs"]

    for then in ("kept", "changed", "reverted"):
        if then != "kept":
            inputs[then]()
        if then == "reverted":
            expected = published
        else:
            full()
            expected = contents(project)
            assert all(expected[table] != published[table] for table in commits if table != "runs")
        for place, (table, copy) in enumerate(left[:-1]):
            put_back(project, copy)
            incremental()
            found = contents(project)
            if then == "reverted" and place >= commits.index("runs"):
                # Features that a published build had stay in the vocabulary of a warehouse.
                found["vocabulary"] = [row for row in found["vocabulary"] if row in expected["vocabulary"]]
            assert found == expected, f"killed after {table}, with the input {then}"


def load(site, name, patients):
    """Add a file in which some of the cohort's patients get a new code, and others a code that washes them out."""
    rows = site.table("features").sort_index().drop_duplicates("patient_id")[patients]
    encounters = pd.read_parquet(site.path("encounters")).set_index("encounter_id").loc[rows.index].reset_index()
    late = encounters[["patient_id", "encounter_id"]].assign(
        time=encounters["start"], domain="condition", system="ICD10CM", code=name, value=1.0, upper_limit=1.0
    )
    washout = late[:1].assign(code="K86.0", encounter_id=None, time=late["time"][0] - pd.Timedelta(days=1))
    events = pd.concat([late, late.assign(code="K85.1", time=late["time"] + pd.Timedelta(days=1)), washout])
    events.to_parquet(site.path("events") / f"{name}.parquet", index=False, coerce_timestamps="us")


@pytest.mark.slow
@pytest.mark.extended
def test_a_kill_after_each_commit_on_a_warehouse(spark, tmp_path, monkeypatch):
    site = Site(spark, tmp_path / "site", 3, {}, patients=80)
    inputs = {
        "kept": lambda: load(site, "Z01", slice(0, 3)),
        "changed": lambda: load(site, "Z02", slice(1, 5)),
        "reverted": lambda: [path.unlink() for path in site.path("events").glob("Z0*")],
    }

    def full():
        site.phenotype().build(), site.phenotype().score()

    commits = [*BUILD_TABLES, "runs", "scores"]
    assert_every_kill_is_mended(site.project, monkeypatch, tmp_path, commits, inputs, site.rescore, full)


@pytest.mark.slow
@pytest.mark.extended
def test_a_kill_after_each_commit_on_a_wide_table(project, tmp_path, monkeypatch):
    table = wide_cohort()
    inputs = {
        "kept": lambda: project.save(table[2:].assign(icd=table["icd"] + (table.index < 9), c_new=1)),
        "changed": lambda: project.save(table[:-3].assign(drug=table["drug"] | (table.index < 9), c_other=1)),
        "reverted": lambda: project.save(table),
    }
    commits = ["silver_labels", "features", "vocabulary", "runs", "scores"]
    runs = (lambda: project("score", "--incremental")), (lambda: (project("build"), project("score")))
    assert_every_kill_is_mended(project, monkeypatch, tmp_path, commits, inputs, *runs)


def test_a_withdrawn_load_leaves_nothing_behind(project, monkeypatch):
    table, published = wide_cohort(), contents(project)
    project.save(table.assign(icd=table["icd"] + 1))
    kill_after(monkeypatch, "silver_labels", lambda: project("score", "--incremental"))
    project.save(table)
    assert "Repairing silver_labels, which" in project("score", "--incremental").out
    assert contents(project) == published
    before = project.commits()
    assert NOTHING_READ in project("score", "--incremental").out
    assert project.commits() == before | {"runs": before["runs"] + 1}


@pytest.mark.slow
def test_exclusions_that_only_a_killed_run_had_are_removed(spark, tmp_path, monkeypatch):
    site = Site(spark, tmp_path, 3, {}, patients=80)
    site.config["cohort"] = {"washout": {"codes": ["none_yet"], "days": 2}, "window": {"before": 2, "after": 2}}
    site.config["code_sets"]["none_yet"] = {"condition": {"ICD10CM": ["Z01"]}}
    shutil.rmtree(tmp_path / "out")
    site.phenotype().run()
    published = contents(site.project)
    assert not published["exclusions"]

    events = pd.read_parquet(site.path("events"))[:60].assign(domain="condition", system="ICD10CM", code="Z01")
    events.to_parquet(late := site.path("events") / "late.parquet", index=False, coerce_timestamps="us")
    kill_after(monkeypatch, "exclusions", site.rescore)
    late.unlink()
    site.rescore()
    assert contents(site.project) == published
    assert NOTHING_READ in site.rescore().summary()


@pytest.mark.slow
def test_tables_that_were_edited_or_deleted_are_repaired(spark, project):
    published, root = contents(project), project.folder / "out"
    edits = [
        f"UPDATE delta.`{root / 'features'}` SET utilization = 1 WHERE encounter_id = 'e00001'",
        f"UPDATE delta.`{root / 'scores'}` SET score = 1 - score WHERE encounter_id = 'e00001'",
        f"INSERT INTO delta.`{root / 'scores'}` SELECT * FROM delta.`{root / 'scores'}` LIMIT 1",
    ]
    for edit in edits:
        spark.sql(edit)
        project("score", "--incremental")
        assert contents(project) == published, edit

    vacuumed = list((root / "features").glob("phenotype=*/*.parquet"))
    spark.sql(edits[0])
    for path in vacuumed:
        path.unlink()
    assert "no longer holds the last published build" in project("score", expect=2).err
    assert "All rows are built anew" in project("score", "--incremental").out
    shutil.rmtree(root / "silver_labels")
    project("score", "--incremental")
    assert contents(project) == published


@pytest.mark.slow
@pytest.mark.parametrize("in_catalog", [False, True], ids=["root", "catalog"])
def test_the_log_tells_this_phenotypes_writes_from_others(spark, tmp_path, in_catalog):
    spark.sql(f"CREATE SCHEMA marked LOCATION '{tmp_path / 'schema'}'")
    output = Output.model_validate({"schema": "marked"} if in_catalog else {"root": str(tmp_path)})
    ours, theirs = Store(spark, output, "ours"), Store(spark, output, "theirs")
    try:
        ours.append("exclusions", [{"patient": 1}]), ours.append("exclusions", [{"patient": 2}])
        then = ours.mark("exclusions")
        theirs.append("exclusions", [{"patient": 1}])
        spark.sql(f"OPTIMIZE {ours.place.sql_name('exclusions')}")
        assert ours.changed_between("exclusions", then, ours.mark("exclusions")) is False
        ours.append("exclusions", [{"patient": 3}])
        assert ours.changed_between("exclusions", then, ours.mark("exclusions")) is True
        assert ours.changed_between("exclusions", then._replace(digest="other"), ours.mark("exclusions")) is None
    finally:
        spark.sql("DROP SCHEMA marked CASCADE")
