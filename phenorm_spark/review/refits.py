"""Fitting a model again with some reviewed rows held out. Nothing here sees a gold label."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyspark.sql import functions as F

from phenorm_spark.estimators.distributed import fit_rows
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.hashing import hash_text
from phenorm_spark.journal import Journal
from phenorm_spark.method.cohort import Cohort, LocalCohort
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.fitting import fit_model
from phenorm_spark.method.options import FitOptions, LabelSpec
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.review.reviewed import collect_block, collect_scores, rows_of, with_ids

# A cohort within both limits is fitted on the driver, where a refit is spared Spark's cost for each job.
MOST_LOCAL_ROWS = 100_000
MOST_LOCAL_VALUES = 10_000_000


@dataclass(frozen=True)
class FitSpec:
    """Everything that a fit takes apart from its rows."""

    labels: Sequence[LabelSpec]
    options: FitOptions
    seed: int

    @property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    def with_labels(self, names: Sequence[str]) -> "FitSpec":
        labels = [label for label in self.labels if label.name in names]
        weights = {name: weight for name, weight in (self.options.weights or {}).items() if name in names}
        afep = self.options.afep if self.options.afep in (None, *names) else names[0]
        options = replace(self.options, weights=weights if any(weights.values()) else None, afep=afep)
        return replace(self, labels=labels, options=options)


@dataclass(frozen=True)
class Refit:
    model: FittedModel
    training: Cohort
    # The scores of the rows that were asked for: the phenotype score, then each label's.
    scores: np.ndarray


class Refitter:
    """Refits on subsets of one build: on the driver if the cohort is small, and otherwise on Spark."""

    def __init__(self, dataset: Dataset, labels: Sequence[str]) -> None:
        self._dataset, self._labels = dataset, list(labels)
        cohort = SparkCohort.of(dataset, self._labels)
        self._block = collect_block(cohort) if self._is_small() else None

    def refit(self, spec: FitSpec, held_out: np.ndarray, scored: np.ndarray) -> Refit:
        """Fit on all but the ids `held_out`, and score the ids `scored`, which must ascend."""
        dataset = self._dataset
        arguments = (spec.labels, dataset.vocabulary, spec.options, spec.seed, Journal())
        if self._block is None:
            rows = with_ids(dataset.rows, held_out, "left_anti") if len(held_out) else dataset.rows
            model = fit_rows(rows, dataset.row_count, *arguments)
            scores = collect_scores(with_ids(dataset.rows, scored), model, dataset.vocabulary)[1]
            return Refit(model, SparkCohort.of(dataset, spec.names, rows), scores)
        block = replace(self._block, labels=self._block.labels[:, [self._labels.index(n) for n in spec.names]])
        assert block.id_keys is not None
        training = LocalCohort(block.take(np.flatnonzero(~np.isin(block.id_keys, hash_text(held_out)))))
        model = fit_model(training, *arguments)
        wanted = rows_of(block, scored)
        return Refit(model, training, np.column_stack(Scorer(model, dataset.vocabulary).score(wanted)))

    def _is_small(self) -> bool:
        if self._dataset.row_count > MOST_LOCAL_ROWS:
            return False
        return self._dataset.rows.select(F.sum(F.size("indices"))).collect()[0][0] <= MOST_LOCAL_VALUES
