"""A study's replicates, spread over Spark and then summarized. The studies themselves need no Spark."""

import math
from collections.abc import Iterable, Iterator

import pandas as pd
from pyspark.sql import SparkSession

from phenorm_spark.journal import progress
from phenorm_spark.method.metrics import METRICS, THRESHOLD_METRICS
from phenorm_spark.session import parallelism, send_package
from phenorm_spark.simulate.studies import Study, StudyOptions

# Progress is reported after each Spark job, which must be long enough to be worth starting.
_MOST_JOBS = 10
_LEAST_PER_TASK = 25


def run_study(
    spark: SparkSession, study: Study, replicates: int, seed: int, options: StudyOptions, tasks: int | None = None
) -> pd.DataFrame:
    """Run the replicates on Spark, and return the study's table. `tasks`, the parallelism, changes no figure."""

    def measure(batches: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for number in batch["id"].tolist():
                figures = study.replicate(number, seed, options)
                rows = [(number, row, *cells, *values) for row, (cells, values) in enumerate(figures.items())]
                yield pd.DataFrame(rows, columns=names)

    types = {"replicate": "long", "position": "long"}
    types |= dict.fromkeys(study.columns, "string") | dict.fromkeys(METRICS, "double")
    names, schema = list(types), ", ".join(f"{name} {kind}" for name, kind in types.items())
    send_package(spark)
    tasks = tasks or parallelism(spark)
    step = max(math.ceil(replicates / _MOST_JOBS), _LEAST_PER_TASK * tasks)
    rows = []
    for start in range(0, replicates, step):
        end = min(start + step, replicates)
        progress(f"Running replicates {start + 1:,} to {end:,} of {replicates:,}")
        rows += spark.range(start, end, 1, min(tasks, end - start)).mapInPandas(measure, schema).collect()
    return summarize(pd.DataFrame(rows, columns=names).sort_values(["replicate", "position"]), study)


def summarize(figures: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Each metric's mean over the replicates where it is defined, and the SD of the AUC."""
    groups = figures.astype(dict.fromkeys(METRICS, float)).groupby(list(study.columns), sort=False)
    table = groups[list(METRICS)].mean().assign(auc_sd=groups["auc"].std())
    return table[["auc", "auc_sd", *THRESHOLD_METRICS]].reset_index()
