"""Dropping the text of the notes that no row of any cohort can draw on, before it is shuffled."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.features.events.candidates import Candidates
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.reach import uses_end
from phenorm_spark.layouts.key_sets import KeySet
from phenorm_spark.layouts.records import Flag
from phenorm_spark.session import union_all

# A window is covered by about this many runs of days, or up to twice as many, each of which has one key.
_RUNS_A_WINDOW = 8


class Wanted(NamedTuple):
    """The keys of some notes whose text is wanted."""

    # What a key stands for: a "patient", an "encounter", or a patient's run of this many days.
    unit: str | int
    keys: DataFrame
    at_most: int


def wanted_notes(candidates: Candidates, plan: Plan, *, have_lines: bool, are_linked_by_date: bool) -> list[Wanted]:
    reaches, encounters, count = plan.note_reaches, candidates.encounters, candidates.encounter_count
    # The lines of one note may have different dates, and then only some would keep their text.
    is_unbounded = have_lines or plan.episodes or reaches & {"record", "span"} or any(map(uses_end, reaches))
    if is_unbounded or ("encounter" in reaches and are_linked_by_date):
        return [Wanted("patient", encounters.select("patient"), count)]
    wanted = [Wanted("encounter", encounters.select(F.explode("keys")), count)] if "encounter" in reaches else []
    if windows := [reach for reach in reaches if not isinstance(reach, str)]:
        before, after = max(window.before for window in windows), max(window.after for window in windows)
        # A power of two, so that many phenotypes have few units between them.
        days = 2 ** (max(1, (before + after) // _RUNS_A_WINDOW).bit_length() - 1)
        runs = F.sequence(F.floor((F.col("day") - before) / days), F.floor((F.col("day") + after) / days))
        keys = encounters.select("patient", F.explode(runs).alias("run")).select(F.xxhash64("patient", "run"))
        wanted.append(Wanted(days, keys, count * ((before + after) // days + 2)))
    return wanted


def without_distant_text(notes: DataFrame, wanted: Sequence[Wanted]) -> DataFrame:
    """The records of notes, with no text unless it is wanted."""
    if not wanted:
        return notes.withColumn("text", F.lit(None).cast("string"))
    units = list(dict.fromkeys(its.unit for its in wanted))
    # Few other patients' notes are read at all.
    if units == ["patient"]:
        return notes
    names = [f"_near_{unit}" for unit in units]
    for unit, name in zip(units, names, strict=True):
        alike = [its for its in wanted if its.unit == unit]
        keys = KeySet(union_all(its.keys.toDF("key") for its in alike), sum(its.at_most for its in alike))
        notes = keys.mark(notes, _key(unit), name)
    is_near = reduce(operator.or_, map(F.col, names))
    flags = F.when(is_near, F.col("flags")).otherwise(F.col("flags").bitwiseOR(int(Flag.TEXT_DROPPED)))
    return notes.withColumns({"text": F.when(is_near, F.col("text")), "flags": flags}).drop(*names)


def _key(unit: str | int) -> Column:
    if isinstance(unit, str):
        return F.col(unit)
    return F.xxhash64("patient", F.floor(F.unix_date(F.col("time").cast("date")) / unit))
