"""A review as it really goes: unsure answers, second readings, a rule that beats the score, and several tries."""

import re
import stat

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import cohen_kappa_score, roc_auc_score

from phenorm_spark import InputError, Phenotype
from tests.cohorts import wide_cohort
from tests.projects import CONFIG, Project

GOLD = ["gold.source=read.csv", "gold.reviewer=reviewer", "gold.adjudicator=C"]


@pytest.fixture(scope="module")
def study(spark, tmp_path_factory):
    """Fitted and scored, with 150 charts read by A, 40 of them by B too, and two disagreements settled by C."""
    table = wide_cohort(600).assign(drug=lambda rows: rows["truth"].astype(int) * (rows.index % 25 > 0))
    table["icd"] = table["icd"].where(table.index % 3 > 0, table["icd"][::-1].to_numpy())
    config = CONFIG.replace(
        "[model]", '[model]\nreg_param = 0.2\nmethod = "robust"\nweights = { icd = 1000, drug = 1 }'
    )
    project = Project.make(spark, tmp_path_factory.mktemp("reviewers"), table, config)
    gout = Phenotype(project.config, spark=spark)
    for command in (gout.build, gout.fit, gout.score):
        command()
    first = gout.sample(size=150).table.assign(reviewer="A")
    first["label"] = first["encounter_id"].map(table.set_index("id")["truth"].astype(int)).astype(object)
    second = first[:40].assign(reviewer="B")
    second.loc[:4, "label"] = 1 - second.loc[:4, "label"]
    first.loc[140:, "label"] = "Uncertain"
    pd.concat([first, second, first[:2].assign(reviewer="C")]).to_csv(project.folder / "read.csv", index=False)
    first["is_unsure"] = (first.index >= 140) | first.index.isin([2, 3, 4])
    first["score"] = first["encounter_id"].map(project.table("scores")["score"])
    return project, first, second


def phenotype(study, *overrides):
    return Phenotype(study[0].config, spark=study[0].spark, overrides=[*GOLD, *overrides])


def test_unsure_charts_leave_their_weight_to_their_stratum_and_reviewers_are_compared(study):
    project, charts, second = study
    outcome = phenotype(study).evaluate()
    found = outcome.table.set_index(["scorer", "metric"])["value"]
    sure = charts[~charts["is_unsure"]]
    raised = sure["weight"] * sure["weight"].map(charts["weight"].value_counts() / sure["weight"].value_counts())
    is_case = sure["label"].astype(int)
    assert found["score", "auc"] == pytest.approx(roc_auc_score(is_case, sure["score"], sample_weight=raised))
    assert found["score", "cohort_cases"] == pytest.approx(raised @ is_case)
    for name, answer in (("case", 1), ("control", 0)):
        labels = charts["label"].mask(charts["is_unsure"], answer).astype(int)
        expected = roc_auc_score(labels, charts["score"], sample_weight=charts["weight"])
        assert found[f"score:unsure_as_{name}", "auc"] == pytest.approx(expected)
    assert found["reviewers", "kappa"] == pytest.approx(
        cohen_kappa_score(charts["label"][:40].astype(int), second["label"].astype(int))
    )
    assert outcome.counts["unsure charts left out"] == 13
    file = project.folder / "out" / "review" / "gout-disagreements.csv"
    assert set(pd.read_csv(file, dtype=str)["encounter_id"]) == set(charts["encounter_id"][:5])
    assert stat.S_IMODE(file.stat().st_mode) == 0o600

    as_cases = phenotype(study, "gold.unsure=case").evaluate().table.set_index(["scorer", "metric"])["value"]
    assert as_cases["score", "auc"] == pytest.approx(found["score:unsure_as_case", "auc"])


def test_a_second_round_keeps_every_reviewers_row(study):
    project, charts, _ = study
    sheet = phenotype(study).sample(size=20, add_to=project.folder / "read.csv").table
    assert (len(sheet), sheet["encounter_id"].nunique()) == (212, 170)
    assert sheet.groupby("encounter_id")["weight"].max().sum() == pytest.approx(600)
    assert sheet[sheet["encounter_id"] == charts["encounter_id"][0]]["reviewer"].tolist() == ["A", "B", "C"]


def test_a_plain_rule_that_wins_is_named_and_each_try_is_told_from_the_last(study):
    project, charts, _ = study
    with project.restored_after():
        gout = phenotype(study)
        fitted = gout.evaluate()
        warnings = " ".join(gout.calibrate(ppv=0.8).warnings)
        assert "A plain rule does better than is_case. The raw label 'drug' above 0" in warnings
        assert "The probability misleads where the label 'drug'" in warnings
        page = project.folder / "report.html"
        gout.report(page)
        html = page.read_text()
        assert "By the label drug" in html
        assert "A binary label: the column drug." in html
        assert "Cohen&#39;s kappa" in html
        assert not any(row_id in html for row_id in charts["encounter_id"])

        refined = gout.refine()
        assert re.search(r"Fall in the Brier score: \+0\.\d+ \(95% CI \+", str(refined))
        assert "no gain" not in str(refined)
        ids = charts["encounter_id"][:3].tolist()
        gout.score()
        totals = gout.explain(ids).table.groupby("encounter_id")["contribution"].sum()
        assert expit(totals[ids]).tolist() == pytest.approx(project.table("scores")["score"][ids].tolist())

        phenotype(study, "model.corruption_rate=0.4").fit()
        listed = gout.models().table
    assert listed["origin"].tolist() == ["fit", "refine", "calibrate", "fit"]
    assert listed["changed"][0] == "model.corruption_rate: default to 0.4"
    assert set(listed["labels"]) == {"icd, drug"}
    assert np.isnan(listed["auc"][0])
    assert listed["auc"][3] == pytest.approx(fitted.table.set_index(["scorer", "metric"])["value"]["score", "auc"])


def test_explain_lists_the_largest_first_and_refuses_an_unknown_id(study):
    _, charts, _ = study
    row = charts.loc[charts["score"].idxmax()]
    table = phenotype(study).explain(row["encounter_id"]).table
    assert list(table.columns) == ["encounter_id", "name", "description", "value", "contribution"]
    assert expit(table["contribution"].sum()) == pytest.approx(row["score"])
    assert table["contribution"].abs().is_monotonic_decreasing
    assert {"(baseline)", "icd", "drug"} <= set(table["name"])
    with pytest.raises(InputError, match="The cohort lacks 1 of the 1 id"):
        phenotype(study).explain("nobody")
