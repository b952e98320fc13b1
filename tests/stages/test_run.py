import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from phenorm_spark.config import load_config
from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort
from tests.projects import CONFIG, Project, phenorm

TABLE = wide_cohort()


def test_a_run_writes_the_scores_of_the_method(project):
    expected, by_label = Scorer(fit_table(TABLE), vocabulary_of(TABLE)).score(block_of(TABLE))
    assert project.scores.index.tolist() == TABLE["id"].tolist()
    np.testing.assert_allclose(project.scores["score"], expected, atol=1e-6)
    np.testing.assert_allclose([scores["drug"] for scores in project.scores["label_scores"]], by_label[:, 1], atol=1e-6)
    assert project.scores[["probability", "is_case"]].isna().all(axis=None)
    assert "Scored 400 rows" in project.outcome.out
    assert "Writing scores" in project.outcome.err


def test_the_tables_hold_the_input_and_open_in_any_delta_reader(project):
    names = project.table("vocabulary").set_index("index")["name"]
    row, raw = project.table("features").loc["e00007"], TABLE.iloc[7]
    assert dict(zip(names[row["indices"]], row["values"], strict=True)) == {n: raw[n] for n in names if raw[n]}
    assert project.table("silver_labels").loc["e00007", "labels"] == {"icd": raw["icd"], "drug": raw["drug"]}
    for table in project.commits():
        log = (project.folder / "out" / table / "_delta_log" / f"{0:020}.json").read_text()
        assert '"minReaderVersion":1,' in log
        assert '"partitionColumns":["phenotype"]' in log


def test_each_score_traces_to_its_model_config_and_input(project):
    score, runs = project.scores.iloc[0], project.table("runs").set_index("run_id")
    scoring, building = runs.loc[score["run_id"]], runs.loc[score["build_id"]]
    assert (scoring["stage"], scoring["status"], scoring["model_id"]) == ("score", "succeeded", score["model_id"])
    assert json.loads(building["config"])["labels"]["icd"]["column"] == "icd"
    assert "cohort.csv" in "".join(building["input_versions"].values())
    assert score["model_id"] in project("models").out


def test_stages_alone_and_any_order_or_gold_give_the_same_scores(spark, project, tmp_path):
    shuffled = TABLE.sample(frac=1, random_state=0)[TABLE.columns[::-1]].rename(columns={"truth": "chart"})
    shuffled.columns = shuffled.columns.str.upper()
    config = CONFIG.replace('"gout"', '''"../it's `<b>\\\\"''') + '[gold]\nlabel = "chart"\n'
    other = Project.make(spark, tmp_path, shuffled, config)
    assert "Run `phenorm build`" in other("fit", expect=2).err
    assert "Nothing was written" in other("check").out
    assert not (tmp_path / "out").exists()
    for stage in ("build", "fit", "score"):
        other(stage)
    np.testing.assert_allclose(other.table("scores", "../it's `<b>\\")["score"], project.scores["score"], atol=1e-6)
    assert {path.name for path in tmp_path.iterdir()} == {"p.toml", "cohort.csv", "out"}


@pytest.mark.slow
def test_logged_counts_score_as_plain_ones_and_unfilled_gold_is_only_a_warning(spark, project, tmp_path):
    logged = {name: np.log1p(TABLE[name]) for name in TABLE.filter(regex=r"^(c\d|icd|visits)")}
    other = Project.make(spark, tmp_path, TABLE.assign(truth=None, **logged))
    outcome = other("run", "--set", "gold.label=truth", "--set", "input.log_scale=true")
    assert "The score was not evaluated. No row is reviewed" in outcome.out
    np.testing.assert_allclose(other.table("scores")["score"], project.scores["score"], atol=1e-6)


@pytest.mark.slow
def test_one_encounter_alone_scores_exactly_as_in_the_cohort(project):
    project.save(TABLE[7:8].assign(c_new=4))
    project("build")
    assert "1 feature that the model does not have: 'c_new'" in project("score").out
    assert project.table("scores")["score"].to_dict() == {"e00007": project.scores.loc["e00007", "score"]}


@pytest.mark.parametrize(
    ("command", "table", "message"),
    [
        ("run", TABLE.assign(drug=0), "'drug' is constant"),
        ("check", TABLE.assign(drug=0), "'drug' is constant"),
        ("run", TABLE[:5], "Too few rows"),
        ("run", TABLE.assign(c3=np.where(TABLE.index < 2, -1, 1)), "2 rows"),
        ("score --incremental", TABLE.drop(columns="c3"), "lacks 1 column that the model uses: 'c3'"),
        ("score --set labels.icd.column=c1", TABLE, "do not match those of model"),
        ("score --set labels.drug.kind=count", TABLE, "labels do not match"),
        ("score --model m123", TABLE, "neither a file nor a model"),
        ("fit --set labels.icd.column=c1", TABLE, "changed since the last build, in labels.icd"),
        ("fit --set gold.label=c1", TABLE, "belongs to [gold]"),
        ("fit --set gold.label=Drug", TABLE, "belongs to [gold]"),
        ("score --incremental --set drift.action=fail", TABLE.assign(icd=0), "Drift in the cohort"),
    ],
)
def test_a_refusal_exits_2_and_touches_no_table(project, command, table, message):
    before = project.commits()
    project.save(table)
    outcome = project(*command.split(), expect=2)
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    assert "e000" not in outcome.err
    assert project.commits() == before


def test_exports_and_a_model_at_another_site(spark, project, tmp_path):
    for name in ("scores.csv", "scores.parquet"):
        project("export", "--to", tmp_path / name)
        exported = pd.read_csv(tmp_path / name) if name.endswith("csv") else pd.read_parquet(tmp_path / name)
        assert exported["encounter_id"].tolist() == project.scores.index.tolist()
        np.testing.assert_allclose(exported["score"], project.scores["score"], rtol=1e-12)
        assert "score_icd" in exported
        assert "probability" not in exported
    project("export", "--model", "--to", tmp_path / "model.json")
    assert "e000" not in (tmp_path / "model.json").read_text()

    site = Project.make(spark, tmp_path, TABLE[:50].rename(columns=str.title))
    site("score", "--model", tmp_path / "model.json")
    assert site.table("scores")["score"].tolist() == project.scores["score"][:50].tolist()
    assert site.table("models")["origin"].tolist() == ["file"]


@pytest.mark.slow
def test_a_catalog_table_in_and_a_catalog_schema_out(spark, project, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spark.sql(f"CREATE SCHEMA clinic LOCATION '{tmp_path}/clinic'")
    spark.createDataFrame(TABLE).write.format("delta").saveAsTable("clinic.cohort")
    there = ["--set", "input.source=table:clinic.cohort", "--set", "output.schema=clinic"]
    project("run", *there)
    spark.sql("DELETE FROM clinic.cohort WHERE id = 'e00399'")
    assert "1 removed" in project("score", "--incremental", *there).out
    scores = spark.table("clinic.scores").orderBy("encounter_id").toPandas()
    np.testing.assert_allclose(scores["score"], project.scores["score"][:-1], atol=1e-6)


@pytest.mark.slow
@pytest.mark.extended
def test_phecap(spark, shared_data, tmp_path):
    source = shared_data / "phecap_ehr.csv.gz"
    gold = pd.read_csv(source, usecols=["patient_id", "label"], dtype={"patient_id": str}).dropna()
    labels = {
        "icd": 'kind = "count"\ncolumn = "main_ICD"',
        "nlp": 'kind = "count"\ncolumn = "main_NLP"',
        "both": 'kind = "count"\nexpr = "main_ICD + main_NLP"',
        "any_nlp": 'kind = "binary"\nexpr = "main_NLP > 0"',
    }
    least = {"icd nlp both": 0.89, "any_nlp": 0.86, "any_nlp icd": 0.89}
    for name in least:
        (tmp_path / f"{name}.toml").write_text(
            f'phenotype = "{name}"\n[output]\nroot = "out"\n[input]\nsource = "{source}"\nid = "patient_id"\n'
            'utilization = "healthcare_utilization"\ncounts = ["COD*", "NLP*"]\n'
            + "".join(f"[labels.{label}]\n{labels[label]}\n" for label in name.split())
        )
    phenorm("run", *tmp_path.glob("*.toml"))
    for name, auc in least.items():
        scores = Project(spark, tmp_path).table("scores", name)
        assert len(scores) == 10_000
        assert roc_auc_score(gold["label"], scores.loc[gold["patient_id"], "score"]) >= auc


def test_run_points_to_the_better_method_only_where_the_config_names_none(finished_run):
    assert finished_run.outcome.out.count('model.method = "robust"') == 1
    assert load_config(finished_run.config, ["model.method=paper"]).names_method
