"""The rules that give a mention its status: the built-in file, and a site's changes to it."""

import codecs
import hashlib
import itertools
import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.text.folding import fold_phrase
from phenorm_spark.text.mention import CONTEXTS

MAX_PHRASE_CHARS = 500
MAX_RULE_PHRASES = 100_000
MAX_RULES_BYTES = 1_000_000

# Raise this when a change to the code reads some note differently. The digest already covers rules.toml.
READER_VERSION = 5

# The lists that each context may have. docs/notes.md explains them.
ROLES = (
    *("before", "after", "just_before", "just_after", "near_before", "after_list", "after_dose", "closing", "around"),
    *("if_discussed", "answers", "headings", "sections", "ends", "section_ends", "cancels", "resumes"),
    "continues",
)
_GENERAL = (
    *("pseudo", "ends", "asides", "yes", "sections", "minor_sections", "subheadings", "empty", "abbreviations"),
    *("joiners", "fillers", "links", "phrase_ends", "dose_words", "ongoing", "counseling", "rescue_drugs"),
    "company_ends",
)
_KEYS = dict.fromkeys(CONTEXTS, ROLES) | {"general": _GENERAL}
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")

# "section.key" -> folded phrases, whose {groups} are not yet filled in.
_Lists = dict[str, list[str]]
_Packed = tuple[tuple[str, str], ...]


@dataclass(frozen=True, repr=False)
class Rules:
    """The phrases that give a mention its status. Make one with `load_rules`, and pass it to `MentionFinder`.

    Examples
    --------
    >>> from phenorm_spark.text import load_rules
    >>> "denies" in load_rules().phrases("negated.before")
    True
    """

    # Sorted pairs of "section.key" and its sorted phrases, one to a line: small and quick to pickle and to hash.
    _lists: _Packed
    # The same for the phrases that the site's file adds.
    _added: _Packed
    _site_digest: str

    def phrases(self, key: str) -> list[str]:
        """The list named `section.key`, in lower case and with its groups of words filled in."""
        return dict(self._lists).get(key, "").splitlines()

    def added(self, key: str) -> list[str]:
        """The phrases of that list that come from the site's file."""
        return dict(self._added).get(key, "").splitlines()

    def site_digest(self) -> str:
        """A hash of the site's changes to the rules. It stays the same when a release improves the built-in rules."""
        return self._site_digest

    def digest(self) -> str:
        """A hash of all the rules and the reader's version. Order, case, comments and file do not affect it."""
        return _digest([READER_VERSION, self._lists])


def load_rules(path: str | os.PathLike[str] | None = None) -> Rules:
    """Load the built-in rules, with a site's changes if a file of them is given.

    Parameters
    ----------
    path : path, optional
        A TOML file of phrases to add and to remove, in the form that docs/notes.md describes.

    Returns
    -------
    Rules
        For the second argument of `MentionFinder`.

    Raises
    ------
    InputError
        If the file cannot be read, or names a list or a built-in phrase that does not exist.

    Examples
    --------
    >>> from pathlib import Path
    >>> from phenorm_spark.text import MentionFinder, load_rules
    >>> _ = Path("rules.toml").write_text('negated.before = ["kein"]')
    >>> MentionFinder({"fever": ["Fieber"]}, load_rules("rules.toml")).find("Kein Fieber.")[0].status
    'negated'
    """
    if path is None:
        return _built_in_rules()
    try:
        return _combine(_parse(_read(Path(path))))
    except InputError as fault:
        raise InputError(f"The rules file {path}: {fault}") from None


@cache
def _shipped(name: str) -> _Lists:
    return _parse(resources.files("phenorm_spark.text").joinpath(name).read_text(encoding="utf-8"))


@cache
def _built_in_rules() -> Rules:
    return _combine({})


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_RULES_BYTES + 1)
    except (OSError, ValueError) as fault:
        raise InputError(f"cannot be read ({getattr(fault, 'strerror', None) or fault}).") from None
    if len(data) > MAX_RULES_BYTES:
        raise InputError(f"is over the limit of {MAX_RULES_BYTES:,} bytes.")
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if is_utf_16 else ("utf-8-sig", "cp1252"):
        try:
            return re.sub(r"\r\n?", "\n", data.decode(encoding))
        except UnicodeDecodeError:
            continue
    raise InputError("is not text. Save it as UTF-8.")


def _parse(text: str) -> _Lists:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as fault:
        raise InputError(f"is not valid TOML: {fault}.") from None
    lists = {"remove": _phrases("remove", document.pop("remove", []))}
    for section, table in document.items():
        if section != "words" and section not in _KEYS:
            raise InputError(f"unknown section {section!r}.{suggest(section, [*_KEYS, 'words', 'remove'])}")
        if not isinstance(table, dict):
            raise InputError(f"{section} must be a section, written [{section}].")
        for key, value in table.items():
            if key == "remove":
                raise InputError("remove must come before the first [section].")
            if section != "words" and key not in _KEYS[section]:
                raise InputError(f"unknown key {section}.{key}.{suggest(key, _KEYS[section])}")
            lists.setdefault(f"{section}.{key.lower()}", []).extend(_phrases(f"{section}.{key}", value))
    return lists


def _phrases(key: str, value: Any) -> list[str]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list) or not all(isinstance(phrase, str) for phrase in listed):
        raise InputError(f"{key} must be a list of phrases in quotes.")
    phrases = [fold_phrase(phrase) for phrase in listed]
    if not all(0 < len(phrase) <= MAX_PHRASE_CHARS for phrase in phrases):
        raise InputError(f"each phrase of {key} must have 1 to {MAX_PHRASE_CHARS} characters.")
    if key.startswith("words.") and any(map(_PLACEHOLDER.search, phrases)):
        raise InputError(f"{key} names another group, which only a phrase may do.")
    return phrases


def _combine(changes: _Lists) -> Rules:
    """Apply a site's changes to the built-in rules. The site's digest uses baseline.toml, which never changes."""
    built_in, baseline = _shipped("rules.toml"), _shipped("baseline.toml")
    removals = changes.get("remove", [])
    groups = _groups(built_in, changes)
    lists, known = _apply(built_in, changes, groups)
    # A site's phrase may use a group that the baseline lacks. It then stands for itself, whatever the group holds.
    baseline_groups = {name: [f"{{{name}}}"] for name in groups} | _groups(baseline, changes)
    baseline_lists, known_to_baseline = _apply(baseline, changes, baseline_groups)
    for phrase in removals:
        if phrase not in known and phrase not in known_to_baseline:
            raise InputError(f"remove names {phrase!r}, which is no built-in phrase.{suggest(phrase, known)}")
    baseline_lists["remove"] = set(removals) - known_to_baseline
    added = {key: _expand(key, phrases, groups) for key, phrases in changes.items() if key != "remove"}
    return Rules(_pack(lists), _pack(added), _digest(_pack(baseline_lists)))


def _groups(built_in: _Lists, changes: _Lists) -> _Lists:
    removals = set(changes.get("remove", []))
    return {
        key.removeprefix("words."): sorted(set(built_in.get(key, [])) - removals | set(changes.get(key, [])))
        for key in {*built_in, *changes}
        if key.startswith("words.")
    }


def _apply(built_in: _Lists, changes: _Lists, groups: _Lists) -> tuple[dict[str, set[str]], set[str]]:
    """Return the lists with the site's changes applied, and the set of phrases that a site may remove.

    Removals apply to the built-in rules alone, so removing a phrase and adding it elsewhere moves it.
    """
    keys = sorted({*built_in, *changes} - {"remove"})
    expanded = {key: _expand(key, built_in.get(key, []), groups) for key in keys}
    removed = _expand("remove", changes.get("remove", []), groups)
    lists = {key: expanded[key] - removed | _expand(key, changes.get(key, []), groups) for key in keys}
    return lists, set().union(*expanded.values(), *built_in.values())


def _pack(lists: Mapping[str, set[str]]) -> _Packed:
    return tuple((key, "\n".join(sorted(lists[key]))) for key in sorted(lists) if lists[key])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _expand(key: str, templates: Iterable[str], groups: Mapping[str, list[str]]) -> set[str]:
    """Every phrase that the templates stand for: "{relative} had" is "mother had", "father had" and so on."""
    phrases: set[str] = set()
    made = 0
    for template in templates:
        parts = _PLACEHOLDER.split(template)
        for name in parts[1::2]:
            if name not in groups:
                raise InputError(f"{key} uses {{{name}}}, which is not in [words].{suggest(name, groups)}")
        choices = [groups[part] if place % 2 else [part] for place, part in enumerate(parts)]
        made += math.prod(map(len, choices))
        if made > MAX_RULE_PHRASES:
            raise InputError(f"{key} stands for more than {MAX_RULE_PHRASES:,} phrases.")
        if sum(max(map(len, choice), default=0) for choice in choices) > MAX_PHRASE_CHARS:
            raise InputError(f"{key} stands for a phrase of more than {MAX_PHRASE_CHARS} characters.")
        phrases.update(map("".join, itertools.product(*choices)))
    return phrases
