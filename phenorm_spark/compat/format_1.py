"""What format 1 stored, in the terms of the present format. Every function takes and returns plain JSON values."""

from typing import Any


def upgraded_model(document: dict[str, Any]) -> dict[str, Any]:
    """A model's JSON in format 2, which only added fields. Their defaults describe a model of format 1."""
    is_old = document["format_version"] == 1 and document.get("kind", "phenorm") == "phenorm"
    return document | {"format_version": 2} if is_old else document
