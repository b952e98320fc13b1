"""sureLDA's guided topic model, by expected assignments. Its tables are features by topics."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

# A record's topic counts start afresh from its prior each time, so that they depend on that record alone.
STEPS_PER_RECORD = 8
_EMPTY_TOPIC_PRIOR = 0.5
_ENTRIES_AT_ONCE = 8192


def assign(counts: sparse.csr_array, mass: np.ndarray, emission: np.ndarray) -> sparse.csr_array:
    """Each count over its total pull. Topic t is assigned that, times mass[record, t] * emission[feature, t]."""
    pull = np.einsum("et,et->e", np.repeat(mass, np.diff(counts.indptr), axis=0), emission.take(counts.indices, axis=0))
    return sparse.csr_array((counts.data / pull, counts.indices, counts.indptr), shape=counts.shape)


def emission_of(table: np.ndarray) -> np.ndarray:
    """Each topic's distribution over features, from its weighted counts M."""
    return (table + 1) / (table.sum(axis=0) + len(table))


@dataclass(frozen=True)
class Topics:
    # The phenotypes' topics come first, then the empty ones.
    weights: np.ndarray
    emission: np.ndarray

    def record_counts(self, counts: sparse.csr_array, priors: np.ndarray) -> np.ndarray:
        """N: each record's weighted count in each phenotype's topic."""
        parts = [
            mass * (shares @ weighted) for mass, shares, weighted in self._settle(counts, priors, STEPS_PER_RECORD)
        ]
        return np.vstack(parts)[:, : priors.shape[1]]

    def table(self, counts: sparse.csr_array, priors: np.ndarray, steps: int = STEPS_PER_RECORD) -> np.ndarray:
        """These records' part of the next M."""
        masses, shares, weighted = zip(*self._settle(counts, priors, steps), strict=True)
        return weighted[0] * (sparse.vstack(shares, format="csr").T @ np.vstack(masses))

    def _settle(
        self, counts: sparse.csr_array, priors: np.ndarray, steps: int
    ) -> Iterator[tuple[np.ndarray, sparse.csr_array, np.ndarray]]:
        """The last step's mass and shares, a few records at a time so that the work stays in cache."""
        empty = self.weights.shape[1] - priors.shape[1]
        rest = np.maximum(1 - priors.sum(axis=1, keepdims=True), 0) / empty
        start = np.hstack([priors, np.repeat(rest, empty, axis=1)])
        guide = self.weights.max() * np.hstack([priors, np.full((len(priors), empty), _EMPTY_TOPIC_PRIOR)])
        weighted = self.weights * self.emission
        size = max(1, _ENTRIES_AT_ONCE * len(priors) // max(counts.nnz, 1))
        for first in range(0, len(priors), size):
            rows = slice(first, first + size)
            some, mass = counts[rows], start[rows]
            shares = assign(some, mass, self.emission)
            for _ in range(steps - 1):
                mass = mass * (shares @ weighted) + guide[rows]
                shares = assign(some, mass, self.emission)
            yield mass, shares, weighted
