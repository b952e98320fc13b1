"""How often the 95% intervals of a review of 200 charts hold the cohort's true figure, and how wide they are."""

import itertools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.charts import stratified
from benchmarks.measuring import show_ratio
from benchmarks.panel import panel_tasks
from phenorm_spark.method.bootstrap import Bootstrap
from phenorm_spark.method.metrics import auc, threshold_metrics
from phenorm_spark.method.robust import best_split
from phenorm_spark.method.sums import Histogram

CHARTS = 200
SHOWN = ["auc", "sensitivity", "specificity", "ppv", "prevalence", "auc_over_average"]


@dataclass(frozen=True)
class Cohort:
    is_case: np.ndarray
    score: np.ndarray
    # A weaker score that errs on much the same rows, as the plain average does.
    rival: np.ndarray
    cutoff: float

    @staticmethod
    def of(prevalence: float, shape: str, rows: int = 50_000) -> "Cohort":
        """In the shape "normal", cases are 1.8 SDs higher. In "missed", a fifth do not stand out, and the rest far.

        "hidden" is the hardest: the score is all but 0 or 1, and a sample should find about two cases among the zeros.
        """
        random = np.random.default_rng(1)
        is_case = random.random(rows) < prevalence
        if shape == "hidden":
            combined = random.normal(is_case * 7.0 * (random.random(rows) > min(0.015 / prevalence, 0.5)))
            return Cohort(is_case, expit(3 * (combined - 3.5)), combined + random.normal(0, 0.7, rows), 0.5)
        shift = 1.8 if shape == "normal" else 5.0 * (random.random(rows) < 0.8)
        combined = random.normal(is_case * shift)
        score = expit((combined - best_split(Histogram.of(combined))) / combined.std())
        cutoff = float(np.quantile(score, 1 - prevalence)) if shape == "normal" else 0.5
        return Cohort(is_case, score, combined + random.normal(0, 0.7, rows), cutoff)

    def truth(self) -> dict[str, float]:
        area = auc(self.is_case, self.score)
        figures = {"auc": area, "auc_over_average": area - auc(self.is_case, self.rival)}
        return figures | threshold_metrics(self.is_case, self.score, self.cutoff) | {"prevalence": self.is_case.mean()}


# A design gives the weights of the reviewed charts by their position in the cohort, and those of the sample's others.
Review = tuple[pd.Series, np.ndarray]
Design = Callable[[Cohort, np.ndarray], Review]
_NONE = np.empty(0)


def by_sample(cohort: Cohort, draws: np.ndarray) -> Review:
    return stratified(cohort.score, draws, CHARTS), _NONE


def at_random(cohort: Cohort, draws: np.ndarray) -> Review:
    return pd.Series(1.0, np.argpartition(draws, CHARTS)[:CHARTS]), _NONE


def in_two_rounds(cohort: Cohort, draws: np.ndarray) -> Review:
    """The first round is stratified by another model's score."""
    first = stratified(expit(cohort.rival - 2), draws, CHARTS // 2)
    return stratified(cohort.score, draws, CHARTS // 2, first), _NONE


def half_reviewed(cohort: Cohort, draws: np.ndarray) -> Review:
    charts = stratified(cohort.score, draws, 2 * CHARTS).sample(frac=1, random_state=int(draws[0] * 2**31))
    return charts.iloc[:CHARTS], charts.iloc[CHARTS:].to_numpy()


def by_own_chance(cohort: Cohort, draws: np.ndarray) -> Review:
    """Each row has a chance of its own, so no two weights are equal."""
    chance = 0.1 + cohort.score**2
    chance *= CHARTS / chance.sum()
    return pd.Series(1 / chance)[draws < chance], _NONE


DESIGNS: dict[str, Design] = {
    "sample": by_sample,
    "simple random": at_random,
    "two rounds": in_two_rounds,
    "half reviewed": half_reviewed,
    "unequal chances": by_own_chance,
}


def study(cohort: Cohort, design: Design, reviews: int, replicates: int = 1000) -> pd.DataFrame:
    """For each metric: the coverage, the mean width, and the width that the estimates' own spread calls for.

    A review with charts of one class is refused by the product, and is left out here.
    """
    truth, random, found = cohort.truth(), np.random.default_rng(2), []
    for seed in range(reviews):
        weights, outside = design(cohort, random.random(len(cohort.score)))
        rows = weights.index.to_numpy()
        if len(set(cohort.is_case[rows])) == 2:
            bootstrap = Bootstrap(cohort.is_case[rows], weights.to_numpy(), rows, replicates, seed, outside)
            estimates = bootstrap.estimates(cohort.score[rows], cohort.cutoff) | {
                "prevalence": bootstrap.prevalence(),
                "auc_over_average": bootstrap.auc_difference(cohort.score[rows], cohort.rival[rows]),
            }
            found += [{"metric": name, "truth": truth[name], **vars(estimates[name])} for name in SHOWN]
    table = pd.DataFrame(found).dropna()
    table = table.eval("holds = lower <= truth <= upper\nwidth = upper - lower").groupby("metric", sort=False)
    needed = table["value"].quantile(0.975) - table["value"].quantile(0.025)
    return pd.DataFrame({"coverage": table["holds"].mean(), "width": table["width"].mean(), "needed": needed})


def generated_cohorts(*prevalences: float) -> dict[str, Cohort]:
    cases = itertools.product(("normal", "missed", "hidden"), prevalences)
    return {f"{shape}, {prevalence:.0%}": Cohort.of(prevalence, shape) for shape, prevalence in cases}


def panel_cohorts() -> dict[str, Cohort]:
    """The public cohorts, where they are at hand, with the robust score at its cutoff of 0.5."""
    cohorts = {}
    for task in panel_tasks():
        name, _, part = task.name.partition(", ")
        if part == "every row":
            is_case, score = task.table["truth"].to_numpy() == 1, task.fit("robust").decision_function(task.table)
            cohorts[f"{name}, {is_case.mean():.0%}"] = Cohort(is_case, score, task.average(), 0.5)
    return cohorts


def show_studies(cohorts: dict[str, Cohort], designs: Sequence[str], reviews: int) -> None:
    cells = itertools.product(designs, cohorts)
    results = pd.concat({(design, name): study(cohorts[name], DESIGNS[design], reviews) for design, name in cells})
    results["ratio"] = results["width"] / results["needed"]
    titles = {"coverage": "Coverage", "width": "Mean width", "ratio": "Width over that of the estimates' middle 95%"}
    for column, title in titles.items():
        table = results[column].unstack(sort=False)[SHOWN].to_string(float_format="{:.3f}".format)
        print(f"\n{title}, in {reviews} reviews\n{table}")
    lowest = results["coverage"].unstack().min()
    show_ratio("\nThe lowest coverage of a metric", lowest.drop("auc_over_average").min(), at_least=0.9)
    show_ratio("The lowest coverage of a difference in AUC", lowest["auc_over_average"], at_least=0.9)


def main(reviews: int = 400) -> None:
    usual, others = list(DESIGNS)[:2], list(DESIGNS)[2:]
    show_studies(generated_cohorts(0.02, 0.1, 0.4), usual, reviews)
    if panel := panel_cohorts():
        show_studies(panel, usual, reviews // 2)
    show_studies(generated_cohorts(0.02, 0.1), others, reviews // 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
