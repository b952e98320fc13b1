"""What the table `runs` says of a phenotype's newest build and newest scores. No other table is read."""

import json
from dataclasses import dataclass, field
from typing import Any

from phenorm_spark.features.dataset import AttritionStep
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
    attrition: list[AttritionStep]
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
    return History(_last_run(store, "build"), _last_run(store, "score"))


def _last_run(store: Store, stage: str) -> PastRun | None:
    run = store.newest("runs", list(PastRun.__dataclass_fields__), stage=[stage], status=["succeeded"])
    if run is None:
        return None
    run |= {name: json.loads(run[name]) for name in ("config", "details")}
    run["attrition"] = [AttritionStep(**step) for step in run["attrition"]]
    return PastRun(**run)


def config_of(store: Store, run_id: str) -> dict[str, Any] | None:
    """None where this store has no such run."""
    run = store.newest("runs", ["config"], run_id=[run_id])
    return json.loads(run["config"]) if run else None


def last_of_stages(store: Store, *stages: str) -> str | None:
    """Which of them most recently succeeded."""
    run = store.newest("runs", ["stage"], stage=stages, status=["succeeded"])
    return run["stage"] if run else None
