"""One term in a note, its status, and the contexts that the status is worked out from."""

from functools import cache
from typing import Any, Literal, NamedTuple, get_args

Status = Literal["current", "negated", "family", "hypothetical", "historical", "uncertain"]
STATUSES: tuple[Status, ...] = get_args(Status)

# The sections of a rules file. A set of contexts is a number with one bit for each, in this order.
CONTEXTS = ("negated", "family", "hypothetical", "historical", "dated", "rule_out", "uncertain", "medications")
NEGATED, FAMILY, HYPOTHETICAL, HISTORICAL, DATED, RULE_OUT, UNCERTAIN, MEDICATIONS = (1 << bit for bit in range(8))
EVERY_CONTEXT = (1 << len(CONTEXTS)) - 1

# The first of a mention's contexts, in the order of CONTEXTS, gives its status.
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
    return contexts & -contexts  # The lowest bit that is set.


def status_of(contexts: int) -> Status:
    return _STATUS_OF_CONTEXT[deciding_context(contexts)]


def is_affirmed(contexts: int) -> bool:
    return not contexts & (NEGATED | FAMILY | HYPOTHETICAL | RULE_OUT)


@cache
def counted_contexts(statuses: tuple[str, ...] | None) -> tuple[bool, ...]:
    """A table, indexed by a mask of contexts, of whether a mention counts. With no statuses, affirmed ones do."""
    if statuses is None:
        return tuple(map(is_affirmed, range(EVERY_CONTEXT + 1)))
    return tuple(status_of(contexts) in statuses for contexts in range(EVERY_CONTEXT + 1))


class Mention(NamedTuple):
    """One term in a note, `text[start:end]`. It unpacks into its six fields; `status` and `affirmed` are properties.

    Two mentions that were found are equal only if their statuses are too. A plain tuple, or a mention that is built
    from six fields, is compared by those fields alone.

    Attributes
    ----------
    concept : str
        The concept that the term belongs to.
    start, end : int
        Offsets into the note as it was given.
    negated, family, hypothetical : bool
        Each is a reason that the mention is not affirmed, and several may hold.
    status : str
        One of "current", "negated", "family", "hypothetical", "historical" and "uncertain".
    affirmed : bool
        Whether it counts when no statuses are chosen.

    Examples
    --------
    >>> from phenorm_spark.text import MentionFinder
    >>> (mention,) = MentionFinder({"stroke": ["stroke"]}).find("Had a stroke in 2009.")
    >>> mention.status, mention.affirmed, tuple(mention)
    ('historical', True, ('stroke', 6, 12, False, False, False))
    """

    concept: str
    start: int
    end: int
    negated: bool
    family: bool
    hypothetical: bool

    @property
    def affirmed(self) -> bool:
        """Whether it counts when no statuses are chosen."""
        return not (self.negated or self.family or self.hypothetical)

    @property
    def status(self) -> Status:
        """One of current, negated, family, hypothetical, historical and uncertain."""
        return status_of(self.negated * NEGATED | self.family * FAMILY | self.hypothetical * HYPOTHETICAL)


class _Found(Mention):
    """A mention that was found in a note, and so has a known status, which equality takes into account."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return False if isinstance(other, _Found) and self.status != other.status else tuple.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    # It equals its plain tuple, so it must hash like it. Sets and dicts still tell statuses apart, by equality.
    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        return repr(Mention(*self))


class _WithStatus(_Found):
    """A mention whose status does not follow from its flags. Its class holds the status, so it still has six fields."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"{repr(Mention(*self))[:-1]}, status={self.status!r})"


class _Historical(_WithStatus):
    __slots__ = ()
    status = "historical"


class _Uncertain(_WithStatus):
    __slots__ = ()
    status = "uncertain"


class _Hypothetical(_WithStatus):
    __slots__ = ()
    status = "hypothetical"


def _class_and_flags(contexts: int) -> tuple[Any, tuple[bool, bool, bool]]:
    flags = bool(contexts & NEGATED), bool(contexts & FAMILY), bool(contexts & (HYPOTHETICAL | RULE_OUT))
    status = status_of(contexts)
    if Mention("", 0, 0, *flags).status == status:
        return _Found, flags
    return {"historical": _Historical, "uncertain": _Uncertain, "hypothetical": _Hypothetical}[status], flags


# For each set of contexts, the class and the three flags of a mention that has it.
CLASS_AND_FLAGS = [_class_and_flags(contexts) for contexts in range(EVERY_CONTEXT + 1)]
