"""Step 1: check the labels and learn to normalize them, then screen the covariates and adjust them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from phenorm_spark.errors import InputError, plural, suggest
from phenorm_spark.hashing import hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.base import LabelSummary, Normalization
from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.design import Design, Normalizer, Scale
from phenorm_spark.method.fitted import FittedFeature
from phenorm_spark.method.options import MAX_LABELS, METHODS, Feature, FitOptions, LabelSpec, normalize_name
from phenorm_spark.method.sums import ColumnStats

MIN_ROWS = 20
# log(1 + x) of any real count is far below this.
_MOST_ON_LOG_SCALE = 40
# Ranks are taken on a grid of the log scale, fine enough to tell apart all counts up to 4,000.
_RANK_STEPS_PER_UNIT = 4096
_RANK_LEVELS = 32 * _RANK_STEPS_PER_UNIT


@dataclass(frozen=True)
class Prepared:
    rows: int
    design: Design
    # The mean of each column of x. An adjusted covariate is a residual, so its mean is 0.
    means: np.ndarray
    features: list[FittedFeature]
    normalizations: list[Normalization]


def prepare(
    cohort: Cohort,
    labels: Sequence[LabelSpec],
    vocabulary: Sequence[Feature],
    options: FitOptions,
    log_scale: bool,
    journal: Journal,
) -> Prepared:
    """Learn the design matrix from a cohort. Raises InputError for every cohort that cannot be fitted."""
    _check_names(labels, options)
    scale = Scale.of(labels, vocabulary, log_scale)
    sums = cohort.total(by_block(partial(_summarize_block, scale=scale)))
    rows = int(sums["targets"].known[0]) if sums else 0
    if rows < MIN_ROWS:
        raise InputError(f"Too few rows to fit: the cohort has {plural(rows, 'row')}, and a fit needs {MIN_ROWS}.")
    targets: ColumnStats = sums["targets"]
    stats: ColumnStats = sums["features"]

    normalizations, label_means = zip(
        *(_normalize(label, sums[position], options, log_scale) for position, label in enumerate(labels)), strict=True
    )

    adjusts = bool(options.adjust_features) and not is_constant(targets.squares, targets)[0]
    slopes = utilization_slopes(stats, targets) * adjusts
    squares = stats.squares - slopes**2 * targets.squares[0]
    if not np.isfinite(squares).all():
        name = vocabulary[int(np.argmin(np.isfinite(squares)))].name
        raise InputError(f"Covariate {name!r} has values too large to compute with.")

    kept = np.ones(len(vocabulary), dtype=bool)
    keys = [normalize_name(feature.name) for feature in vocabulary]

    def drop(unwanted: np.ndarray, reason: str) -> None:
        journal.count(f"features left out of the fit: {reason}", int(np.count_nonzero(kept & unwanted)))
        kept[unwanted] = False

    kinds = np.array([feature.kind for feature in vocabulary], dtype=object)
    drop(is_constant(squares, stats), "constant")
    drop((kinds != "numeric") & (stats.nonzero / rows < options.min_prevalence), "under min_prevalence")
    if options.afep is not None and kept.any():
        main = [label.name for label in labels].index(options.afep)
        is_weak = np.abs(spearman_with_label(cohort, scale, main)) <= options.afep_threshold
        drop((kinds == "count") & is_weak, "AFEP")
    if kept.sum() > options.max_features:
        strength = np.where(kept, label_correlations(stats, targets), -1)
        is_over = np.ones_like(kept)
        is_over[strongest(strength, keys, options.max_features)] = False
        drop(is_over, "over max_features")

    columns = np.array(
        sorted(np.flatnonzero(kept).tolist(), key=lambda i: (keys[i], vocabulary[i].name)), dtype=np.intp
    )
    chosen = [vocabulary[index] for index in columns]
    design = Design(
        scale=Scale.of(labels, chosen, log_scale),
        normalizer=Normalizer(METHODS[options.method], [(learned.alpha, learned.origin) for learned in normalizations]),
        columns=columns,
        is_numeric=(kinds == "numeric")[columns],
        name_keys=hash_text([f"label:{label.name}" for label in labels] + [f"feature:{keys[i]}" for i in columns]),
        slopes=np.concatenate([np.zeros(len(labels)), slopes[columns]]),
        value_means=np.concatenate([label_means, stats.mean[columns]]),
        mean_utilization=float(targets.mean[0]),
    )
    means = np.concatenate([label_means, stats.mean[columns] * (not adjusts)])
    measures = np.column_stack([stats.mean[columns], slopes[columns], np.sqrt(squares[columns] / rows)])
    features = [
        FittedFeature(feature.name, feature.kind, feature.column, *row)
        for feature, row in zip(chosen, measures.tolist(), strict=True)
    ]
    return Prepared(rows, design, means, features, list(normalizations))


def _check_names(labels: Sequence[LabelSpec], options: FitOptions) -> None:
    names = [label.name for label in labels]
    if not 1 <= len(names) <= MAX_LABELS or len(set(names)) < len(names):
        raise InputError(f"A fit needs from 1 to {MAX_LABELS} silver labels, each with a name of its own.")
    if options.afep is not None and options.afep not in names:
        raise InputError(f"afep names {options.afep!r}, which is no label.{suggest(options.afep, names)}")
    if options.weights is not None and set(options.weights) != set(names):
        raise InputError("weights must give every label a weight, and name nothing else.")


def _summarize_block(block: Block, scale: Scale) -> Sums:
    """Sum what normalizing and screening need. The targets are the log utilization, then each logged label."""
    utilization, labels = scale.utilization(block), scale.labels(block)
    targets = np.column_stack([utilization, labels])
    sums: Sums = {
        "targets": ColumnStats.of(sparse.csr_array(targets), targets),
        "features": ColumnStats.of(scale.features(block.features), targets),
    }
    return sums | {position: LabelSummary.of(label, utilization) for position, label in enumerate(labels.T)}


def _normalize(
    label: LabelSpec, summary: LabelSummary, options: FitOptions, log_scale: bool
) -> tuple[Normalization, float]:
    """How the label is to be normalized, and its mean once it is."""
    (values, utilization), weights, method = summary.pairs.points, summary.pairs.weights, METHODS[options.method]
    rows = round(weights.sum())
    if log_scale and max(values.max(), utilization.max()) > _MOST_ON_LOG_SCALE:
        raise InputError(
            f"log_scale is true, but label {label.name!r} or the utilization has values over "
            f"{_MOST_ON_LOG_SCALE}, which look like plain counts."
        )
    if np.ptp(values) < 1e-9:
        raise InputError(
            f"Label {label.name!r} is constant: all {rows:,} rows have the same value. Remove it, or "
            "change its definition."
        )
    learned = Normalization()
    if label.kind != "binary":
        fixed = options.alpha if label.alpha is None else label.alpha
        learned = method.learn_normalization(label.name, summary, fixed if utilization.any() else 0.0)
    normalized = method.normalize(values, utilization, learned.alpha, learned.origin)
    if not np.isfinite(normalized).all():
        raise InputError(f"Label {label.name!r} cannot be normalized with an alpha as large as {learned.alpha:g}.")
    if np.ptp(normalized) < 1e-9:
        raise InputError(f"Label {label.name!r} only repeats the utilization, in all {rows:,} rows.")
    return learned, float(np.average(normalized, weights=weights))


def is_constant(squares_left: np.ndarray, stats: ColumnStats) -> np.ndarray:
    """Whether what is left of each column's sum of squares is only rounding error."""
    return squares_left <= 1e-10 * stats.squares + 1e-24 * stats.known * stats.mean**2


def utilization_slopes(stats: ColumnStats, targets: ColumnStats) -> np.ndarray:
    """Each column's regression slope on the log utilization; 0 where that is constant."""
    if is_constant(targets.squares, targets)[0]:
        return np.zeros(len(stats.mean))
    return stats.products[:, 0] / targets.squares[0]


def label_correlations(features: ColumnStats, targets: ColumnStats) -> np.ndarray:
    """Each feature's strongest absolute correlation with a label, both adjusted for the utilization."""
    feature_slopes = utilization_slopes(features, targets)
    label_slopes = utilization_slopes(targets, targets)[1:]
    spread = targets.squares[0]
    products = features.products[:, 1:] - np.outer(feature_slopes, label_slopes) * spread
    squares = np.outer(
        np.maximum(features.squares - feature_slopes**2 * spread, 0),
        np.maximum(targets.squares[1:] - label_slopes**2 * spread, 0),
    )
    return np.divide(np.abs(products), np.sqrt(squares), out=np.zeros_like(products), where=squares > 0).max(axis=1)


def strongest(strength: np.ndarray, names: Sequence[str], most: int) -> np.ndarray:
    """The positions of the `most` largest strengths. Ties, to within rounding error, go by name."""
    return np.lexsort((np.array(names, dtype=object), -strength.round(9)))[:most]


def spearman_with_label(cohort: Cohort, scale: Scale, label: int) -> np.ndarray:
    """Each count feature's Spearman correlation with a label, from tables of levels: no row is sorted."""

    def label_levels(block: Block) -> np.ndarray:
        return _levels(scale.labels(block)[:, label])

    def count_levels(block: Block) -> Sums:
        return {"label": np.bincount(label_levels(block), minlength=_RANK_LEVELS)}

    frequencies = cohort.total(by_block(count_levels))["label"]
    rows = frequencies.sum()
    label_ranks = np.cumsum(frequencies) - frequencies / 2 - rows / 2

    def tabulate(block: Block) -> Sums:
        entries = scale.features(block.features).tocoo()
        cells, shape = (entries.col, _levels(entries.data)), (entries.shape[1], _RANK_LEVELS)
        # One complex table keeps each cell's row count and rank sum aligned.
        return {"table": sparse.csr_array((1 + 1j * label_ranks[label_levels(block)][entries.row], cells), shape)}

    table = cohort.total(by_block(tabulate))["table"].sorted_indices()
    counts, rank_sums, width = table.data.real, table.data.imag, table.shape[0]
    feature = np.repeat(np.arange(width), np.diff(table.indptr))
    nonzero = np.bincount(feature, counts, minlength=width)
    zeros, zero_rank = rows - nonzero, -nonzero / 2
    below = np.cumsum(counts) - counts - (np.cumsum(nonzero) - nonzero)[feature]
    ranks = zeros[feature] + below + counts / 2 - rows / 2
    products = np.bincount(feature, (ranks - zero_rank[feature]) * rank_sums, minlength=width)
    squares = np.bincount(feature, counts * ranks**2, minlength=width) + zeros * zero_rank**2
    squares = squares * (frequencies @ label_ranks**2)
    return np.divide(products, np.sqrt(squares), out=np.zeros(width), where=squares > 0)


def _levels(values: np.ndarray) -> np.ndarray:
    return np.clip(np.ceil(np.nan_to_num(values) * _RANK_STEPS_PER_UNIT), 0, _RANK_LEVELS - 1).astype(np.intp)
