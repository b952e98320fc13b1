"""Comparing a cohort with the one that a model was fitted on."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.fitted import FittedFeature, FittedModel, Spread
from phenorm_spark.method.options import Feature
from phenorm_spark.method.scoring import Denoiser, Scorer

# A difference must be this many standard errors, so that a small batch does not raise alarms by chance.
_STANDARD_ERRORS = 4
_SIGNIFICANCE_LEVEL = 1e-4
_ROWS_FOR_A_MEAN = 10
SCORE = "the score"


class Profiler:
    """Sums what is monitored for drift apart from the score: utilization, the labels, and each family of features."""

    def __init__(self, denoiser: Denoiser, features: Sequence[FittedFeature]) -> None:
        self._scale, self._columns = denoiser.scale, denoiser.columns
        families = sorted({_family(feature) for feature in features})
        self._membership = np.array(
            [[_family(feature) == family for family in families] for feature in denoiser.features], dtype=float
        ).reshape(len(denoiser.features), len(families))
        self._names = [
            "utilization",
            *(f"label {label.name!r}" for label in denoiser.labels),
            *(f"the number of {family}" for family in families),
        ]

    def sums(self, block: Block) -> np.ndarray:
        """The `power_sums` of a block's utilization, labels, and number of features present in each family."""
        raw, scale = block.features, self._scale
        known = sparse.csr_array(((np.abs(raw.data) > 0).astype(float), raw.indices, raw.indptr), shape=raw.shape)
        by_family = np.zeros((raw.shape[1], self._membership.shape[1]))
        by_family[self._columns] = self._membership
        values = np.column_stack([scale.utilization(block), scale.labels(block), np.log1p(known @ by_family)])
        return power_sums(values, np.ones(len(block)))

    def spreads(self, score_sums: np.ndarray, other_sums: np.ndarray) -> dict[str, Spread]:
        """The spread of each monitored quantity, from the score's `power_sums` and the cohort's total of `sums`."""
        return {
            name: Spread(total / rows, math.sqrt(max(squares / rows - (total / rows) ** 2, 0)), nonzero / rows)
            for name, (rows, total, squares, nonzero) in zip(
                [SCORE, *self._names], np.hstack([score_sums, other_sums]).T.tolist(), strict=True
            )
        }


def power_sums(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column: the rows, their sum, the sum of their squares, and how many are not 0."""
    return np.array([weights @ part for part in (np.ones_like(values), values, values**2, values != 0)])


def profile(cohort: Cohort, model: FittedModel, vocabulary: Sequence[Feature]) -> tuple[int, dict[str, Spread]]:
    """The number of rows, and the spread of everything monitored for drift, on the regression's scale."""
    scorer = Scorer(model, vocabulary)
    profiler = Profiler(scorer, model.features)

    def summarize(block: Block) -> Sums:
        score_sums = power_sums(scorer.score(block)[0][:, None], np.ones(len(block)))
        return {"rows": len(block), "score": score_sums, "others": profiler.sums(block)}

    totals = cohort.total(by_block(summarize))
    return (totals["rows"], profiler.spreads(totals["score"], totals["others"])) if totals else (0, {})


def find_drift(model: FittedModel, rows: int, now: dict[str, Spread], threshold: float) -> list[str]:
    """Describe each quantity whose mean moved by `threshold` SDs, or whose share above 0 changed by a large factor."""
    findings = []
    for name, after in now.items():
        if (before := model.profile.get(name)) is None:
            continue
        noise = _STANDARD_ERRORS * math.sqrt(max(after.sd, before.sd) ** 2 / rows + before.sd**2 / model.rows)
        was, share = before.nonzero_share, after.nonzero_share
        is_significant = (
            _fisher_p_value(round(was * model.rows), model.rows, round(share * rows), rows) < _SIGNIFICANCE_LEVEL
        )
        shift = after.mean - before.mean
        # A rare label can vanish altogether without moving its mean by much of an SD.
        if name != SCORE and is_significant and min(was, share) < max(was, share) / (1 + 4 * threshold):
            findings.append(f"{name} is above 0 in {share:.1%} of encounters, against {was:.1%} in the fit")
        elif rows >= _ROWS_FOR_A_MEAN and abs(shift) > max(threshold * before.sd, noise) + 1e-9:
            size = f"{abs(shift) / before.sd:.2f} SD " if before.sd > 1e-9 else ""
            findings.append(f"{name} is {size}{'higher' if shift > 0 else 'lower'} than in the fit")
    return findings


def find_score_drop(model: FittedModel, rows: int, mean: float, sd: float, threshold: float) -> list[str]:
    """Describe any notable drop in the same rows' scores, given its `mean` and `sd`. Late records should raise them."""
    before = model.profile.get(SCORE)
    if before is None or not before.sd or rows < _ROWS_FOR_A_MEAN:
        return []
    if mean <= max(threshold * before.sd, _STANDARD_ERRORS * sd / math.sqrt(rows)):
        return []
    return [f"their scores fell by {mean / before.sd:.2f} SD"]


def _family(feature: Feature | FittedFeature) -> str:
    """Name a feature's family: the features that one data feed supplies, and that vanish together if it stops."""
    prefix, colon, _ = feature.name.partition(":")
    return f"{prefix} features" if colon and feature.column is None else f"{feature.kind} features"


def _fisher_p_value(first: int, first_rows: int, second: int, second_rows: int) -> float:
    """The one-sided p-value of Fisher's exact test on two shares. A normal approximation fails for a rare label."""
    from scipy.stats import hypergeom  # Slow to load, and executors never need it.

    draws = hypergeom(first_rows + second_rows, first + second, second_rows)
    return float(min(draws.cdf(second), draws.sf(second - 1)))
