"""Running the kernel on Spark, and reading its results."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import MAX_VOCABULARY
from phenorm_spark.features.events.kernel.output import OUTPUT, Result, Topic
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.session import materialized

Kernel = Callable[[Plan, Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]

_MOST_TALLIES = MAX_VOCABULARY + 100_000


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
    """The output of one pass of a kernel over some records. The pass runs at the first use, and only once."""

    def __init__(self, kernel: Kernel, plan: Plan, records: DataFrame) -> None:
        self._output = materialized(records.mapInArrow(partial(kernel, plan), from_arrow_schema(OUTPUT)))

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
