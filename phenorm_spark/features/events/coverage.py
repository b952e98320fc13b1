"""What each code set matches in the whole warehouse, and what is there instead where it matches nothing."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.errors import plural
from phenorm_spark.features.events.findings import distinct_units
from phenorm_spark.features.events.kernel.census import CENSUS, take_census
from phenorm_spark.features.events.kernel.plan import Topic
from phenorm_spark.features.events.planning import design_build
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.codes import OMOP, Code, Unit
from phenorm_spark.layouts.records import SEPARATOR, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import materialized

# The nearest codes are sought among this many of the commonest.
_MOST_CODES = 500_000


@dataclass(frozen=True)
class Coverage:
    code_set: str
    # Table -> its records that match, the most first.
    records: dict[str, int]
    # Where there are none: what the data has instead, in sentences.
    nearest: str = ""


def cover_code_sets(config: Config, warehouse: Warehouse, journal: Journal) -> list[Coverage]:
    """One pass over every patient's events, whatever the cohort. It reads no note."""
    if not config.code_sets:
        return []
    source = warehouse.source
    design = design_build(config, source, journal)
    records = warehouse.records((Kind.EVENT, Kind.ENCOUNTER), (), with_text=False)
    plan = replace(design.plan, finder=None, tables=tuple(source.site.names))
    progress("Matching the code sets")
    census = materialized(records.mapInArrow(partial(take_census, plan), from_arrow_schema(CENSUS)))
    matched: dict[str, dict[str, int]] = {name: {} for name in plan.code_sets}
    for (table, name), number in _totals(census, Topic.MATCHED, 2).items():
        matched[name][table] = number
    if all(matched.values()):
        return [Coverage(*item) for item in matched.items()]

    seen = {Code(*key): number for key, number in _totals(census, Topic.CODE, 3).items()}
    refused = _totals(census, Topic.UNIT, 3) if plan.units else {}

    def nearest(name: str) -> str:
        if not (counts := {Unit(*key[1:]): number for key, number in refused.items() if key[0] == name}):
            absent = [table for table in source.tables_for(plan.code_sets[name]) if not source.site.has(table)]
            lack = f"There is no table {' or '.join(absent)}. " if absent else ""
            return lack + describe_nearest(design.listed_codes[name], seen)
        units = ", ".join(f"{unit} ({plural(number, 'row')})" for unit, number in distinct_units(counts)[:5])
        return f"Its codes are there, but {f'in other units: {units}' if units else 'with no unit'}."

    return [Coverage(name, tables, "" if tables else nearest(name)) for name, tables in matched.items()]


def _totals(census: DataFrame, topic: Topic, parts: int) -> dict[tuple[str, ...], int]:
    totals = census.where(F.col("topic") == str(topic)).groupBy("name").agg(F.sum("number").alias("number"))
    rows = totals.orderBy(F.desc("number"), "name").limit(_MOST_CODES).collect()
    return {tuple(name.split(SEPARATOR, parts - 1)): number for name, number in rows}


_MOST_CODES_SHOWN, _MOST_SYSTEMS = 3, 6
_LONGEST_SHOWN = 60


def describe_nearest(listed: Collection[Code], seen: Mapping[Code, int]) -> str:
    """`seen` has the data's codes, each with its number of rows."""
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
        present = ", ".join(f"{system} ({plural(rows[system], 'row')})" for system in ranked[:_MOST_SYSTEMS])
        sentences.append(f"No record has the system {' or '.join(absent)}. The nearest systems are {present}.")
    return " ".join(sentences)


def _spelled_otherwise(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """Under another domain or system, with other punctuation, case or leading zeros, or as part of a longer code."""
    whole = {_bare(code.code).lstrip("0") for code in listed if not code.code.endswith("*")} - {""}
    prefixes = tuple({_bare(code.code) for code in listed if code.code.endswith("*")} - {""})

    def is_listed(code: Code) -> bool:
        pieces = [_bare(piece) for piece in {code.code, *re.split("[/:|]+", code.code.removesuffix(".0"))}]
        # A concept id that starts as some code does is a coincidence.
        starts_so = code.system != OMOP and any(piece.startswith(prefixes) for piece in pieces)
        return starts_so or any(piece.lstrip("0") in whole for piece in pieces)

    return sorted(filter(is_listed, seen), key=lambda code: (-seen[code], code))


def _nearest_in_systems(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """The codes of the listed systems, by how many characters they share with the start of a listed one."""
    starts = {(code.system, _bare(code.code)[:size]) for code in listed for size in range(len(code.code) + 1)}

    def shared(code: Code) -> int:
        bare = _bare(code.code)
        return max(size for size in range(len(bare) + 1) if (code.system, bare[:size]) in starts)

    of_systems = [code for code in seen if (code.system, "") in starts]
    return sorted(of_systems, key=lambda code: (-shared(code), -seen[code], code))


def _likeness(system: str, others: Iterable[str]) -> float:
    """0 for names that are not alike at all, which then go by their number of rows."""
    ratio = max(SequenceMatcher(None, _bare(system), _bare(other)).ratio() for other in others)
    return ratio if ratio >= 0.5 else 0


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text).upper()


def _shown(codes: list[Code], seen: Mapping[Code, int]) -> str:
    """As a config would list them."""
    return ", ".join(
        f'{code.domain}.{code.system} "{code.code[:_LONGEST_SHOWN]}" ({plural(seen[code], "row")})'
        for code in codes[:_MOST_CODES_SHOWN]
    )
