"""The metrics table."""

import math
from dataclasses import asdict

from phenorm_spark.review.results import Evaluation
from phenorm_spark.store.runs import Run
from phenorm_spark.store.tables import Store


def write_metrics(store: Store, evaluation: Evaluation, run: Run) -> None:
    """Replace the model's rows for the strategies that were evaluated. What is undefined is null."""
    rows = []
    for result in map(asdict, evaluation.results):
        for metric, estimate in result.pop("estimates").items():
            numbers = {name: None if math.isnan(value) else value for name, value in estimate.items()}
            rows.append({"model_id": evaluation.model_id, "run_id": run.run_id, "metric": metric, **result, **numbers})
    only = {"model_id": [evaluation.model_id], "strategy": evaluation.strategies}
    run.table_versions["metrics"] = store.replace("metrics", store.frame("metrics", rows), only)
    run.row_counts["metrics"] = len(rows)
