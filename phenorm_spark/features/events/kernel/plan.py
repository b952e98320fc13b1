"""What the kernel is told: the config, in the form that executors need."""

from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.cohort import Rule
from phenorm_spark.features.events.kernel.episodes import Episodes
from phenorm_spark.features.events.kernel.output import Tally
from phenorm_spark.features.events.kernel.reach import Reach
from phenorm_spark.layouts.codes import Code, CodeMatcher
from phenorm_spark.layouts.records import Kind
from phenorm_spark.text import MentionFinder

# The groups that every row has, and the one that it has only on request.
BUILT_IN_GROUPS, ENTRY_RULE = ("sex", "age", "setting"), "entry_rule"
AGE = "age"
# What the name of a word's feature starts with.
WORD = "word:"


@dataclass(frozen=True)
class Measured:
    """A label or a variable that is measured from records, and not computed from others."""

    name: str
    code_sets: frozenset[str]
    concepts: frozenset[str]
    # A key of MEASURES.
    measure: str
    reach: Reach
    # The statuses of the mentions that count, or None for the affirmed ones.
    statuses: tuple[str, ...] | None = None
    # If it is only compared with a threshold, which way. A value such as <5 then counts only for what it proves.
    compared: Literal["above", "below"] | None = None
    # Only the records that have each of these count, if it is set. The results are `plain_words`.
    settings: tuple[str, ...] = ()
    is_principal: bool = False
    results: frozenset[str] = frozenset()
    is_variable: bool = False
    # Whether a silver label is made from it, so that its codes and concepts are no covariates.
    feeds_label: bool = True

    @property
    def subject(self) -> str:
        return f"{'variable' if self.is_variable else 'label'} {self.name!r}"

    @property
    def is_narrowed(self) -> bool:
        return bool(self.settings or self.is_principal or self.results)


@dataclass(frozen=True)
class FeatureRules:
    """Models store a digest of these fields, so one that is added must leave that digest as it is."""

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
    # Each set's `ListedCode.patterns`, and the names of the sets that the source of rows goes by.
    code_sets: dict[str, list[Code]]
    entry_sets: frozenset[str]
    # Every concept that the config names, with its terms if it has any.
    terms: dict[str, list[str]]
    # None where no note is to be searched for terms.
    finder: MentionFinder | None
    # An anchor is in the cohort if it passes each of these in turn.
    rules: tuple[Rule, ...]
    # Whether a row stands for a patient, and has the patient's id.
    by_patient: bool
    reach: Reach
    measured: tuple[Measured, ...]
    utilization: str | None
    features: FeatureRules
    has_patients: bool
    # For each of the request's groups and numbers, whether it is a column of patients and not of anchors.
    groups_of_patients: tuple[bool, ...]
    # The name of each record's `origin`.
    origins: tuple[str, ...]
    # The statuses of the mentions that count as features, or None for the affirmed ones.
    statuses: tuple[str, ...] | None = None
    # None where the notes' words are no features.
    words: WordRules | None = None
    # For each code set that is limited to one unit, the spellings of that unit.
    units: dict[str, frozenset[str]] = field(default_factory=dict)
    # For each code set that has any, the sets whose records it leaves out.
    exclusions: dict[str, list[str]] = field(default_factory=dict)
    # See `Chunk`.
    anchor: Kind = Kind.ENCOUNTER
    has_encounters: bool = True
    episodes: Episodes | None = None
    # Whether the result depends on when encounters end.
    uses_ends: bool = False
    # A hash of all the above and of the release. Every row's fingerprint starts from it.
    definition_hash: int = 0

    def chunk_of(self, table: pa.Table, tally: Tally) -> Chunk:
        return Chunk(table, self.origins, tally, self.anchor, self.has_encounters, self.episodes)

    def code_matcher(self) -> CodeMatcher:
        return CodeMatcher(self.code_sets, self.units, self.exclusions)

    @property
    def label_concepts(self) -> frozenset[str]:
        """The concepts that silver labels are made from."""
        return frozenset().union(*(its.concepts for its in self.measured if its.feeds_label))

    @property
    def reads_text(self) -> bool:
        return bool(self.finder or self.words)

    @property
    def note_reaches(self) -> set[Reach]:
        """The reaches within which a row draws on notes: that of its features, and those of measured concepts."""
        return {self.reach, *(its.reach for its in self.measured if its.concepts)}
