"""The table `runs`: the record of each stage's run, and every question that is asked of those records."""

import base64
import json
import time
import uuid
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Self

import numpy as np
from pyspark.sql import functions as F

from phenorm_spark.compat import format_1
from phenorm_spark.features.dataset import AttritionStep
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.hashing import hash_text
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import normalize_name
from phenorm_spark.store.tables import Mark, Store
from phenorm_spark.version import __version__


@dataclass
class Run:
    """One stage's run, while it is under way. The time spent within `with run:`, however often, is its `seconds`."""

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
    """A row of `runs`."""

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

    def size_of(self, table: str) -> int:
        """For a build: how many rows it left in one of its tables."""
        return format_1.table_sizes(self.details, self.row_counts).get(table, 0)

    def mark_of(self, table: str) -> Mark:
        """The newest version that is known to hold what the run left in a table. Older runs kept fewer marks."""
        kept = self.details.get("scores") if table == "scores" else self.details.get("marks", {}).get(table)
        return Mark(*kept) if kept else Mark(self.table_versions.get(table, -1))


@dataclass(frozen=True)
class History:
    """A phenotype's newest build and newest scoring that succeeded."""

    build: PastRun | None = None
    score: PastRun | None = None

    @property
    def is_rechecked(self) -> bool:
        """Whether `score` has since read a later input, and found that the build still holds for it."""
        build, score = self.build, self.score
        if build is None or score is None or score.build_id != build.build_id:
            return False
        return Provenance.from_details(score.details).settings_hash is not None

    @property
    def provenance(self) -> Provenance:
        """The provenance of the build, with the latest input that it is known to hold for."""
        details = self.build.details if self.build else {}
        return Provenance.from_details(details | self.score.details if self.score and self.is_rechecked else details)


def read_history(store: Store) -> History:
    if not store.place.exists("runs"):
        return History()
    progress("Reading the table runs")
    build, score = _last_run(store, "build"), _last_run(store, "score")
    if build and score and score.build_id == build.build_id and "marks" in score.details:
        # A run that found no change has seen later versions of the tables hold the build.
        build = replace(build, details=build.details | {"marks": score.details["marks"]})
    return History(build, score)


def _last_run(store: Store, stage: str) -> PastRun | None:
    run = store.newest("runs", list(PastRun.__dataclass_fields__), stage=[stage], status=["succeeded"])
    if run is None:
        return None
    run |= {name: json.loads(run[name]) for name in ("config", "details")}
    run["attrition"] = [AttritionStep(**step) for step in run["attrition"]]
    return PastRun(**run)


def config_of(store: Store, run_id: str) -> dict[str, Any] | None:
    """The config of a run, in the form of JSON, or None if this store has no such run."""
    run = store.newest("runs", ["config"], run_id=[run_id])
    return json.loads(run["config"]) if run else None


def details_of(store: Store, run_id: str) -> dict[str, Any]:
    """The details of a run, which are empty if this store has no such run."""
    run = store.newest("runs", ["details"], run_id=[run_id])
    return dict(json.loads(run["details"])) if run else {}


def last_of_stages(store: Store, *stages: str) -> str | None:
    """Which of these stages most recently succeeded."""
    run = store.newest("runs", ["stage"], stage=stages, status=["succeeded"])
    return run["stage"] if run else None


def read_fit_counts(store: Store, model: FittedModel) -> dict[str, int]:
    """The counts of what a model's fit left out, which the model itself does not hold."""
    fit = store.newest("runs", ["row_counts"], stage=["fit"], model_id=[model.fit_id])
    return {what: number for what, number in (fit["row_counts"] if fit else {}).items() if what != "models"}


def note_screened_features(fit: Run, names: Sequence[str]) -> None:
    """Keep in a fit's run which features its screen left out. They may be very many, so each is a short hash."""
    fit.details["screened"] = base64.b64encode(_short_hashes(names).tobytes()).decode()


def without_screened_features(store: Store, model: FittedModel, names: Sequence[str]) -> list[str] | None:
    """Those of the names that a model's fit did not screen out, or None if this store has no record of its screen."""
    fit = store.newest("runs", ["details"], stage=["fit"], model_id=[model.fit_id])
    screened = json.loads(fit["details"]).get("screened") if fit else None
    if screened is None:
        return None
    is_screened = np.isin(_short_hashes(names), np.frombuffer(base64.b64decode(screened), "<u4"))
    return [name for name, is_out in zip(names, is_screened, strict=True) if not is_out]


def _short_hashes(names: Sequence[str]) -> np.ndarray:
    return hash_text([normalize_name(name) for name in names]).astype("<u4")


def sample_configs(store: Store) -> list[dict[str, Any]]:
    """Each config with which a sample of charts has been drawn."""
    configs = store.read("runs").where("stage = 'sample'").select("config").distinct().collect()
    return [json.loads(row.config) for row in configs]


def configs_of_fits(store: Store) -> dict[str, dict[str, Any]]:
    """By model, the config that it was fitted with."""
    fits = store.read("runs").where("stage = 'fit' AND model_id IS NOT NULL").select("model_id", "config").collect()
    return {row.model_id: json.loads(row.config) for row in fits}


def has_run_with_detail(store: Store, model_id: str, key: str, value: str) -> bool:
    """Whether a run with this model succeeded, and had this value in its details."""
    runs = store.read("runs").where(F.col("model_id") == model_id).where("status = 'succeeded'")
    return not runs.where(F.get_json_object("details", f"$.{key}") == value).isEmpty()


def are_recorded(store: Store, run_ids: Collection[str]) -> bool:
    """Whether all of these runs are in `runs`. A build that was cut short is not."""
    if not run_ids:
        return True
    return store.read("runs").where(F.col("run_id").isin(list(run_ids))).select("run_id").distinct().count() == len(
        run_ids
    )
