"""What each distinct code and concept means: its code sets and its feature. A task looks each up once."""

from typing import NamedTuple

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.plan import Plan, Tally, Topic, key_of
from phenorm_spark.features.events.kernel.ranges import starts_run
from phenorm_spark.layouts.codes import OMOP, SOURCE, Code, CodeMatcher, EventCode, Unit
from phenorm_spark.layouts.records import SEPARATOR

NO_COLUMN = -1
# OMOP leaves the ids from here on to the sites.
_FIRST_LOCAL_CONCEPT = 2_000_000_000


class Membership(NamedTuple):
    code_sets: frozenset[str]
    # Those in which the rows that OMOP made of one source code count once.
    of_source: frozenset[str]
    # Those that list the code, but in another unit.
    in_other_unit: frozenset[str]


class Meaning(NamedTuple):
    """An event's code, as numbers."""

    column: int
    membership: int
    unit: int
    # Keys of a mapped OMOP row's source code, standard concept and source value, or 0.
    source: int
    standard: int
    value: int


class Codebook:
    """A column is a covariate, or a count that a label is made from. Columns are numbered as they are met."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self._plan, self._rules, self._tally = plan, plan.features, tally
        self._matcher = CodeMatcher(plan.code_sets, plan.units)
        self._label_sets = frozenset().union(*(label.code_sets for label in plan.labels))
        self._label_concepts = frozenset().union(*(label.concepts for label in plan.labels))
        self._columns: dict[tuple[str, bool], int] = {}
        self._codes: dict[str, Meaning] = {}
        self._used = np.empty(0, dtype=np.int64)
        self.names: list[str] = []
        self.keys: list[int] = []
        self.is_covariate: list[bool] = []
        # Each combination of code sets that some code is in, numbered.
        self.memberships: dict[Membership, int] = {}
        self.units: dict[Unit, int] = {}

    def column(self, name: str, is_covariate: bool = True) -> int:
        if (name, is_covariate) not in self._columns:
            self._columns[name, is_covariate] = len(self.names)
            self.names.append(name)
            self.keys.append(key_of(name))
            self.is_covariate.append(is_covariate)
        return self._columns[name, is_covariate]

    def newly_used(self, columns: np.ndarray) -> list[int]:
        """Those of these that no earlier call had."""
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

    def look_up(self, text: str) -> Meaning:
        if text not in self._codes:
            self._codes[text] = self._meaning(EventCode.read(text))
        return self._codes[text]

    def _meaning(self, event: EventCode) -> Meaning:
        matches = self._matcher.matches(event)
        listed_in = frozenset().union(*matches.values())
        refusing = listed_in & self._matcher.sets_refusing(event.unit)
        # A label's test is no covariate, in whatever unit.
        column = self._code_column(event, matches)
        for label in self._plan.labels:
            if label.code_sets & listed_in:
                self._tally[Topic.SOURCE, f"{label.name}{SEPARATOR}{self.names[column]}"] = 1
        source, sets_of_source = _source_of(event, matches)
        membership = Membership(listed_in - refusing, sets_of_source, refusing)
        return Meaning(
            column,
            self.memberships.setdefault(membership, len(self.memberships)),
            self.units.setdefault(event.unit, len(self.units)),
            key_of(source) if source else 0,
            key_of(next(iter(event.names)).name) if source else 0,
            key_of(" ".join(code.code for code in event.names if code.system == SOURCE)) if source else 0,
        )

    def _code_column(self, event: EventCode, matches: dict[Code, frozenset[str]]) -> int:
        chief, rollup = next(iter(matches)), self._rules.rollup
        rolled = [
            f"{code._replace(code=code.code[: rollup[code.system]]).name}*"
            for code in matches
            # A mapped row's feature is its concept, even where unmapped source values are rolled up.
            if code.system in rollup and (code.system != SOURCE or code == chief)
        ]
        names = [code.name for code in matches]
        for name in [*names, *rolled]:
            if self._is_included(name):
                return self.column(name)
        for code, domains in event.names.items() if self._rules.include else ():
            for domain in domains:
                if self._is_included(name := code._replace(domain=domain).name):
                    return self.column(name)
        for code, code_sets in matches.items():
            if code_sets & self._label_sets:
                return self.column(code.name, is_covariate=False)
        return self.column([*rolled, *names][0]) if chief.domain in self._rules.domains else NO_COLUMN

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
    chief, *others = matches
    value = next((code for code in others if code.system == SOURCE), None)
    if event.source_concept != "0":
        # A site's own concept may stand for many codes. Any other is the code, even where a table omits the value.
        is_sites_own = event.source_concept.isdecimal() and int(event.source_concept) >= _FIRST_LOCAL_CONCEPT
        source = f"{event.source_concept} {value.code}" if is_sites_own and value else event.source_concept
        return source, frozenset().union(*matches.values())
    if value and matches[value] and chief.system == OMOP:
        return f"0 {value.code}", matches[value]
    return "", frozenset()


class CodedEvents:
    """A chunk's events, each with its column, its unit and its code sets."""

    def __init__(self, chunk: Chunk, codebook: Codebook, tally: Tally) -> None:
        self._events, self._memberships = chunk.events, codebook.memberships
        codes = chunk.code[chunk.events]
        present = np.flatnonzero(np.bincount(codes))
        meanings = np.zeros((len(chunk.codes), len(Meaning._fields)), dtype=np.int64)
        found = [codebook.look_up(chunk.codes[code]) for code in present.tolist()]
        meanings[present] = np.array(found, dtype=np.int64).reshape(-1, len(Meaning._fields))
        columns, membership, self._unit_of_code, source, standard, value = meanings.T
        self.columns, self._membership, self._code = columns[codes], membership[codes], chunk.code
        # Positions in the events of the rows that may be one record with another, and the number of each one's record.
        self._twins = np.flatnonzero(_has_several(source, standard)[codes])
        keys = (key[codes[self._twins]] for key in (source, standard, value))
        self._record = _number_records(chunk, chunk.events[self._twins], *keys)
        self.columns[self._twins[_repeats(self._record, self.columns[self._twins])]] = NO_COLUMN
        for held, count in zip(self._memberships, np.bincount(self._membership).tolist(), strict=False):
            for name in held.code_sets:
                tally[Topic.CODE_SET, name] += count
            for name in held.in_other_unit:
                tally[Topic.OTHER_UNIT, name] += count

    def in_sets(self, code_sets: frozenset[str], *, once: bool = False) -> np.ndarray:
        """The places of the events that are in any of these. With `once`, a record of several rows gives only one."""
        is_member = np.array([bool(code_sets & held.code_sets) for held in self._memberships], dtype=bool)
        chosen = is_member[self._membership]
        if once and len(self._twins):
            is_tied = np.array([bool(code_sets & held.of_source) for held in self._memberships], dtype=bool)
            tied = np.flatnonzero((is_member & is_tied)[self._membership[self._twins]])
            chosen[self._twins[tied[_repeats(self._record[tied])]]] = False
        return self._events[chosen]

    def units(self, places: np.ndarray) -> np.ndarray:
        """Each event's number in the codebook's units."""
        return self._unit_of_code[self._code[places]]


def _has_several(source: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Whether each code's source is also some other standard concept's."""
    order = np.lexsort((standard, source))
    is_further = starts_run(standard[order]) & ~starts_run(source[order])
    return np.isin(source, source[order][is_further]) & (source != 0)


def _number_records(
    chunk: Chunk, places: np.ndarray, source: np.ndarray, standard: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """Of a source code's rows in one encounter and day, the first of each standard concept are one record, and so on.

    The day is compared and not the time, which only some of the tables may have.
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
    """The positions whose keys some other position, which is not among them, has too."""
    order = np.lexsort(keys)
    return order[~starts_run(*(key[order] for key in keys))]
