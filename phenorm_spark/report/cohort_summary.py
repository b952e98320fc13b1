"""Everything that the report says of the cohort, gathered in one pass. Executors import this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phenorm_spark.method.cohort import Block, Cohort, Sums, by_block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.sums import Histogram

# Values are counted in steps of this size, of which a chart's bars are multiples.
STEP = 0.005


@dataclass(frozen=True)
class CohortSummary:
    rows: int
    # "score", and (stage, the label's position) for the stages "raw", "normalized" and "denoised".
    histograms: dict[str | tuple[str, int], Histogram]
    # The rest have one entry for each label.
    nonzero_share: np.ndarray
    normalized_sd: np.ndarray
    # Between labels, once utilization is taken out of both.
    correlations: np.ndarray


def summarize_cohort(cohort: Cohort, model: FittedModel, vocabulary: Sequence[Feature]) -> CohortSummary:
    scorer = Scorer(model, vocabulary)

    def summarize(block: Block) -> Sums:
        normalized = scorer.normalized(block)
        stages = {"raw": scorer.scale.labels(block), "normalized": normalized, "denoised": scorer.denoised(block)}
        columns = np.column_stack([np.ones(len(block)), scorer.scale.utilization(block), normalized])
        sums: Sums = {
            (stage, place): _stepped(values) for stage, table in stages.items() for place, values in enumerate(table.T)
        }
        return sums | {
            "score": _stepped(scorer.score(block)[0]),
            "products": columns.T @ columns,
            "nonzero": np.count_nonzero(block.labels, axis=0),
        }

    sums = cohort.total(by_block(summarize))
    products, nonzero = sums.pop("products"), sums.pop("nonzero")
    rows = products[0, 0]
    means = products[0, 1:] / rows
    covariance = products[1:, 1:] / rows - np.outer(means, means)
    partial = covariance[1:, 1:]
    if covariance[0, 0] > 1e-9:
        partial = partial - np.outer(covariance[0, 1:], covariance[0, 1:]) / covariance[0, 0]
    spread = np.sqrt(np.maximum(partial.diagonal(), 1e-12))
    sd = np.sqrt(np.maximum(covariance.diagonal()[1:], 0))
    return CohortSummary(int(rows), sums, nonzero / rows, sd, np.clip(partial / np.outer(spread, spread), -1, 1))


def _stepped(values: np.ndarray) -> Histogram:
    """A histogram of the values, each moved to the middle of its step of STEP."""
    # A probability of exactly 1 belongs in the bar that ends there.
    return Histogram.of((np.floor(values / STEP) - (values == 1) + 0.5) * STEP)
