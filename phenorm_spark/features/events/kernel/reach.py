"""Which of a patient's records are a row's."""

from typing import Literal, NamedTuple

from phenorm_spark.errors import plural


class Days(NamedTuple):
    """Whole days around a row, both ends included. Either number may be negative.

    They run from `before` days before the row's start, or before its end with `from_end`, to `after` days after its
    start, or after its end with `to_end`.
    """

    before: int
    after: int
    from_end: bool = False
    to_end: bool = False


# The records of a row's encounter or episode, all its patient's, those from the start to the end of its row of the
# cohort table, or those of some days.
Reach = Literal["encounter", "record", "span"] | Days


def uses_end(reach: Reach) -> bool:
    return isinstance(reach, Days) and (reach.from_end or reach.to_end)


def in_words(reach: Reach) -> str:
    """A reach as it follows "in". Stored models hold this text, so it must not change."""
    if isinstance(reach, str):
        return f"the {reach}"
    if not uses_end(reach):
        return f"days {'+' if reach.before < 0 else '-'}{abs(reach.before)} to {reach.after:+}"
    return f"the days from {_day(-reach.before, reach.from_end)} to {_day(reach.after, reach.to_end)}"


def days_in_words(days: Days) -> str:
    """Like `in_words`, but for people, who would stumble on -0."""
    return in_words(days).replace("-0 ", "0 ").replace("+0", "0")


def _day(offset: int, of_end: bool) -> str:
    mark = "the end" if of_end else "the start"
    return f"{plural(abs(offset), 'day')} {'before' if offset < 0 else 'after'} {mark}" if offset else mark
