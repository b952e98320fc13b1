"""Reading the kernel's results: the tallies, and how many encounters each rule removed."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import MAX_VOCABULARY, AttritionStep
from phenorm_spark.features.events.kernel.cohort import ENTRY, UNUSABLE
from phenorm_spark.features.events.kernel.output import Result, Topic
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.layouts.records import Kind

_MOST_TALLIES = MAX_VOCABULARY + 100_000
_MOST_WARNINGS_SHOWN = 5


class Tallies:
    """The kernel's counts, added up over all tasks. `Topic` says what each one's key holds."""

    def __init__(self, totals: Iterable[tuple[list[str], int]]) -> None:
        self._totals: dict[str, dict[tuple[str, ...], int]] = defaultdict(dict)
        for (topic, *names), number in sorted(totals):
            self._totals[topic][tuple(names)] = number

    def count(self, topic: Topic, *names: str) -> int:
        return self._totals[topic].get(names, 0)

    def of(self, topic: Topic) -> dict[tuple[str, ...], int]:
        return self._totals[topic]

    def names(self, topic: Topic) -> set[str]:
        """The first name in each key of a topic."""
        return {names[0] for names in self._totals[topic]}


class Results:
    """The output of one pass of a kernel over some records. It must be materialized."""

    def __init__(self, output: DataFrame) -> None:
        self._output = output

    def of(self, result: Result) -> DataFrame:
        """The results of one type, with that type's own columns."""
        return self._output.where(F.col(str(result)).isNotNull()).select(f"{result}.*")

    def totals(self) -> DataFrame:
        """The `key` and the `number` of each tally, added up over all tasks."""
        return self.of(Result.TALLY).groupBy("key").agg(F.sum("number").alias("number"))

    def tallies(self) -> Tallies:
        """Collect a build's tallies, and raise any fault that the kernel found."""
        rows = self.totals().limit(_MOST_TALLIES + 1).collect()
        tallies = Tallies((row.key, row.number) for row in rows)
        if len(rows) > _MOST_TALLIES or len(tallies.of(Topic.FEATURE)) > MAX_VOCABULARY:
            raise InputError(
                f"The cohort has over {MAX_VOCABULARY:,} distinct codes and concepts. Set features.rollup or "
                "features.domains."
            )
        for (message,), number in tallies.of(Topic.REFUSED).items():
            raise InputError(message.replace("{rows}", plural(number, "row")))
        return tallies


@dataclass(frozen=True)
class Unread:
    """What is known of the encounters of the patients whose records were not read. Any other meets no entry rule."""

    # The encounters of all patients, read or not.
    total: int
    # How many of the unread ones are in the cohort, and how many each rule after the entry rules removed.
    in_cohort: int = 0
    removed: Mapping[str, int] = field(default_factory=dict)


def attrition_steps(
    tallies: Tallies, plan: Plan, tables: list[str], unread: Unread | None, warnings: list[str]
) -> list[AttritionStep]:
    """The attrition table of the rows of `tables`. If none is left, the error quotes the `warnings`."""
    total = read = sum(tallies.count(Topic.READ, table) for table in tables)
    removed = Counter({rule: number for (rule,), number in tallies.of(Topic.REMOVED).items()})
    removed[UNUSABLE] = read - tallies.count(Topic.USABLE)
    if unread:
        total = unread.total
        removed.update(unread.removed)
        removed[ENTRY] += total - read - unread.in_cohort - sum(unread.removed.values())
    lines = [("usable, and no repeat of another", removed[UNUSABLE])] if removed[UNUSABLE] else []
    lines += [(rule.description, removed[rule.key]) for rule in plan.rules]
    noun, first = (
        ("encounter", "encounters in the input")
        if plan.anchor == Kind.ENCOUNTER
        else ("row", "rows of the cohort table")
    )
    steps = [AttritionStep(first, 0, total)]
    for description, number in lines:
        steps.append(AttritionStep(description, number, steps[-1].remaining - number))
    if not steps[-1].remaining:
        emptied = next(step for step in steps if not step.remaining)
        cause = f"the rule {emptied.rule!r} removes the last {plural(emptied.removed, noun)}"
        cause = cause if total else f"{' and '.join(tables)} has 0 rows"
        raise InputError("\n".join([f"The cohort is empty: {cause}.", *warnings[:_MOST_WARNINGS_SHOWN]]))
    return steps


def exclusions_by_patient(results: Results) -> DataFrame:
    """The rows of the table `exclusions`: each patient's hash, with how many encounters each rule removed."""
    by_rule = results.of(Result.EXCLUSION).groupBy("patient", "rule").agg(F.sum("encounters").alias("encounters"))
    entries = F.sort_array(F.collect_list(F.struct("rule", "encounters")))
    return by_rule.groupBy("patient").agg(F.map_from_entries(entries).alias("removed"))
