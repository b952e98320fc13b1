"""The definitions and settings that ship with the package."""

import tomllib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from phenorm_spark.errors import InputError, suggest

_SPARK = ("spark-defaults.conf", "phenorm_job.py")


def example_files(name: str) -> dict[str, bytes]:
    """The example's own file, and then those that go with it, each by its path from that file's folder."""
    folder = _shipped()
    documents = {
        file.name.removesuffix(".toml"): tomllib.loads(file.read_text("utf-8"))
        for file in folder.iterdir()
        if file.name.endswith(".toml")
    }
    examples: dict[str, tuple[str, ...]] = {"spark": _SPARK}
    for stem, document in documents.items():
        if "phenotype" in document:
            examples[stem] = (f"{stem}.toml", *_named_files(document))
    if name not in examples:
        raise InputError(f"--example must be one of {', '.join(sorted(examples))}.{suggest(name, examples)}")
    return {path: folder.joinpath(path).read_bytes() for path in examples[name]}


def _shipped() -> Traversable:
    """A wheel carries conf/ inside the package, and a checkout has it alongside."""
    inside = resources.files("phenorm_spark").joinpath("conf")
    return inside if inside.is_dir() else Path(__file__).parents[2] / "conf"


def _named_files(section: dict[str, Any]) -> Iterator[str]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _named_files(value)
        elif key == "file" or key.endswith("_file"):
            yield value
