"""Hashes of plain values. Builds and models store them, so none of these functions may ever change its result."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict, is_dataclass
from typing import Any


def digest_of(parts: Iterable[object]) -> str:
    """A short hash of some values, as Python writes them. They must hold no set, whose order varies."""
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()[:16]


def digest_of_json(value: Any) -> str:
    """A short hash of a value that may hold dictionaries, sets and dataclasses, in whatever order they were made."""

    def as_json(other: Any) -> Any:
        return asdict(other) if is_dataclass(other) and not isinstance(other, type) else sorted(other)

    return hashlib.sha256(json.dumps(value, default=as_json, sort_keys=True).encode()).hexdigest()[:16]


def key_of(text: str) -> int:
    """A text's hash as a signed 64-bit number, which fits a column of Spark or NumPy."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little", signed=True)
