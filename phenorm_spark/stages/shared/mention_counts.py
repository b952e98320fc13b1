"""The table of each concept's mentions by status, for the build's summary."""

from collections.abc import Mapping

from phenorm_spark.outcome import TextTable
from phenorm_spark.text.mention import STATUSES

_MOST_CONCEPTS = 60


def mention_table(counts: Mapping[str, Mapping[str, int]]) -> TextTable:
    rows = [(concept, *(f"{found.get(status, 0):,}" for status in STATUSES)) for concept, found in counts.items()]
    cut = f" (the first {_MOST_CONCEPTS} of {len(rows):,} concepts)" if len(rows) > _MOST_CONCEPTS else ""
    return TextTable(f"Mentions by status{cut}", ("concept", *STATUSES), rows[:_MOST_CONCEPTS])
