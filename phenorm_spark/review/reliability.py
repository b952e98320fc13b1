"""Whether a model's probabilities and its yes or no hold on the reviewed charts, overall and label by label."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from phenorm_spark.config import Config
from phenorm_spark.method.calibrator import cross_validated_probabilities, fit_calibration
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.metrics import Estimate, threshold_metrics
from phenorm_spark.review.reviewed import MIN_REVIEWED, Reviewed

_EDGES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95)
_MOST_BINS, _MOST_BINS_OF_A_LABEL = 8, 3
# A probability is said to mislead only where it is this far outside the interval, since many groups are looked at.
_NOTABLE_MISS = 0.05
_NOTABLE_LEAD = 0.01


@dataclass(frozen=True)
class Bin:
    """Some reviewed rows: their weighted mean probability, and the weighted share of them that are cases."""

    predicted: float
    observed: Estimate
    reviewed: int

    @property
    def is_off(self) -> bool:
        return max(self.observed.lower - self.predicted, self.predicted - self.observed.upper) > _NOTABLE_MISS


@dataclass(frozen=True)
class LabelGroup:
    """The reviewed rows in which a label is present, or those in which it is absent."""

    label: str
    # Such as "above 0".
    level: str
    whole: Bin
    bins: list[Bin]


@dataclass(frozen=True)
class Reliability:
    bins: list[Bin]
    groups: list[LabelGroup]

    @classmethod
    def of(cls, model: FittedModel, reviewed: Reviewed, config: Config) -> "Reliability":
        """Observed against predicted, for a model that has a calibration. No chart has a part in its own prediction."""
        predicted = _held_out_probabilities(model, reviewed, config.seed)

        def summary(rows: np.ndarray) -> Bin:
            mean = float(np.average(predicted[rows], weights=reviewed.weights[rows]))
            return Bin(mean, reviewed.bootstrap(config, rows).prevalence(), len(rows))

        groups = []
        for label in model.labels:
            values = reviewed.raw[label.name]
            # A lab is seldom 0, so it is split at its median.
            cut = float(np.median(values)) if label.kind == "continuous" else 0.0
            for level, holds in (
                (f"above {cut:.3g}", values > cut),
                (f"up to {cut:.3g}" if cut else "0", values <= cut),
            ):
                if MIN_REVIEWED <= len(rows := np.flatnonzero(holds)) < len(reviewed):
                    bins = list(map(summary, _binned(predicted, rows, _MOST_BINS_OF_A_LABEL)))
                    groups.append(LabelGroup(label.name, level, summary(rows), bins))
        return cls(list(map(summary, _binned(predicted, np.arange(len(reviewed)), _MOST_BINS))), groups)

    def warnings(self, model: FittedModel, reviewed: Reviewed) -> Iterator[str]:
        """Of a plain rule that beats the cutoff; and for each label, of its group whose probability is furthest off."""
        if model.calibration and model.calibration.cutoff is not None:
            yield from _better_plain_rules(model, reviewed, model.calibration.cutoff)
        for label in model.labels:
            off = [
                (group, part)
                for group in self.groups
                for part in (group.whole, *group.bins)
                if group.label == label.name and part.is_off
            ]
            if off:
                group, part = max(off, key=lambda pair: abs(pair[1].predicted - pair[1].observed.value))
                observed = part.observed
                advice = "Do not rely on it there." if model.refinement else "`phenorm refine` can correct that."
                yield (
                    f"The probability misleads where the label {label.name!r} is {group.level}. In {part.reviewed:,} "
                    f"such charts it averages {part.predicted:.2f}, but {observed.value:.0%} are cases (95% CI "
                    f"{observed.lower:.0%} to {observed.upper:.0%}). {advice}"
                )


def _held_out_probabilities(model: FittedModel, reviewed: Reviewed, seed: int) -> np.ndarray:
    """A curve that was learned on these very charts is cross-validated. Any other is judged as it stands."""
    stored, scores, is_refined = model.calibration, reviewed.scores[:, 0], model.refinement is not None
    assert stored is not None
    given = stored.probability(scores)
    if stored.method == "refined" or not reviewed.folds(seed).any():
        return given
    charts = (reviewed.is_case, scores, reviewed.weights)
    if not np.allclose(
        fit_calibration(stored.method, *charts, refined=is_refined).probability(scores), given, atol=1e-4
    ):
        return given
    return cross_validated_probabilities(stored.method, *charts, reviewed.folds(seed), refined=is_refined)[0]


def _binned(predicted: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    """These rows in bands of their probability, with neighbouring bands merged until each has enough rows."""
    band, least = np.searchsorted(_EDGES, predicted[rows]), max(MIN_REVIEWED, math.ceil(len(rows) / (2 * most)))
    bins: list[np.ndarray] = []
    pending = rows[:0]
    for number in np.unique(band):
        if len(pending := np.concatenate([pending, rows[band == number]])) >= least:
            bins.append(pending)
            pending = rows[:0]
    return [*bins[:-1], np.concatenate([bins[-1], pending])] if bins else []


def _better_plain_rules(model: FittedModel, reviewed: Reviewed, cutoff: float) -> Iterator[str]:
    """A warning of the raw label that most clearly beats `is_case` on both sensitivity and PPV, if any does."""

    def figures(values: np.ndarray, least: float) -> np.ndarray:
        found = threshold_metrics(reviewed.is_case, values, least, reviewed.weights)
        return np.nan_to_num([found["sensitivity"], found["ppv"]])

    ours = figures(reviewed.scores[:, 0], cutoff)
    rules = {label.name: figures((reviewed.raw[label.name] > 0).astype(float), 1) for label in model.labels}
    if better := {name: its for name, its in rules.items() if min(its - ours) >= 0 and max(its - ours) > _NOTABLE_LEAD}:
        name = max(better, key=lambda name: sum(better[name]))
        refine = "" if model.refinement else "`phenorm refine`, "
        yield (
            f"A plain rule does better than is_case. The raw label {name!r} above 0 has a sensitivity of "
            f"{better[name][0]:.2f} and a PPV of {better[name][1]:.2f}, against {ours[0]:.2f} and {ours[1]:.2f}. Try "
            f"{refine}a fit that gives {name!r} more weight in model.weights, or that rule itself."
        )
