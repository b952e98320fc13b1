"""sureLDA: a guided topic model that scores several phenotypes together, with PheNorm's scores as the prior."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy import sparse

from phenorm_spark.errors import InputError
from phenorm_spark.hashing import derive_keys, hash_text, uniform
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.cohort import Sums
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.mixture import Mixture, choose_alpha, mixture_warnings
from phenorm_spark.method.options import TopicOptions, normalize_name
from phenorm_spark.method.sums import Histogram

SCORES = ("prior", "topic_count", "probability", "ensemble")
# A record's topic counts start afresh from its prior each time, so that they depend on that record alone.
STEPS_PER_RECORD = 8
_EMPTY_TOPIC_PRIOR = 0.5
_INITIAL_NOISE = 0.1
_ENTRIES_AT_ONCE = 8192


def _assignment_shares(counts: sparse.csr_array, mass: np.ndarray, emission: np.ndarray) -> sparse.csr_array:
    """Divide each count by its sum of mass * emission over topics. Times one topic's term, that is its assignment."""
    normalizer = np.einsum(
        "et,et->e", np.repeat(mass, np.diff(counts.indptr), axis=0), emission.take(counts.indices, axis=0)
    )
    return sparse.csr_array((counts.data / normalizer, counts.indices, counts.indptr), shape=counts.shape)


def emission_of(table: np.ndarray) -> np.ndarray:
    """Each topic's distribution over features, from its weighted counts M."""
    return (table + 1) / (table.sum(axis=0) + len(table))


@dataclass(frozen=True)
class Topics:
    # The phenotypes' topics come first, then the empty ones.
    weights: np.ndarray
    emission: np.ndarray

    def record_counts(self, counts: sparse.csr_array, priors: np.ndarray) -> np.ndarray:
        """Each record's weighted count in each phenotype's topic, which sureLDA calls N."""
        parts = [
            mass * (shares @ weighted)
            for mass, shares, weighted in self._iterate_assignments(counts, priors, STEPS_PER_RECORD)
        ]
        return np.vstack(parts)[:, : priors.shape[1]]

    def table(self, counts: sparse.csr_array, priors: np.ndarray, steps: int = STEPS_PER_RECORD) -> np.ndarray:
        """These records' part of the next table M, the weighted count of each feature in each topic."""
        masses, shares, weighted = zip(*self._iterate_assignments(counts, priors, steps), strict=True)
        return weighted[0] * (sparse.vstack(shares, format="csr").T @ np.vstack(masses))

    def _iterate_assignments(
        self, counts: sparse.csr_array, priors: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, sparse.csr_array, np.ndarray]]:
        """Iterate the topic assignments, and yield the last step's, for as many records at a time as stay in cache."""
        empty = self.weights.shape[1] - priors.shape[1]
        rest = np.maximum(1 - priors.sum(axis=1, keepdims=True), 0) / empty
        start = np.hstack([priors, np.repeat(rest, empty, axis=1)])
        dirichlet_prior = self.weights.max() * np.hstack([priors, np.full((len(priors), empty), _EMPTY_TOPIC_PRIOR)])
        weighted = self.weights * self.emission
        size = max(1, _ENTRIES_AT_ONCE * len(priors) // max(counts.nnz, 1))
        for first in range(0, len(priors), size):
            rows = slice(first, first + size)
            batch, mass = counts[rows], start[rows]
            shares = _assignment_shares(batch, mass, self.emission)
            for _ in range(steps - 1):
                mass = mass * (shares @ weighted) + dirichlet_prior[rows]
                shares = _assignment_shares(batch, mass, self.emission)
            yield mass, shares, weighted


@dataclass(frozen=True)
class Records:
    """A batch of records to fit or score. `priors` and `utilization` have a column for each phenotype."""

    counts: sparse.csr_array
    # 0 outside the phenotype's cohort.
    priors: np.ndarray
    # log(1 + utilization); NaN outside the phenotype's cohort.
    utilization: np.ndarray


# Runs a function on every batch of records and adds up the results.
Total = Callable[[Callable[[Records], Sums]], Sums]


@dataclass(frozen=True)
class TopicPhenotype:
    name: str
    # The PheNorm model that gives its prior.
    model_id: str
    weights: list[float]
    alpha: float
    mixture: Mixture
    # That model's own `fit_id`. Models that were stored before there was one leave it empty.
    fit_id: str = ""

    def comes_from(self, model: FittedModel) -> bool:
        """Whether this model gives the prior that was used. Calibrating or refining it does not change that."""
        return (self.fit_id or self.model_id) == model.fit_id


@dataclass(frozen=True)
class TopicModel:
    seed: int
    options: TopicOptions
    features: list[str]
    phenotypes: list[TopicPhenotype]
    # M: for each topic, the phenotypes' first, the weighted count of each feature.
    table: list[list[float]]
    rounds: int
    warnings: list[str] = field(default_factory=list)
    kind: Literal["surelda"] = "surelda"
    format_version: Literal[1] = 1
    model_id: str = ""

    @cached_property
    def topics(self) -> Topics:
        weights = _with_empty_topics(np.array([p.weights for p in self.phenotypes]).T, self.options)
        return Topics(weights, emission_of(np.array(self.table).T.copy()))

    def top_features(self, most: int) -> dict[str, list[tuple[str, float]]]:
        """Each topic's largest features, with their shares of it."""
        names = [phenotype.name for phenotype in self.phenotypes]
        names += [f"empty topic {number + 1}" for number in range(self.options.empty_topics)]
        return {
            name: [(self.features[f], float(row[f] / row.sum())) for f in np.argsort(-row)[:most] if row[f] > 0]
            for name, row in zip(names, np.array(self.table), strict=True)
        }

    def score(self, records: Records) -> Iterator[np.ndarray]:
        """Yield each phenotype's scores, with the columns SCORES. They are 0 outside its cohort."""
        topic_counts = self.topics.record_counts(records.counts, records.priors)
        columns = zip(self.phenotypes, records.priors.T, topic_counts.T, records.utilization.T, strict=True)
        for phenotype, prior, count, utilization in columns:
            probability = phenotype.mixture.probability(np.log1p(count) - phenotype.alpha * utilization)
            scores = np.column_stack([prior, count, probability, (prior + probability) / 2])
            yield np.where(np.isnan(utilization)[:, None], 0.0, scores)


def feature_weights(model: FittedModel, label_sources: Mapping[str, Sequence[str]]) -> dict[str, float]:
    """Weight each count by its positive coefficient, averaged over labels. A label's source counts take the label's."""
    weights = dict.fromkeys((feature.name for feature in model.features if feature.kind == "count"), 0.0)
    for label in model.labels:
        coefficients = [pair for pair in label.feature_coefficients.items() if pair[0] in weights]
        for source, coefficient in label.label_coefficients.items():
            coefficients += [(name, coefficient) for name in label_sources.get(source, ())]
        for name, coefficient in coefficients:
            weights[name] = weights.get(name, 0.0) + max(coefficient, 0) / len(model.labels)
    if not any(weights.values()):
        raise InputError(
            f"Phenotype {model.phenotype!r} has no count with a positive weight, so it cannot guide a topic. "
            "Give it count covariates, or a smaller model.reg_param."
        )
    return weights


def fit_topics(
    total: Total,
    models: Sequence[FittedModel],
    features: list[str],
    weights: np.ndarray,
    options: TopicOptions,
    seed: int,
    journal: Journal,
) -> TopicModel:
    """Fit the topics and each phenotype's mixture. `weights` has a row for each feature and a column for each model."""
    phenotypes = len(models)
    weights = weights / weights.mean()
    all_weights = _with_empty_topics(weights, options)
    keys = hash_text([normalize_name(name) for name in features])
    draws = [uniform(derive_keys(keys, seed, f"topic {topic}")) for topic in range(all_weights.shape[1])]
    initial = Topics(all_weights, (1 + _INITIAL_NOISE * np.column_stack(draws)) / len(features))
    table = total(lambda records: {"table": initial.table(records.counts, records.priors, steps=1)})["table"]
    warnings = []
    for rounds in range(1, options.max_rounds + 1):
        topics = Topics(all_weights, emission_of(table))
        table = total(partial(_next_table, topics))["table"]
        # The share of a phenotype's topic that moved to other features.
        moved = np.abs(emission_of(table) - topics.emission)[:, :phenotypes].sum(axis=0).max() / 2
        progress(f"Topics, round {rounds}: {moved:.2%} moved")
        if moved < options.tolerance:
            break
    else:
        warnings.append(f"The topics did not converge in {options.max_rounds} rounds. Raise surelda.max_rounds.")

    pairs = total(partial(_count_pairs, Topics(all_weights, emission_of(table))))
    fitted = []
    for position, model in enumerate(models):
        alpha, mixture = choose_alpha(pairs[position])
        warnings += mixture_warnings(mixture, f"the topic count of {model.phenotype!r}")
        own = weights[:, position].tolist()
        fitted.append(TopicPhenotype(model.phenotype, model.model_id, own, alpha, mixture, model.fit_id))
    for warning in warnings:
        journal.warn(warning)
    return TopicModel(seed, options, features, fitted, table.T.tolist(), rounds, warnings)


def _with_empty_topics(weights: np.ndarray, options: TopicOptions) -> np.ndarray:
    return np.ascontiguousarray(np.hstack([weights, np.ones((len(weights), options.empty_topics))]))


def _next_table(topics: Topics, records: Records) -> Sums:
    return {"table": topics.table(records.counts, records.priors)}


def _count_pairs(topics: Topics, records: Records) -> Sums:
    counts = np.log1p(topics.record_counts(records.counts, records.priors))
    return {
        position: Histogram.of(counts[inside, position], records.utilization[inside, position])
        for position, inside in enumerate(~np.isnan(records.utilization).T)
        if inside.any()
    }
