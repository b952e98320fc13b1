"""Hashes and random draws that are pure functions of their input. Builds and models store them, so none may change."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np
import pandas as pd


def hash_text(texts: Sequence[str] | np.ndarray) -> np.ndarray:
    return pd.util.hash_array(np.asarray(texts, dtype=object), categorize=False)


def mix_bits(keys: np.ndarray) -> np.ndarray:
    """SplitMix64's finalizer, in place: each bit of a key flips each bit of the result half the time."""
    keys ^= keys >> np.uint64(30)
    keys *= np.uint64(0xBF58476D1CE4E5B9)
    keys ^= keys >> np.uint64(27)
    keys *= np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def derive_keys(keys: np.ndarray, seed: int, purpose: str) -> np.ndarray:
    """Hash keys with a seed and a purpose. The results are independent of those for any other seed or purpose."""
    return mix_bits(keys ^ hash_text([f"{purpose}:{seed}"])[0])


def uniform(keys: np.ndarray) -> np.ndarray:
    """Turn each hashed key into a number that is uniform on [0, 1)."""
    return (keys >> np.uint64(11)) * 2.0**-53


def fold_of(patient_keys: np.ndarray, seed: int, folds: int) -> np.ndarray:
    return (derive_keys(patient_keys, seed, "fold") % np.uint64(folds)).astype(np.intp)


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
