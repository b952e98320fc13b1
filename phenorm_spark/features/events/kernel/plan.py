"""What the kernel is told: the config, in the form that executors need."""

from dataclasses import dataclass, field

import pyarrow as pa

from phenorm_spark.features.events.kernel.chunk import Chunk, Reach
from phenorm_spark.features.events.kernel.cohort import Rule
from phenorm_spark.features.events.kernel.output import Tally
from phenorm_spark.layouts.codes import Code, CodeMatcher
from phenorm_spark.layouts.records import Kind
from phenorm_spark.text import MentionFinder

# The groups that every row has, before those that the config names.
BUILT_IN_GROUPS = ("sex", "age", "setting")
AGE = "age"
# What the name of a word's feature starts with.
WORD = "word:"


@dataclass(frozen=True)
class MeasuredLabel:
    """A label that is measured from records, and not computed from other labels."""

    name: str
    code_sets: frozenset[str]
    concepts: frozenset[str]
    # A key of MEASURES.
    measure: str
    reach: Reach
    # The statuses of the mentions that count, or None for the affirmed ones.
    statuses: tuple[str, ...] | None = None
    # Whether its measure is only compared with a threshold, so that a value such as <5 counts for the least it can be.
    is_binary: bool = False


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
    labels: tuple[MeasuredLabel, ...]
    utilization: str | None
    features: FeatureRules
    has_patients: bool
    # For each of the config's groups, whether it is a column of patients and not of anchors.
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
    # A hash of all the above and of the release. Every row's fingerprint starts from it.
    definition_hash: int = 0

    def chunk_of(self, table: pa.Table, tally: Tally) -> Chunk:
        return Chunk(table, self.origins, tally, self.anchor, self.has_encounters)

    def code_matcher(self) -> CodeMatcher:
        return CodeMatcher(self.code_sets, self.units, self.exclusions)

    @property
    def reads_text(self) -> bool:
        return bool(self.finder or self.words)

    @property
    def note_reaches(self) -> set[Reach]:
        """The reaches within which a row draws on notes: that of its features, and those of its labels of concepts."""
        return {self.reach, *(label.reach for label in self.labels if label.concepts)}
