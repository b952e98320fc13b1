"""How codes are spelled and matched. Executors import this module."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

# OMOP files ICD-9-CM's procedures under a vocabulary of their own; here the domain tells them apart.
_SAME_SYSTEM = {"ICD9PROC": "ICD9CM"}


class Code(NamedTuple):
    domain: str
    system: str
    code: str

    @property
    def name(self) -> str:
        return ":".join(self)


def spell_system(system: str) -> str:
    system = system.strip().upper()
    return _SAME_SYSTEM.get(system, system)


def spell(domain: str, system: str, code: str) -> Code:
    """The one spelling under which a code is matched and named."""
    system, code = spell_system(system), code.strip()
    return Code(domain.strip().lower(), system, code.replace(".", "").upper() if system.startswith("ICD") else code)


class CodeMatcher:
    """Tells which code sets hold a code. In a set, a trailing * matches a prefix."""

    def __init__(self, code_sets: Mapping[str, Iterable[Code]]) -> None:
        self._sets: dict[tuple[str, str, str], set[str]] = {}
        self._prefix_lengths: dict[tuple[str, str], set[int]] = {}
        for name, codes in code_sets.items():
            for domain, system, code in codes:
                self._sets.setdefault((domain, system, code), set()).add(name)
                if code.endswith("*"):
                    self._prefix_lengths.setdefault((domain, system), set()).add(len(code) - 1)

    def sets_of(self, code: Code) -> frozenset[str]:
        domain, system, text = code
        patterns = [text, *(f"{text[:length]}*" for length in self._prefix_lengths.get((domain, system), ()))]
        return frozenset().union(*(self._sets.get((domain, system, pattern), ()) for pattern in patterns))
