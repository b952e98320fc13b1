"""What `refine` gains from 200 charts on public clinical cohorts, and how well its cross-validation says so."""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.charts import stratified
from benchmarks.measuring import REFERENCE_DATA, show_ratio
from benchmarks.panel import Task, panel_tasks
from phenorm_spark import InputError
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.calibrator import fit_calibration
from phenorm_spark.method.metrics import auc

CHARTS = 200


def reviews_of(task: Task, method: str, reviews: int) -> pd.DataFrame:
    """A row for each review that was not refused.

    The refined score is judged on the whole cohort, in which the reviewed rows have their cross-validated scores.
    """
    model, truth = task.fit(method), task.table["truth"].to_numpy()
    before, random, found = model.decision_function(task.table), np.random.default_rng(1), []
    for seed in range(reviews):
        weights = stratified(before, random.random(len(truth)), CHARTS).reindex(range(len(truth))).to_numpy()
        read, rest = np.flatnonzero(~np.isnan(weights)), np.isnan(weights)
        try:
            with warnings.catch_warnings(action="ignore"):
                refined = model.refine(task.table, np.where(rest, np.nan, truth), weights)
        except InputError:
            continue
        after = refined.decision_function(task.table)
        calibrated = fit_calibration("platt", truth[read] == 1, before[read], weights[read]).probability(before)
        estimate = Bootstrap(truth[read], weights[read], read, 1000, seed).estimates(refined.cv_ranking_[read], 0.5)
        fair = np.where(rest, after, refined.cv_scores_)
        whole = auc(truth, fair)
        found.append(
            {
                "AUC before": auc(truth, before),
                "after": whole,
                "Brier, calibrated": np.mean((calibrated - truth) ** 2),
                "refined": np.mean((fair - truth) ** 2),
                "CV less true AUC": estimate["auc"].value - whole,
                "in-sample less true": auc(truth[read], after[read], weights[read]) - whole,
                "CV interval holds": estimate["auc"].lower <= whole <= estimate["auc"].upper,
            }
        )
    return pd.DataFrame(found)


def main(reviews: int = 20) -> None:
    for method in ("robust", "paper"):
        found = {task.name: reviews_of(task, method, reviews) for task in panel_tasks()}
        table = pd.DataFrame({name: rows.mean() for name, rows in found.items()}).T
        table.loc["mean"] = table.mean()
        print(f"\n{method}\n{table.to_string(float_format='{:.3f}'.format)}")
        print(f"Refused as too few: {sum(reviews - len(rows) for rows in found.values())} reviews")
        gains = pd.concat(found).eval("after - `AUC before`")
        print(f"Reviews that lowered the AUC: {(gains < 0).mean():.0%}; the worst by {-gains.min():.3f}")
        show_ratio("Mean gain in AUC", table.loc["mean", "after"] - table.loc["mean", "AUC before"], at_least=0.02)


if __name__ == "__main__":
    if (REFERENCE_DATA / "panel").is_dir():
        main(*map(int, sys.argv[1:]))
    else:
        print("Skipped: PHENORM_REFERENCE_DATA names no folder that holds panel/.")
