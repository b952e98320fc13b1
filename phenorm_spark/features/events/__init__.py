"""Cohorts, silver labels and sparse features from a warehouse.

Every table's rows become records of one shape, and one shuffle brings each patient's together. All else is
array arithmetic on whole patients (`kernel`), so a window is a range of sorted records and never a join.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from phenorm_spark.features.events.driver import build_events

__all__ = ["build_events"]


def __getattr__(name: str) -> Any:
    """Loaded on first use: executors import this package, and must not need the config's libraries."""
    if name != "build_events":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from phenorm_spark.features.events.driver import build_events

    return build_events
