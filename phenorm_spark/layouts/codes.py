"""How codes and units are spelled and matched. Executors import this module."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

DOMAINS = ("condition", "procedure", "drug", "measurement", "observation")
# The systems of OMOP's concept ids, and of the source values that hold a site's own codes.
OMOP, SOURCE = "OMOP", "SOURCE"
# OMOP's id for "no matching concept".
NO_CONCEPT = "0"
# OMOP files ICD-9-CM's procedures under a vocabulary of their own; here the domain tells them apart.
_SAME_SYSTEM = {"ICD9PROC": "ICD9CM"}
_ICD9_PROCEDURE = re.compile(r"[0-9]{2}[.]")
# UCUM writes U/L as [U]/L, and mmHg as mm[Hg].
_UNIT_LETTERS = str.maketrans("\N{GREEK SMALL LETTER MU}", "u", " []")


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


def spell_unit(unit: str) -> str:
    """The one spelling under which a unit is matched."""
    return unit.casefold().removeprefix("ucum/").translate(_UNIT_LETTERS)


class Unit(NamedTuple):
    """A unit of measure: its OMOP concept id and its name, either of which may be empty."""

    concept: str
    name: str

    def __str__(self) -> str:
        return self.name or (f"concept {self.concept}" if self.concept else "")

    def is_among(self, spellings: Collection[str]) -> bool:
        return any(spell_unit(part) in spellings for part in self if part)


class EventCode(NamedTuple):
    """How an event or a mention is coded. Each field is a column of the records, and is empty where that is null."""

    code: str = ""
    system: str = ""
    domain: str = ""
    unit_name: str = ""
    # Only OMOP has the rest. Its `code` is the id of the standard concept. Either id is NO_CONCEPT where there is none.
    source_concept: str = ""
    # The vocabulary and the code that the table `concept` gives each of the two concepts.
    standard_system: str = ""
    standard_code: str = ""
    source_system: str = ""
    source_code: str = ""
    # The site's own code for an event, or the words of a mention.
    source_value: str = ""
    unit_concept: str = ""

    @property
    def unit(self) -> Unit:
        return Unit(self.unit_concept, self.unit_name)

    def names(self) -> dict[Code, tuple[str, ...]]:
        """Each code that the event goes by, the main one first, with the domains that a code set may list it under."""
        if not self.source_concept:
            return {spell(self.domain, self.system, self.code): (self.domain,)}
        concepts = [concept for concept in (self.code, self.source_concept) if concept != NO_CONCEPT]
        names = [(OMOP, concept) for concept in concepts]
        names += [(self.source_system, self.source_code), (self.standard_system, self.standard_code)]
        names += [(SOURCE, self.source_value), *([] if concepts else [(OMOP, NO_CONCEPT)])]
        return {
            spell(self.domain, system, code): _omop_domains(self.domain, system, code) for system, code in names if code
        }


def _omop_domains(table: str, vocabulary: str, code: str) -> tuple[str, ...]:
    """The domains under which a code set may list a code that was found in the OMOP table of the domain `table`.

    That is any domain, since OMOP picks a row's table by its standard concept and not by this code. There are two
    exceptions. A site's own codes are unique only within a table. And without their dots, ICD-9-CM's diagnoses and
    procedures look alike, so each is kept from the other's domain.
    """
    if vocabulary == SOURCE or (vocabulary, code) == (OMOP, NO_CONCEPT):
        return (table,)
    if spell_system(vocabulary) != "ICD9CM":
        return DOMAINS
    # Athena's codes have their dots. Where a site's have lost them, only the table can tell.
    is_undotted_procedure = table == "procedure" and len(code) == 4 and code.isdigit()
    if vocabulary.upper() in _SAME_SYSTEM or _ICD9_PROCEDURE.match(code) or is_undotted_procedure:
        return ("procedure",) if table == "condition" else ("procedure", table)
    return ("condition",) if table == "procedure" and code[:1].isdigit() else ("condition", table)


class CodeMatcher:
    """Tells which code sets hold a code. In a set, a trailing * matches a prefix."""

    def __init__(
        self, code_sets: Mapping[str, Iterable[Code]], units: Mapping[str, Collection[str]] | None = None
    ) -> None:
        """`units` has, for each set that is limited to one unit, the spellings of that unit."""
        self._units = units or {}
        self._sets: dict[tuple[str, str, str], set[str]] = {}
        self._prefix_lengths: dict[tuple[str, str], set[int]] = {}
        for name, codes in code_sets.items():
            for domain, system, code in codes:
                self._sets.setdefault((domain, system, code), set()).add(name)
                if code.endswith("*"):
                    self._prefix_lengths.setdefault((domain, system), set()).add(len(code) - 1)
        self._systems = {(domain, system) for domain, system, _ in self._sets}

    def matches(self, event: EventCode) -> dict[Code, frozenset[str]]:
        """The sets that hold each of an event's names, whatever its unit."""
        return {
            code: frozenset().union(
                *(self.sets_of(Code(domain, *code[1:])) for domain in domains if (domain, code.system) in self._systems)
            )
            for code, domains in event.names().items()
        }

    def sets_in_other_units(self, unit: Unit) -> frozenset[str]:
        """The sets that are limited to other units."""
        return frozenset(name for name, spellings in self._units.items() if not unit.is_among(spellings))

    def sets_of(self, code: Code) -> frozenset[str]:
        domain, system, text = code
        patterns = [text, *(f"{text[:length]}*" for length in self._prefix_lengths.get((domain, system), ()))]
        return frozenset().union(*(self._sets.get((domain, system, pattern), ()) for pattern in patterns))
