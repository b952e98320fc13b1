"""The models table."""

import uuid
from datetime import UTC, datetime
from typing import Any, Literal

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


def list_models(store: Store) -> list[tuple[str, ...]]:
    """The id, time in UTC, origin and summary of each model, newest first."""
    models = store.read("models").select(F.unix_micros("created_at"), "model_id", "origin", "summary")
    return [
        (model_id, f"{datetime.fromtimestamp(micros / 1e6, UTC):%Y-%m-%d %H:%M:%S}", origin, summary)
        for micros, model_id, origin, summary in sorted(models.collect(), reverse=True)
    ]


def new_model_id() -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    return "m" + uuid.uuid4().hex[:11]
