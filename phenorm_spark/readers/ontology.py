"""Reading an ontology in the OBO format: each class's name, synonyms and parents."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from phenorm_spark.errors import InputError
from phenorm_spark.readers.lists import whole_file

MAX_ONTOLOGY_BYTES = 400_000_000
_KEY = "--ontology"

_STANZA = re.compile(r"^[ \t]*\[(\w+)\][ \t]*(?:!.*)?$", re.MULTILINE)
_TAG = re.compile(r"^[ \t]*(id|name|is_a|is_obsolete|(?:(\w+)_)?synonym)[ \t]*:[ \t]*(.*)", re.MULTILINE)
_SYNONYM = re.compile(r'"((?:[^"\\]|\\.)*)"[ \t]*([A-Z]*)')
# A value ends at a comment, or at the modifiers in braces.
_VALUE = re.compile(r"(?:[^!{\\]|\\.)*")
_ESCAPE = re.compile(r"\\(.)")
_SCOPES = ("exact", "narrow", "broad", "related")


class OntologyClass(NamedTuple):
    id: str
    # Its name and its synonyms, each with its scope: exact, narrow, broad or related.
    names: dict[str, str]
    parents: list[str]


def read_ontology(source: str) -> list[OntologyClass]:
    """The classes that are not obsolete."""
    file, content = whole_file(source, _KEY, MAX_ONTOLOGY_BYTES)
    try:
        text = content.decode(
            "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")
    _, *stanzas = _STANZA.split(text.replace("\r\n", "\n").replace("\r", "\n"))
    pairs = zip(stanzas[::2], stanzas[1::2], strict=True)
    classes = [found for kind, body in pairs if kind == "Term" for found in _class_of(body)]
    if not classes:
        raise InputError(
            f"{_KEY}: {file.name} has no [Term] with a name. It must be in the OBO format, not OWL or JSON."
        )
    return classes


def _class_of(stanza: str) -> Iterator[OntologyClass]:
    values: dict[str, list[str]] = {}
    names: dict[str, str] = {}
    # Before version 1.2 the scope was part of the tag, as in exact_synonym.
    for tag, scope_in_tag, rest in _TAG.findall(stanza):
        if not tag.endswith("synonym"):
            values.setdefault(tag, []).append(_unescaped(_VALUE.findall(rest)[0]))
        elif synonym := _SYNONYM.match(rest):
            scope = scope_in_tag or synonym[2].lower()
            names.setdefault(_unescaped(synonym[1]), scope if scope in _SCOPES else "related")
    if "id" in values and "name" in values and values.get("is_obsolete") != ["true"]:
        yield OntologyClass(values["id"][0], names | dict.fromkeys(values["name"], "exact"), values.get("is_a", []))


def _unescaped(value: str) -> str:
    return _ESCAPE.sub(lambda escape: " " if escape[1] in "ntW" else escape[1], value).strip()
