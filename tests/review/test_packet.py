"""What a warehouse's rows carry out with their dates: the sample, the reviewers' packet, and the exports."""

import json
import os
import re
import shutil
import stat
import subprocess

import pandas as pd
import pytest

from phenorm_spark import InputError, Phenotype
from phenorm_spark.features.events.kernel.charts import MOST_NOTES
from tests.features.events.warehouses import build, save

MARKUP = "<script>document.title='ran'</script><img src=x onerror=\"document.title='ran'\"> & <b>bold</b>"
ROWS = 60


def warehouse():
    encounters, events, notes = [], [], []
    for n in range(ROWS):
        ids = {"patient_id": f"p{n}", "encounter_id": f"e{n}"}
        encounters.append(
            ids | {"start": "2022-03-01 08:00", "end": f"2022-03-0{1 + n % 4} 20:00", "setting": "inpatient"}
        )
        record = ids | {"time": "2022-03-01 09:00"}
        events += [record | {"domain": "condition", "system": "ICD10CM", "code": code} for code in ["K92.2"] * (n % 3)]
        lab = {"domain": "measurement", "system": "LOINC", "code": "3040-3", "value": 7.5 * n, "upper_limit": 60}
        events += [record | lab, record | lab | {"time": "2021-01-01", "code": "far-away", "encounter_id": None}]
        notes.append(record | {"note_id": f"n{n}", "text": f"No melena. {'Has melena. ' * (n % 5)}{MARKUP}"})
    many = {"patient_id": "p1", "encounter_id": "e1", "time": "2022-03-02"}
    notes += [many | {"note_id": f"m{n}", "text": f"Routine check {n}."} for n in range(3000)]
    return {"encounters": pd.DataFrame(encounters), "events": pd.DataFrame(events), "notes": pd.DataFrame(notes)}


@pytest.fixture(scope="module")
def bleed(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packet")
    (folder / "words.csv").write_text("system,code,description\nICD10CM,K92.2,Gastrointestinal hemorrhage\n")
    config = {
        "phenotype": "bleed",
        "input": {"layout": "events", "source": str(save(folder / "in", warehouse()))},
        "cohort": {"window": {"before": 2, "after_end": 7}, "entry": [{"settings": ["inpatient"]}]},
        "code_sets": {"bleed": {"condition": {"ICD10CM": ["K92*"]}}},
        "concepts": {"melena": ["melena"]},
        "labels": {"code": {"kind": "count", "codes": "bleed"}, "said": {"kind": "count", "concepts": "melena"}},
        "model": {"method": "robust", "corruption": "expected", "reg_param": 0.01},
        "report": {"descriptions": str(folder / "words.csv")},
        "output": {"root": str(folder / "out")},
    }
    (folder / "config.json").write_text(json.dumps(config))
    phenotype = Phenotype(config, spark=spark)
    phenotype.build()
    phenotype.fit()
    phenotype.sample(folder / "sample.csv", ROWS)
    phenotype.packet(folder / "sample.csv", folder / "packet.html")
    return phenotype, folder


def pages(html):
    sections = html.split('<section class="chart"')[1:]
    return {re.search("<dt>Id</dt><dd>(.*?)<", page)[1]: page for page in sections}


def test_the_sample_has_each_rows_date_and_window_under_names_that_redcap_takes(bleed):
    sheet = pd.read_csv(bleed[1] / "sample.csv", index_col="encounter_id")
    assert list(sheet.columns) == [
        "review_order",
        "patient_id",
        "date",
        "window_start",
        "window_end",
        "weight",
        "label",
    ]
    assert sheet.loc["e3", "date":"window_end"].tolist() == ["2022-03-01", "2022-02-27", "2022-03-11"]


def test_a_file_with_no_dates_gains_them_and_keeps_a_reviewers_own_column(bleed):
    phenotype, _ = bleed
    old = phenotype.sample(size=20).table.drop(columns=["date", "window_start", "window_end"])
    second = phenotype.sample(size=5, add_to=old.assign(date="read on Monday")).table
    sheet = phenotype.sample(size=5, add_to=second).table
    assert set(sheet["window_start"]) == {"2022-02-27"}
    assert sheet["date"].fillna("").tolist() == ["read on Monday"] * 20 + [""] * 10


def test_the_packet_has_each_chart_in_order_and_nothing_that_unblinds(bleed):
    file = bleed[1] / "packet.html"
    html, sheet = file.read_text(), pd.read_csv(bleed[1] / "sample.csv")
    assert list(pages(html)) == sheet["encounter_id"].tolist()
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert not re.search("score|stratum|weight|probab", html.partition("<body>")[2], re.IGNORECASE)
    page = pages(html)["e11"]
    assert "Gastrointestinal hemorrhage" in page
    assert re.search(r"82\.5, high</strong></td><td>60<", page)
    assert page.count(">melena</mark>") == 2
    assert "far-away" not in html.lower()


def test_a_long_chart_is_cut_around_its_terms_and_says_so(bleed):
    page = pages((bleed[1] / "packet.html").read_text())["e1"]
    assert page.count("<article>") == MOST_NOTES
    assert f"{3001 - MOST_NOTES:,} notes, 0 of them with a marked term" in page
    assert ">melena</mark>" in page


def test_in_a_browser_note_text_stays_text_and_each_chart_starts_a_printed_page(bleed, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "This test needs Chromium on the PATH."
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    command = [chromium, "--headless", "--disable-gpu", "--no-first-run", *offline, f"--user-data-dir={tmp_path}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)

    def opened(option):
        url = (bleed[1] / "packet.html").as_uri()
        return subprocess.run([*command, option, url], capture_output=True, text=True, check=True, timeout=300).stdout

    shown = opened("--dump-dom")
    assert "<title>bleed: charts to review</title>" in shown
    assert not re.search("<script|<img|<b>", shown)
    assert shown.count("&lt;script&gt;") == ROWS
    opened(f"--print-to-pdf={tmp_path / 'packet.pdf'}")
    printed = len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "packet.pdf").read_bytes()))
    assert ROWS < printed < ROWS + 15


def test_the_report_states_the_definition(bleed):
    phenotype, folder = bleed
    phenotype.report(folder / "report.html")
    html = (folder / "report.html").read_text()
    for words in (
        "An encounter that is inpatient",
        "2 days before the start to 7 days after the end",
        "K92*",
        "melena",
    ):
        assert words in html


def test_a_packet_needs_records_and_a_sample_of_this_cohort(bleed, project, tmp_path):
    sheet = pd.DataFrame({"review_order": [1], "encounter_id": ["nobody"], "weight": [1.0]})
    with pytest.raises(InputError, match="None of the sample's charts is in the cohort"):
        bleed[0].packet(sheet, tmp_path / "p.html")
    assert "A wide table has no records" in project("packet", "s.csv", "--to", tmp_path / "p.html", expect=2).err
    assert not (tmp_path / "p.html").exists()


def test_scores_carry_their_dates_and_the_cases_go_out_as_a_cohort_that_comes_back_in(bleed, spark):
    phenotype, folder = bleed
    phenotype.score()
    with pytest.raises(InputError, match="The scores have no is_case"):
        phenotype.export(folder / "cohort.csv", cohort_id=7)
    gold = pd.DataFrame({"encounter_id": [f"e{n}" for n in range(ROWS)], "label": [n % 3 > 0 for n in range(ROWS)]})
    config = json.loads((folder / "config.json").read_text())
    reviewed = Phenotype(config, spark=spark, tables={"gold": gold})
    reviewed.calibrate()
    reviewed.score()
    reviewed.export(folder / "scores.csv")
    scores = pd.read_csv(folder / "scores.csv", index_col="encounter_id")
    assert scores.loc["e3", "date":].tolist() == ["2022-03-01", "2022-03-04", "inpatient", "number 1"]

    reviewed.export(folder / "cohort.csv", cohort_id=7)
    cohort, cases = pd.read_csv(folder / "cohort.csv"), scores[scores["is_case"]].sort_values("patient_id")
    assert list(cohort.columns) == ["cohort_definition_id", "subject_id", "cohort_start_date", "cohort_end_date"]
    assert len(cases) > 0
    assert cohort.to_numpy().tolist() == [[7, *row] for row in cases[["patient_id", "date", "end_date"]].to_numpy()]
    config["cohort"] = {"table": {"source": str(folder / "cohort.csv"), "where": "cohort_definition_id = 7"}}
    assert set(build(spark, folder / "in", config).rows) == {f"{patient}@2022-03-01" for patient in cases["patient_id"]}
