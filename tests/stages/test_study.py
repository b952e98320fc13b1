"""The manual's worked study gives the figures that it shows."""

import re
import shlex

import pandas as pd
import pytest

from tests.projects import phenorm
from tests.test_docs import DOCS, REPOSITORY, blocks


@pytest.mark.slow
def test_the_worked_study_finds_the_planted_ratio_where_counting_does_not(spark, tmp_path, monkeypatch):
    page, printed = DOCS / "estimates.md", ""
    monkeypatch.chdir(tmp_path)
    for line in blocks(page, "sh")[0].splitlines():
        command, *arguments = shlex.split(line, comments=True)
        if command == "cd":
            monkeypatch.chdir(*arguments)
        else:
            printed += phenorm(*arguments).out
    for line in blocks(page, "text")[0].splitlines():
        assert line.split() in [shown.split() for shown in printed.splitlines()]

    exposed = pd.read_csv("answer.csv", index_col="group").loc["exposed"]
    assert exposed["ratio_lower"] < 2 < exposed["ratio_upper"]
    scores = spark.read.format("delta").load(str(tmp_path / "phenorm-demo/out/scores")).toPandas()
    flagged = scores[scores["score"] >= 0.5].merge(pd.read_parquet("exposure"))["drug"].value_counts()
    rates = flagged / pd.read_csv("at_risk.csv", index_col="drug")["denominator"]
    naive = rates["exposed"] / rates["unexposed"]
    assert naive > exposed["ratio_upper"]
    for text in (page.read_text(), (REPOSITORY / "README.md").read_text()):
        assert re.search(rf"0\.5 or more \| {naive:.2f} ", text)
        assert "{:.2f} ({:.2f} to {:.2f})".format(*exposed["ratio":"ratio_upper"]) in text
    report = (tmp_path / "phenorm-demo/out/reports/pancreatitis.html").read_text()
    assert "Cases over time" in report
    assert "Forest plot: the ratio to unexposed" in report
