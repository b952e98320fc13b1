"""The geometry of the report's small SVG charts; the template draws them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from phenorm_spark.method.base import PenaltyPath
from phenorm_spark.method.metrics import Estimate, metrics_by_cutoff, tally
from phenorm_spark.method.mixture import Mixture
from phenorm_spark.method.sums import Histogram
from phenorm_spark.report.cohort_summary import STEP
from phenorm_spark.review.reliability import Bin

# The plot's edges, in a picture of 320 by 210 that a phone shows at about its own size.
LEFT, RIGHT, TOP, BOTTOM = 46, 308, 8, 174
_MOST_BARS = 40
_CURVE_POINTS = 51
Range = tuple[float, float]


@dataclass
class Chart:
    title: str
    x_title: str
    y_title: str
    x_range: Range
    y_range: Range
    note: str = ""
    # x, y, width and height.
    bars: list[tuple[float, ...]] = field(default_factory=list)
    # A name for the legend or "", a CSS class, and the points.
    lines: list[tuple[str, str, str]] = field(default_factory=list)
    # A CSS class, a point's x and y, and the path of its interval.
    points: list[tuple[str, float, float, str]] = field(default_factory=list)
    # Where the x axis is marked and how, if not at round numbers.
    x_labels: list[tuple[float, str]] = field(default_factory=list)

    def x(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.x_range, (LEFT, RIGHT)).round(1)

    def y(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.y_range, (BOTTOM, TOP)).round(1)

    def add_line(self, name: str, style: str, x: Sequence[float] | np.ndarray, y: Sequence[float] | np.ndarray) -> None:
        pairs = zip(self.x(np.asarray(x)), self.y(np.asarray(y)), strict=True)
        self.lines.append((name, style, " ".join(f"{left:g},{top:g}" for left, top in pairs if not np.isnan(top))))

    def add_estimates(self, style: str, x: Sequence[float] | np.ndarray, estimates: Sequence[Estimate]) -> None:
        for left, estimate in zip(self.x(np.asarray(x)), estimates, strict=True):
            top, low, high = self.y(np.array([estimate.value, estimate.lower, estimate.upper]))
            self.points.append((style, left, top, "" if np.isnan(low) else f"M{left:g} {low:g}V{high:g}"))

    def add_marker(self, name: str, x: float) -> None:
        if self.x_range[0] <= x <= self.x_range[1]:
            self.add_line(name, "marker", [x, x], self.y_range)

    @property
    def x_ticks(self) -> list[tuple[float, str]]:
        labels = self.x_labels or [(tick, f"{tick:g}") for tick in _ticks(self.x_range)]
        return [(float(self.x(np.array(value))), text) for value, text in labels]

    @property
    def y_ticks(self) -> list[tuple[float, str]]:
        ticks = _ticks(self.y_range)
        return list(zip(self.y(ticks), map("{:g}".format, ticks), strict=True))


def _round_step(least: float) -> float:
    unit = 10.0 ** math.floor(math.log10(least))
    return next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least * (1 - 1e-9))


def _ticks(span: Range) -> np.ndarray:
    step = _round_step((span[1] - span[0]) / 6)
    return np.arange(math.ceil(span[0] / step - 1e-9), math.floor(span[1] / step + 1e-9) + 1) * step


def bar_edges(histogram: Histogram) -> np.ndarray:
    values = histogram.points[0]
    width = _round_step(max(np.ptp(values) / _MOST_BARS, STEP))
    return np.arange(math.floor(values.min() / width), math.floor(values.max() / width) + 2) * width


def distribution(title: str, x_title: str, histogram: Histogram, mixture: Mixture | None = None) -> Chart:
    edges = bar_edges(histogram)
    percents = 100 * np.histogram(histogram.points[0], edges, weights=histogram.weights)[0] / histogram.weights.sum()
    grid, curves = np.linspace(edges[0], edges[-1], 121), []
    if mixture is not None:
        for share, mean in ((1 - mixture.case_share, mixture.lower_mean), (mixture.case_share, mixture.upper_mean)):
            density = np.exp(-(((grid - mean) / mixture.sd) ** 2) / 2) / (mixture.sd * math.sqrt(2 * math.pi))
            curves.append(100 * share * (edges[1] - edges[0]) * density)
    # A very narrow component must not flatten the bars.
    top = min(max(values.max() for values in (percents, *curves)), 1.5 * percents.max())
    chart = Chart(title, x_title, "% of the cohort", (edges[0], edges[-1]), (0, 1.05 * top))
    sides, tops = chart.x(edges), np.minimum(chart.y(percents), BOTTOM - 0.6)
    chart.bars = [
        (sides[bar], tops[bar], round(sides[bar + 1] - sides[bar] - 0.6, 1), round(BOTTOM - tops[bar], 1))
        for bar in np.flatnonzero(percents)
    ]
    if mixture is not None:
        chart.add_line("lower component", "c2", grid, curves[0])
        chart.add_line(f"upper, {mixture.case_share:.0%}", "c1", grid, curves[1])
        chart.note = f"Means {mixture.lower_mean:.2f} and {mixture.upper_mean:.2f}, SD {mixture.sd:.2f}."
    return chart


def penalty_path(path: PenaltyPath, chosen: float) -> Chart | None:
    if min(path.reg_params) <= 0 or chosen <= 0 or max(path.errors) <= 0:
        return None
    x = np.log10(path.reg_params)
    x_range, y_range = (x.min(), x.max()), (0, 1.05 * max(path.errors))
    chart = Chart("Penalty path", "log10 of the penalty", "CV mean squared error", x_range, y_range)
    chart.add_line("", "c0", x, path.errors)
    chart.add_marker(f"chosen, {chosen:.3g}", float(np.clip(math.log10(chosen), x.min(), x.max())))
    return chart


def roc(title: str, is_case: np.ndarray, weights: np.ndarray, curves: Sequence[tuple[str, str, np.ndarray]]) -> Chart:
    """A chart of ROC curves, each given as (name, style, scores). They are drawn at fixed points, not at each row."""
    chart = Chart(title, "1 - specificity", "sensitivity", (0, 1), (0, 1))
    chart.add_line("", "chance", [0, 1], [0, 1])
    grid = np.linspace(0, 1, _CURVE_POINTS)
    for name, style, scores in reversed(curves):
        _, others, cases = tally(is_case, scores, weights)
        x, y = (np.append(0, np.cumsum(side[::-1]) / side.sum()) for side in (others, cases))
        chart.add_line(name, style, np.append(0, grid), np.append(0, np.interp(grid + 1e-12, x, y)))
    return chart


def against_cutoff(is_case: np.ndarray, weights: np.ndarray, scores: np.ndarray, span: Range, cutoff: float) -> Chart:
    chart = Chart("Metrics against the cutoff", "cutoff on the score", "metric", span, (0, 1))
    grid = np.linspace(*span, _CURVE_POINTS)
    metrics = metrics_by_cutoff(is_case, scores, grid, weights)
    chart.add_marker(f"cutoff, {cutoff:.3g}", cutoff)
    for place, name in reversed(list(enumerate(("sensitivity", "specificity", "PPV", "NPV", "F1")))):
        chart.add_line(name, f"c{place}", grid, metrics[name.lower()])
    return chart


def observed_against_predicted(title: str, series: Mapping[str, Sequence[Bin]]) -> Chart:
    chart = Chart(title, "mean predicted probability", "share that are cases", (0, 1), (0, 1))
    chart.add_line("", "chance", [0, 1], [0, 1])
    for place, (name, bins) in enumerate(series.items()):
        predicted, observed = [its.predicted for its in bins], [its.observed for its in bins]
        chart.add_line(name, f"c{place} thin", predicted, [its.value for its in observed])
        chart.add_estimates(f"c{place}", predicted, observed)
    return chart
