"""What the kernel is told, and what it tells the driver beside its rows."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from phenorm_spark.layouts.codes import Code
from phenorm_spark.text import MentionFinder

# Which records are a row's: those that carry its encounter id, all its patient's, or (days before, days after).
Reach = Literal["encounter", "record"] | tuple[int, int]

AGE = "age"
# What the name of a word's feature starts with.
WORD = "word:"
# Stands among the cohort's rules for the cleaning that comes before them.
UNUSABLE = "unusable"


class Topic(StrEnum):
    """What a tally is about. Its name is given after the colon."""

    ROWS = "rows"  # table: rows read
    LEFT_OUT = "left out"  # table, SEPARATOR, which rows
    KEPT = "kept"  # the same
    LINKED = "linked"  # table: rows that belong to an encounter
    REFUSED = "refused"  # the error's message, with {rows} for the number
    RULE = "rule"  # an attrition rule: rows removed
    COHORT = "cohort"  # "encounters", "rows", "reused" or "excluded"
    EXCLUDED = (
        "excluded"  # a rule: one patient's rows removed. The patient's key is beside it; these are never collected
    )
    CODE_SET = "code set"  # code set: records matched
    OTHER_UNIT = "other unit"  # code set: rows that have one of its codes, but not its unit
    UNIT = "unit"  # a label or a code set, SEPARATOR, a unit's concept, SEPARATOR, its name: records
    MATCHED = "matched"  # table, SEPARATOR, code set: records. Only a census counts these
    CODE = "code"  # domain, system and code, joined by SEPARATOR: rows. Only a census counts these
    STATIC = "static"  # table: rows that hold at all times
    CONCEPT = "concept"  # concept: outside mentions
    STATUS = "status"  # concept, SEPARATOR, a status: its mentions that some row draws on
    WORD = "word"  # a word's feature: patients who have it. Most are rare, so these are never all collected
    FEATURE = "feature"  # a covariate that some new row has
    INCLUDED = "included"  # an entry of features.include that names something
    SOURCE = "source"  # label, SEPARATOR, a feature that it is made from
    UNMEASURED = "unmeasured"  # label: its records that have nothing to measure
    MEASURED = "measured"  # label: its records that have


Tally = Counter[tuple[str, str]]


@dataclass(frozen=True)
class Measured:
    """A label that is measured from records."""

    name: str
    code_sets: frozenset[str]
    concepts: frozenset[str]
    measure: str
    reach: Reach
    # Those of the mentions that count; None for the affirmed ones.
    statuses: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Entry:
    settings: tuple[str, ...]
    code_sets: frozenset[str]
    same_day: tuple[frozenset[str], ...]


@dataclass(frozen=True)
class CohortRules:
    entries: tuple[Entry, ...]
    # Each of these is a pair of limits, either of which may be None. Days count from 1970.
    days: tuple[int | None, int | None]
    ages: tuple[int | None, int | None]
    # Days before and after.
    enrolled: tuple[int, int] | None
    washout_sets: frozenset[str]
    washout_days: int
    by_patient: bool


@dataclass(frozen=True)
class FeatureRules:
    domains: frozenset[str]
    rollup: dict[str, int]
    concepts: bool
    age: bool
    sex: bool
    include: frozenset[str]


@dataclass(frozen=True)
class WordRules:
    left_out: frozenset[str]


@dataclass(frozen=True)
class Plan:
    code_sets: dict[str, list[Code]]
    # Every concept that the config names, with its terms if it has any.
    terms: dict[str, list[str]]
    # None where no note is to be searched for terms.
    finder: MentionFinder | None
    cohort: CohortRules
    reach: Reach
    labels: tuple[Measured, ...]
    utilization: str | None
    features: FeatureRules
    has_patients: bool
    # For each of the config's groups, whether it is a column of patients and not of encounters.
    groups_of_patients: tuple[bool, ...]
    # Those of the mentions that count as features; None for the affirmed ones.
    statuses: tuple[str, ...] | None = None
    # None where the notes' words are no features.
    words: WordRules | None = None
    # The spelled units of the code sets that are limited to some.
    units: dict[str, frozenset[str]] = field(default_factory=dict)
    # A digest of all the above; every fingerprint starts from it.
    salt: int = 0
    # The name of each origin.
    tables: tuple[str, ...] = ()

    @property
    def reads_text(self) -> bool:
        return bool(self.finder or self.words)


def key_of(name: str) -> int:
    """A text's 64-bit key. Features go by theirs until the whole vocabulary is known."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little", signed=True)
