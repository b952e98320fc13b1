"""What each code set matches in the whole warehouse, and what is there instead where it matches nothing."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import partial

from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.errors import plural
from phenorm_spark.features.events.findings import missed_entries, units_of
from phenorm_spark.features.events.kernel.inspection import take_census
from phenorm_spark.features.events.kernel.output import OUTPUT, Topic
from phenorm_spark.features.events.planning import design_build
from phenorm_spark.features.events.reading import read_records
from phenorm_spark.features.events.results import Results, Tallies
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.code_spelling import WHOLE_NUMBER_SYSTEMS
from phenorm_spark.layouts.codes import OMOP, Code
from phenorm_spark.layouts.records import Kind, by_patient
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import materialized, union_all

# The nearest codes are sought among this many of the commonest.
_MOST_CODES = 500_000
_MOST_CODES_SHOWN, _MOST_SYSTEMS_SHOWN, _MOST_UNITS_SHOWN = 3, 6, 5
_LONGEST_SHOWN = 60


@dataclass(frozen=True)
class Coverage:
    code_set: str
    # Table -> its records that match, the most first.
    records: dict[str, int]
    # How many entries the set has, and those that match nothing, each with the likely reason if there is one.
    entry_count: int
    unmatched: dict[Code, str | None]
    # Where no record matches: what the data has instead, in sentences.
    nearest: str = ""


def cover_code_sets(config: Config, warehouse: Warehouse, journal: Journal) -> list[Coverage]:
    """What each code set matches, from one pass over every patient's events, whatever the cohort. No note is read."""
    design = design_build(config, warehouse, journal)
    request = Request(
        tuple(kind for kind in design.request.kinds if kind in (Kind.EVENT, Kind.ENCOUNTER, Kind.COHORT_ROW))
    )
    # An entry that its own set excludes is not meant to match.
    listed = {name: [entry for entry in entries if entry.patterns] for name, entries in design.listed_codes.items()}
    plan, records = replace(design.plan, finder=None), read_records(warehouse, request)
    progress("Matching the code sets")
    shuffled = by_patient(union_all(records.by_kind.values()))
    census = Results(materialized(shuffled.mapInArrow(partial(take_census, plan), from_arrow_schema(OUTPUT))))
    matched: dict[str, dict[str, int]] = {name: {} for name in plan.code_sets}
    by_table = _commonest(census, Topic.MATCHED).of(Topic.MATCHED)
    for (table, name), number in sorted(by_table.items(), key=lambda item: -item[1]):
        matched[name][table] = number
    patterns, misses = _commonest(census, Topic.PATTERN), _commonest(census, Topic.MISS)

    def coverage(name: str, nearest: str = "") -> Coverage:
        entries = listed[name]
        reasons = {code: reason for reason, codes in missed_entries(misses, name, entries).items() for code in codes}
        unmatched = {
            entry.written: f"it {entry.damage}" if entry.damage else reasons.get(entry.written)
            for entry in entries
            if not any(patterns.count(Topic.PATTERN, name, *pattern) for pattern in entry.patterns)
        }
        return Coverage(name, matched[name], len(entries), unmatched, nearest)

    if all(matched.values()):
        return list(map(coverage, matched))

    seen = {Code(*key): number for key, number in _commonest(census, Topic.CODE).of(Topic.CODE).items()}
    in_other_units = _commonest(census, Topic.UNIT)

    def nearest(name: str) -> str:
        if name not in in_other_units.names(Topic.UNIT):
            tables = warehouse.layout.tables_for(warehouse.site, plan.code_sets[name])
            absent = [table for table in tables if not warehouse.site.has(table)]
            lack = f"There is no table {' or '.join(absent)}. " if absent else ""
            return lack + describe_nearest([entry.patterns[0] for entry in listed[name]], seen)
        counts = units_of(in_other_units, name)[:_MOST_UNITS_SHOWN]
        units = ", ".join(f"{unit} ({plural(number, 'row')})" for unit, number in counts)
        return f"Its codes are there, but {f'in other units: {units}' if units else 'with no unit'}."

    return [coverage(name, "" if tables else nearest(name)) for name, tables in matched.items()]


def _commonest(census: Results, topic: Topic) -> Tallies:
    totals = census.totals().where(F.col("key")[0] == str(topic)).orderBy(F.desc("number"), "key")
    return Tallies((row.key, row.number) for row in totals.limit(_MOST_CODES).collect())


def describe_nearest(listed: Collection[Code], seen: Mapping[Code, int]) -> str:
    """Sentences on what may have been meant by codes that match nothing. `seen` has the data's codes, with counts."""
    if not seen:
        return "The data has no usable coded record."
    sentences, systems = [], {code.system for code in listed}
    if same := _spelled_otherwise(listed, seen):
        sentences.append(f"The same codes are there as {_shown(same, seen)}.")
    elif near := _nearest_in_systems(listed, seen):
        sentences.append(f"The nearest codes are {_shown(near, seen)}.")
    rows: Counter[str] = Counter()
    for code, number in seen.items():
        rows[code.system] += number
    if absent := sorted(systems - set(rows)):
        ranked = sorted(rows, key=lambda system: (-_likeness(system, absent), -rows[system], system))
        present = ", ".join(f"{system} ({plural(rows[system], 'row')})" for system in ranked[:_MOST_SYSTEMS_SHOWN])
        sentences.append(f"No record has the system {' or '.join(absent)}. The nearest systems are {present}.")
    return " ".join(sentences)


def _spelled_otherwise(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """The data's codes that are a listed one but for the domain, system, punctuation, case, zeros or a longer form."""
    whole = {_bare(code.code).lstrip("0") for code in listed if not code.code.endswith("*")} - {""}
    prefixes = tuple({_bare(code.code) for code in listed if code.code.endswith("*")} - {""})

    def is_listed(code: Code) -> bool:
        pieces = [_bare(piece) for piece in {code.code, *re.split("[/:|]+", code.code.removesuffix(".0"))}]
        # A concept id that starts as some code does is a coincidence.
        starts_so = code.system != OMOP and any(piece.startswith(prefixes) for piece in pieces)
        return starts_so or any(piece.lstrip("0") in whole for piece in pieces)

    return sorted(filter(is_listed, seen), key=lambda code: (-seen[code], code))


def _nearest_in_systems(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """The codes of the listed systems, by how many characters they share with the start of a listed one.

    Ids that look alike have nothing else in common, so none is offered for the systems whose codes are ids.
    """
    listed = [code for code in listed if code.system not in WHOLE_NUMBER_SYSTEMS]
    starts = {(code.system, _bare(code.code)[:size]) for code in listed for size in range(len(code.code) + 1)}

    def shared(code: Code) -> int:
        bare = _bare(code.code)
        return max(size for size in range(len(bare) + 1) if (code.system, bare[:size]) in starts)

    of_systems = [code for code in seen if (code.system, "") in starts]
    return sorted(of_systems, key=lambda code: (-shared(code), -seen[code], code))


def _likeness(system: str, others: Iterable[str]) -> float:
    """How much a system's name resembles the nearest of the others, from 0 to 1. A faint likeness counts as 0."""
    ratio = max(SequenceMatcher(None, _bare(system), _bare(other)).ratio() for other in others)
    return ratio if ratio >= 0.5 else 0


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text).upper()


def _shown(codes: list[Code], seen: Mapping[Code, int]) -> str:
    """The first few codes as a config would list them, each with its number of rows."""
    return ", ".join(
        f'{code.domain}.{code.system} "{code.code[:_LONGEST_SHOWN]}" ({plural(seen[code], "row")})'
        for code in codes[:_MOST_CODES_SHOWN]
    )
