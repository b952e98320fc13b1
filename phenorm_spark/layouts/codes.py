"""Codes and units: what they are named, and which code sets they match. Executors import this module."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from phenorm_spark.layouts.code_spelling import USUAL_DOMAINS, is_known_system, standard_forms, standard_system

DOMAINS = ("condition", "procedure", "drug", "measurement", "observation")
# The systems of OMOP's concept ids, and of the source values that hold a site's own codes.
OMOP, SOURCE = "OMOP", "SOURCE"
# OMOP's id for "no matching concept".
NO_CONCEPT = "0"
# The marks of an entry: it takes its descendants, it takes the concepts that map to it, and the set leaves it out.
DESCENDANTS, MAPPED, EXCLUDED = "descendants", "mapped", "excluded"
# The mark of an entry whose list gave it no domain, so that it matches in all.
ANY_DOMAIN = "any domain"
# OMOP files ICD-9-CM's procedures under a vocabulary of their own; here the domain tells them apart.
_SAME_SYSTEM = {"ICD9PROC": "ICD9CM"}
_ICD9_PROCEDURE_SYSTEMS = ("ICD9PROC", "ICD9PCS", "2.16.840.1.113883.6.104")
_ICD9_PROCEDURE = re.compile(r"[0-9]{2}[.]")
# How many of a code's first characters are enough to tell it from most patterns.
_START = 4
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
    """The spelling under which a code is named, in features and in definitions.

    Stored models hold these names, so this must not change. Matching goes by the wider rules of `code_spelling`.
    """
    system, code = spell_system(system), code.strip()
    return Code(domain.strip().lower(), system, code.replace(".", "").upper() if system.startswith("ICD") else code)


class ListedCode(NamedTuple):
    """An entry of a code set."""

    written: Code
    # The codes that it stands for, with their system and code in standard form. A trailing * matches a prefix.
    patterns: list[Code]
    # How it was damaged, if it was, in words that follow "it".
    damage: str | None = None
    # What else defines it: any of DESCENDANTS, MAPPED, EXCLUDED and ANY_DOMAIN.
    marks: tuple[str, ...] = ()


def plain_words(text: str) -> str:
    """The one spelling under which a result or a type of note is matched."""
    return " ".join(text.lower().split())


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
    # It is empty for a MEDS code that does not show its domain. Such a code is named as an observation.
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

    @lru_cache(maxsize=100_000)  # noqa: B019
    def names(self) -> Mapping[Code, tuple[str, ...]]:
        """Each code that the event goes by, as written, with the domains that a code set may list it under.

        The first is the main one, which names the event's feature.
        """
        if self.source_concept:
            return {
                Code(self.domain, *name): _omop_domains(self.domain, *name) for name in self._omop_names() if name[1]
            }
        domain, names = self.domain or "observation", [(self.system, self.code)]
        # As in DIAGNOSIS//ICD-10-CM//K85.9, where the system was not known when the code was split.
        if (inner := re.fullmatch(r"([^/]+)/+(.+)", self.code)) and is_known_system(standard_system(inner[1])):
            names.append((inner[1], inner[2]))
        return {
            Code(domain, system, code): (domain, self.domain or USUAL_DOMAINS.get(standard_system(system), domain))
            for system, code in names
        }

    def _omop_names(self) -> list[tuple[str, str]]:
        concepts = [concept for concept in (self.code, self.source_concept) if concept != NO_CONCEPT]
        names = [(OMOP, concept) for concept in concepts]
        names += [(self.source_system, self.source_code), (self.standard_system, self.standard_code)]
        own, unmapped = [(SOURCE, self.source_value)], [] if concepts else [(OMOP, NO_CONCEPT)]
        # NA may be sodium or a missing value, so it matches a list that has it but names no feature.
        return names + (unmapped + own if self.source_value == "NA" else own + unmapped)


def is_icd9_procedure(system: str, code: str) -> bool:
    """Whether an ICD-9 code is a procedure's, going by its system as written and by the place of its dot."""
    return system.upper().endswith(_ICD9_PROCEDURE_SYSTEMS) or bool(_ICD9_PROCEDURE.match(code))


def _omop_domains(table: str, vocabulary: str, code: str) -> tuple[str, ...]:
    """The domains under which a code set may list a code that was found in the OMOP table of the domain `table`.

    That is any domain, since OMOP picks a row's table by its standard concept and not by this code. There are two
    exceptions. A site's own codes are unique only within a table. And without their dots, ICD-9-CM's diagnoses and
    procedures look alike, so each is kept from the other's domain.
    """
    if vocabulary == SOURCE or (vocabulary, code) == (OMOP, NO_CONCEPT):
        return (table,)
    if standard_system(vocabulary) != "ICD9CM":
        return DOMAINS
    # Athena's codes have their dots. Where a site's have lost them, only the table can tell.
    is_undotted_procedure = table == "procedure" and len(code) == 4 and code.isdigit()
    if is_icd9_procedure(vocabulary, code) or is_undotted_procedure:
        return ("procedure",) if table == "condition" else ("procedure", table)
    return ("condition",) if table == "procedure" and code[:1].isdigit() else ("condition", table)


class Miss(NamedTuple):
    """A sign that an entry of a code set was meant to match an event that it does not."""

    code_set: str
    pattern: Code
    # "longer", "case", "system" or "domain"; and for the last two, the event's own.
    reason: str
    found: str = ""


class CodeMatcher:
    """Tells which code sets hold an event, given each set's `ListedCode.patterns`."""

    def __init__(
        self,
        code_sets: Mapping[str, Iterable[Code]],
        units: Mapping[str, Collection[str]] | None = None,
        exclusions: Mapping[str, Collection[str]] | None = None,
    ) -> None:
        """`units` has the spellings of the unit that a set is limited to, and `exclusions` the sets it excludes."""
        self._units, self._exclusions = units or {}, exclusions or {}
        # By a pattern's code alone, in upper case: each pattern with that code, and its set.
        self._patterns: dict[str, list[tuple[Code, str]]] = {}
        # Each set, with a code that some longer pattern of the same set starts with.
        self._subdivided: set[tuple[str, Code]] = set()
        for name, patterns in code_sets.items():
            for pattern in patterns:
                self._patterns.setdefault(pattern.code.upper(), []).append((pattern, name))
                if _has_categories(pattern.system):
                    starts = (pattern._replace(code=pattern.code[:size]) for size in range(3, len(pattern.code)))
                    self._subdivided.update((name, start) for start in starts)
        self._prefix_lengths = {len(code) - 1 for code in self._patterns if code.endswith("*")}
        first_characters = {code.removesuffix("*")[:_START] for code in self._patterns}
        self._starts = None if "" in first_characters else first_characters

    def matches(self, event: EventCode) -> dict[Code, frozenset[str]]:
        """Each of an event's names, as features spell it, with the sets that hold it, whatever its unit."""
        if self._is_far_from(event):
            return {spell(*code): frozenset() for code in event.names()}
        listed = {
            spell(*code): frozenset(name for _, name in self.patterns_of(code, domains))
            for code, domains in event.names().items()
        }
        excluded = self.excluded(event, frozenset().union(*listed.values())) if self._exclusions else frozenset()
        return {code: sets - excluded for code, sets in listed.items()}

    def excluded(self, event: EventCode, listed_in: Collection[str]) -> frozenset[str]:
        """Of the sets that list an event, those that leave it out because it matches a set that they exclude."""
        in_unit = set(listed_in) - self.sets_in_other_units(event.unit)

        def is_excluded(name: str) -> bool:
            return any(other in in_unit and not is_excluded(other) for other in self._exclusions.get(name, ()))

        return frozenset(filter(is_excluded, listed_in))

    def patterns_of(self, code: Code, domains: Iterable[str]) -> set[tuple[Code, str]]:
        """The patterns that a code, as written, matches under any of these domains. Each comes with its set."""
        system = standard_system(code.system)
        return {
            (pattern, name)
            for domain in set(domains)
            for form in standard_forms(domain, system, code.code)
            for pattern, name in self._alike(form)
            if pattern[:2] == (domain, system) and _holds(pattern.code, form)
        }

    def sets_in_other_units(self, unit: Unit) -> frozenset[str]:
        """The sets that are limited to other units."""
        return frozenset(name for name, spellings in self._units.items() if not unit.is_among(spellings))

    def misses(self, event: EventCode, held_by: Collection[str]) -> set[Miss]:
        """The entries that nearly match an event, among the sets other than those that it is `held_by`."""
        found: set[Miss] = set()
        for code, domains in () if self._is_far_from(event) else event.names().items():
            # A source value says nothing new where the vocabulary has given its code, and an id is no code.
            if code.system != OMOP and not (code.system == SOURCE and event.source_code):
                found.update(self._misses(code, domains))
        found = {miss for miss in found if miss.code_set not in held_by}
        if not (found and self._exclusions):
            return found
        # A set misses nothing that it would leave out.
        listed_in = {name for code, domains in event.names().items() for _, name in self.patterns_of(code, domains)}
        excluded = self.excluded(event, listed_in | {miss.code_set for miss in found})
        return {miss for miss in found if miss.code_set not in excluded}

    def _is_far_from(self, event: EventCode) -> bool:
        """Whether no pattern even starts as any of the event's codes do, as is so for most events."""
        return self._starts is not None and self._starts.isdisjoint(_starts_of(event))

    def _misses(self, code: Code, domains: tuple[str, ...]) -> Iterator[Miss]:
        system = standard_system(code.system)
        form = standard_forms(code.domain, system, code.code)[0]
        for size in range(3, len(form)) if _has_categories(system) else (9,) if system == "NDC" else ():
            for pattern, name in self._patterns.get(form[:size], ()):
                if pattern.system == system and pattern.domain in domains and (name, pattern) not in self._subdivided:
                    yield Miss(name, pattern, "longer")
        for pattern, name in {*self._alike(form), *self._alike(form.replace(".", ""))}:
            if pattern.system != system:
                if pattern.domain in domains and _may_be_one_system(pattern, system):
                    yield Miss(name, pattern, "system", code.system)
            elif pattern.domain not in domains:
                # ICD-9's diagnoses and procedures look alike, and a site's codes may repeat from table to table.
                if is_known_system(system) and not system.startswith("ICD9"):
                    yield Miss(name, pattern, "domain", code.domain)
            elif _holds(pattern.code.upper(), form.upper()):
                yield Miss(name, pattern, "case")

    def _alike(self, form: str) -> list[tuple[Code, str]]:
        """The patterns that this code would match if system, domain and letter case were ignored."""
        form = form.upper()
        keys = {form, *(f"{form[:length]}*" for length in self._prefix_lengths)}
        return [found for key in keys for found in self._patterns.get(key, ())]


@lru_cache(maxsize=100_000)
def _starts_of(event: EventCode) -> frozenset[str]:
    """The first few characters, and fewer, of every form in which an event's codes are compared with patterns."""
    forms = {
        form.upper()
        for code, domains in event.names().items()
        for domain in {code.domain, *domains}
        for form in standard_forms(domain, standard_system(code.system), code.code)
    }
    forms |= {form.replace(".", "") for form in forms}
    return frozenset(form.removesuffix("*")[:size] for form in forms for size in range(1, _START + 1))


def _holds(pattern: str, form: str) -> bool:
    return form.startswith(pattern[:-1]) if pattern.endswith("*") else form == pattern


def _has_categories(system: str) -> bool:
    """Whether a code that starts with another is a kind of that other."""
    return system.startswith("ICD") or system == "ATC"


def _may_be_one_system(pattern: Code, system: str) -> bool:
    """Whether a code that matches the pattern, but is under this other system, is likely to be the same code."""
    pair = {pattern.system, system}
    if pair == {"CPT4", "HCPCS"} or any(
        all(name.startswith(edition) for name in pair) for edition in ("ICD9", "ICD10")
    ):
        return True
    if pattern.system.startswith("ICD") and system in ("ICD", "9", "09"):
        return True
    # Short numbers recur by chance from one system to the next, and a letter and a digit begin many codes.
    stem = pattern.code.rstrip("*")
    is_distinctive = len(stem) >= (6 if stem.isdecimal() else 3)
    return is_distinctive and is_known_system(pattern.system) and not is_known_system(system)
