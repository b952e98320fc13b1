"""The fit and the whole run on phecap_ehr, against scikit-learn's LassoCV and Spark ML's CrossValidator."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.functions import array_to_vector
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from pyspark.sql import functions as F
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

from benchmarks.measuring import REFERENCE_DATA, cold_run, seconds, show, show_ratio
from phenorm_spark.config import load_config
from phenorm_spark.estimators.distributed import corrupted_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.journal import Journal
from phenorm_spark.method.fitting import set_up_regressions
from phenorm_spark.method.prepare import prepare
from phenorm_spark.session import get_session
from phenorm_spark.stages import fit as fitting
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import read_build

SOURCE = REFERENCE_DATA / "phecap_ehr.csv.gz"
CONFIG = f"""phenotype = "cad"
input = {{ source = "{SOURCE}", id = "patient_id", utilization = "healthcare_utilization", counts = ["COD*", "NLP*"] }}
labels.icd = {{ kind = "count", column = "main_ICD" }}
labels.nlp = {{ kind = "count", column = "main_NLP" }}
labels.both = {{ kind = "count", expr = "main_ICD + main_NLP" }}
gold.label = "label"
output.root = "out"
"""


def main(folder: Path) -> None:
    path = folder / "cad.toml"
    path.write_text(CONFIG)
    cold = [cold_run("run", path, "--set", f"output.root=cold{attempt}").seconds for attempt in range(3)]
    show("cold run, median of three", float(np.median(cold)))
    print("Spark jobs in a run:", cold_run("run", path, count_jobs=True).spark_jobs)
    print("Delta commits in a run:", len(list(folder.glob("out/*/_delta_log/[0-9]*.json"))))

    spark, config = get_session(), load_config(path)
    fitting.fit(Job(spark, config))
    warm = seconds(lambda: fitting.fit(Job(spark, config)), repeats=3)
    show("warm fit, from the tables to the stored model", warm)

    robust = load_config(path, ["model.method=robust"])
    warm_robust = seconds(lambda: fitting.fit(Job(spark, robust)), repeats=3)
    show("warm fit by the robust method", warm_robust)
    show_ratio("that / the paper's method", warm_robust / warm, at_most=1.1)

    dataset = read_build(Job(spark, config).store).dataset
    cohort = SparkCohort(dataset.rows, list(config.labels), len(dataset.vocabulary), dataset.row_count)
    blocks = cohort.total(lambda blocks: {"all": list(blocks)}, with_keys=True)["all"]
    prepared = prepare(cohort, config.label_specs, dataset.vocabulary, config.model, False, Journal())
    posed, paths = set_up_regressions(cohort, prepared, config.model, config.seed, Journal())
    parts = [part for block in blocks for part in posed.corruption.rows(block)]
    folds = PredefinedSplit(np.concatenate([np.full(len(rows), fold) for fold, rows in parts]))
    x, labels, _ = np.hsplit(np.vstack([rows for _, rows in parts]), [prepared.design.width, -1])
    x = np.asfortranarray(x / x.std(axis=0))
    del parts
    peers = [LassoCV(alphas=paths[label].reg_params, cv=folds) for label in range(3)]
    lasso_cv = sum(seconds(partial(peer.fit, x, y)) for peer, y in zip(peers, labels.T, strict=True))
    show(f"LassoCV on the same {x.shape[0]:,} x {x.shape[1]} rows, folds and penalties", lasso_cv)
    print("penalties, ours and LassoCV's:", np.round(posed.reg_params, 5), np.round([p.alpha_ for p in peers], 5))
    show_ratio("LassoCV / warm fit", lasso_cv / warm, at_least=5)
    show_ratio("cold run / LassoCV", float(np.median(cold)) / lasso_cv, at_most=1)

    rows = corrupted_rows(cohort, posed.corruption, posed.offset)
    rows = rows.select(array_to_vector("x").alias("features"), F.col("y")[0].alias("label")).localCheckpoint()
    regression = LinearRegression(elasticNetParam=1.0)
    grid = ParamGridBuilder().addGrid(regression.regParam, paths[0].reg_params[10::15]).build()
    validator = CrossValidator(
        estimator=regression, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), numFolds=3
    )
    spark_ml = seconds(lambda: validator.fit(rows))
    show("CrossValidator on one label, 3 folds and 3 penalties", spark_ml)
    show("that / our warm fit of three labels, 10 folds and 50 penalties", spark_ml / warm, "")


if __name__ == "__main__":
    if SOURCE.exists():
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
    else:
        print("Skipped: PHENORM_REFERENCE_DATA names no folder that holds phecap_ehr.csv.gz.")
