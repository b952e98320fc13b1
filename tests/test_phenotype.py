"""The pipeline from Python, on DataFrames."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from phenorm_spark import InputError, Phenotype
from phenorm_spark.journal import Journal
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader
from phenorm_spark.readers.spark_tables import Frames
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort
from tests.projects import CONFIG

TABLE = wide_cohort(200)
EVENTS = {
    "phenotype": "gout",
    "input": {"layout": "events"},
    "code_sets": {"dx": {"condition": {"ICD10CM": ["M10*"]}}},
    "labels": {"dx": {"kind": "count", "codes": "dx"}},
}


def config_in(folder):
    config = tomllib.loads(CONFIG) | {"output": {"root": folder}}
    del config["input"]["source"]
    config["model"]["method"] = "robust"
    return config


def test_frames_go_in_values_come_out_and_nothing_is_printed_or_set(spark, tmp_path, capsys):
    config, gold = config_in(tmp_path), TABLE[["id"]].assign(label=TABLE["truth"])[:80]
    given, settings = copy.deepcopy(config), dict(spark.sql("SET").collect())
    gout = Phenotype(config, spark=spark, tables={"wide": TABLE.set_index("id"), "gold": spark.createDataFrame(gold)})
    with pytest.raises(InputError, match="has no scores yet"):
        gout.scores()
    outcome = gout.run()
    scorer = Scorer(fit_table(TABLE, method="robust"), vocabulary_of(TABLE))
    expected = scorer.score(block_of(TABLE))[0]
    scores = gout.scores().toPandas().sort_values("encounter_id")
    np.testing.assert_allclose(scores["score"], expected, atol=1e-6)
    assert set(scores["model_id"]) == {outcome.model_id} == set(gout.models().table["model_id"])
    auc = outcome.table.query("scorer == 'score' and metric == 'auc'")["value"].item()
    assert auc == pytest.approx(roc_auc_score(gold["label"], expected[:80]))
    assert gout.metrics().count() == len(outcome.table)
    assert gout.silver_labels().count() == outcome.rows["scores"] == 200
    assert outcome.path == str(tmp_path / "reports/gout.html")
    assert "Scored 200 rows" in str(outcome)

    # Another frame is another input, though the config is the same.
    later = Phenotype(config, spark=spark, tables={"wide": TABLE[:150]})
    assert later.sample(size=20).table["weight"].sum() == pytest.approx(150)
    assert capsys.readouterr()[:2] == ("", "")
    assert config == given
    now = dict(spark.sql("SET").collect())
    assert {key for key in now if now[key] != settings.get(key)} <= {
        "spark.databricks.delta.lastCommitVersionInSession"
    }


def test_event_tables_may_be_frames_with_no_source(spark, tmp_path):
    day = pd.to_datetime(["2020-01-01 23:30", "2020-02-01 00:00"]).tz_localize("America/Los_Angeles")
    visits = pd.DataFrame({"encounter_id": [1, 2], "patient_id": "p", "start": day, "setting": "outpatient"})
    events = visits.iloc[[0, 0]].assign(time=day[0], domain="condition", system="ICD10CM", code=["M10.1", "M10.2"])
    config = EVENTS | {"output": {"root": tmp_path}, "cohort": {"end": "2020-01-01"}}
    gout = Phenotype(config, spark=spark, tables={"encounters": visits, "events": events})
    assert gout.build().rows["features"] == 1
    assert gout.silver_labels().first().labels == {"dx": 2}
    with pytest.raises(InputError, match="There is no table events"):
        Phenotype(config, spark=spark, tables={"encounters": visits}).build()


def test_pandas_columns_of_any_type_are_read_as_their_values(spark):
    table = pd.DataFrame(
        {
            "mixed": [1, "x", None],
            "nullable": pd.array([1, None, 3], dtype="Int64"),
            "huge": np.array([1, 2, 2**63 + 1], dtype=np.uint64),
            "level": pd.Categorical(["a", None, "b"]),
            "empty": None,
            7: [1.5, np.nan, 2.5],
        }
    )
    read = Reader(spark, Journal(), Frames({"wide": table})).table("dataframe:/wide", ReadOptions(), "input")
    assert [list(row) for row in read.frame.select(*map(read.text, read.columns)).collect()] == [
        ["1", "1", "1", "a", None, "1.5"],
        ["x", None, "2", None, None, None],
        [None, "3", str(2**63 + 1), "b", None, "2.5"],
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda config: Phenotype(config), "input.source is missing"),
        (lambda config: Phenotype(7), "not int"),
        (lambda config: Phenotype(config, tables={"events": TABLE}), 'takes only "wide", "gold" and "groups"'),
        (lambda config: Phenotype(config, tables={"wide": [1]}), "must be a Spark or pandas DataFrame"),
        (lambda config: Phenotype(config, tables={"wide": TABLE}).evaluate(strategy="loo"), "strategy must be one"),
        (lambda config: Phenotype(config, tables={"wide": TABLE}).calibrate(ppv=90), "at most 1"),
    ],
)
def test_a_wrong_call_is_refused_before_spark_is_needed(tmp_path, call, message):
    with pytest.raises(InputError, match=message):
        call(config_in(tmp_path))
