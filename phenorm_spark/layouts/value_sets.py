"""Other tools' sets of codes in JSON: ATLAS's concept sets and cohorts, and FHIR's ValueSets."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.layouts.codes import DESCENDANTS, DOMAINS, EXCLUDED, MAPPED

_ATLAS_FLAGS = {"includedescendants": DESCENDANTS, "includemapped": MAPPED, "isexcluded": EXCLUDED}
_INCOMPLETE_EXPANSIONS = ("valueset-toocostly", "valueset-unclosed")
_EXPAND_IT = "Have a terminology server expand the ValueSet, and give that whole expansion."


class Member(NamedTuple):
    """One code of a set."""

    system: str
    code: str
    # See `ListedCode.marks`.
    marks: tuple[str, ...] = ()
    # Only ATLAS gives these. It may leave out the system and the code.
    concept_id: str | None = None
    domain: str | None = None


class ValueSet(NamedTuple):
    members: list[Member]
    # Whether it was taken from a cohort's definition, whose criteria are not read.
    is_of_cohort: bool


def read_value_set(document: Any, wanted: str | None, where: str) -> ValueSet:
    """The set of this name in a JSON document, or its only set. `where` is the config's section, for messages."""
    try:
        sets = list(_sets_in(document))
        chosen = _choose(sets, wanted, where)
        members = (
            _atlas_members(chosen.body, where) if isinstance(chosen.body, list) else _fhir_members(chosen.body, where)
        )
        return ValueSet(list(members), chosen.is_of_cohort)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError):
        raise InputError(f"{where}.file is not laid out as ATLAS or FHIR would write it. Export it again.") from None


class _Found(NamedTuple):
    names: list[str]
    # ATLAS's items, or a FHIR resource.
    body: list[Any] | dict[str, Any]
    is_of_cohort: bool = False


def _sets_in(node: Any, names: tuple[str, ...] = (), *, is_of_cohort: bool = False) -> Iterator[_Found]:
    """The sets in a document, however ATLAS, its WebAPI or a FHIR Bundle has wrapped them."""
    if isinstance(node, list):
        if node and "concept" in _keys(node[0]):
            yield _Found(list(names), node, is_of_cohort)
        else:
            for inner in node:
                yield from _sets_in(inner, is_of_cohort=is_of_cohort)
        return
    keys = _keys(node)
    names = tuple(str(keys[key]) for key in ("name", "title") if keys.get(key)) or names
    if keys.get("resourcetype") == "ValueSet":
        yield _Found([*names, *(keys[key] for key in ("id", "url") if key in keys)], node)
    elif keys.get("resourcetype") == "Bundle":
        for entry in keys.get("entry", []):
            yield from _sets_in(entry.get("resource", {}))
    elif "conceptsets" in keys:
        yield from _sets_in(keys["conceptsets"], is_of_cohort=True)
    elif "items" in keys:
        yield _Found(list(names), list(keys["items"]), is_of_cohort)
    elif inner := keys.get("expression"):
        yield from _sets_in(json.loads(inner) if isinstance(inner, str) else inner, names, is_of_cohort=is_of_cohort)


def _keys(node: dict[str, Any]) -> dict[str, Any]:
    """An object with one spelling for CONCEPT_ID and conceptId, which ATLAS's versions differ in."""
    return {key.replace("_", "").lower(): value for key, value in node.items()}


def _choose(sets: list[_Found], wanted: str | None, where: str) -> _Found:
    if not sets:
        raise InputError(f"{where}.file holds no ATLAS concept set and no FHIR ValueSet.")
    names = [found.names[0] for found in sets if found.names]
    if wanted is None:
        if len(sets) > 1:
            raise InputError(
                f"{where}.file holds {plural(len(sets), 'set')}: {some_of(names, 30)}. Set {where}.name to one."
            )
        return sets[0]
    if not names:
        raise InputError(f"{where}.file gives its set no name, so {where}.name cannot choose one. Remove that key.")
    chosen = [found for found in sets if wanted in found.names] or [
        found for found in sets if wanted.strip().casefold() in (name.strip().casefold() for name in found.names)
    ]
    if not chosen:
        raise InputError(
            f"{where}.file has no set named {wanted!r}. It has {some_of(names, 30)}.{suggest(wanted, names)}"
        )
    if any(other.body != chosen[0].body for other in chosen):
        raise InputError(
            f"{where}.file has {len(chosen):,} different sets named {wanted!r}. Rename or remove the others."
        )
    return chosen[0]


def _atlas_members(items: list[Any], where: str) -> Iterator[Member]:
    for place, item in enumerate(map(_keys, items), start=1):
        concept = _keys(item["concept"])
        concept_id = str(concept.get("conceptid")).strip().removesuffix(".0")
        if not concept_id.isdecimal():
            raise InputError(f"{where}.file: item {place:,} has no CONCEPT_ID that is a whole number.")
        if unclear := [flag for flag in _ATLAS_FLAGS if item.get(flag) not in (None, True, False)]:
            raise InputError(f"{where}.file: in item {place:,}, {unclear[0]} is neither true nor false.")
        domain = str(concept.get("domainid") or "condition").lower()
        yield Member(
            str(concept.get("vocabularyid") or ""),
            str(concept.get("conceptcode") or ""),
            tuple(mark for flag, mark in _ATLAS_FLAGS.items() if item.get(flag)),
            concept_id,
            domain if domain in DOMAINS else "procedure" if domain == "device" else "observation",
        )


def _fhir_members(resource: dict[str, Any], where: str) -> Iterator[Member]:
    expansion = resource.get("expansion", {})
    if entries := list(_flattened(expansion.get("contains", []))):
        total = expansion.get("total", 0)
        is_marked = any(
            mark["url"].endswith(_INCOMPLETE_EXPANSIONS) and mark.get("valueBoolean")
            for mark in expansion.get("extension", [])
        )
        if total > len(entries) or expansion.get("offset") or expansion.get("next") or is_marked:
            of = f" of {total:,}" if total > len(entries) else ""
            raise InputError(
                f"{where}.file holds only a page or a part of its expansion: {len(entries):,}{of} codes. {_EXPAND_IT}"
            )
        # An abstract entry only groups others, and no record may have its code.
        yield from (
            _fhir_member(entry, entry, where) for entry in entries if "code" in entry and not entry.get("abstract")
        )
        return
    for side, marks in (("include", ()), ("exclude", (EXCLUDED,))):
        for rule in resource.get("compose", {}).get(side, []):
            if unresolved := _needs_terminology(rule):
                raise InputError(
                    f"{where}.file: compose.{side} has {unresolved}, which needs a terminology. {_EXPAND_IT}"
                )
            yield from (_fhir_member(rule, concept, where)._replace(marks=marks) for concept in rule["concept"])


def _fhir_member(holder: dict[str, Any], concept: dict[str, Any], where: str) -> Member:
    if not (holder.get("system") and isinstance(concept.get("code"), str)):
        raise InputError(f"{where}.file has a code that lacks its system, or is not in quotes.")
    return Member(holder["system"], concept["code"])


def _flattened(entries: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for entry in entries:
        yield entry
        yield from _flattened(entry.get("contains", []))


def _needs_terminology(rule: dict[str, Any]) -> str | None:
    """What a part of a ValueSet asks for, unless it simply lists codes."""
    if filters := rule.get("filter"):
        tests = (" ".join(str(test.get(key)) for key in ("property", "op", "value")) for test in filters)
        return f"the filter {some_of(tests)} on {rule.get('system')}"
    if others := rule.get("valueSet"):
        return f"the valueSet {some_of([others] if isinstance(others, str) else others)}"
    return None if rule.get("concept") else f"all of the system {rule.get('system')}"
