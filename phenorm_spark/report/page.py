"""The report: one HTML file with no script, no link to anything, and nothing about any one row."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, groupby

import numpy as np
import pandas as pd

from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.journal import Journal
from phenorm_spark.method.base import FittedLabel
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.metrics import auc
from phenorm_spark.report import charts
from phenorm_spark.report.cohort_summary import CohortSummary, summarize_cohort
from phenorm_spark.report.definition import Definition
from phenorm_spark.report.estimates import EstimateSection
from phenorm_spark.report.templating import made_by, template
from phenorm_spark.review.estimates import LIMITS
from phenorm_spark.review.reliability import Reliability
from phenorm_spark.review.results import AVERAGE, UNREFINED, Evaluation

TOP_FEATURES = 15
_LEAST_AGREEMENT = 0.1
_LINE_COLORS = 6
Ranking = Sequence[tuple[str, float]]


@dataclass(frozen=True)
class LabelSection:
    label: FittedLabel
    nonzero_share: float
    # The other label that it agrees with most, and their correlation.
    closest: tuple[str, float] | None
    charts: list[charts.Chart]
    top_features: Ranking


def render_report(
    phenotype: str,
    definition: Definition,
    dataset: Dataset,
    model: FittedModel,
    evaluation: Evaluation | None,
    estimates: Sequence[pd.DataFrame],
    topic_features: Mapping[str, Ranking],
    describe: Callable[[Collection[str]], Mapping[str, str]],
    earlier: Sequence[Journal],
    journal: Journal,
) -> str:
    """Render the report as HTML. The warnings and counts of the `earlier` stages are shown with its own.

    `describe` gives the words for those features that have any.
    """
    names = [label.name for label in model.labels]
    summary = summarize_cohort(SparkCohort.of(dataset, names), model, dataset.vocabulary)
    sections = [_label_section(model, place, summary) for place in range(len(names))]
    for section in sections:
        if section.closest and section.closest[1] < _LEAST_AGREEMENT:
            journal.warn(
                f"Label {section.label.name!r} agrees with no other: apart from utilization, its highest correlation "
                f"with another label is {section.closest[1]:.2f}. Check its definition, or remove it."
            )
    rankings = [*(section.top_features for section in sections), *topic_features.values()]
    descriptions = describe({name for ranking in rankings for name, _ in ranking})
    journals = [*earlier, journal]
    scores = charts.distribution("The score", "score", summary.histograms["score"])
    overview = [scores]
    if evaluation is not None:
        scores.add_marker(f"cutoff, {evaluation.cutoff:.3g}", evaluation.cutoff)
        overview += _accuracy_charts(evaluation, scores.x_range)
    if model.calibration is not None and model.calibration.method != "refined":
        curve = charts.Chart("From score to probability", "score", "calibrated probability", scores.x_range, (0, 1))
        grid = np.linspace(*scores.x_range, 51)
        curve.add_line("", "c0", grid, model.calibration.probability(grid))
        overview.append(curve)
    return template("report.html").render(
        phenotype=phenotype,
        definition=definition,
        dataset=dataset,
        model=model,
        evaluation=evaluation,
        estimates=list(map(EstimateSection.of, estimates)),
        limits=LIMITS,
        overview=overview,
        calibration=_calibration_charts(evaluation.reliability) if evaluation and evaluation.reliability else [],
        sections=sections,
        topic_features=topic_features,
        descriptions=descriptions,
        warnings=list(dict.fromkeys(warning for journal in journals for warning in journal.warnings)),
        counts={what: number for journal in journals for what, number in journal.counts.items()},
        made=made_by(),
    )


def _label_section(model: FittedModel, place: int, summary: CohortSummary) -> LabelSection:
    label = model.labels[place]
    raw, normalized, denoised = (summary.histograms[stage, place] for stage in ("raw", "normalized", "denoised"))
    drawn = []
    if label.kind != "binary":
        drawn += [
            charts.distribution("Before normalizing", "log(1 + label)", raw),
            charts.distribution("Normalized", model.method.formula(label), normalized, label.normalized_mixture),
        ]
    drawn.append(charts.distribution("Denoised", "denoised value", denoised, label.mixture))
    if label.penalty_path and (path := charts.penalty_path(label.penalty_path, label.reg_param)):
        drawn.append(path)
    others = [(other.name, float(r)) for other, r in zip(model.labels, summary.correlations[place], strict=True)]
    del others[place]
    closest = max(others, key=lambda other: other[1], default=None)
    return LabelSection(
        label, float(summary.nonzero_share[place]), closest, drawn, _top_features(model, label, summary)
    )


def _top_features(model: FittedModel, label: FittedLabel, summary: CohortSummary) -> Ranking:
    """A label's most influential labels and features, ranked by what one SD of each adds to its denoised value."""
    effects = [
        (f"{other.name} (label)", label.label_coefficients[other.name] * float(sd))
        for other, sd in zip(model.labels, summary.normalized_sd, strict=True)
    ]
    effects += [(f.name, label.feature_coefficients.get(f.name, 0.0) * f.adjusted_sd) for f in model.features]
    return sorted((effect for effect in effects if effect[1]), key=lambda effect: -abs(effect[1]))[:TOP_FEATURES]


def _line_styles(first_style: str) -> Iterator[str]:
    """CSS classes for the curves beside the score's. Once the colors are used up, the lines are dotted."""
    return cycle(f"c{color} {style}" for style in (first_style, "dotted") for color in range(1, _LINE_COLORS))


def _accuracy_charts(evaluation: Evaluation, span: charts.Range) -> list[charts.Chart]:
    is_case, weights, values = evaluation.reviewed.is_case, evaluation.reviewed.weights, evaluation.values

    def roc(title: str, others: Sequence[str], style: str) -> charts.Chart:
        styles = {"score": "c0 main"} | dict(zip(others, _line_styles(style), strict=False))
        curves = [(f"{name}, {auc(is_case, values[name], weights):.3f}", styles[name], values[name]) for name in styles]
        return charts.roc(title, is_case, weights, curves)

    baselines = [name for name in values if name in (UNREFINED, AVERAGE) or name.startswith("raw:")]
    drawn = [
        roc("ROC and AUC, beside the raw labels", baselines, "dashed"),
        charts.against_cutoff(is_case, weights, evaluation.reviewed.scores[:, 0], span, evaluation.cutoff),
    ]
    if topics := [name for name in values if name not in ("score", *baselines) and ":" not in name]:
        drawn.append(roc("ROC and AUC, beside sureLDA", topics, ""))
    return drawn


def _calibration_charts(reliability: Reliability) -> list[charts.Chart]:
    drawn = [charts.observed_against_predicted("All reviewed charts", {"": reliability.bins})]
    for label, groups in groupby(reliability.groups, lambda group: group.label):
        series = {f"{group.level} ({group.whole.reviewed:,} charts)": group.bins for group in groups}
        drawn.append(charts.observed_against_predicted(f"By the label {label}", series))
    return drawn
