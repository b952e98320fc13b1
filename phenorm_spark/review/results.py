"""What an evaluation finds, and its arrangement into tables for the terminal and the report."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from phenorm_spark.method.metrics import COUNT_TITLES, CaseCount, Estimate
from phenorm_spark.outcome import TextTable
from phenorm_spark.review.reliability import Reliability
from phenorm_spark.review.reviewed import Reviewed

METRIC_TITLES = {
    "auc": "AUC",
    "sensitivity": "sens.",
    "specificity": "spec.",
    "ppv": "PPV",
    "npv": "NPV",
    "accuracy": "acc.",
    "f1": "F1",
}
# The figures that a paper quotes.
QUOTED = ("sensitivity", "specificity", "ppv", "npv")
AVERAGE = "average"
# A refined model's score as it was before it learned from any chart.
UNREFINED = "unrefined"
# The paired differences of a score's AUC from those two.
AUC_GAIN, REFINEMENT_GAIN = "auc_over_average", "auc_over_unrefined"


@dataclass(frozen=True)
class Result:
    """One scorer's metrics on one set of reviewed rows."""

    strategy: str
    scorer: str
    # This and `cases` are None for the reviewers' agreement.
    cutoff: float | None
    reviewed: int
    cases: int | None
    estimates: dict[str, Estimate]
    subgroup: str | None = None
    label_set: str | None = None
    seed: int | None = None

    @property
    def is_overall(self) -> bool:
        return self.subgroup is None and self.label_set is None and self.seed is None


@dataclass(frozen=True)
class ResultTable:
    title: str
    # What the rows are, and each row's name and result.
    kind: str
    rows: list[tuple[str, Result]]


@dataclass(frozen=True)
class Evaluation:
    model_id: str
    strategies: Sequence[str]
    results: list[Result]
    reviewed: Reviewed
    # Scorer -> how it ranks the reviewed rows, with no split, for the report's ROC curves.
    values: dict[str, np.ndarray]
    # The score's cutoff, with no split.
    cutoff: float
    # By subgroup; None is the whole cohort.
    counts: dict[str | None, CaseCount]
    # How the figures are to be read.
    remarks: list[str]
    # The score with no split, if the unsure charts that were left out were all cases, and if none were.
    with_unsure: list[Result]
    # None unless the model gives a probability.
    reliability: Reliability | None

    def rows(self) -> list[dict[str, Any]]:
        """The rows of the metrics table, one for each figure. What is undefined is None."""
        rows = []
        # The table is replaced strategy by strategy, so it gets no row of one that was not asked for.
        more = [*self.with_unsure * ("no_split" in self.strategies), *self._agreement()]
        for result in map(asdict, [*map(self._with_counts, self.results), *more]):
            for metric, estimate in result.pop("estimates").items():
                numbers = {name: None if math.isnan(value) else value for name, value in estimate.items()}
                rows.append({"model_id": self.model_id, "metric": metric, **result, **numbers})
        return rows

    def _agreement(self) -> list[Result]:
        if (found := self.reviewed.agreement) is None:
            return []
        return [Result(name, "reviewers", None, found.charts, None, {"kappa": found.kappa}) for name in self.strategies]

    def _with_counts(self, result: Result) -> Result:
        if (result.scorer, result.label_set, result.seed) != ("score", None, None):
            return result
        count = self.counts[result.subgroup]
        counts = {"prevalence": count.prevalence, "cohort_cases": count.cases}
        return replace(result, estimates=result.estimates | counts)

    def count_table(self) -> TextTable:
        rows = [(subgroup or "all", *count.cells()) for subgroup, count in self.counts.items()]
        assumed = "" if self.reviewed.has_weights else ", assuming that the reviewed rows are a simple random sample"
        return TextTable(f"Cases in the cohort{assumed}", ("group", *COUNT_TITLES), rows)

    def unsure_table(self) -> TextTable | None:
        if not self.with_unsure:
            return None
        metrics = {name: METRIC_TITLES[name] for name in QUOTED} | {"prevalence": "prevalence"}
        rows = [
            (name, figure(result.estimates["auc"].value), *(with_interval(result.estimates[its]) for its in metrics))
            for name, result in zip(("as cases", "as controls"), self.with_unsure, strict=True)
        ]
        title = "The score with the unsure charts counted in, no_split"
        return TextTable(title, ("unsure", "AUC", *metrics.values()), rows)

    def tables(self) -> list[ResultTable]:
        kinds: list[tuple[str, str, Callable[[Result], str | None]]] = [
            ("Accuracy", "scorer", lambda result: result.scorer if result.is_overall else None),
            ("The score by subgroup", "subgroup", lambda result: result.subgroup if result.scorer == "score" else None),
            ("Label sets", "label set", lambda result: result.label_set if result.scorer == "score" else None),
        ]
        tables = []
        for strategy in self.strategies:
            results = [result for result in self.results if result.strategy == strategy]
            for title, kind, name_of in kinds:
                if rows := [(name, result) for result in results if (name := name_of(result)) is not None]:
                    tables.append(ResultTable(f"{title}, {strategy}", kind, rows))
        return tables

    def lines(self) -> list[str]:
        """The sentences that follow the tables: differences in AUC, its spread over seeds, and remarks."""
        gains = [
            f"AUC of {result.scorer} less the {baseline}'s, {result.strategy}: {difference(gain)}."
            for metric, baseline in ((AUC_GAIN, "plain average"), (REFINEMENT_GAIN, "unrefined score"))
            for result in self.results
            if result.is_overall and (gain := result.estimates.get(metric))
        ]
        agreement = [str(self.reviewed.agreement)] if self.reviewed.agreement else []
        return gains + self._seed_lines() + agreement + self.remarks

    def _seed_lines(self) -> list[str]:
        lines = []
        for strategy in self.strategies:
            seeded = [result for result in self.results if result.seed is not None and result.strategy == strategy]
            if aucs := [result.estimates["auc"].value for result in seeded]:
                spread = (
                    f", SD {statistics.stdev(aucs):.4f}, from {min(aucs):.3f} to {max(aucs):.3f}" if aucs[1:] else ""
                )
                lines.append(f"AUC over seeds ({len(aucs)}), {strategy}: mean {statistics.mean(aucs):.3f}{spread}.")
        return lines


def figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3f}"


def difference(estimate: Estimate) -> str:
    ends = "" if math.isnan(estimate.lower) else f" (95% CI {estimate.lower:+.3f} to {estimate.upper:+.3f})"
    return f"{estimate.value:+.3f}{ends}"


def interval(estimate: Estimate) -> str:
    return "" if math.isnan(estimate.lower) else f"{estimate.lower:.3f}-{estimate.upper:.3f}"


def with_interval(estimate: Estimate) -> str:
    return figure(estimate.value) + (f" ({ends})" if (ends := interval(estimate)) else "")
