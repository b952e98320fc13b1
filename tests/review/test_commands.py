"""evaluate, report, sample and calibrate, through the command line on one shared fit."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import precision_score, recall_score, roc_auc_score

from phenorm_spark.config import load_config
from phenorm_spark.errors import InputError
from phenorm_spark.method.calibration import Calibration
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.review import refits
from phenorm_spark.review.sampling import draw_sample
from phenorm_spark.stages.evaluate import make_evaluation
from phenorm_spark.stages.gold_labels import check_gold
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.report import make_report
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.writers.files import write_text
from tests.cohorts import LABELS, block_of, fit_table, vocabulary_of
from tests.projects import CONFIG, Project
from tests.review.conftest import REVIEWED

ENDS = ["value", "lower", "upper"]


def scores_of(table, fitted_on=None, labels=LABELS, seed=1):
    """By a fit in memory, which owes nothing to the code under test."""
    model = fit_table(table if fitted_on is None else fitted_on, labels, seed)
    return pd.Series(Scorer(model, vocabulary_of(table)).score(block_of(table, labels))[0], table.index)


def weighted_auc(gold, scores):
    return roc_auc_score(gold["truth"], scores[gold.index], sample_weight=gold["w"])


def cases_among(rows):
    gold = rows[rows.index < REVIEWED]
    return np.average(gold["truth"], weights=gold["w"]) * len(rows)


def settings(*overrides):
    return [word for override in overrides for word in ("--set", override)]


@pytest.fixture(scope="module")
def stored(project):
    job = Job(project.spark, load_config(project.config))
    model, build = model_and_build(job, None, job.begin("evaluate"))
    return model, replace(build, dataset=replace(build.dataset, rows=build.dataset.rows.localCheckpoint()))


def job_with(project, *overrides):
    job = Job(project.spark, load_config(project.config, overrides))
    return job, job.begin("evaluate")


def test_evaluate_matches_independent_fits_and_replaces_only_its_own_rows(project, cohort):
    gold, scores = cohort[:REVIEWED], scores_of(cohort)
    asked = settings('evaluate.by=["site", "age_band"]', "evaluate.label_sets.drug_only=drug", "evaluate.seeds=2")
    out = project("evaluate", "--strategy", "no_split", "--strategy", "train_test", *asked).out
    table = project.table("metrics").fillna({"subgroup": "", "label_set": "", "seed": 0})
    table = table.set_index(["strategy", "scorer", "metric", "subgroup", "label_set", "seed"], verify_integrity=True)

    def value(strategy="no_split", scorer="score", metric="auc", subgroup="", label_set="", seed=0):
        return table.loc[(strategy, scorer, metric, subgroup, label_set, seed), "value"]

    ours_and_theirs = [
        (value(), weighted_auc(gold, scores)),
        (value(scorer="raw:icd"), weighted_auc(gold, cohort["icd"])),
        (value(metric="ppv"), precision_score(gold["truth"], scores[gold.index] >= 0.5, sample_weight=gold["w"])),
        (
            value("no_split", "raw:icd", "sensitivity"),
            recall_score(gold["truth"], gold["icd"] > 0, sample_weight=gold["w"]),
        ),
        (value(subgroup="site=north"), weighted_auc(gold[gold["site"] == "north"], scores)),
        (value(subgroup="age_band=45 to under 65"), weighted_auc(gold[gold["age"].between(45, 64)], scores)),
        (value(label_set="drug_only"), weighted_auc(gold, scores_of(cohort, labels=LABELS[1:]))),
        (value(seed=2), weighted_auc(gold, scores_of(cohort, seed=2))),
        (value("train_test"), weighted_auc(gold, scores_of(cohort, cohort[REVIEWED:]))),
        (value(metric="prevalence"), np.average(gold["truth"], weights=gold["w"])),
        (value(metric="cohort_cases"), cases_among(cohort)),
        (value(metric="cohort_cases", subgroup="site=north"), cases_among(cohort[cohort["site"] == "north"])),
        (value(metric="cohort_cases", subgroup="age_band=65 to under 80"), cases_among(cohort.query("65 <= age < 80"))),
    ]
    np.testing.assert_allclose(*zip(*ours_and_theirs, strict=True), atol=1e-9)
    assert f"{value():.3f}" in out
    assert "AUC over seeds (2), train_test" in out
    assert "{:.3f} ({:.3f}-{:.3f})".format(*table.loc[("no_split", "score", "ppv", "", "", 0), ENDS]) in out
    assert re.search(rf"Cases in the cohort\n.*\n.*\nall +400 +{value(metric='prevalence'):.1%}", out)

    project("evaluate", *settings("evaluate.cutoff_quantile=0.6"))
    again = project.table("metrics").query("scorer == 'score'")
    assert len(again.query("strategy == 'train_test'")) == len(
        table.query("strategy == 'train_test' and scorer == 'score'")
    )
    again = again.query("strategy == 'no_split'").set_index("metric", verify_integrity=True)
    assert again.loc["auc", "lower"] < again.loc["auc", "value"] < again.loc["auc", "upper"]
    flagged = scores[gold.index] >= scores.quantile(0.6)
    assert again.loc["sensitivity", "value"] == pytest.approx(
        recall_score(gold["truth"], flagged, sample_weight=gold["w"])
    )


def test_cross_validation_pools_folds_that_were_each_held_out(project, cohort, stored):
    job, run = job_with(project, "evaluate.strategy=cv", "evaluate.cutoff_quantile=0.6")
    evaluation = make_evaluation(job, *stored, run)
    gold, folds = cohort[:REVIEWED], evaluation.reviewed.folds(1)
    pooled, flagged = pd.Series(0.0, gold.index), pd.Series(False, gold.index)
    for fold in range(10):
        held_out = gold.index[folds == fold]
        scores = scores_of(cohort, cohort.drop(held_out))
        pooled[held_out] = scores[held_out]
        flagged[held_out] = scores[held_out] >= scores.drop(held_out).quantile(0.6, "higher")
    estimates = evaluation.results[0].estimates
    assert estimates["auc"].value == pytest.approx(weighted_auc(gold, pooled), abs=1e-9)
    assert estimates["ppv"].value == pytest.approx(precision_score(gold["truth"], flagged, sample_weight=gold["w"]))


@pytest.mark.parametrize("most_local_rows", [10**6, 0], ids=["driver", "spark"])
def test_held_out_rows_shape_nothing(cohort, stored, monkeypatch, most_local_rows):
    monkeypatch.setattr(refits, "MOST_LOCAL_ROWS", most_local_rows)
    model, build = stored
    ids = cohort["id"].to_numpy()[:REVIEWED]
    spec = refits.FitSpec(LABELS, model.options, model.seed)
    refit = refits.Refitter(build.dataset, spec.names).refit(spec, ids, ids)
    assert refit.model.rows == len(cohort) - REVIEWED
    np.testing.assert_allclose(refit.scores[:, 0], scores_of(cohort, cohort[REVIEWED:])[:REVIEWED], atol=1e-5)
    assert np.abs(refit.scores[:, 0] - scores_of(cohort)[:REVIEWED]).max() > 0.01


@pytest.mark.parametrize(
    ("rows", "overrides", "message"),
    [
        ("e00001,1\ne00002,1", [], "one class.* all 2 reviewed rows"),
        ("e00001,\ne00002,", [], "No row is reviewed"),
        ("e00001,1\ne00002,0\nx9,1", [], "1 of the 3 reviewed rows"),
        ("x8,0\nx9,1", ["gold.unknown_ids=ignore"], "none of the 2"),
        ("e00001,1\ne00002,0", ["evaluate.label_sets.a=icdd"], "Did you mean 'icd'"),
    ],
)
def test_unusable_gold_labels_get_a_clear_message(project, stored, tmp_path, rows, overrides, message):
    (tmp_path / "gold.csv").write_text("id,label,w\n" + "".join(f"{row},1\n" for row in rows.splitlines()))
    job, run = job_with(project, f"gold.source={tmp_path / 'gold.csv'}", "gold.id=id", *overrides)
    with pytest.raises(InputError, match=message) as raised:
        check_gold(job, stored[1], run)
    assert not re.search("e000|x9", str(raised.value))


def test_ignored_ids_are_counted_and_unused_weights_are_named(project, stored, tmp_path):
    (tmp_path / "gold.csv").write_text("id,label,weight\ne00001,1,2\ne00002,0,3\nx9,1,1\n")
    job, run = job_with(project, f'gold={{source="{tmp_path / "gold.csv"}", id="id", unknown_ids="ignore"}}')
    check_gold(job, stored[1], run)
    assert run.journal.counts["reviewed rows left out: not in the cohort"] == 1
    assert "'weight' that was not used" in run.journal.warnings[0]


def test_figures_without_weights_say_what_they_assume(project, stored):
    job, run = job_with(project, 'gold={label="label"}')
    page = make_report(job, *stored, make_evaluation(job, *stored, run), run)
    assert "Cases in the cohort, assuming that the reviewed rows are a simple random sample" in page


def test_every_strategy_is_evaluated_at_the_calibrated_cutoff(project, stored):
    model = replace(stored[0], calibration=Calibration("platt", slope=1.0, cutoff=0.7))
    job, run = job_with(project, 'evaluate.strategy=["no_split", "train_test"]', "evaluate.methods=robust")
    results = make_evaluation(job, model, stored[1], run).results
    assert [result.cutoff for result in results if result.scorer == "score"] == [0.7, 0.7]
    ours, theirs = (result.estimates["sensitivity"].value for result in results[:2])
    assert theirs == pytest.approx(ours, abs=0.05)


def test_another_site_evaluates_a_model_from_a_file(project, cohort, tmp_path):
    project("export", "--model", "--to", tmp_path / "model.json")
    there = cohort.assign(icd=cohort["icd"] + cohort.index % 2)[:200]
    other = Project.make(project.spark, tmp_path, there, CONFIG + '[gold]\nweight = "w"\n[evaluate]\nstrategy = "cv"\n')
    assert "no split only" in other("evaluate", "--model", tmp_path / "model.json").out
    [(strategy, value)] = (
        other.table("metrics").query("scorer == 'score' and metric == 'auc'")[["strategy", "value"]].values
    )
    assert (strategy, value) == ("no_split", pytest.approx(weighted_auc(there[:REVIEWED], scores_of(there, cohort))))
    assert set(other.commits()) == {"metrics", "runs"}
    other("calibrate", "--model", tmp_path / "model.json")
    assert "not refitted" in other("evaluate", "--strategy", "cv", expect=2).err


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_holds_no_row(project, cohort):
    project("report", *settings("evaluate.by=site"))
    html = (project.folder / "out" / "reports" / "gout.html").read_text()
    page = Page(html)
    assert not page.tags & {"script", "link", "img", "iframe"}
    assert not page.attributes & {"src", "href"}
    assert not re.search(r"e\d{5}\b|url\(|https?:|probabilit|\bnan\b", re.sub(r"\bm[0-9a-f]{11}\b", "", html))
    for expected in (
        "Attrition",
        f"Cases in the cohort{cases_among(cohort):,.0f} ",
        f"site=north200{cases_among(cohort[cohort['site'] == 'north']) / 200:.1%}",
        "Before normalizing",
        "Penalty path",
        "ROC",
        "site=<b>south</b>",
        "c<script>alert(1)",
    ):
        assert expected in page.text
    assert f"{weighted_auc(cohort[:REVIEWED], scores_of(cohort)):.3f}" in page.text


def test_the_report_warns_of_a_label_that_agrees_with_no_other_and_needs_no_gold(project, stored):
    model, build = stored
    noise = "map('icd', labels.icd, 'drug', double(int(substr(encounter_id, 2)) % 2))"
    rows = build.dataset.rows.selectExpr("utilization", "indices", "values", f"{noise} AS labels")
    job, run = job_with(project)
    text = Page(make_report(job, model, replace(build, dataset=replace(build.dataset, rows=rows)), None, run)).text
    assert "Label 'drug' agrees with no other" in text
    assert "accuracy is unknown" in text


def test_topics_and_harmful_denoising_are_shown(project, cohort, stored):
    model, build = stored
    backwards = replace(model.labels[1], label_coefficients={"icd": 0.0, "drug": -1.0}, feature_coefficients={})
    model = replace(model, labels=[model.labels[0], backwards])
    columns = {"encounter_id": "id", "prior": "drug", "topic_count": "c0", "ensemble": "c2"}
    topics = project.spark.createDataFrame(pd.DataFrame({name: cohort[source] for name, source in columns.items()}))
    job, run = job_with(project)
    evaluation = make_evaluation(job, model, build, run, topics=topics)
    aucs = {result.scorer: result.estimates["auc"].value for result in evaluation.results}
    assert aucs["topic_count"] == pytest.approx(weighted_auc(cohort[:REVIEWED], cohort["c0"]))
    text = Page(make_report(job, model, build, evaluation, run, {"gout": [("urate", 0.4)]})).text
    for expected in ("Denoising does worse than the raw label for 'drug'", "beside sureLDA", "urate"):
        assert expected in text


def test_a_report_is_written_and_replaced_through_hadoop(spark, tmp_path):
    for text in ("first", "zweite Größe"):
        write_text(f"file:{tmp_path}/reports/a.html", text)
    assert [path.read_text() for path in (tmp_path / "reports").glob("[!.]*")] == ["zweite Größe"]


def test_a_sample_ignores_partitioning_and_its_weights_restore_the_cohort(spark):
    scores = spark.range(20_000).selectExpr("string(id) encounter_id", "'p' patient_id", "pow(id / 20000, 8) score")
    drawn = draw_sample(scores, 400, 1).reset_index(drop=True)
    pd.testing.assert_frame_equal(drawn, draw_sample(scores.repartition(3), 400, 1).reset_index(drop=True))
    assert len(set(drawn["encounter_id"])) == 400
    assert len(set(drawn["encounter_id"]) & set(draw_sample(scores, 400, 2)["encounter_id"])) < 40
    position = drawn["encounter_id"].astype(int) / 20_000
    assert drawn["weight"].sum() == pytest.approx(20_000)
    assert np.average(position, weights=drawn["weight"]) == pytest.approx(0.5, abs=0.04)
    assert position.mean() > 0.6
    assert abs(np.corrcoef(position, drawn.index)[0, 1]) < 0.15


def test_the_review_loop_from_sample_to_is_case(project, cohort):
    with project.restored_after():
        project.config.write_text(CONFIG)
        path = project.folder / "review.csv"
        assert "no [gold]" in project("calibrate", expect=2).err
        project("sample", "--to", path, "-n", "150")
        sheet = pd.read_csv(path)
        assert list(sheet) == ["review_order", "encounter_id", "patient_id", "weight", "label"]
        assert sheet["weight"].sum() == pytest.approx(len(cohort))
        sheet["label"] = sheet["encounter_id"].map(cohort.set_index("id")["truth"])[:130]
        sheet.to_csv(path, index=False)
        answers = path.read_bytes()
        assert "may hold answers" in project("sample", "--to", path, "-n", "150", expect=2).err
        assert path.read_bytes() == answers

        out = project("calibrate", "--ppv", "0.9", *settings("gold.source=review.csv")).out
        assert "130 reviewed rows" in out
        assert "Brier" in out
        project("score")
        first, second = map(json.loads, project.table("models").sort_values("created_at")["model"])
        assert first["labels"] == second["labels"]
        assert first["model_id"] != second["model_id"]
        done = sheet[:130].join(project.table("scores")[["probability", "is_case"]], on="encounter_id")
        assert done["weight"] @ done["probability"] == pytest.approx(done["weight"] @ done["label"], rel=1e-5)
        assert precision_score(done["label"], done["is_case"], sample_weight=done["weight"]) >= 0.9

        sheet.assign(label=1 - sheet["label"]).to_csv(path, index=False)
        out = project("calibrate", "--method", "isotonic", "--ppv", "0.9", *settings("gold.source=review.csv")).out
        assert "No cutoff reaches a PPV of 0.9" in out
        lost = f"leaves is_case null, which {second['model_id']} filled in"
        assert lost in out
        out = project("score").out
        assert lost in out
        assert f"score --model {second['model_id']}" in out


def test_methods_and_the_plain_average_stand_side_by_side(project, cohort, stored, tmp_path):
    (tmp_path / "words.csv").write_text("feature,description\nc0,Swollen <joint>\n")
    job, run = job_with(project, 'evaluate.methods=["robust", "paper"]', f"report.descriptions={tmp_path}/words.csv")
    evaluation = make_evaluation(job, *stored, run)
    found = {result.scorer: result.estimates for result in evaluation.results}
    gold, logged = cohort[:REVIEWED], np.log1p(cohort[["icd"]]).assign(drug=cohort["drug"])
    average = weighted_auc(gold, ((logged - logged.mean()) / logged.std()).mean(axis=1))
    robust = Scorer(fit_table(cohort, method="robust"), vocabulary_of(cohort)).score(block_of(cohort))[0]
    assert found["average"]["auc"].value == pytest.approx(average)
    assert found["method:paper"] == found["score"]
    gain = found["method:robust"]["auc_over_average"]
    assert gain.value == pytest.approx(weighted_auc(gold, pd.Series(robust)) - average)
    assert gain.lower < gain.value < gain.upper
    page = make_report(job, *stored, evaluation, run)
    assert "AUC of method:robust less the plain average" in page
    assert "Swollen &lt;joint&gt;<small>c0</small>" in page
    assert not any("loses to the plain average" in warning for warning in run.journal.warnings)


def test_a_score_that_loses_to_the_plain_average_is_warned_of(project, stored):
    model, build = stored
    only_drug = {"feature_coefficients": {}, "label_coefficients": {"icd": 0, "drug": 1}}
    labels = [replace(label, **only_drug) for label in model.labels]
    weak = replace(model, labels=labels, options=replace(model.options, weights={"icd": 0, "drug": 1}))
    job, run = job_with(project)
    make_evaluation(job, weak, build, run)
    assert any("loses to the plain average" in warning for warning in run.journal.warnings)
