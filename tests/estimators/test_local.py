import dataclasses
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from phenorm_spark import InputError, PheNorm, PheNormModel
from phenorm_spark.estimators.local import LocalPheNorm
from phenorm_spark.method.options import FitOptions
from tests.cohorts import wide_cohort

LABELS = {"icd": "count", "drug": "binary"}
TABLE = wide_cohort().assign(id=np.arange(400) * 7, patient=np.arange(400) // 3)
TABLE.loc[::17, "age"] = np.nan
TABLE.loc[::13, "c2"] = np.nan
TABLE["ward"] = np.where(np.arange(400) % 11 == 0, np.nan, 1 + TABLE["truth"] * (np.arange(400) % 2))


def estimator(**params):
    defaults = {"counts": ["c*"], "numeric": ["age"], "id": "id", "utilization": "visits", "min_train_rows": 4000}
    return LocalPheNorm(**{"labels": LABELS, "reg_param": 0.001} | defaults | params)


def scores(table=TABLE, **params):
    return estimator(**params).fit(table).decision_function(table)


@pytest.fixture(scope="module")
def model():
    return estimator().fit(TABLE)


def test_it_gives_the_spark_estimators_scores_and_they_swap_models(spark):
    frame = spark.createDataFrame(TABLE).coalesce(1)
    theirs = PheNorm(
        labelCols=LABELS,
        countCols=[f"c{index}" for index in range(8)],
        numericCols=["age"],
        idCol="id",
        patientCol="patient",
        utilizationCol="visits",
        minTrainRows=4000,
        seed=5,
    ).fit(frame)
    ours = estimator(patient_id="patient", reg_param="cv", seed=5).fit(TABLE)
    exported = PheNormModel(modelJson=ours.to_json(), utilizationCol="visits", scoreCol="ours", labelScoresCol="by")
    scored = pd.DataFrame(row.asDict() for row in exported.transform(theirs.transform(frame)).collect())
    scored = scored.sort_values("id")
    np.testing.assert_allclose(ours.decision_function(TABLE), scored["score"], atol=1e-6)
    np.testing.assert_allclose(
        ours.label_scores(TABLE), pd.DataFrame(list(scored["label_scores"]))[[*LABELS]], atol=1e-6
    )
    np.testing.assert_allclose(ours.decision_function(TABLE), scored["ours"], atol=1e-12)
    imported = LocalPheNorm.from_json(theirs.getModelJson(), utilization="visits")
    np.testing.assert_allclose(imported.decision_function(TABLE), scored["score"], atol=1e-12)


def test_it_needs_neither_spark_nor_pydantic():
    code = "import sys, phenorm_spark.simulate.studies; print({'pyspark', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_it_beats_its_labels(model):
    best_raw = max(roc_auc_score(TABLE["truth"], TABLE[label]) for label in LABELS)
    assert roc_auc_score(TABLE["truth"], model.decision_function(TABLE)) > best_raw + 0.02


def test_it_follows_scikit_learn(model):
    expected = model.decision_function(TABLE).tolist()
    defaults = {key.name: key.default for key in dataclasses.fields(FitOptions)}
    assert defaults.items() <= LocalPheNorm().get_params().items()
    assert pickle.loads(pickle.dumps(model)).decision_function(TABLE).tolist() == expected
    with pytest.raises(NotFittedError):
        clone(model).decision_function(TABLE)
    pipeline = make_pipeline(FunctionTransformer(), clone(model))
    assert pipeline.fit(TABLE, y=object()).decision_function(TABLE).tolist() == expected
    params = {field.name: object() for field in dataclasses.fields(FitOptions)}
    assert params.items() <= LocalPheNorm(**params).get_params().items()


def test_it_names_its_classes_and_columns_once_fitted(model):
    assert not any(hasattr(clone(model), name) for name in ("classes_", "feature_names_in_", "n_features_in_"))
    assert (model.feature_names_in_.tolist(), model.n_features_in_) == (list(TABLE), TABLE.shape[1])
    stored = LocalPheNorm.from_json(model.to_json(), utilization="visits")
    assert stored.feature_names_in_.tolist() == [*LABELS, *(f"c{index}" for index in range(8)), "age", "visits"]
    assert (stored.n_features_in_, stored.classes_.tolist(), model.classes_.tolist()) == (12, [0, 1], [0, 1])


@pytest.mark.filterwarnings("ignore:The charts show no gain")
@pytest.mark.parametrize("origin", ["fit", "from_json", "refine"])
def test_scikit_learn_calibrates_it(model, origin):
    truth = TABLE["truth"]
    if origin == "from_json":
        model = LocalPheNorm.from_json(model.to_json(), utilization="visits")
    elif origin == "refine":
        model = model.refine(TABLE, truth.where(TABLE.index < 200))
    prefit = CalibratedClassifierCV(FrozenEstimator(model)).fit(TABLE, truth)
    assert np.argsort(prefit.predict_proba(TABLE)[:, 1]).tolist() == np.argsort(model.decision_function(TABLE)).tolist()
    for ensemble in (True, False):
        calibrated = CalibratedClassifierCV(model, cv=3, ensemble=ensemble).fit(TABLE, truth == 1)
        probability = calibrated.predict_proba(TABLE)[:, 1]
        assert probability.mean() == pytest.approx(truth.mean(), abs=0.02)
        assert roc_auc_score(truth, probability) > 0.85
    # The model that was fitted beside the gold labels is the one that is fitted without them.
    assert calibrated.calibrated_classifiers_[0].estimator.to_json() == clone(model).fit(TABLE).to_json()


def test_numpy_params_give_the_same_json():
    plain = {"seed": 3, "max_features": 5, "reg_param": 0.125, "alpha": 1, "adjust_features": False, "log_scale": False}
    given = {name: np.array(value)[()] for name, value in plain.items()} | {"max_features": np.float32(5)}
    expected = estimator(**plain, weights={"icd": 2, "drug": 0.5}).fit(TABLE).to_json()
    model = clone(estimator(weights={"icd": np.int8(2), "drug": np.float32(0.5)}).set_params(**given))
    assert model.fit(TABLE).to_json() == expected


def test_a_model_is_its_json():
    model = estimator(categorical="ward", seed=np.int64(3), max_features=np.int64(50)).fit(TABLE)
    copy = LocalPheNorm.from_json(model.to_json(), utilization="visits")
    assert copy.decision_function(TABLE).tolist() == model.decision_function(TABLE).tolist()
    assert clone(copy).set_params(id="id").fit(TABLE).to_json() == model.to_json()
    with pytest.raises(InputError, match="utilization must name"):
        LocalPheNorm.from_json(model.to_json()).decision_function(TABLE)


def test_order_changes_nothing_and_the_index_stands_in_for_the_id(model):
    expected = model.decision_function(TABLE)
    np.testing.assert_allclose(scores(TABLE.iloc[::-1, ::-1])[::-1], expected, atol=1e-9)
    assert scores(TABLE.set_index("id"), id=None).tolist() == expected.tolist()
    assert not np.allclose(scores(id=None), expected, atol=1e-4)


def test_a_row_is_scored_alone_and_needs_no_id(model):
    by_label = model.label_scores(TABLE.loc[[17]].drop(columns="id"))
    assert (list(by_label.index), list(by_label.columns)) == ([17], ["icd", "drug"])
    assert by_label.mean(axis=1).item() == model.decision_function(TABLE)[17]
    assert model.decision_function(TABLE.iloc[:0]).shape == (0,)


def test_an_empty_count_is_zero_and_an_empty_number_the_fits_mean(model):
    filled = TABLE.fillna({"c2": 0, "age": TABLE["age"].mean()})
    np.testing.assert_allclose(model.decision_function(TABLE[:40]), model.decision_function(filled[:40]), atol=1e-12)


def test_dtypes_change_nothing():
    other = TABLE.convert_dtypes().astype({"drug": bool, "c1": pd.SparseDtype(int), "c2": object, "ward": "category"})
    other = other.assign(c3=TABLE["c3"].map(Decimal), id=TABLE["id"].astype(str))
    assert scores(other, categorical="ward").tolist() == scores(categorical="ward").tolist()


def test_levels_are_indicators_found_by_name():
    model = estimator(categorical=["ward"]).fit(TABLE)
    by_hand = TABLE.assign(**{f"ward={level}": TABLE["ward"] == level for level in (1, 2)})
    np.testing.assert_allclose(model.decision_function(TABLE), scores(by_hand, numeric=["age", "ward=?"]), atol=1e-9)
    with pytest.warns(UserWarning, match="1 feature that the model does not have: 'ward=9'"):
        assert model.decision_function(TABLE.fillna({"ward": 9})).tolist() == model.decision_function(TABLE).tolist()


def test_a_level_that_the_fit_screened_out_is_not_warned_of(recwarn):
    table = TABLE.assign(ward=TABLE["ward"].mask(TABLE.index == 0, 9))
    model = estimator(categorical=["ward"], min_prevalence=0.01).fit(table)
    assert "ward=9" not in model.to_json()
    model.decision_function(table)
    assert [warning for warning in recwarn if "does not have" in str(warning.message)] == []


def test_a_glob_skips_the_reserved_columns_and_yields_to_a_name():
    table = TABLE.drop(columns=["truth", "ward"]).rename(columns={"c0": "c[0]", "c1": 1}).assign(same=1)
    model = estimator(counts="*", numeric=["age", "c[0]"], patient_id="patient").fit(table)
    expected = {f"c{index}": "count" for index in range(2, 8)} | {"1": "count", "age": "numeric", "c[0]": "numeric"}
    assert {feature.name: feature.kind for feature in model.model_.features} == expected
    assert model.notes_ == {"features left out of the fit: constant": 1}


def test_one_binary_label_is_enough_and_the_fit_warns():
    with pytest.warns(UserWarning, match="Every coefficient of label 'drug' is 0"):
        flat = LocalPheNorm({"drug": "binary"}, reg_param=10).fit(TABLE).decision_function(TABLE)
    np.testing.assert_allclose(flat, TABLE["drug"].mean())


@pytest.mark.parametrize(
    ("table", "params", "message"),
    [
        (TABLE.to_numpy(), {}, "must be a pandas DataFrame, not ndarray"),
        (TABLE[:0], {}, "Too few rows"),
        (TABLE.assign(c1=-1), {}, "'c1' is negative or not finite in 400 rows"),
        (TABLE.assign(age=np.inf), {}, "'age' is infinite"),
        (TABLE.assign(c1="secret"), {}, "'c1' is object"),
        (TABLE.assign(age=pd.Timestamp(0)), {}, "'age' is datetime"),
        (TABLE.assign(drug=TABLE["drug"].shift(2)), {}, "'drug' is not 0 or 1 in 2 rows"),
        (TABLE.assign(visits=None), {}, "utilization is empty"),
        (TABLE.assign(id="secret"), {}, "'id' repeats an id in 399 rows"),
        (TABLE.assign(patient=TABLE["age"]), {"patient_id": "patient"}, "'patient' is empty in 24 rows"),
        (pd.concat([TABLE, TABLE]), {"id": None}, "The index.* repeats an id in 400 rows"),
        (pd.concat([TABLE, TABLE["c1"]], axis=1), {}, "more than one column named 'c1'"),
        (wide_cohort(1001), {"id": None, "categorical": "id"}, "'id' has 1,001 levels"),
        (TABLE, {"labels": None}, "labels must map"),
        (TABLE, {"labels": {"icd": "counts"}}, "labels must map"),
        (TABLE, {"utilization": "visit"}, "no column 'visit'. Did you mean 'visits'"),
        (TABLE, {"counts": ["nlp*"]}, "No column of the DataFrame matches 'nlp"),
        (TABLE, {"counts": ["visits"]}, "cannot be a covariate"),
        (TABLE, {"numeric": ["c?"]}, "both a count and a numeric"),
        (TABLE, {"corruption_rate": 1}, "corruption_rate must be at least 0"),
        (TABLE, {"fit_intercept": "no"}, "fit_intercept must be like True"),
        (TABLE, {"reg_param": None}, "reg_param must be"),
        (TABLE, {"seed": None}, "seed must be"),
    ],
)
def test_bad_input_is_named(table, params, message):
    with pytest.raises(InputError, match=message) as caught:
        estimator(**params).fit(table)
    assert "secret" not in str(caught.value)


def test_scoring_checks_its_input_too(model):
    with pytest.raises(InputError, match="no column 'c2'"):
        model.decision_function(TABLE.drop(columns="c2"))
    with pytest.raises(InputError, match="'icd' is empty"):
        model.decision_function(TABLE.assign(icd=np.nan))
