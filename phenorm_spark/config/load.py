"""Loading a TOML file and its `--set` overrides into a validated Config."""

import codecs
import dataclasses
import os
import tomllib
import typing
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from phenorm_spark.config.base import Location, SourceLocation
from phenorm_spark.config.schema import Config
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.locations import FRAME, FileLocation, folder_of, local_path, name_of, within

MAX_CONFIG_BYTES = 10_000_000
_MOST_FAULTS_SHOWN = 10


def load_config(path: FileLocation, overrides: Sequence[str] = (), frames: Collection[str] = ()) -> Config:
    """Read a config at a path or a URL. Paths in the file, and in the overrides, are relative to the file."""
    name = name_of(path)
    return config_from_dict(_parse(_read_text(path), name), folder_of(path), name, overrides, frames)


def config_from_dict(
    given: Mapping[str, Any],
    folder: FileLocation,
    name: str = "config",
    overrides: Sequence[str] = (),
    frames: Collection[str] = (),
) -> Config:
    """Validate a copy of `given`, with paths relative to `folder`. `frames` names tables passed as DataFrames."""
    document = _plain_copy(given)
    for override in overrides:
        _apply_override(document, override, folder)
    _set_frame_sources(document, frames)
    for path in _misplaced_booleans(document, []):
        raise InputError(f"{name}: {'.'.join(map(str, path))}: takes a number, not true or false.")
    try:
        return Config.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        faults = list(dict.fromkeys(_describe(fault) for fault in error.errors()))
        raise InputError("\n".join(f"{name}: {fault}" for fault in faults[:_MOST_FAULTS_SHOWN])) from None


def _plain_copy(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain_copy(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain_copy, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _set_frame_sources(document: dict[str, Any], frames: Collection[str]) -> None:
    """Set the `source` of each table that the caller passes as a DataFrame."""

    def section(*path: str) -> dict[str, Any]:
        found = document
        for key in path:
            if not isinstance(found := found.setdefault(key, {}), dict):
                raise InputError(f"{'.'.join(path)} must be a section.")
        return found

    for name in frames:
        is_wide = section("input").get("layout", "wide") == "wide"
        if name not in ("gold", "groups") and is_wide != (name == "wide"):
            wanted = '"wide", "gold" and "groups"' if is_wide else "the layout's own tables"
            raise InputError(f"tables has {name!r}, but this input.layout takes only {wanted}.")
        if name in ("gold", "groups", "wide"):
            section("input" if name == "wide" else name)["source"] = FRAME + name
        else:
            section("input").setdefault("source", FRAME)
            section(*(("cohort", "table") if name == "cohort" else ("input", "tables", name)))["source"] = FRAME + name


def _misplaced_booleans(value: Any, path: list[str | int]) -> Iterator[list[str | int]]:
    """Yield the path of each boolean given for a number, since pydantic would read `alpha = true` as 1."""
    if isinstance(value, bool) and {int, float} & set(_plain_types(_type_at(path))):
        yield path
    elif isinstance(value, dict | list) and _type_at(path) is not None:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _misplaced_booleans(inner, [*path, key])


def _read_bytes(location: FileLocation) -> bytes:
    path = local_path(location)
    if path is None:
        # Imported late, so that a local config is checked without loading Spark.
        from phenorm_spark.readers.storage import read_start

        return read_start(location, MAX_CONFIG_BYTES + 1)
    try:
        with path.open("rb") as file:
            return file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None


def _read_text(path: FileLocation) -> str:
    raw = _read_bytes(path)
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"{name_of(path)} is over {MAX_CONFIG_BYTES:,} bytes, too large for a config.")
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name_of(path)}, line {line}: not UTF-8. Save the config as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str, name: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid TOML: {error}.") from None


def _apply_override(document: dict[str, Any], override: str, folder: FileLocation) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise InputError(f"--set {override!r} must have the form section.key=value.")
    path, nested = [], _parse(f"{key} = 0", f"The key of --set {override!r}")
    while isinstance(nested, dict) and nested:
        part, nested = next(iter(nested.items()))
        path.append(part)
    if not path:
        raise InputError(f"--set {override!r} names no key.")
    section = document
    for part in path[:-1]:
        section = section.setdefault(part, {})
        if not isinstance(section, dict):
            raise InputError(f"--set {override!r}: {part} is a value, not a section.")
    section[path[-1]] = _override_value(text, path)
    if path[0] == "output" and path[1:] in (["root"], ["schema"]):
        section.pop("schema" if path[1] == "root" else "root", None)
    # A path typed in a shell is easily taken to start from the working folder.
    if _is_input_location(path) and os.path.exists(text) and not os.path.exists(within(folder, text)):  # noqa: PTH110
        raise InputError(f"--set {key}: paths are relative to the config, not to here. Write {Path(text).absolute()}.")


def _is_input_location(path: list[str]) -> bool:
    """Whether the key has the type `Location`. The output does not count, because it need not exist yet."""
    sections = _plain_types(_type_at(path[:-1]))
    fields = filter(None, (getattr(section, "model_fields", {}).get(path[-1]) for section in sections))
    locations = (Location, Location | None, SourceLocation, SourceLocation | None)
    return path[0] != "output" and any(field.rebuild_annotation() in locations for field in fields)


def _override_value(text: str, path: list[str]) -> Any:
    """Parse the value of a --set as TOML, or else keep it as text, so that paths need no quotes."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    takes_only_text = set(_plain_types(_type_at(path))) - {type(None)} == {str}
    return text if takes_only_text and not isinstance(value, str) else value


def _plain_types(annotation: Any) -> list[Any]:
    """The annotation's alternatives, with unions and Annotated taken apart."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _plain_types(arguments[0])
    if origin in (None, dict, list, typing.Literal):
        return [annotation]
    return [plain for argument in arguments for plain in _plain_types(argument)]


def keys_of(annotation: Any) -> dict[str, Any]:
    """A section's keys and their types; empty for anything that is not a section."""
    for plain in _plain_types(annotation):
        if isinstance(plain, type) and issubclass(plain, BaseModel):
            return {field.alias or name: field.annotation for name, field in plain.model_fields.items()}
        if dataclasses.is_dataclass(plain):
            return {field.name: field.type for field in dataclasses.fields(plain)}
    return {}


def _type_at(path: Sequence[str | int]) -> Any:
    """The type of the config's key at this path, or None if there is no such key."""
    annotation: Any = Config
    for part in path:
        containers = [plain for plain in _plain_types(annotation) if typing.get_origin(plain) in (dict, list)]
        annotation = typing.get_args(containers[0])[-1] if containers else keys_of(annotation).get(str(part))
    return annotation


def _describe(fault: Any) -> str:
    """Turn one of pydantic's errors into a sentence that names the key."""
    path, kind = list(fault["loc"]), fault["type"]
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        path = _without_union_tags(path[:-1])
        key = str(fault["loc"][-1])
        known = keys_of(_type_at(path))
        hint = suggest(key, known) or f" The keys here are {', '.join(known)}."
        return f"unknown key {'.'.join(map(str, [*path, key]))}.{hint}"
    where = ".".join(map(str, _without_union_tags(path)))
    if kind == "missing":
        return f"{where} is missing."
    if kind in ("string_type", "list_type") and path[0] == "code_sets" and type(fault["input"]) in (int, float):
        return f'{where}: write each code in quotes, as "995.60". As a number it would lose its zeros.'
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return (f"{where}: " if where else "") + message + ("" if message.endswith((".", "?")) else ".")


def _without_union_tags(path: Sequence[str | int]) -> list[str | int]:
    """Drop the names that pydantic adds to say which alternative of a union it tried."""
    kept: list[str | int] = []
    for part in path:
        if _type_at([*kept, part]) is not None:
            kept.append(part)
    return kept
