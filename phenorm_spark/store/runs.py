"""The record of one stage's run."""

import json
import time
import uuid
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

from phenorm_spark import __version__
from phenorm_spark.features.dataset import AttritionStep
from phenorm_spark.journal import Journal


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
