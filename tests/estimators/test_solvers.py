"""Both of Spark ML's solvers against scikit-learn on the same corrupted rows."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LinearRegression, Ridge

from phenorm_spark.estimators import passes
from phenorm_spark.estimators.distributed import solve_with_spark_ml
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import LocalCohort, by_block
from phenorm_spark.method.fitting import set_up_regressions, solve_in_memory
from phenorm_spark.method.options import FitOptions
from phenorm_spark.method.prepare import prepare
from tests.cohorts import LABELS, block_of, vocabulary_of, wide_cohort

TABLE = wide_cohort(200)
BLOCK, VOCABULARY = block_of(TABLE), vocabulary_of(TABLE)


@pytest.fixture(scope="module")
def cohort(spark):
    cells = ", ".join(f"double({feature.name})" for feature in VOCABULARY)
    rows = spark.createDataFrame(TABLE).selectExpr(
        "id AS encounter_id",
        "id AS patient_id",
        "double(visits) AS utilization",
        "map('icd', double(icd), 'drug', double(drug)) AS labels",
        f"sequence(0, {len(VOCABULARY) - 1}) AS indices",
        f"array({cells}) AS values",
    )
    return SparkCohort(rows.repartition(2).localCheckpoint(), ["icd", "drug"], len(VOCABULARY), len(TABLE))


def scikit_learn(x, y, penalty, l1, intercept):
    lasso, ridge = penalty * l1, penalty * (1 - l1) / y.std()
    if not penalty:
        regression = LinearRegression(fit_intercept=intercept)
    elif not l1:
        regression = Ridge(ridge * len(y), fit_intercept=intercept)
    else:
        regression = ElasticNet(lasso + ridge, l1_ratio=lasso / (lasso + ridge), fit_intercept=intercept, tol=1e-12)
    regression.fit(x / x.std(axis=0), y)
    return [*regression.coef_ / x.std(axis=0), regression.intercept_]


@pytest.mark.parametrize(
    ("penalty", "l1", "intercept"),
    [(0.02, 1, True), (0.02, 0.5, True), (0.02, 0, True), (0, 1, True), (0.02, 1, False)],
)
def test_the_solvers_agree(cohort, penalty, l1, intercept):
    options = FitOptions(reg_param=penalty, elastic_net_param=l1, fit_intercept=intercept, min_train_rows=2000)
    prepared = prepare(LocalCohort(BLOCK), LABELS, VOCABULARY, options, False, Journal())
    posed, _ = set_up_regressions(LocalCohort(BLOCK), prepared, options, 1, Journal())
    rows = np.vstack([rows[:, :-1] for _, rows in posed.corruption.rows(BLOCK)]) + posed.offset
    expected = [scikit_learn(rows[:, :-2], y, penalty, l1, intercept) for y in rows[:, -2:].T]

    np.testing.assert_allclose(solve_in_memory(posed), expected, atol=1e-6)
    for solver in ("moments", "rows"):
        solved = solve_with_spark_ml(cohort, replace(posed, options=replace(options, solver=solver)))
        np.testing.assert_allclose(solved, expected, atol=1e-6)


def test_sums_merged_on_the_executors_are_the_same(cohort, monkeypatch):
    monkeypatch.setattr(passes, "_MOST_ROWS_PER_TASK", 10_000)
    totals = replace(cohort, rows=cohort.rows.repartition(5), row_count=50_000).total(
        by_block(lambda block: {"labels": block.labels.sum(0), 7: len(block)})
    )
    assert (totals["labels"].tolist(), totals[7]) == (BLOCK.labels.sum(0).tolist(), len(TABLE))


def test_the_driver_gets_one_part_of_each_sum_from_a_tree_of_several_levels(spark, monkeypatch):
    monkeypatch.setattr(passes, "_FAN_IN", 2)

    def summarize(batches):
        ids = np.concatenate([batch["id"].to_numpy() for batch in batches])
        return passes._to_batches({"total": int(ids.sum()), ("fold", int(ids[0]) // 10 % 2): len(ids)})

    parts = spark.range(0, 50, 1, 5).mapInArrow(summarize, "name binary, part binary")
    arrived = [tuple(map(pickle.loads, row)) for row in passes._merged_by_tree(parts, 5).collect()]
    assert sorted(arrived, key=str) == [("total", 1225), (("fold", 0), 30), (("fold", 1), 20)]
