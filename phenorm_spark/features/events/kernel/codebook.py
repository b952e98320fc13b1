"""What each distinct code and concept means: its code sets and its feature. A task looks each up once."""

import numpy as np

from phenorm_spark.features.events.kernel.chunk import Chunk
from phenorm_spark.features.events.kernel.plan import Plan, Tally, Topic, key_of
from phenorm_spark.layouts.codes import Code, CodeMatcher, spell
from phenorm_spark.layouts.records import SEPARATOR

NO_COLUMN = -1


class Codebook:
    """A column is a covariate, or a count that a label is made from. Columns are numbered as they are met."""

    def __init__(self, plan: Plan, tally: Tally) -> None:
        self._plan, self._rules, self._tally = plan, plan.features, tally
        self._matcher = CodeMatcher(plan.code_sets)
        self._label_sets = frozenset().union(*(label.code_sets for label in plan.labels))
        self._label_concepts = frozenset().union(*(label.concepts for label in plan.labels))
        self._columns: dict[tuple[str, bool], int] = {}
        self._codes: dict[str, tuple[int, int]] = {}
        self._used = np.empty(0, dtype=np.int64)
        self.names: list[str] = []
        self.keys: list[int] = []
        self.is_covariate: list[bool] = []
        # Each combination of code sets that some code is in, numbered.
        self.memberships: dict[frozenset[str], int] = {}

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

    def look_up(self, text: str) -> tuple[int, int]:
        """A record's column and its membership."""
        if text not in self._codes:
            domain, *rest = text.split(SEPARATOR)
            codes = [spell(domain, system, code) for system, code in zip(rest[::2], rest[1::2], strict=False)]
            matches = {code: self._matcher.sets_of(code) for code in codes}
            code_sets = frozenset().union(*matches.values())
            column = self._code_column(matches)
            for label in self._plan.labels:
                if label.code_sets & code_sets:
                    self._tally[Topic.SOURCE, f"{label.name}{SEPARATOR}{self.names[column]}"] = 1
            self._codes[text] = column, self.memberships.setdefault(code_sets, len(self.memberships))
        return self._codes[text]

    def _code_column(self, matches: dict[Code, frozenset[str]]) -> int:
        """`matches` has every code that the record goes by, the chief one first."""
        rollup = self._rules.rollup
        rolled = [
            f"{code._replace(code=code.code[: rollup[code.system]]).name}*" for code in matches if code.system in rollup
        ]
        names = [code.name for code in matches]
        for name in [*names, *rolled]:
            if self._is_included(name):
                return self.column(name)
        for code, code_sets in matches.items():
            if code_sets & self._label_sets:
                return self.column(code.name, is_covariate=False)
        is_wanted = next(iter(matches)).domain in self._rules.domains
        return self.column([*rolled, *names][0]) if is_wanted else NO_COLUMN

    def _is_included(self, name: str) -> bool:
        if name in self._rules.include:
            self._tally[Topic.INCLUDED, name] = 1
        return name in self._rules.include


class CodedEvents:
    """A chunk's events, each with its column and its code sets."""

    def __init__(self, chunk: Chunk, codebook: Codebook, tally: Tally) -> None:
        self._events, self._memberships = chunk.events, codebook.memberships
        codes = chunk.code[chunk.events]
        present = np.flatnonzero(np.bincount(codes))
        meanings = np.zeros((len(chunk.codes), 2), dtype=np.int64)
        meanings[present] = np.reshape([codebook.look_up(chunk.codes[code]) for code in present.tolist()], (-1, 2))
        self.columns, self._membership = meanings[codes].T
        for code_sets, count in zip(self._memberships, np.bincount(self._membership).tolist(), strict=False):
            for name in code_sets:
                tally[Topic.CODE_SET, name] += count

    def in_sets(self, code_sets: frozenset[str]) -> np.ndarray:
        """The places of the events that are in any of these."""
        is_member = np.array([bool(code_sets & held) for held in self._memberships], dtype=bool)
        return self._events[is_member[self._membership]]
