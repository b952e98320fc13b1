"""The record of one stage's run."""

import json
import time
import uuid
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

from phenorm_spark.features.dataset import AttritionStep
from phenorm_spark.features.provenance import InputState
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.store.tables import Store
from phenorm_spark.version import __version__


@dataclass
class Run:
    """`with run:` adds to its seconds, and may be entered more than once."""

    stage: str
    config: str
    run_id: str = field(default_factory=lambda: str(uuid.uuid4()))
    status: str = "succeeded"
    started_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    seconds: float = 0.0
    build_id: str | None = None
    model_id: str | None = None
    journal: Journal = field(default_factory=Journal)
    input_versions: dict[str, str] = field(default_factory=dict)
    table_versions: dict[str, int] = field(default_factory=dict)
    # Rows written; the journal's counts are stored with them.
    row_counts: dict[str, int] = field(default_factory=dict)
    attrition: list[AttritionStep] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.last_entered = 0.0

    def __enter__(self) -> Self:
        self.last_entered = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self.last_entered

    def as_row(self) -> dict[str, Any]:
        row = asdict(self)
        del row["journal"]
        return row | {
            "finished_at": datetime.now(UTC),
            "row_counts": self.row_counts | self.journal.counts,
            "warnings": self.journal.warnings,
            "details": json.dumps(self.details),
            "package_version": __version__,
        }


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


def read_fit_counts(store: Store, model: FittedModel) -> dict[str, int]:
    """What the fit left out, which the model itself does not hold."""
    fit = store.newest("runs", ["row_counts"], stage=["fit"], model_id=[model.fit_id])
    return {what: number for what, number in (fit["row_counts"] if fit else {}).items() if what != "models"}
