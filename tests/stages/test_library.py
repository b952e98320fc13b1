"""A library of phenotypes shares its scans and its commits. Each gets what it gets alone, and fails by itself."""

import json
import re
import tomllib
from contextlib import contextmanager

import pandas as pd
import pytest
from pyspark.sql import functions as F

from phenorm_spark import InputError, Phenotype
from phenorm_spark.errors import error_for_all, exit_code_and_message, own_code_and_message
from phenorm_spark.features.events import build as building
from phenorm_spark.incremental.update import TOUCHED_READ
from phenorm_spark.layouts import key_sets
from phenorm_spark.layouts.warehouse import Warehouse
from tests.cohorts import wide_cohort
from tests.features.events.warehouses import CANDIDATES_READ, detailed_warehouse, save
from tests.layouts.test_cohort_first import DEFINITIONS, form_of
from tests.projects import CONFIG, Project, phenorm

SLOW = pytest.mark.slow
COMMON = """
code_sets.acute.condition.ICD10CM = ["K85*"]
code_sets.diabetes.condition.ICD10CM = ["E11.65"]
code_sets.lipase.measurement.LOINC = ["3040-3"]
labels.tested = { kind = "count", codes = "lipase" }
model = { method = "robust", corruption = "expected", reg_param = 0.01 }
"""
SAID = 'labels.said = { kind = "count", concepts = "pain" }\n'
LIBRARY = {
    "acute": SAID
    + """concepts.pain = ["abdominal pain"]
    cohort = { entry = [{ codes = "acute" }], window = { before = 1, after = 1 } }""",
    "other terms": SAID
    + """concepts = { pain = ["pain", "fever"], denial = ["no pancreatitis"] }
    cohort.entry = [{ codes = "diabetes", settings = ["inpatient", "emergency"] }]""",
    "no notes": 'cohort.entry = [{ codes = "diabetes" }, { settings = ["inpatient"] }]',
    "other columns": SAID
    + """concepts.pain = ["abdominal pain"]
    notes.skip_types = ["patient instructions"]
    features = { categorical = ["ward"], numeric = ["weight"] }
    labels.positive = { kind = "binary", codes = "lipase", results = ["positive"] }
    cohort = { entry = [{ codes = "acute", position = "principal" }], episode_gap_days = 1 }""",
    "condition": """variables.sugar = { codes = "diabetes", fill = 0 }
    cohort = { entry = [{ codes = "acute" }], where = "sugar < 1" }""",
    "everyone": SAID + 'concepts.pain = ["fever"]\nfeatures = { words = true, min_word_patients = 20 }',
    "listed": 'cohort.table.source = "{folder}/listed.csv"',
}
OF_THE_RUN = ["build_id", "run_id", "model_id", "scored_at"]


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(building, "FEWEST_ENCOUNTERS", 0)
    monkeypatch.setattr(building, "MOST_CODED_SHARE", 100)


def dirty_warehouse():
    """Half of the patients have no entry code. Some events are of nobody, and some of a patient with no encounter."""
    tables = detailed_warehouse(4, 120)
    events = tables["events"]
    events = events[(events.patient_id.astype(int) % 2 == 0) | ~events.code.str.upper().str.match("K85|E11.65")]
    strays = [events[:30].assign(patient_id=patient) for patient in (None, "stranger")]
    notes = tables["notes"].sort_values("line").groupby("note_id", as_index=False)
    notes = notes.agg({**dict.fromkeys(["patient_id", "encounter_id", "time", "type"], "first"), "text": " ".join})
    return tables | {"events": pd.concat([events, *strays], ignore_index=True), "notes": notes}


def load(folder, tables, part):
    (folder / "in").mkdir(exist_ok=True)
    for name, rows in tables.items():
        save(folder / "in" / name, {part: rows})


def library(folder, texts, root, layout="events"):
    def phenotype(name, text):
        config = tomllib.loads(text.replace("{folder}", str(folder)))
        config["input"] = {"layout": layout, "source": str(folder / "in"), **config.get("input", {})}
        return Phenotype(config | {"phenotype": name, "output": {"root": str(folder / root / "out")}})

    return [phenotype(name, text) for name, text in texts.items()]


def assert_alike(spark, folder, together, alone, tables=("features", "vocabulary", "exclusions", "scores")):
    assert [(its.warnings, its.counts, its.rows) for its in together] == [
        (its.warnings, its.counts, its.rows) for its in alone
    ]

    def contents(root, table):
        if not (folder / root / "out" / table).exists():
            return None
        return sorted(map(repr, Project(spark, folder / root).frame(table).drop(*OF_THE_RUN).collect()))

    for table in tables:
        assert contents("together", table) == contents("alone", table), table

    def builds(root):
        """Each build's attrition, and the state of the input by which the next run will tell a change."""
        rows = Project(spark, folder / root).frame("runs").where("stage = 'build'").orderBy("phenotype", "finished_at")
        states = [(row, json.loads(row.details)["input"]) for row in rows.collect()]
        return [(row.phenotype, row.attrition, its | {"lookups": sorted(its["lookups"])}) for row, its in states]

    assert builds("together") == builds("alone")


@contextmanager
def scans_of_times(spark):
    """Gives, after the block, each table's number of scans that read its records' times, as Spark recorded them."""
    store, mode = spark._jsparkSession.sharedState().statusStore(), spark.conf.get("spark.sql.ui.explainMode")

    def plans():
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        found = store.executionsList()
        return {its.executionId(): its for its in map(found.apply, range(max(0, found.size() - 400), found.size()))}

    spark.conf.set("spark.sql.ui.explainMode", "simple")
    last, counts = max(plans(), default=-1), {}
    yield counts
    spark.conf.set("spark.sql.ui.explainMode", mode)
    texts = [its.physicalPlanDescription() for number, its in plans().items() if number > last]
    scans = [
        scan for text in texts for scan in re.findall(r"FileScan parquet \[(.*?)\]", text.split("Initial Plan")[0])
    ]
    for table, column in {"events": "code#", "notes": "text#", "encounters": "setting#"}.items():
        counts[table] = sum(column in scan and bool(re.search("time#|start#", scan)) for scan in scans)


@pytest.mark.parametrize(
    "names",
    [["acute", "other terms", "no notes"], pytest.param(list(LIBRARY), marks=SLOW)],
    ids=["three", "of every kind"],
)
def test_a_library_scans_twice_and_commits_once_for_the_builds_that_each_gets_alone(spark, tmp_path, names):
    tables = dirty_warehouse()
    load(tmp_path, tables, "all")
    listed = tables["encounters"][["patient_id", "start"]][::5]
    pd.concat([listed, listed[:1].assign(patient_id=None)]).to_csv(tmp_path / "listed.csv", index=False)
    texts = {name: COMMON + LIBRARY[name] for name in names}
    with scans_of_times(spark) as scans:
        together = Phenotype.build_all(library(tmp_path, texts, "together"))
    assert scans == {"events": 2, "encounters": 2, "notes": 1}
    assert set(Project(spark, tmp_path / "together").commits().values()) == {1}
    assert len({its.counts[CANDIDATES_READ] for its in together[:3]}) == 3
    assert_alike(spark, tmp_path, together, [its.build() for its in library(tmp_path, texts, "alone")])


@SLOW
@pytest.mark.parametrize("are_many", [False, pytest.param(True, marks=pytest.mark.extended)], ids=["few", "many keys"])
def test_runs_and_incremental_runs_equal_those_of_each_alone(spark, tmp_path, monkeypatch, are_many):
    if are_many:
        monkeypatch.setattr(key_sets, "MOST_BROADCAST", 40)
        monkeypatch.setattr(key_sets, "BITMAP_WORDS", 2)
    tables = dirty_warehouse()
    late = {name: tables[name].sample(count, random_state=1) for name, count in {"events": 40, "notes": 15}.items()}
    load(tmp_path, tables | {name: tables[name].drop(rows.index) for name, rows in late.items()}, "first")
    texts = {name: COMMON + LIBRARY[name] for name in ("acute", "no notes", "everyone")}
    together, alone = (library(tmp_path, texts, root) for root in ("together", "alone"))
    assert_alike(spark, tmp_path, Phenotype.run_all(together), [its.run() for its in alone])

    load(tmp_path, late, "late")
    outcomes = Phenotype.score_all(together, incremental=True)
    assert outcomes[0].counts[TOUCHED_READ] > outcomes[1].counts[TOUCHED_READ]
    assert all(0 < its.rows["scores"] < its.rows["scores unchanged"] for its in outcomes)
    assert_alike(spark, tmp_path, outcomes, [its.score(incremental=True) for its in alone])


@SLOW
@pytest.mark.parametrize("layout", DEFINITIONS)
def test_other_layouts_give_each_its_own_candidates(spark, tmp_path, layout):
    tables = form_of(layout)
    if layout == "omop":
        # Each note's id is also that of another patient's note.
        notes = tables["note"]
        tables["note"] = pd.concat([notes, notes.assign(note_id=notes.note_id.to_numpy()[::-1])], ignore_index=True)
    save(tmp_path / "in", tables)
    texts = {"acute": DEFINITIONS[layout], "diabetes": DEFINITIONS[layout].replace("K85*", "E11.65")}
    together = Phenotype.build_all(library(tmp_path, texts, "together", layout))
    assert together[0].counts[CANDIDATES_READ] < together[1].counts[CANDIDATES_READ]
    assert_alike(spark, tmp_path, together, [its.build() for its in library(tmp_path, texts, "alone", layout)])


@SLOW
def test_a_damaged_table_fails_only_those_that_read_it(spark, tmp_path):
    load(tmp_path, dirty_warehouse(), "all")
    with (tmp_path / "in/notes/all.parquet").open("r+b") as file:
        content = file.read()
        file.seek(content.index(b"pancreatitis") - 300)
        file.write(b"\xff" * 600)
    texts = {name: COMMON + LIBRARY[name] for name in ("acute", "no notes")}
    with pytest.raises(InputError, match=r"1 of the 2 phenotypes failed.*\nacute: .*damaged"):
        Phenotype.build_all(library(tmp_path, texts, "together"))
    runs = Project(spark, tmp_path / "together").frame("runs").select("phenotype", "status")
    assert dict(runs.collect()) == {"acute": "failed", "no notes": "succeeded"}


@SLOW
def test_a_row_that_breaks_a_scan_fails_only_those_that_read_its_patient(spark, tmp_path, monkeypatch):
    load(tmp_path, dirty_warehouse(), "all")
    # No odd patient has an entry code.
    breaking, records = F.expr("if(patient = xxhash64('0001'), raise_error('no'), digest)"), Warehouse.records
    monkeypatch.setattr(Warehouse, "records", lambda *given: records(*given).withColumn("digest", breaking))
    texts = {name: COMMON + LIBRARY[name] for name in ("acute", "everyone", "other terms")}
    with pytest.raises(Exception, match=r"1 of the 3 phenotypes failed.*\neveryone: "):
        Phenotype.build_all(library(tmp_path, texts, "together"))
    runs = Project(spark, tmp_path / "together").frame("runs").where("status = 'succeeded'")
    assert sorted(row.phenotype for row in runs.collect()) == ["acute", "other terms"]


def test_the_last_error_names_each_that_failed_whatever_the_kind_of_fault():
    error = error_for_all({"gout": InputError("No table."), "rash": ZeroDivisionError("patient 7")}, 3)
    code, message = exit_code_and_message(error)
    assert (type(error), code, "patient 7" in message) == (ZeroDivisionError, 1, False)
    assert re.match(r"2 of the 3 .*\ngout: No table.\nrash: the run failed \(ZeroDivisionError\)", message)
    assert own_code_and_message(error)[1].startswith("the run failed (ZeroDivisionError)")


def test_a_bad_config_and_drift_stop_no_other_and_are_named(spark, tmp_path):
    table = wide_cohort()
    project = Project.make(spark, tmp_path, table, CONFIG.replace("min_train_rows = 4000", "reg_param = 0.01"))
    text = project.config.read_text()
    configs = {
        "strict": text + '[drift]\naction = "fail"\n',
        "misnamed": text.replace('column = "icd"', 'column = "idc"'),
        "broken": "labels = [",
    }
    for name, its in configs.items():
        (tmp_path / f"{name}.toml").write_text(its.replace('"gout"', f'"{name}"'))
    strict, misnamed, broken = (tmp_path / f"{name}.toml" for name in configs)

    outcome = phenorm("run", broken, misnamed, project.config, strict, expect=2)
    assert "2 of the 4 phenotypes failed, and the rest were done." in outcome.err
    assert re.search(r"== misnamed ==\nFailed: .*'idc'", outcome.out)
    assert f"== {broken} ==\nFailed: " in outcome.out
    assert outcome.out.count(f"Scored {len(table)} rows") == 2

    project.save(table[:200])
    outcome = phenorm("score", strict, project.config, "--incremental", expect=2)
    assert re.search(r"== strict ==\nFailed: .*max_shrink", outcome.out)
    assert (len(project.table("scores")), len(project.table("scores", "strict"))) == (200, len(table))
    assert "one config" in phenorm("score", strict, project.config, "--model", "m1", expect=2).err
