"""The models table."""

import json
import uuid
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from pyspark.sql import functions as F

from phenorm_spark.method.model_json import to_json
from phenorm_spark.store.tables import Store

Origin = Literal["fit", "calibrate", "refine", "file", "surelda"]


def write_model(store: Store, model: Any, origin: Origin, summary: str) -> int:
    row = {"model_id": model.model_id, "created_at": datetime.now(UTC), "model": to_json(model)}
    return store.append("models", [row | {"origin": origin, "summary": summary}])


def read_model_json(store: Store, model_id: str | None = None, *, topics: bool = False) -> str | None:
    """The model with this id, or else the newest. A model from a file is the newest only if none was made here."""
    named = {} if model_id is None else {"model_id": [model_id]}
    for origins in [["surelda"]] if topics else [["fit", "calibrate", "refine"], ["file"]]:
        if newest := store.newest("models", ["model"], origin=origins, **named):
            return str(newest["model"])
    return None


class Listed(NamedTuple):
    """What tells one stored model from another. Its coefficients stay in the table."""

    model_id: str
    # In UTC.
    created: str
    origin: str
    summary: str
    labels: list[str]
    options: dict[str, Any]
    definitions: dict[str, str]
    rows: int
    seed: int | None
    calibration: dict[str, Any] | None
    derived_from: str | None


def list_models(store: Store) -> list[Listed]:
    """The stored models, oldest first."""
    names = F.from_json(F.get_json_object("model", "$.labels"), "array<struct<name: string>>")["name"]
    parts = F.json_tuple("model", "options", "definitions", "rows", "seed", "calibration", "derived_from")
    models = store.read("models").select(F.unix_micros("created_at"), "model_id", "origin", "summary", names, parts)
    listed = []
    for micros, model_id, origin, summary, labels, *texts, parent in sorted(models.collect(), key=lambda row: row[:2]):
        options, definitions, rows, seed, calibration = (json.loads(text or "null") for text in texts)
        created = f"{datetime.fromtimestamp(micros / 1e6, UTC):%Y-%m-%d %H:%M:%S}"
        fit = (labels or [], options or {}, definitions or {}, rows or 0, seed)
        listed.append(Listed(model_id, created, origin, summary, *fit, calibration, parent))
    return listed


def stored_aucs(store: Store) -> dict[str, tuple[float, str]]:
    """By model, its score's AUC and the strategy that gave it. Of several, the one that held out the most is taken."""
    is_overall = "subgroup IS NULL AND label_set IS NULL AND seed IS NULL"
    aucs = store.read("metrics").where(f"metric = 'auc' AND scorer = 'score' AND {is_overall}").collect()
    ranked = sorted(aucs, key=lambda row: ("no_split", "train_test", "cv").index(row.strategy))
    return {row.model_id: (row.value, row.strategy) for row in ranked}


def new_model_id() -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    return "m" + uuid.uuid4().hex[:11]
