"""PheNorm from end to end, over a cohort that is in memory or on a cluster."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.base import FittedLabel, Link, PenaltyPath
from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.corruption import ExpectedCorruption, SeededCorruption
from phenorm_spark.method.diagnostics import score_warnings, summarize_combined
from phenorm_spark.method.drift import Profiler, power_sums
from phenorm_spark.method.fitted import FittedFeature, FittedModel, Spread
from phenorm_spark.method.options import Feature, FitOptions, LabelSpec
from phenorm_spark.method.prepare import Prepared, prepare
from phenorm_spark.method.regression import Standardized, cross_validate, shifted
from phenorm_spark.method.scoring import Denoiser

FOLDS = 10
_MOST_OPTIMALITY_GAP = 1e-4


@dataclass(frozen=True)
class Regressions:
    """The regressions to solve: one for each label, over rows of (corrupted x, clean labels)."""

    moments: np.ndarray
    reg_params: list[float]
    options: FitOptions
    # For a solver that wants the rows themselves: what makes them, and what to add to each.
    corruption: SeededCorruption | ExpectedCorruption
    offset: np.ndarray

    @cached_property
    def standardized(self) -> Standardized:
        return Standardized(self.moments, len(self.reg_params), self.options)


# A solver returns one row for each label: the coefficients of x, then the intercept.
Solve = Callable[[Regressions], np.ndarray]


def solve_in_memory(regressions: Regressions) -> np.ndarray:
    problem = regressions.standardized
    return np.array(
        [problem.solve(label, np.array([penalty]))[:, 0] for label, penalty in enumerate(regressions.reg_params)]
    )


def fit_model(
    cohort: Cohort,
    labels: Sequence[LabelSpec],
    vocabulary: Sequence[Feature],
    options: FitOptions,
    seed: int,
    journal: Journal,
    *,
    log_scale: bool = False,
    solve: Solve = solve_in_memory,
) -> FittedModel:
    """Normalize, corrupt, regress, and learn how to score. Warnings go to the journal and into the model."""
    progress("Normalizing the labels")
    prepared = prepare(cohort, labels, vocabulary, options, log_scale, journal)
    regressions, paths = set_up_regressions(cohort, prepared, options, seed, journal)
    progress("Fitting the regressions")
    solutions = solve(regressions)
    warnings = [warning for learned in prepared.normalizations for warning in learned.warnings]
    fitted = []
    for position, (label, solution) in enumerate(zip(labels, solutions, strict=True)):
        reg_param = regressions.reg_params[position]
        if not np.isfinite(solution).all():
            raise ArithmeticError(f"The regression of label {label.name!r} gave coefficients that are not finite.")
        if regressions.standardized.optimality_gap(position, reg_param, solution[:-1]) > _MOST_OPTIMALITY_GAP:
            warnings.append(f"The regression of label {label.name!r} did not converge. Try a larger reg_param.")
        if not solution[:-1].any():
            warnings.append(f"Every coefficient of label {label.name!r} is 0, so its score is the same for all.")
        fitted.append(_fitted_label(prepared, labels, position, regressions, solution, paths[position]))

    def denoiser() -> Denoiser:
        return Denoiser(fitted, prepared.features, options, log_scale, vocabulary)

    progress("Scaling the scores")
    fitted = _with_scales(cohort, denoiser(), warnings)
    link, profile = _learn_link_and_profile(cohort, denoiser(), prepared.features, warnings)
    for warning in warnings:
        journal.warn(warning)
    return FittedModel(seed, options, log_scale, prepared.rows, fitted, prepared.features, profile, warnings, link)


def set_up_regressions(
    cohort: Cohort, prepared: Prepared, options: FitOptions, seed: int, journal: Journal
) -> tuple[Regressions, Sequence[PenaltyPath | None]]:
    """Corrupt, sum the moments, and choose each label's penalty."""
    design, rows, labels = prepared.design, prepared.rows, prepared.design.label_count
    fold_count = FOLDS if options.reg_param == "cv" else 1
    corruption: SeededCorruption | ExpectedCorruption
    if options.corruption == "expected":
        corruption = ExpectedCorruption(design, options.corruption_rate, seed, fold_count)
    else:
        share = min(1.0, options.max_train_rows / rows)
        copies = math.ceil(options.min_train_rows / min(rows, options.max_train_rows))
        corruption = SeededCorruption(design, options.corruption_rate, seed, copies, share, fold_count)
    progress(f"Summing the moments of {design.width:,} corrupted columns")
    packed = cohort.total(corruption.sum_moments, with_keys=True)
    folds = [corruption.finish(packed.pop(fold)) for fold in sorted(packed)]
    # With an intercept the rows can stay centered, which loses less to rounding.
    offset = np.zeros(design.width + labels)
    if not options.fit_intercept:
        offset = np.concatenate([prepared.means, prepared.means[:labels]])
        folds = [shifted(moments, offset) for moments in folds]
    total = sum(folds[1:], folds[0])
    if isinstance(corruption, SeededCorruption) and corruption.sample_share < 1:
        used = round(total[-1, -1] / corruption.copies)
        journal.count("encounters sampled for the regression (max_train_rows)", used)
    if options.reg_param != "cv":
        return Regressions(total, [float(options.reg_param)] * labels, options, corruption, offset), [None] * labels
    if len(folds) < 2:
        raise InputError("The cohort has too few patients to cross-validate. Give model.reg_param a number.")
    progress("Cross-validating the penalties")
    paths = cross_validate(folds, labels, options)
    reg_params = [path.reg_params[int(np.argmin(path.errors))] for path in paths]
    return Regressions(total, reg_params, options, corruption, offset), paths


def _fitted_label(
    prepared: Prepared,
    labels: Sequence[LabelSpec],
    position: int,
    regressions: Regressions,
    solution: np.ndarray,
    path: PenaltyPath | None,
) -> FittedLabel:
    """Restate one label's solution in terms of raw values: undo the centering and fold in the adjustment."""
    design, count, slopes = prepared.design, len(labels), solution[:-1]
    # A column of the regression was value - slope * u - origin.
    origins = design.value_means - design.slopes * design.mean_utilization - regressions.offset[: design.width]
    learned = prepared.normalizations[position]
    return FittedLabel(
        name=labels[position].name,
        kind=labels[position].kind,
        alpha=learned.alpha,
        utilization_origin=learned.origin,
        reg_param=regressions.reg_params[position],
        intercept=float(solution[-1] + origins[position] - origins @ slopes),
        utilization_coefficient=float(-design.slopes[count:] @ slopes[count:]),
        label_coefficients=dict(zip((label.name for label in labels), slopes[:count].tolist(), strict=True)),
        feature_coefficients={
            feature.name: slope
            for feature, slope in zip(prepared.features, slopes[count:].tolist(), strict=True)
            if slope
        },
        normalized_mixture=learned.mixture,
        mixture=None,
        penalty_path=path,
    )


def _with_scales(cohort: Cohort, denoiser: Denoiser, warnings: list[str]) -> list[FittedLabel]:
    """The labels, with what the method needs to turn their denoised values into scores."""
    method, labels = denoiser.method, list(denoiser.labels)
    scaled = [position for position, label in enumerate(labels) if method.scales(label.kind)]

    def summarize(block: Block) -> Sums:
        denoised = denoiser.denoised(block)
        return {position: method.summarize_denoised(denoised[:, position]) for position in scaled}

    summaries = cohort.total(by_block(summarize)) if scaled else {}
    for position in scaled:
        labels[position], label_warnings = method.learn_scale(labels[position], summaries[position])
        warnings += label_warnings
    return labels


def _learn_link_and_profile(
    cohort: Cohort, denoiser: Denoiser, features: Sequence[FittedFeature], warnings: list[str]
) -> tuple[Link | None, dict[str, Spread]]:
    """Learn the link, and the profile that drift is measured from, in one pass. Adds any signs of a poor fit."""
    profiler = Profiler(denoiser, features)

    def summarize(block: Block) -> Sums:
        sums = summarize_combined(denoiser.combined(block)[0], denoiser.scale.labels(block))
        return sums | {"profile": profiler.sums(block)}

    sums = cohort.total(by_block(summarize))
    histogram = sums["histogram"]
    link = denoiser.method.learn_link(histogram, float(sums["covariance"].sd[0]))
    scores = link.apply(histogram.points[0]) if link else histogram.points[0]
    warnings += score_warnings(sums, scores)
    return link, profiler.spreads(power_sums(scores[:, None], histogram.weights), sums["profile"])
