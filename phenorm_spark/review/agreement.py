"""Charts that several reviewers read: each chart's one answer, and how far the reviewers agree."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from phenorm_spark.errors import plural
from phenorm_spark.method.metrics import Estimate

# A reviewer's three answers.
NON_CASE, CASE, UNSURE = 0, 1, 2
ANSWER_WORDS = ("0", "1", "unsure")
# Each pair of sure answers gets this much of a chart in the draws, so that ten agreements do not prove a kappa of 1.
_PSEUDO_COUNT = 0.25
_DRAWS = 2000


@dataclass(frozen=True)
class Agreement:
    """How the reviewers agree on the charts that more than one of them read."""

    name: str
    kappa: Estimate
    reviewers: int
    charts: int
    # The charts whose answers differ: encounter_id, a column for each reviewer, and the answer that counts.
    disagreements: pd.DataFrame
    # How many of those no adjudicator has settled.
    open: int

    def __str__(self) -> str:
        kappa = self.kappa
        value = "undefined, as all answers are the same" if np.isnan(kappa.value) else f"{kappa.value:.3f}"
        ends = "" if np.isnan(kappa.lower) else f" (95% CI {kappa.lower:.3f} to {kappa.upper:.3f})"
        return (
            f"Agreement of {self.reviewers} reviewers on {plural(self.charts, 'chart')}: {self.name} kappa is "
            f"{value}{ends}. The answers differ on {plural(len(self.disagreements), 'chart')}, of which {self.open:,} "
            "are not settled and count as unsure."
        )


def settle(readings: pd.DataFrame, adjudicator: str | None) -> pd.Series:
    """Each chart's answer, by id, from `readings` with the columns encounter_id, reviewer and answer.

    It is the adjudicator's if there is one, else the one that all gave, and else unsure.
    """
    by_chart = readings.groupby("encounter_id")["answer"]
    answers = by_chart.min().where(by_chart.nunique() == 1, UNSURE)
    answers.update(readings[readings["reviewer"] == adjudicator].set_index("encounter_id")["answer"])
    return answers


def agreement_of(readings: pd.DataFrame, adjudicator: str | None, seed: int) -> Agreement | None:
    """It is None if no chart was read twice. A reviewer has at most one of the `readings` of a chart."""
    again = readings[readings["encounter_id"].duplicated(keep=False)]
    if again.empty:
        return None
    table = again.pivot(index="encounter_id", columns="reviewer", values="answer")
    differing = table[table.nunique(axis=1) > 1]
    is_settled = differing[adjudicator].notna().sum() if adjudicator in differing else 0
    words = dict(enumerate(ANSWER_WORDS))
    disagreements = differing.apply(lambda answers: answers.map(words)).add_prefix("reviewer ")
    disagreements["counts as"] = settle(again, adjudicator).loc[differing.index].map(words)
    # An adjudicator reads the hard charts, and knows the others' answers, so is compared only for want of anyone else.
    others = table.drop(columns=[adjudicator], errors="ignore")
    compared = others if (others.count(axis=1) > 1).any() else table
    compared = compared[compared.count(axis=1) > 1].dropna(axis=1, how="all")
    name = "Cohen's" if compared.shape[1] == 2 else "Fleiss's"
    estimate, unsettled = kappa(compared.to_numpy(float), seed), int(len(differing) - is_settled)
    return Agreement(name, estimate, compared.shape[1], len(compared), disagreements.reset_index(), unsettled)


def kappa(answers: np.ndarray, seed: int) -> Estimate:
    """Cohen's kappa for two columns of answers, or else Fleiss's, with an interval from a Bayesian bootstrap.

    A row is a chart, with two or more answers, and NaN where a reviewer did not read it.
    """
    is_of_two = answers.shape[1] == 2
    pseudo = np.full((4, answers.shape[1]), np.nan)
    pseudo[:, :2] = [[NON_CASE, NON_CASE], [NON_CASE, CASE], [CASE, NON_CASE], [CASE, CASE]]
    # Only how many gave each answer matters to Fleiss's, so its patterns are few however many reviewers there are.
    every = np.vstack([answers, pseudo])[:, :, None] == np.arange(len(ANSWER_WORDS))
    patterns, pattern = np.unique(every if is_of_two else every.sum(1, keepdims=True), axis=0, return_inverse=True)
    charts, added = (np.bincount(part, minlength=len(patterns)) for part in np.split(pattern.ravel(), [len(answers)]))
    counts = patterns.sum(axis=1)
    raters = counts.sum(axis=1)
    agree = (counts * (counts - 1)).sum(axis=1) / (raters * (raters - 1))
    first, second = (patterns[:, 0], patterns[:, 1]) if is_of_two else [counts / raters[:, None]] * 2

    def of_weights(weights: np.ndarray) -> np.ndarray:
        shares = weights / weights.sum(axis=-1, keepdims=True)
        by_chance = ((shares @ first) * (shares @ second)).sum(axis=-1)
        with np.errstate(all="ignore"):
            return np.where(by_chance < 1 - 1e-12, (shares @ agree - by_chance) / (1 - by_chance), np.nan)

    value = float(of_weights(charts))
    if np.isnan(value):
        return Estimate(value)
    drawn = of_weights(np.random.default_rng(seed).gamma(charts + _PSEUDO_COUNT * added, size=(_DRAWS, len(charts))))
    lower, upper = np.nanquantile(drawn, [0.025, 0.975])
    return Estimate(value, min(value, float(lower)), max(value, float(upper)))
