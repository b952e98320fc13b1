"""How the method sees a cohort: as blocks of rows that it can only sum over, wherever they live."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Block:
    """The raw values of some encounters, one row for each."""

    # 0 where there is none.
    utilization: np.ndarray
    # One column for each label.
    labels: np.ndarray
    # One column for each entry of the vocabulary. NaN is a missing numeric value.
    features: sparse.csr_array
    # `hash_text` of the encounter and patient ids, for the passes that ask for them.
    id_keys: np.ndarray | None = None
    patient_keys: np.ndarray | None = None
    # The number of each row's group, where cases are estimated by group.
    groups: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.utilization)

    def take(self, rows: np.ndarray | slice) -> "Block":
        keys = [None if key is None else key[rows] for key in (self.id_keys, self.patient_keys, self.groups)]
        return Block(self.utilization[rows], self.labels[rows], self.features[rows], *keys)


# Named partial results, each of a type that merges with `+`.
Sums = dict[Any, Any]
Summarize = Callable[[Iterator[Block]], Sums]


class Cohort(Protocol):
    def total(self, summarize: Summarize, *, with_keys: bool = False) -> Sums:
        """Run `summarize` on each part of the cohort and add up the results, name by name."""


@dataclass(frozen=True)
class LocalCohort:
    """A cohort that is in memory."""

    block: Block

    def total(self, summarize: Summarize, *, with_keys: bool = False) -> Sums:
        return summarize(iter([self.block] if len(self.block) else []))


def add_up(parts: Iterable[tuple[Hashable, Any]]) -> Sums:
    sums: Sums = {}
    for name, part in parts:
        sums[name] = sums[name] + part if name in sums else part
    return sums


def by_block(summarize: Callable[[Block], Sums]) -> Summarize:
    """Turn a function that summarizes one block into one that adds up its results over many."""
    return lambda blocks: add_up(part for block in blocks for part in summarize(block).items())
