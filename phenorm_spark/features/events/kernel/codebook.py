"""What each distinct code and concept means: its code sets and its feature. A task looks each up once."""

from typing import NamedTuple

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk, DistinctCodes
from phenorm_spark.features.events.kernel.output import Tally, Topic
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.hashing import key_of
from phenorm_spark.layouts.code_spelling import damage_to, standard_system
from phenorm_spark.layouts.codes import NO_CONCEPT, OMOP, SOURCE, Code, EventCode, Unit, spell
from phenorm_spark.measures.ranges import starts_run

NO_COLUMN = -1
# OMOP leaves the ids from here on to the sites.
_FIRST_LOCAL_CONCEPT = 2_000_000_000


class Membership(NamedTuple):
    """The code sets that a code is in."""

    code_sets: frozenset[str]
    # Those in which the rows that OMOP made of one source code count once.
    of_source: frozenset[str]
    # Those that list the code, but in another unit.
    in_other_unit: frozenset[str]


class Meaning(NamedTuple):
    """What an event's code means, as numbers that fit an array."""

    # Positions in the codebook's `names`, `memberships` and `units`.
    column: int
    membership: int
    unit: int
    # A position in the codebook's `remarks`, of which the first is for a code that calls for none.
    remarks: int
    # Keys of a mapped OMOP row's source code, standard concept and source value, or 0.
    source: int
    standard: int
    value: int


class Codebook:
    """Gives each code and concept its column of the feature matrix, and each code its code sets.

    A column is a covariate, or a count that a label is made from. Columns are numbered as they are met.
    """

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self._rules, self._tally = plan.features, tally
        self._matcher = plan.code_matcher()
        self._labels = [its for its in plan.measured if its.feeds_label]
        self._label_sets = frozenset().union(*(label.code_sets for label in self._labels))
        self._label_concepts = plan.label_concepts
        self._columns: dict[tuple[str, bool], int] = {}
        self._codes: dict[int, Meaning] = {}
        self._used = np.empty(0, dtype=np.int64)
        self.names: list[str] = []
        self.keys: list[int] = []
        self.is_covariate: list[bool] = []
        # Each combination of code sets that some code is in, numbered.
        self.memberships: dict[Membership, int] = {}
        self.units: dict[Unit, int] = {}
        # For each code that is damaged or nearly matches a set, the keys of the tallies that its rows count under.
        self.remarks: list[list[tuple[str, ...]]] = [[]]
        self._systems = {pattern.system for patterns in plan.code_sets.values() for pattern in patterns}

    def column(self, name: str, is_covariate: bool = True) -> int:
        if (name, is_covariate) not in self._columns:
            self._columns[name, is_covariate] = len(self.names)
            self.names.append(name)
            self.keys.append(key_of(name))
            self.is_covariate.append(is_covariate)
        return self._columns[name, is_covariate]

    def newly_used(self, columns: np.ndarray) -> list[int]:
        """Those of these columns that no earlier call was given."""
        new = np.setdiff1d(np.flatnonzero(np.bincount(columns)), self._used, assume_unique=True)
        self._used = np.concatenate([self._used, new])
        return new.tolist()

    def concept_column(self, concept: str) -> int:
        name = f"concept:{concept}"
        if self._is_included(name):
            return self.column(name)
        if concept in self._label_concepts:
            return self.column(name, is_covariate=False)
        return self.column(name) if self._rules.concepts else NO_COLUMN

    def meanings(self, chunk: Chunk, codes: DistinctCodes) -> list[Meaning]:
        """The meaning of each distinct code. Only those that no earlier chunk had are worked out."""
        new = [number for number, key in enumerate(codes.keys) if key not in self._codes]
        for number, code in zip(new, chunk.codes_at(codes.examples[new]), strict=True):
            self._codes[codes.keys[number]] = self._meaning(code)
        return [self._codes[key] for key in codes.keys]

    def count_in_sets(self, chunk: Chunk, places: np.ndarray, code_sets: frozenset[str]) -> int:
        """How many of some events are in any of these sets. It gives them no column, as they are left out."""
        distinct = chunk.distinct_codes(places)
        held = [frozenset().union(*self._matcher.matches(code).values()) for code in chunk.codes_at(distinct.examples)]
        return int(np.array([bool(code_sets & sets) for sets in held], dtype=bool)[distinct.numbers].sum())

    def _meaning(self, event: EventCode) -> Meaning:
        matches = self._matcher.matches(event)
        listed_in = frozenset().union(*matches.values())
        in_other_unit = listed_in & self._matcher.sets_in_other_units(event.unit)
        # A label's test is no covariate, in whatever unit.
        column = self._code_column(event, matches)
        for label in self._labels:
            if label.code_sets & listed_in:
                self._tally[Topic.SOURCE, label.name, self.names[column]] = 1
        source, sets_of_source = _source_of(event, matches)
        membership = Membership(listed_in - in_other_unit, sets_of_source, in_other_unit)
        return Meaning(
            column,
            self.memberships.setdefault(membership, len(self.memberships)),
            self.units.setdefault(event.unit, len(self.units)),
            self._remarks_on(event, listed_in),
            key_of(source) if source else 0,
            key_of(next(iter(matches)).name) if source else 0,
            key_of(" ".join(code.code for code in matches if code.system == SOURCE)) if source else 0,
        )

    def _remarks_on(self, event: EventCode, listed_in: frozenset[str]) -> int:
        remarks: list[tuple[str, ...]] = [
            (Topic.MISS, miss.code_set, *miss.pattern, miss.reason, miss.found)
            for miss in self._matcher.misses(event, listed_in)
        ]
        for domain, written, code in event.names():
            if (system := standard_system(written)) in self._systems and (damage := damage_to(domain, system, code)):
                remarks.append((Topic.DAMAGE, system, damage))
        if remarks:
            self.remarks.append(remarks)
        return len(self.remarks) - 1 if remarks else 0

    def _code_column(self, event: EventCode, matches: dict[Code, frozenset[str]]) -> int:
        """An event's column: a feature that features.include names, else a label's own count, else a covariate."""
        main, rollup = next(iter(matches)), self._rules.rollup
        rolled = [
            f"{code._replace(code=code.code[: rollup[code.system]]).name}*"
            for code in matches
            # A mapped row's feature is its concept, even where unmapped source values are rolled up.
            if code.system in rollup and (code.system != SOURCE or code == main)
        ]
        names = [code.name for code in matches]
        for name in [*names, *rolled]:
            if self._is_included(name):
                return self.column(name)
        for code, domains in event.names().items() if self._rules.include else ():
            for domain in domains:
                if self._is_included(name := spell(domain, code.system, code.code).name):
                    return self.column(name)
        for code, code_sets in matches.items():
            if code_sets & self._label_sets:
                return self.column(code.name, is_covariate=False)
        return self.column([*rolled, *names][0]) if main.domain in self._rules.domains else NO_COLUMN

    def _is_included(self, name: str) -> bool:
        if name in self._rules.include:
            self._tally[Topic.INCLUDED, name] = 1
        return name in self._rules.include


def _source_of(event: EventCode, matches: dict[Code, frozenset[str]]) -> tuple[str, frozenset[str]]:
    """The source code that a mapped OMOP row was made from, and the sets in which the rows of one record count once.

    A source value alone may be filler that unrelated rows share, so it ties rows only in the sets that list it.
    """
    if not event.source_concept:
        return "", frozenset()
    main, *others = matches
    value = next((code for code in others if code.system == SOURCE), None)
    if NO_CONCEPT not in (event.code, event.source_concept):
        # A site's own concept may stand for many codes. Any other is the code, even where a table omits the value.
        is_sites_own = event.source_concept.isdecimal() and int(event.source_concept) >= _FIRST_LOCAL_CONCEPT
        source = f"{event.source_concept} {value.code}" if is_sites_own and value else event.source_concept
        return source, frozenset().union(*matches.values())
    if value and matches[value] and main.system == OMOP:
        return f"0 {value.code}", matches[value]
    return "", frozenset()


class CodedEvents:
    """A chunk's events, each with its column, its unit and its code sets."""

    def __init__(self, chunk: Chunk, codebook: Codebook, tally: Tally) -> None:
        self._events, self._memberships = chunk.events, codebook.memberships
        distinct = chunk.distinct_codes(chunk.events)
        meanings = np.array(codebook.meanings(chunk, distinct), dtype=np.int64).reshape(-1, len(Meaning._fields))
        columns, membership, unit, remarks, source, standard, value = meanings.T
        codes = distinct.numbers
        self.columns, self._membership, self._unit = columns[codes], membership[codes], unit[codes]
        # OMOP writes a source code that maps to several standard concepts as several rows. These are the positions of
        # such rows among the events, and a number that the rows of one source record share.
        self._split_rows = np.flatnonzero(_has_several(source, standard)[codes])
        keys = (key[codes[self._split_rows]] for key in (source, standard, value))
        self._record = _number_records(chunk, chunk.events[self._split_rows], *keys)
        self.columns[self._split_rows[_repeats(self._record, self.columns[self._split_rows])]] = NO_COLUMN
        for held, count in zip(self._memberships, np.bincount(self._membership).tolist(), strict=False):
            for name in held.code_sets:
                tally[Topic.CODE_SET, name] += count
            for name in held.in_other_unit:
                tally[Topic.OTHER_UNIT, name] += count
        for number, count in zip(*np.unique(remarks[codes][remarks[codes] > 0], return_counts=True), strict=True):
            for key in codebook.remarks[number]:
                tally[key] += int(count)

    def in_sets(self, code_sets: frozenset[str]) -> np.ndarray:
        """The places of the events that are in any of these sets."""
        is_member = np.array([bool(code_sets & held.code_sets) for held in self._memberships], dtype=bool)
        return self._events[is_member[self._membership]]

    def once_each(self, places: np.ndarray, code_sets: frozenset[str]) -> np.ndarray:
        """Some events that are in these sets, with only one row for each source record."""
        if not len(self._split_rows):
            return places
        is_tied = np.array([bool(code_sets & held.of_source) for held in self._memberships], dtype=bool)
        split = self._events[self._split_rows]
        tied = np.flatnonzero(is_tied[self._membership[self._split_rows]] & np.isin(split, places))
        return np.setdiff1d(places, split[tied[_repeats(self._record[tied])]], assume_unique=True)

    def units(self, places: np.ndarray) -> np.ndarray:
        """The unit of each of these events, as a position in the codebook's `units`."""
        return self._unit[np.searchsorted(self._events, places)]


def _has_several(source: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Whether each code's source code is mapped to more than one standard concept."""
    order = np.lexsort((standard, source))
    is_further = starts_run(standard[order]) & ~starts_run(source[order])
    return np.isin(source, source[order][is_further]) & (source != 0)


def _number_records(
    chunk: Chunk, places: np.ndarray, source: np.ndarray, standard: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """A number for each of these rows, which is the same for the rows that OMOP made from one source record.

    Among a source code's rows in one encounter and day, the first rows of each standard concept are one record, the
    second rows another, and so on. The day is compared and not the time, which only some of the tables may have.
    """
    occasion = (source, chunk.encounter_key[places], chunk.at[places])
    order = np.lexsort((chunk.digest[places], value, standard, *occasion))
    positions = np.arange(len(order))
    firsts = np.maximum.accumulate(positions * starts_run(*(key[order] for key in occasion)))
    firsts_of_concept = np.maximum.accumulate(positions * starts_run(firsts, standard[order]))
    numbers = np.empty(len(order), dtype=np.int64)
    numbers[order] = firsts + positions - firsts_of_concept
    return numbers


def _repeats(*keys: np.ndarray) -> np.ndarray:
    """The positions of all but one of each group of entries that have the same keys."""
    order = np.lexsort(keys)
    return order[~starts_run(*(key[order] for key in keys))]
