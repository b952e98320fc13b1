"""A review in two rounds, and the model that learns from it, through every command that uses one."""

import json
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from phenorm_spark import InputError, LocalPheNorm, PheNormModel, Phenotype, review_metrics
from phenorm_spark.review.sampling import draw_sample, find_seed
from tests.projects import CONFIG, Project

GOLD = ("--set", "gold.source=second.csv")


def local_model(path):
    return LocalPheNorm.from_json(path.read_text(), utilization="visits").set_params(id="id")


def value_of(metrics, scorer="score", metric="auc", strategy="no_split"):
    overall = metrics[metrics["label_set"].isna()]
    return overall.set_index(["strategy", "scorer", "metric"]).loc[(strategy, scorer, metric), "value"]


def test_a_second_round_keeps_the_first_and_a_refined_model_is_scored_and_cross_validated(project, cohort):
    with project.restored_after():
        project.config.write_text(CONFIG)
        first, second, exported = (project.folder / name for name in ("first.csv", "second.csv", "model.json"))
        gout, truth = Phenotype(project.config), cohort.set_index("id")["truth"]
        sheet = gout.sample(size=20).table
        sheet = sheet.assign(label=sheet["encounter_id"].map(truth), remark="=unsure; ask")
        sheet[::-1].to_csv(first, index=False, sep=";", decimal=",", encoding="utf-8-sig")
        commits = project.commits()
        assert "Too few charts" in project("refine", "--set", "gold.source=first.csv", expect=2).err
        assert project.commits() == commits

        project("sample", "--add-to", first, "--to", second, "-n", "100", "--set", "seed=2")
        union = pd.read_csv(second)
        assert union[:20][["encounter_id", "label"]].values.tolist() == sheet[["encounter_id", "label"]].values.tolist()
        assert set(union["remark"].dropna()) == {"'=unsure; ask"}
        assert union["review_order"].tolist() == list(range(1, 121))
        at_once = gout.sample(size=120).table.set_index("encounter_id")["weight"].to_dict()
        assert union.set_index("encounter_id")["weight"].to_dict() == pytest.approx(at_once)
        union.assign(label=union["encounter_id"].map(truth)).to_csv(second, index=False)

        gout.export_model(exported)
        weights = cohort["id"].map(at_once)
        gold = cohort["truth"].where(weights.notna())
        with warnings.catch_warnings(action="ignore"):
            expected = local_model(exported).refine(cohort, gold, weights)
        held_out = review_metrics(gold, expected.cv_ranking_, weights, patient=cohort["id"]).loc["auc"]
        out = project("refine", *GOLD).out
        assert "{:.3f}   {:.3f}-{:.3f}".format(*held_out) in out
        assert "Fall in the Brier score" in out
        project("score")
        scores = project.table("scores")
        assert scores["probability"].to_numpy() == pytest.approx(expected.predict_proba(cohort)[:, 1], abs=1e-7)
        assert (scores["is_case"] == (scores["score"] >= 0.5)).all()
        gout.export_model(exported)
        assert "e00" not in exported.read_text().replace(scores["model_id"].iloc[0], "").replace(
            scores["build_id"].iloc[0], ""
        )
        on_spark = PheNormModel(modelJson=exported.read_text(), utilizationCol="visits")
        rows = on_spark.transform(project.spark.createDataFrame(cohort.drop(columns="label"))).select("probability")
        assert [row.probability for row in rows.collect()] == scores["probability"].tolist()

        reviewed = Phenotype(project.config, overrides=[GOLD[1]])
        metrics = reviewed.evaluate(strategy=["no_split", "cv"]).table
        at_cutoff = review_metrics(gold, expected.cv_scores_, weights)["value"]
        assert value_of(metrics) == pytest.approx(held_out["value"])
        assert value_of(metrics, metric="ppv") == pytest.approx(at_cutoff["ppv"])
        assert value_of(metrics, strategy="cv") == pytest.approx(held_out["value"], abs=0.02)
        page = Path(reviewed.report().path).read_text()
        assert f"<dd>{held_out['value']:.3f} " in page
        assert f"score, {held_out['value']:.3f}</li>" in page
        [warning] = gout.fit().warnings
        assert "leaves probability and is_case null" in warning
        assert "run `phenorm refine`" in warning
        assert f"--model {scores['model_id'].iloc[0]}" in warning


def test_a_sample_that_was_drawn_some_other_way_cannot_be_added_to(spark):
    scores = spark.range(5000).selectExpr("string(id) encounter_id", "'p' patient_id", "id / 5000 score")
    earlier = draw_sample(scores, 50, 7).set_index("encounter_id")["weight"]
    assert find_seed(spark, earlier, [1, 7]) == 7
    with pytest.raises(InputError, match="Set the seed that drew it"):
        find_seed(spark, earlier, [1])


@pytest.mark.slow
@pytest.mark.extended
def test_no_command_flatters_a_model_that_learned_noise(spark, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(1, (300, 900))).add_prefix("c").assign(id=[f"e{n:05d}" for n in range(300)])
    table = table.assign(
        visits=rng.poisson(5, 300), icd=table["c0"] + table["c1"], drug=table["c0"] % 2, age=table["c2"]
    )
    table["label"] = pd.Series(rng.integers(2, size=150), dtype="Int64")
    config = CONFIG.replace("min_train_rows = 4000", 'method = "robust"\ncorruption = "expected"\nreg_param = 0.05')
    project = Project.make(spark, tmp_path, table, config + "[gold]\n")
    gout = Phenotype(project.config)
    fitted = gout.run().model_id
    Phenotype.surelda([gout])
    outcome = gout.refine()
    honest = outcome.table.loc["after", "auc"]
    assert "charts show no gain" in str(outcome)
    gout.score(incremental=True)
    assert roc_auc_score(table["label"][:150].astype(int), project.table("scores")["score"][:150]) > 0.9 > 0.62 > honest

    asked = [
        'evaluate.strategy=["no_split", "train_test", "cv"]',
        "evaluate.label_sets.one=icd",
        "evaluate.cutoff_quantile=0.5",
    ]
    metrics = Phenotype(project.config, overrides=asked).evaluate().table
    assert value_of(metrics) == pytest.approx(honest)
    assert value_of(metrics, "unrefined") == pytest.approx(outcome.table.loc["before", "auc"])
    assert {"prior", "ensemble"} < set(metrics["scorer"])
    assert metrics.query("metric == 'auc'")["value"].max() < 0.65
    page = (tmp_path / gout.report().path).read_text()
    assert f"<dd>{honest:.3f} " in page
    assert "cross-validated: each chart" in page

    # sureLDA's prior stays the fit's score, so its topics still suit.
    prior = project.table("topic_scores")["prior"]
    Phenotype.surelda([gout])
    pd.testing.assert_series_equal(project.table("topic_scores")["prior"], prior)
    assert project.table("models")["origin"].tolist().count("surelda") == 1

    assert "No cutoff reaches a PPV of 0.9" in str(lost := gout.calibrate(ppv=0.9))
    assert any("leaves is_case null" in warning for warning in lost.warnings)
    again = gout.refine(method="isotonic", sensitivity=0.8)
    assert again.table.equals(outcome.table)
    assert any(f"--model {again.model_id}" in warning for warning in gout.calibrate(fitted).warnings)

    # Pinned from a file, on a later build: it is checked for drift against its own scores.
    gout.export_model(tmp_path / "refined.json", outcome.model_id)
    assert json.loads((tmp_path / "refined.json").read_text())["derived_from"] == fitted
    project.save(table[:-1])
    [warning] = gout.score(tmp_path / "refined.json", incremental=True).warnings
    assert "topic_scores holds sureLDA's scores from a model or a build that has since been replaced" in warning
    assert warning in gout.evaluate(tmp_path / "refined.json").warnings


@pytest.mark.slow
def test_a_sample_follows_a_cohort_that_has_changed(spark, cohort, tmp_path):
    config = tomllib.loads(CONFIG) | {"output": {"root": tmp_path}}
    del config["input"]["source"]
    table = cohort.drop(columns="label")
    before = Phenotype(config, tables={"wide": table[:300]})
    before.run()
    first = before.sample(size=80).table
    with pytest.raises(InputError, match="of the 80 charts in --add-to are not in the cohort"):
        Phenotype(config, tables={"wide": table[40:]}).sample(size=40, add_to=first)
    with pytest.raises(InputError, match="has a duplicate id in 1 row"):
        before.sample(add_to=pd.concat([first, first[:1]]))
    later = Phenotype(config | {"gold": {"unknown_ids": "ignore"}}, tables={"wide": table[40:]})
    outcome, left = later.sample(size=40, add_to=first), int((first["encounter_id"] < "e00040").sum())
    assert outcome.counts["earlier charts left out: not in the cohort"] == left
    assert outcome.table["encounter_id"].nunique() == len(outcome.table) == 120 - left
    assert outcome.table["weight"].sum() == pytest.approx(360)

    answers = first.assign(label=first["encounter_id"].map(cohort.set_index("id")["truth"]))
    answers = answers.assign(label=answers["label"].where(answers["weight"] < answers["weight"].max()))
    said = " ".join(Phenotype(config, tables={"wide": table, "gold": answers}).evaluate().warnings)
    assert "No chart has been reviewed in strata that hold" in said
    assert "weights add up to 300 rows, but the cohort has 400" in said
