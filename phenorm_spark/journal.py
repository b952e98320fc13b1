"""What a stage has to say beside its result. It is printed in the summary and stored in `runs`."""

import logging
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from phenorm_spark.errors import InputError

_log = logging.getLogger("phenorm_spark")
# Without a handler, Python would print the warnings of a program that asked for no output.
_log.addHandler(logging.NullHandler())
# Where a command has several phenotypes, the name of the one that this thread works on.
progress_subject: ContextVar[str] = ContextVar("progress_subject", default="")


def progress(message: str) -> None:
    """Announce a long step; the command line shows it on standard error."""
    _log.info(f"{subject}: {message}" if (subject := progress_subject.get()) else message)


class Finding(NamedTuple):
    """What a check found: a warning, or a reason to refuse the command. `Journal.report` acts on it."""

    message: str
    is_refusal: bool = False


@dataclass
class Journal:
    """A stage's warnings, and its counts of what was dropped, filled or changed."""

    warnings: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def count(self, what: str, number: int) -> None:
        """Record rows or cells that a rule dropped, filled or changed. `what` is a plain phrase."""
        if number:
            self.counts[what] = self.counts.get(what, 0) + int(number)

    def report(self, findings: Iterable[Finding]) -> None:
        """Record the findings that are warnings. If any is a refusal, raise one error that gives them all."""
        refusals = []
        for message, is_refusal in findings:
            if is_refusal:
                refusals.append(message)
            else:
                self.warn(message)
        if refusals:
            raise InputError("\n".join(refusals))

    def include(self, other: "Journal", prefix: str = "") -> None:
        """Add another journal's warnings and counts, with `prefix` before the text of each."""
        for warning in other.warnings:
            self.warn(prefix + warning)
        for what, number in other.counts.items():
            self.count(prefix + what, number)
