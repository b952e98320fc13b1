"""95% intervals for a chart review, by a Bayesian bootstrap that allows for what the sample did not show.

Under a rare condition, the big stratum of low scores usually shows no case at all, and an ordinary bootstrap takes that
for certain. Here each row has a small pseudo-count, with the same score and the opposite gold label. These only ever
widen an interval: where the unseen class really is absent, they alone would push it off the truth.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from phenorm_spark.method.metrics import (
    THRESHOLD_METRICS,
    Estimate,
    auc,
    auc_of_tally,
    metrics_of_table,
    threshold_metrics,
)

# The least that the pseudo-counts add up to, in charts: in each stratum, and in the whole sample.
PSEUDO_COUNT_PER_STRATUM, PSEUDO_COUNT_IN_ALL = 1 / 3, 1.0
# And where one count decides a figure: in the heaviest stratum, and in each cell of the two-by-two table. A count that
# should be 2 is 0 one time in seven, and a third of a chart would then leave the truth outside the interval.
PSEUDO_COUNT_WHERE_DECISIVE = 2 / 3
# Weights with more distinct values than this, or with too few rows at each, are not those of a stratified design.
_MOST_STRATA = 40
_LEAST_ROWS_PER_STRATUM = 4
_BANDS = 4
# A stratum with no more patients than this can seem all alike by chance, however light it is.
_SMALL_STRATUM = 5
# Past these, patients are pooled at random, and neighbouring scores too, so that the cost is bounded.
_MOST_UNITS = 4000
_MOST_LEVELS = 512


class Bootstrap:
    """Seeded redraws of the weights of reviewed rows. Every scorer meets the same draws.

    The rows of one patient share their draws, which follow the patients' sorted order and not the rows' order.
    `outside` holds the weights of the sample's other rows: those of other subgroups, and those not yet reviewed.
    """

    def __init__(
        self,
        labels: np.ndarray,
        weights: np.ndarray,
        patients: ArrayLike,
        replicates: int,
        seed: int,
        outside: ArrayLike = (),
    ) -> None:
        self._is_case, self._weights = np.asarray(labels) == 1, weights
        patient = np.unique(np.asarray(patients), return_inverse=True)[1]
        self._has_draws = replicates > 0 and patient.max() > 0
        if self._has_draws:
            self._seed, self._replicates = seed, replicates
            self._draw(patient, np.asarray(outside, dtype=float), replicates, np.random.default_rng(seed))

    def estimates(self, scores: np.ndarray, cutoff: float) -> dict[str, Estimate]:
        """The AUC, and each of THRESHOLD_METRICS at the cutoff."""
        values = {"auc": auc(self._is_case, scores, self._weights)}
        values |= threshold_metrics(self._is_case, scores, cutoff, self._weights)
        if not self._has_draws:
            return {name: Estimate(value) for name, value in values.items()}
        drawn = {"auc": self._drawn_auc(scores)} | self._drawn_at_cutoff(scores >= cutoff)
        return {name: self._with_interval(values[name], drawn[name]) for name in ("auc", *THRESHOLD_METRICS)}

    def prevalence(self) -> Estimate:
        value = float(np.average(self._is_case, weights=self._weights))
        if not self._has_draws:
            return Estimate(value)
        return self._with_interval(value, self.drawn_prevalence())

    def drawn_prevalence(self) -> np.ndarray:
        """A row for each set of draws. An interval must hold the middle 95% of every set."""
        others, cases = self._drawn_tally(np.zeros(len(self._weights), dtype=int), 1)
        return np.asarray(cases / (cases + others)).reshape(-1, self._replicates)

    def auc_difference(self, scores: np.ndarray, baseline: np.ndarray) -> Estimate:
        """How much higher the AUC of `scores` is than that of `baseline`, on the same draws."""
        value = auc(self._is_case, scores, self._weights) - auc(self._is_case, baseline, self._weights)
        if not self._has_draws:
            return Estimate(value)
        return self._with_interval(value, self._drawn_auc(scores) - self._drawn_auc(baseline))

    def brier_difference(self, probabilities: np.ndarray, baseline: np.ndarray) -> Estimate:
        """How much higher the Brier score of `probabilities` is than that of `baseline`, on the same draws."""
        given, opposite = ((probabilities - y) ** 2 - (baseline - y) ** 2 for y in (self._is_case, ~self._is_case))
        value = float(np.average(given, weights=self._weights))
        if not self._has_draws:
            return Estimate(value)

        def drawn_total(as_given: np.ndarray | float, as_opposite: np.ndarray | float) -> np.ndarray:
            total = np.bincount(self._unit, self._weights * as_given) @ self._observed
            total[: self._pseudo.shape[1]] += np.bincount(self._unit, self._weights * as_opposite) @ self._pseudo
            return total

        return self._with_interval(value, drawn_total(given, opposite) / drawn_total(1.0, 1.0))

    def _draw(self, patient: np.ndarray, outside: np.ndarray, replicates: int, random: np.random.Generator) -> None:
        """Draw a factor for each unit's weight and for its pseudo-count. A unit is a patient's rows in one stratum."""
        weights = self._weights
        strata, has_fixed_totals = strata_of(np.concatenate([weights, outside]))
        stratum, count = strata[: len(weights)], int(strata.max()) + 1
        pairs = np.unique(patient * count + stratum)
        patients = np.bincount(pairs % count, minlength=count)
        if len(pairs) > _MOST_UNITS:
            patient = random.permutation(patient.max() + 1)[patient] % (_MOST_UNITS // count)
        units, self._unit = np.unique(patient * count + stratum, return_inverse=True)
        unit_patient, unit_stratum = np.divmod(units, count)
        units_in_stratum = np.bincount(unit_stratum)[unit_stratum]
        is_heaviest = unit_stratum == stratum[np.argmax(weights)]
        least = np.where(is_heaviest, PSEUDO_COUNT_WHERE_DECISIVE, PSEUDO_COUNT_PER_STRATUM)
        shape = np.maximum(least, PSEUDO_COUNT_IN_ALL / np.count_nonzero(patients)) / units_in_stratum
        observed = random.exponential(size=(unit_patient.max() + 1, replicates))[unit_patient]
        # A unit of pooled patients gets the pseudo-count of one patient.
        pseudo = random.gamma(shape[:, None], size=observed.shape)
        pseudo *= (units_in_stratum / patients[unit_stratum])[:, None]
        # The big strata's pseudo-counts all shift a figure one way, which would hide a small stratum's uncertainty.
        is_small = patients[unit_stratum] <= _SMALL_STRATUM
        variants = [pseudo, pseudo * is_small[:, None]] if is_small.any() else [pseudo]
        self._observed, self._pseudo = np.tile(observed, len(variants) + 1), np.hstack(variants)
        self._pseudo_shapes = (shape / np.bincount(self._unit))[self._unit]
        self._rows_per_patient = len(weights) / len(pairs)
        if has_fixed_totals:
            by_stratum = sparse.csr_array((weights, (stratum, self._unit)), shape=(count, len(units)))
            elsewhere = np.bincount(strata[len(weights) :], minlength=count)[:, None]
            totals = np.bincount(strata, np.concatenate([weights, outside]))[:, None]
            drawn = random.gamma(elsewhere, size=(count, replicates)) * totals / np.bincount(strata)[:, None]
            drawn += by_stratum @ observed
            factors = (totals / np.hstack([*(drawn + by_stratum @ some for some in variants), drawn]))[unit_stratum]
            self._observed *= factors
            self._pseudo *= factors[:, :-replicates]

    def _drawn_tally(self, level: np.ndarray, levels: int) -> list[np.ndarray]:
        """The weight of the non-cases and of the cases at each level.

        There is a column for each draw with all pseudo-counts, then with those of any small strata, then with none.
        """

        def summed(is_case: np.ndarray, factors: np.ndarray) -> np.ndarray:
            cells = (level + levels * is_case, self._unit)
            return sparse.csr_array((self._weights, cells), shape=(2 * levels, len(factors))) @ factors

        tally = summed(self._is_case, self._observed)
        tally[:, : self._pseudo.shape[1]] += summed(~self._is_case, self._pseudo)
        return np.split(tally, 2)

    def _drawn_auc(self, scores: np.ndarray) -> np.ndarray:
        levels = np.unique(scores)
        edges = levels[:: -(-len(levels) // _MOST_LEVELS)]
        level = np.searchsorted(edges, scores, side="right") - 1
        # Pooled scores tie, which moves the AUC a little, so the draws are shifted back by as much.
        pooling = auc(self._is_case, scores, self._weights) - auc(self._is_case, level, self._weights)
        return np.clip(auc_of_tally(*self._drawn_tally(level, len(edges))) + pooling, 0, 1)

    def _drawn_at_cutoff(self, is_flagged: np.ndarray) -> dict[str, np.ndarray]:
        """Each draw's metrics, with each cell of the two-by-two table topped up to PSEUDO_COUNT_WHERE_DECISIVE.

        Where few rows are flagged, their own pseudo-counts are too small: 4 cases of 4 would prove a PPV of 1.
        """
        table = np.vstack(self._drawn_tally(is_flagged.astype(int), 2))
        has = np.bincount(is_flagged + 2 * ~self._is_case, self._pseudo_shapes, minlength=4)
        sides = [self._weights[side] for side in (~is_flagged, is_flagged)]
        chart = np.array([side.mean() if len(side) else self._weights.min() for side in sides] * 2)
        shapes, replicates = np.maximum(PSEUDO_COUNT_WHERE_DECISIVE - has, 0)[:, None], self._replicates
        lacking = np.random.default_rng([self._seed, 1]).gamma(shapes, size=(4, replicates))
        table[:, :replicates] += lacking * chart[:, None] * self._rows_per_patient
        return metrics_of_table(*table)

    def _with_interval(self, value: float, drawn: np.ndarray) -> Estimate:
        """The estimate, with an interval that holds both it and the middle 95% of each set of draws."""
        if np.isnan(value):
            return Estimate(value)
        ends = np.nanquantile(drawn.reshape(-1, self._replicates), [0.025, 0.975], axis=1)
        return Estimate(value, min(value, float(ends.min())), max(value, float(ends.max())))


def strata_of(weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each row's stratum, and whether the design fixed each stratum's total weight.

    The strata are the groups of equal weight. Bands of weights that all differ only place the pseudo-counts.
    """
    values, stratum = np.unique(weights, return_inverse=True)
    if len(values) <= min(_MOST_STRATA, max(len(weights) // _LEAST_ROWS_PER_STRATUM, 1)):
        return stratum, True
    edges = np.quantile(weights, np.arange(1, _BANDS) / _BANDS)
    return np.unique(np.searchsorted(edges, weights), return_inverse=True)[1], False
