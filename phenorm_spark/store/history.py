"""What the table `runs` says of a phenotype's newest build and newest scores. No other table is read."""

import json
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import functions as F

from phenorm_spark.journal import progress
from phenorm_spark.readers.input_state import InputState
from phenorm_spark.store.tables import Store


@dataclass(frozen=True)
class PastRun:
    build_id: str
    run_id: str
    model_id: str | None
    config: dict[str, Any]
    input_versions: dict[str, str]
    table_versions: dict[str, int]
    row_counts: dict[str, int]
    warnings: list[str]
    attrition: list[tuple[str, int, int]]
    details: dict[str, Any]


@dataclass(frozen=True)
class Provenance:
    """What a build is known to be the result of. Builds of format 1 have only `lists`."""

    # A config key -> a digest of the list that it named.
    lists: dict[str, str] = field(default_factory=dict)
    # A digest of everything but the input that shapes a build.
    recipe: str | None = None
    input: InputState | None = None

    @classmethod
    def from_json(cls, details: dict[str, Any]) -> "Provenance":
        state = InputState.from_json(details["input"]) if details.get("input") else None
        return cls(details.get("lists", {}), details.get("recipe"), state)


@dataclass(frozen=True)
class History:
    build: PastRun | None = None
    score: PastRun | None = None

    @property
    def is_rechecked(self) -> bool:
        """Whether `score` has since read a later input, and found that the build still holds for it."""
        build, score = self.build, self.score
        return bool(build and score and score.build_id == build.build_id and "recipe" in score.details)

    @property
    def provenance(self) -> Provenance:
        run = self.score if self.is_rechecked else self.build
        return Provenance.from_json(run.details if run else {})


def read_history(store: Store) -> History:
    if not store.place.exists("runs"):
        return History()
    progress("Reading the table runs")
    runs = store.read("runs").where("stage IN ('build', 'score') AND status = 'succeeded'")
    whole_row = F.struct(*PastRun.__dataclass_fields__)
    # One task spares a shuffle.
    newest = runs.coalesce(1).groupBy("stage").agg(F.max_by(whole_row, "finished_at")).collect()
    return History(
        **{
            stage: PastRun(**run.asDict() | {"config": json.loads(run.config), "details": json.loads(run.details)})
            for stage, run in newest
        }
    )


def config_of(store: Store, run_id: str) -> dict[str, Any] | None:
    run = store.read("runs").where(F.col("run_id") == run_id).select("config").first()
    return json.loads(run.config) if run else None
