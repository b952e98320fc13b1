"""What a stage has to say beside its result. It is printed in the summary and stored in `runs`."""

import logging
from dataclasses import dataclass, field

_log = logging.getLogger("phenorm_spark")
# Without a handler, Python would print the warnings of a program that asked for no output.
_log.addHandler(logging.NullHandler())


def progress(message: str) -> None:
    """Announce a long step; the command line shows it on standard error."""
    _log.info(message)


@dataclass
class Journal:
    warnings: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def count(self, what: str, number: int) -> None:
        """Record rows or cells that a rule dropped, filled or changed. `what` is a plain phrase."""
        if number:
            self.counts[what] = self.counts.get(what, 0) + int(number)
