"""A model as JSON, and back."""

import dataclasses
import json
import math
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from phenorm_spark.compat import format_1
from phenorm_spark.errors import InputError

FORMAT_VERSION = 2

Model = TypeVar("Model")


def to_json(model: Any) -> str:
    document = dataclasses.asdict(model)
    return json.dumps({"format_version": document.pop("format_version"), **document}, allow_nan=False)


def from_json(text: str | bytes, kind: type[Model], origin: str = "The model") -> Model:
    def finite(number: str) -> float:
        value = float(number)
        if not math.isfinite(value):
            raise ValueError(number)
        return value

    try:
        document = json.loads(text, parse_constant=finite, parse_float=finite)
        version = document["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{origin} is not a model's JSON, as `phenorm export --model` writes it.") from None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{origin} has format_version {version}, from a later release. Upgrade phenorm-spark.")
    try:
        return TypeAdapter(kind).validate_python(format_1.upgraded_model(document))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{origin} is damaged at {'.'.join(map(str, fault['loc']))}: {fault['msg']}.") from None
