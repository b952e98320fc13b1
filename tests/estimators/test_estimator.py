import json

import numpy as np
import pytest
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.tuning import ParamGridBuilder
from pyspark.sql import functions as F

from phenorm_spark import InputError, PheNorm, PheNormModel
from phenorm_spark.method.scoring import Scorer
from tests.cohorts import block_of, fit_table, vocabulary_of, wide_cohort

TABLE = wide_cohort()
TABLE.loc[::17, "age"] = np.nan
COUNTS = [name for name in TABLE if name.startswith("c")]


def estimator(**params):
    columns = {"idCol": "id", "utilizationCol": "visits", "countCols": COUNTS, "numericCols": ["age"]}
    return PheNorm(labelCols={"icd": "count", "drug": "binary"}, minTrainRows=4000, **columns | params)


def scores(model, frame):
    return np.array([row.score for row in sorted(model.transform(frame).select("id", "score").collect())])


@pytest.fixture(scope="module")
def frame(spark):
    return spark.createDataFrame(TABLE).coalesce(1).localCheckpoint()


@pytest.fixture(scope="module")
def model(frame):
    return estimator().fit(frame)


@pytest.fixture(scope="module")
def scored(model, frame):
    return scores(model, frame)


def test_spark_gives_the_scores_of_the_fit_in_memory(model, frame, scored):
    expected = Scorer(fit_table(TABLE), vocabulary_of(TABLE)).score(block_of(TABLE))[0]
    np.testing.assert_allclose(scored, expected, atol=1e-6)
    assert model.transform(frame).columns == [*TABLE.columns, "score", "label_scores"]


def test_a_feature_that_the_fit_screened_out_is_not_warned_of(frame, recwarn):
    vectors = VectorAssembler(inputCols=[*COUNTS, "never"], outputCol="x").transform(
        frame.withColumn("never", F.lit(0))
    )
    model = estimator(countCols=[], featuresCol="x").fit(vectors)
    assert "never" not in model.getModelJson()
    model.copy().transform(vectors)
    assert [warning for warning in recwarn if "does not have" in str(warning.message)] == []


def test_order_and_partitions_change_nothing(frame, scored):
    shuffled = frame.orderBy(F.desc("age")).repartition(3).select(*reversed(frame.columns))
    again = estimator(countCols=COUNTS[::-1]).fit(shuffled)
    np.testing.assert_allclose(scores(again, shuffled), scored, atol=1e-6)


def test_one_row_alone_scores_exactly_as_in_the_cohort(model, frame, scored):
    assert scores(model, frame.where("id = 'e00017'"))[0] == scored[17]


def test_a_pipeline_with_a_vector_saves_and_loads(frame, scored, tmp_path):
    stages = [VectorAssembler(inputCols=COUNTS, outputCol="x"), estimator(countCols=[], featuresCol="x")]
    Pipeline(stages=stages).save(str(tmp_path / "pipeline"))
    Pipeline.load(str(tmp_path / "pipeline")).fit(frame).save(str(tmp_path / "fitted"))
    loaded = PipelineModel.load(str(tmp_path / "fitted"))
    assert isinstance(loaded.stages[1], PheNormModel)
    found = scores(loaded, frame)
    np.testing.assert_allclose(found, scored, atol=1e-6)

    reordered = VectorAssembler(inputCols=["truth", *COUNTS[::-1]], outputCol="x").transform(frame)
    with pytest.warns(UserWarning, match="1 feature that the model does not have: 'truth'"):
        assert scores(loaded.stages[1], reordered).tolist() == found.tolist()


def test_a_model_is_its_json(model, frame, scored):
    assert json.loads(model.getModelJson())["format_version"] == 2
    copy = PheNormModel(modelJson=model.getModelJson(), utilizationCol="visits")
    assert scores(copy, frame).tolist() == scored.tolist()
    with pytest.raises(InputError, match="utilizationCol"):
        copy.setUtilizationCol(None).transform(frame)


def test_a_missing_column_is_an_error(model, frame):
    with pytest.raises(InputError, match="'c2'"):
        model.transform(frame.drop("c2"))


def test_a_feature_that_the_vector_lacks_is_never_zero_in_silence(frame):
    def assembled(table, names):
        return VectorAssembler(inputCols=names, outputCol="x").transform(table)

    model = estimator(countCols=[], featuresCol="x").fit(assembled(frame, COUNTS))
    lacking = assembled(frame, COUNTS[1:])
    assert scores(model, lacking).tolist() == scores(model, assembled(frame, COUNTS)).tolist()
    with pytest.raises(InputError, match="'x' lacks 1 feature that the model uses: 'c0'"):
        model.transform(lacking.drop("c0"))

    from_events = json.dumps(json.loads(model.getModelJson()) | {"build_id": "b1"})
    with pytest.warns(UserWarning, match="lacks 1 feature that the model uses: 'c0'. Each is taken as 0"):
        found = scores(model.copy({model.modelJson: from_events}), lacking.drop("c0"))
    assert found.tolist() == scores(model, assembled(frame.withColumn("c0", F.lit(0)), COUNTS)).tolist()


def test_numpy_params_fit_save_and_load_like_pythons(frame, tmp_path):
    plain = {"seed": 3, "maxFeatures": 5, "regParam": 0.125, "fitIntercept": True, "weights": {"icd": 2, "drug": 0.5}}
    given = estimator(seed=np.uint8(3), logScale=np.False_, weights={"icd": np.int64(2), "drug": np.float32(0.5)})
    given.setFitIntercept(np.True_).setMinTrainRows(np.int32(4000)).setCountCols(np.array(COUNTS))
    grid = (
        ParamGridBuilder().addGrid(given.maxFeatures, np.linspace(5, 6, 2)).baseOn({given.regParam: np.float32(0.125)})
    )
    point = grid.build()[0]
    assert json.dumps(list(point.values())) == "[5, 0.125]"
    given.copy(point).save(str(tmp_path / "estimator"))
    expected = estimator(**plain).fit(frame).getModelJson()
    assert PheNorm.load(str(tmp_path / "estimator")).fit(frame).getModelJson() == expected


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("c1", "IF(id < 'e00003', -1, c1)", "'c1' is negative or not finite in 3 rows"),
        ("drug", "IF(id < 'e00002', NULL, drug)", "'drug' is not 0 or 1 in 2 rows"),
        ("id", "IF(id = 'e00001', 'e00000', id)", "'id' repeats an id in 1 row"),
        ("c1", "string(c1)", "'c1' is string"),
    ],
)
def test_bad_input_is_named(frame, column, value, message):
    with pytest.raises(InputError, match=message):
        estimator().fit(frame.withColumn(column, F.expr(value)))


def test_params_follow_spark_ml():
    tuned = estimator().setRegParam(0.1)
    assert tuned.copy({tuned.elasticNetParam: 0.5}).fit_options().elastic_net_param == 0.5
    assert (tuned.getRegParam(), tuned.getElasticNetParam()) == (0.1, 1.0)
    with pytest.raises(TypeError, match="regparam"):
        PheNorm(regparam=1)


def test_the_robust_method_on_spark_gives_the_scores_of_the_fit_in_memory(frame):
    expected = Scorer(fit_table(TABLE, method="robust"), vocabulary_of(TABLE)).score(block_of(TABLE))[0]
    robust = estimator(method="robust")
    assert (robust.getAdjustFeatures(), estimator().getAdjustFeatures()) == (False, True)
    np.testing.assert_allclose(scores(robust.fit(frame.repartition(2)), frame), expected, atol=1e-6)
