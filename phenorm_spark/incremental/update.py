"""Putting the rows of the patients who were read together with the rest of the last build."""

from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.features.dataset import Change, Dataset
from phenorm_spark.features.events.kernel.plan import UNUSABLE, Topic
from phenorm_spark.features.events.scope import Scope
from phenorm_spark.features.events.tallies import Tallies
from phenorm_spark.layouts import key_sets
from phenorm_spark.session import materialized


class Exclusions(NamedTuple):
    """For each patient, how many encounters each rule removed. The entry rules have what is left over."""

    rows: DataFrame
    row_count: int
    change: Change | None
    # Rule -> the encounters that it removed of the patients who were not read.
    of_others: dict[str, int]


def exclusions_of(output: DataFrame, tallies: Tallies, scope: Scope, previous: Dataset | None) -> Exclusions:
    removals = output.where(F.col("topic") == str(Topic.EXCLUDED))
    by_rule = removals.groupBy(F.col("fingerprint").alias("patient"), "name").agg(F.sum("number").alias("number"))
    entries = F.sort_array(F.collect_list(F.struct("name", "number")))
    rows = by_rule.groupBy("patient").agg(F.map_from_entries(entries).alias("removed"))
    if previous is None or previous.exclusions is None:
        if not tallies[Topic.COHORT].get("excluded"):
            return Exclusions(rows.limit(0), 0, None, {})
        rows = materialized(rows)
        return Exclusions(rows, rows.count(), None, {})

    stored, patient = previous.exclusions, F.col("patient")
    earlier = scope.touched.patients.keys.keep(stored, patient) if scope.touched else stored
    both = materialized(rows.join(earlier.toDF("patient", "was"), "patient", "full"))
    is_gone = F.col("removed").isNull()
    is_changed = ~is_gone & ~F.map_entries("removed").eqNullSafe(F.map_entries("was"))
    totals = both.select(F.count("removed") - F.count("was"), F.count_if(is_changed), F.count_if(is_gone))
    gained, changed, gone = totals.collect()[0]
    change = Change(both.where(is_changed).drop("was"), both.where(is_gone).select("patient"), not (changed or gone))
    rows = both.where(~is_gone).drop("was")
    of_others: dict[str, int] = {}
    if scope.touched and previous.exclusion_count:
        others = scope.touched.patients.keys.drop(stored, patient)
        of_others = dict(others.select(F.explode("removed")).groupBy("key").sum("value").collect())
        rows = rows.union(others)
    return Exclusions(rows, previous.exclusion_count + gained, change, of_others)


def tallies_of_everyone(tallies: Tallies, table: str, encounters: int, others: dict[str, int], kept: int) -> Tallies:
    """The tallies that the attrition table needs, as if all `encounters` had been read.

    Of the patients who were not, the cohort has `kept` rows and the rules removed `others`. Any further encounter of
    theirs meets no entry rule.
    """
    unread = encounters - tallies[Topic.ROWS].get(table, 0)
    rules = {rule: tallies[Topic.RULE].get(rule, 0) + others.get(rule, 0) for rule in {*tallies[Topic.RULE], *others}}
    rules["entry"] = rules.get("entry", 0) + unread - sum(others.values()) - kept
    usable = tallies[Topic.COHORT].get("encounters", 0) + unread - others.get(UNUSABLE, 0)
    return {Topic.ROWS: {table: encounters}, Topic.COHORT: {"encounters": usable}, Topic.RULE: rules}


def updated_rows(
    new: DataFrame, new_count: int, output: DataFrame, earlier: DataFrame, gone_count: int, previous: Dataset
) -> tuple[DataFrame, Change]:
    """All rows, and how they differ from the previous ones. Of the `earlier` rows, `gone_count` were not reused."""
    reused = output.where("patient_id IS NULL AND topic IS NULL").select("encounter_id", "fingerprint")
    gone = materialized(earlier.join(reused, reused.columns, "left_anti").select("encounter_id"))
    removed = gone.join(new, "encounter_id", "left_anti")
    few = F.broadcast(gone) if gone_count <= key_sets.MOST_BROADCAST else gone
    kept = previous.rows.join(few, "encounter_id", "left_anti") if gone_count else previous.rows
    return new.unionByName(kept, allowMissingColumns=True), Change(new, removed, is_empty=not (new_count or gone_count))
