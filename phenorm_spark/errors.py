"""The faults that are reported in a few plain lines, with no stack trace."""

import difflib
import re
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in the config or the input. Its message holds no note text and no patient or encounter id.

    Examples
    --------
    >>> from phenorm_spark import InputError, Phenotype
    >>> try:
    ...     Phenotype("absent.toml")
    ... except InputError as error:
    ...     print(error)
    Cannot read the config absent.toml: No such file or directory.
    """


class SetupError(RuntimeError):
    """The machine lacks something that a run needs, such as Java or Delta's jars."""


def message_of(error: Exception) -> str:
    try:
        return str(error)
    except Exception:  # A Java error's text is fetched from the JVM, which may be gone.
        return ""


def input_error_within(error: Exception) -> InputError | None:
    """The InputError that an executor raised, if that is what Spark's error wraps."""
    found = re.search(r"^\s*phenorm_spark\.errors\.InputError: (.+)$", message_of(error), re.MULTILINE)
    return InputError(found[1]) if found else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, with a leading space; empty if none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some_of(names: Iterable[str], most: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    listed = list(names)
    shown = ", ".join(repr(name) for name in listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most:,} more"
