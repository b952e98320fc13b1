"""A mention's status, and the contexts that it is worked out from."""

from functools import cache
from typing import Literal, get_args

Status = Literal["current", "negated", "family", "hypothetical", "historical", "uncertain"]
STATUSES: tuple[Status, ...] = get_args(Status)

# The sections of a rules file. A set of contexts is a number with one bit for each, in this order.
CONTEXTS = ("negated", "family", "hypothetical", "historical", "dated", "rule_out", "uncertain", "medications")
NEGATED, FAMILY, HYPOTHETICAL, HISTORICAL, DATED, RULE_OUT, UNCERTAIN, MEDICATIONS = (1 << bit for bit in range(8))
EVERY_CONTEXT = (1 << len(CONTEXTS)) - 1

# Of a mention's contexts, the first in that order gives its status.
_STATUS_OF_CONTEXT: dict[int, Status] = {
    0: "current",
    NEGATED: "negated",
    FAMILY: "family",
    HYPOTHETICAL: "hypothetical",
    HISTORICAL: "historical",
    DATED: "historical",
    RULE_OUT: "uncertain",
    UNCERTAIN: "uncertain",
    MEDICATIONS: "hypothetical",
}


def deciding_context(contexts: int) -> int:
    return contexts & -contexts


def status_of(contexts: int) -> Status:
    return _STATUS_OF_CONTEXT[deciding_context(contexts)]


def is_affirmed(contexts: int) -> bool:
    return not contexts & (NEGATED | FAMILY | HYPOTHETICAL | RULE_OUT)


@cache
def counted_contexts(statuses: tuple[str, ...] | None) -> tuple[bool, ...]:
    """For each set of contexts, whether a mention that has it counts. Without statuses, the affirmed ones do."""
    if statuses is None:
        return tuple(map(is_affirmed, range(EVERY_CONTEXT + 1)))
    return tuple(status_of(contexts) in statuses for contexts in range(EVERY_CONTEXT + 1))
