"""The AUC of both methods and of the plain average, on public clinical cohorts."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import REFERENCE_DATA
from phenorm_spark import LocalPheNorm
from phenorm_spark.method.metrics import auc


@dataclass(frozen=True)
class Task:
    name: str
    table: pd.DataFrame
    labels: dict[str, Any]
    # The rest of LocalPheNorm's arguments.
    columns: dict[str, Any]

    def fit(self, method: str) -> LocalPheNorm:
        with warnings.catch_warnings(action="ignore"):
            return LocalPheNorm(self.labels, method=method, **self.columns).fit(self.table)

    def auc(self, scores: np.ndarray) -> float:
        known = self.table["truth"].notna().to_numpy()
        return auc(self.table["truth"][known], scores[known])

    def average(self) -> np.ndarray:
        labels = np.log1p(self.table[list(self.labels)])
        return ((labels - labels.mean()) / labels.std()).mean(axis=1).to_numpy()


def panel_tasks() -> Iterator[Task]:
    """Each cohort twice: every row, and the rows with a positive label, as entry rules would give."""
    for path in sorted((REFERENCE_DATA / "panel").glob("*.csv.gz")):
        table, name = pd.read_csv(path), path.name.removesuffix(".csv.gz")
        labels = {label: "binary" if label.startswith("s_bin") else "count" for label in table.filter(regex="^s_")}
        columns = {"id": "id", "utilization": "utilization", "counts": "c_*", "numeric": "n_*"}
        yield Task(f"{name}, every row", table, labels, columns)
        entered = table[(table[list(labels)] > 0).any(axis=1)]
        varying = {label: kind for label, kind in labels.items() if entered[label].nunique() > 1}
        yield Task(f"{name}, a positive label", entered, varying, columns)


def phecap_tasks() -> Iterator[Task]:
    table = pd.read_csv(REFERENCE_DATA / "phecap_ehr.csv.gz").rename(columns={"label": "truth"})
    table = table.assign(both=table["main_ICD"] + table["main_NLP"], any_nlp=(table["main_NLP"] > 0).astype(int))
    columns = {"id": "patient_id", "utilization": "healthcare_utilization", "counts": ["COD*", "NLP*"]}
    yield Task("phecap_ehr, three counts", table, dict.fromkeys(["main_ICD", "main_NLP", "both"], "count"), columns)
    yield Task("phecap_ehr, one binary label", table, {"any_nlp": "binary"}, columns)
    yield Task("phecap_ehr, that and the ICD count", table, {"any_nlp": "binary", "main_ICD": "count"}, columns)


def main() -> None:
    rows = {}
    for task in [*panel_tasks(), *phecap_tasks()]:
        row = rows[task.name] = {"plain average": task.auc(task.average())}
        for method in ("paper", "robust"):
            row[method] = task.auc(task.fit(method).decision_function(task.table))
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    if (REFERENCE_DATA / "panel").is_dir():
        main()
    else:
        print("Skipped: PHENORM_REFERENCE_DATA names no folder that holds panel/.")
