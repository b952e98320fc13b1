"""How many encounters each rule removed: in all, for the attrition table, and of each patient."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import AttritionStep
from phenorm_spark.features.events.kernel.cohort import ENTRY, UNUSABLE
from phenorm_spark.features.events.kernel.output import Result, Topic
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.results import Results, Tallies

_MOST_WARNINGS_SHOWN = 5


@dataclass(frozen=True)
class Unread:
    """What is known of the encounters of the patients whose records were not read. Any other meets no entry rule."""

    # The encounters of all patients, read or not.
    total: int
    # How many of the unread ones are in the cohort, and how many each rule after the entry rules removed.
    in_cohort: int = 0
    removed: Mapping[str, int] = field(default_factory=dict)


def attrition_steps(
    tallies: Tallies, plan: Plan, table: str, unread: Unread | None, warnings: list[str]
) -> list[AttritionStep]:
    """The attrition table of the encounters in `table`. If none is left, the error quotes the `warnings`."""
    total = read = tallies.count(Topic.READ, table)
    removed = Counter({rule: number for (rule,), number in tallies.of(Topic.REMOVED).items()})
    removed[UNUSABLE] = read - tallies.count(Topic.USABLE)
    if unread:
        total = unread.total
        removed.update(unread.removed)
        removed[ENTRY] += total - read - unread.in_cohort - sum(unread.removed.values())
    lines = [("usable, and no repeat of another", removed[UNUSABLE])] if removed[UNUSABLE] else []
    lines += [(rule.description, removed[rule.key]) for rule in plan.rules]
    steps = [AttritionStep("encounters in the input", 0, total)]
    for description, number in lines:
        steps.append(AttritionStep(description, number, steps[-1].remaining - number))
    if not steps[-1].remaining:
        emptied = next(step for step in steps if not step.remaining)
        cause = f"the rule {emptied.rule!r} removes the last {plural(emptied.removed, 'encounter')}"
        cause = cause if total else f"{table} has 0 rows"
        raise InputError("\n".join([f"The cohort is empty: {cause}.", *warnings[:_MOST_WARNINGS_SHOWN]]))
    return steps


def exclusions_by_patient(results: Results) -> DataFrame:
    """The rows of the table `exclusions`: each patient's hash, with how many encounters each rule removed."""
    by_rule = results.of(Result.EXCLUSION).groupBy("patient", "rule").agg(F.sum("encounters").alias("encounters"))
    entries = F.sort_array(F.collect_list(F.struct("rule", "encounters")))
    return by_rule.groupBy("patient").agg(F.map_from_entries(entries).alias("removed"))
