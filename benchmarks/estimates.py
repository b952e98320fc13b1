"""How well `estimate` finds a ratio and each group's cases from 200 charts, beside the two plain ways."""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from benchmarks.charts import stratified
from benchmarks.measuring import REFERENCE_DATA, show_ratio
from benchmarks.panel import panel_tasks
from phenorm_spark import InputError, LocalPheNorm

CHARTS = 200
SIMULATED_ROWS = 5_000
# It is given the scores, the groups, the cohort and a generator, and gives each chart's weight by position.
Design = Callable[[np.ndarray, np.ndarray, pd.DataFrame, np.random.Generator], pd.Series]


def as_sample_draws(scores, groups, table, random):
    return stratified(scores, random.random(len(scores)), CHARTS)


def balanced(scores, groups, table, random):
    return stratified(scores, random.random(len(scores)), CHARTS, groups=groups)


def by_something_unseen(scores, groups, table, random):
    """Charts that a registry flagged are read five times as often, and the flag knows more than the score does."""
    is_flagged = random.random(len(table)) < np.where(table["truth"], 0.6, 0.1)
    chance = np.where(is_flagged, 5.0, 1.0)
    chance *= CHARTS / chance.sum()
    return pd.Series(1 / chance)[random.random(len(table)) < chance]


def review(model: LocalPheNorm, table: pd.DataFrame, groups: np.ndarray, design: Design, random) -> pd.DataFrame | None:
    """A row for each group: the estimate, the true cases, and the cases by each plain way."""
    scores, truth = model.decision_function(table), table["truth"].to_numpy()
    weights = design(scores, groups, table, random).reindex(range(len(table))).to_numpy()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = model.estimate(table, np.where(np.isnan(weights), np.nan, truth), groups, weights, reference=0)
    except InputError:
        return None
    weights = np.nan_to_num(weights)
    share = np.bincount(groups, weights * truth) / np.maximum(np.bincount(groups, weights), 1e-9)
    plain = {"cutoff": np.bincount(groups, scores >= 0.5), "charts": share * found["rows"]}
    return found.assign(truth=np.bincount(groups, truth), **plain)


def of_ratio(found: pd.DataFrame) -> dict[str, float]:
    def log_ratio(cases: str) -> float:
        # Half a case keeps a ratio with no case finite.
        return float(np.diff(np.log(found[cases].clip(lower=0.5) / found["rows"]))[0])

    truth = log_ratio("truth")
    errors = {name: abs(log_ratio(name) - truth) for name in ("cases", "cutoff", "charts")}
    return {"holds": float(found["ratio_lower"][1] <= np.exp(truth) <= found["ratio_upper"][1]), **errors}


def of_groups(found: pd.DataFrame) -> dict[str, float]:
    errors = {
        name: ((found[name] - found["truth"]).abs() / found["rows"]).mean() for name in ("cases", "cutoff", "charts")
    }
    return {"holds": found["truth"].between(found["cases_lower"], found["cases_upper"]).mean(), **errors}


def on_panel(reviews: int) -> Iterator[dict]:
    random = np.random.default_rng(1)
    for task in panel_tasks():
        table, model = task.table.reset_index(drop=True), task.fit("robust")
        counts = table.filter(regex="^c_") > 0
        halves = [table[name] > table[name].median() for name in ("utilization", table.filter(regex="^n_").columns[0])]
        halves.append(counts[(counts.mean() - 0.3).abs().idxmin()])
        twelfths = table["utilization"].rank(method="first").sub(1).mul(12).floordiv(len(table))
        for split in [*halves, twelfths]:
            groups = split.to_numpy(int)
            kind, judge = ("twelve groups", of_groups) if split is twelfths else ("ratios", of_ratio)
            if np.bincount(groups, table["truth"], minlength=2).min() >= 5 or split is twelfths:
                found = (review(model, table, groups, as_sample_draws, random) for _ in range(reviews))
                yield from ({"study": f"panel, {kind}", **judge(its)} for its in found if its is not None)


def simulated(random, risk: float, ratio: float, exposed: float, extra_codes: float) -> tuple[pd.DataFrame, np.ndarray]:
    """`extra_codes` are those that the exposed get whether or not they are cases, since doctors look harder."""
    groups = (random.random(SIMULATED_ROWS) < exposed).astype(int)
    truth, visits = random.random(SIMULATED_ROWS) < risk * ratio**groups, 1 + random.poisson(5, SIMULATED_ROWS)
    likeness = np.maximum(truth + random.normal(0, 0.3, SIMULATED_ROWS), 0)
    means = {"icd": 0.3 + 2.5 * likeness + extra_codes * groups, "nlp": 0.5 + 3 * likeness + extra_codes * groups}
    means |= {f"c{number}": 0.5 + likeness * (number % 2) for number in range(6)}
    table = pd.DataFrame({name: random.poisson(mean * np.sqrt(visits / 6)) for name, mean in means.items()})
    return table.assign(truth=truth.astype(int), visits=visits), groups


STUDIES: dict[str, tuple[tuple[float, float, float, float], Design]] = {
    "a ratio of 2": ((0.15, 2, 0.3, 0), as_sample_draws),
    "a ratio of 1": ((0.2, 1, 0.3, 0), as_sample_draws),
    "more error among the exposed, ratio 2": ((0.15, 2, 0.3, 1), as_sample_draws),
    "more error among the exposed, ratio 1": ((0.2, 1, 0.3, 1), as_sample_draws),
    "a rare outcome, 2%": ((0.015, 2, 0.3, 0), as_sample_draws),
    "5% exposed, sample --by": ((0.15, 2, 0.05, 1), balanced),
    "another design's weights": ((0.15, 2, 0.3, 1), by_something_unseen),
}


def on_simulations(replicates: int) -> Iterator[dict]:
    for name, (shape, design) in STUDIES.items():
        random, model = np.random.default_rng(1), None
        for _ in range(replicates):
            table, groups = simulated(random, *shape)
            if model is None:
                model = LocalPheNorm(
                    {"icd": "count", "nlp": "count"}, counts="c*", utilization="visits", method="robust"
                )
                with warnings.catch_warnings(action="ignore"):
                    model.fit(table)
            if (found := review(model, table, groups, design, random)) is not None:
                yield {"study": name, **of_ratio(found)}


def main(replicates: int = 200, reviews: int = 10) -> None:
    results = list(on_simulations(replicates))
    if (REFERENCE_DATA / "panel").is_dir():
        results += on_panel(reviews)
    else:
        print("The panel is skipped: PHENORM_REFERENCE_DATA names no folder that holds panel/.")
    by_study = pd.DataFrame(results).groupby("study", sort=False)
    table = by_study.mean().assign(reviews=by_study.size()).rename(columns={"cases": "estimate"})
    print("The share of intervals that hold, and the mean error in the log of a ratio or in a group's prevalence")
    print(table.to_string(float_format="{:.3f}".format))
    show_ratio("The lowest share of intervals that hold", table["holds"].min(), at_least=0.92)
    for plain in ("cutoff", "charts"):
        show_ratio(
            f"The error of the {plain} over ours, at least", (table[plain] / table["estimate"]).min(), at_least=1
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
