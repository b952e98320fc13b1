"""What a code set comes to once its concepts are widened through OMOP's vocabulary and its exclusions are taken out."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts import omop_vocabulary as vocabulary
from phenorm_spark.layouts.codes import DESCENDANTS, EXCLUDED, MAPPED, OMOP, ListedCode
from phenorm_spark.layouts.site import Site

CodeSets = dict[str, list[ListedCode]]


def resolve_concepts(config: Config, listed: CodeSets, site: Site, journal: Journal) -> CodeSets:
    """The entries, each with its final patterns. One that its set excludes has none."""
    for name in (name for name, code_set in config.code_sets.items() if code_set.descendants):
        systems = {pattern.system for entry in listed[name] for pattern in entry.patterns}
        if OMOP not in systems:
            raise InputError(f'code_sets.{name}.descendants needs concept ids, as in condition.OMOP = ["201826"].')
        if config.input.layout != "omop":
            raise InputError(f'code_sets.{name} has descendants = true, which needs layout = "omop".')
        if systems != {OMOP}:
            journal.warn(f"code_sets.{name}: only its OMOP concept ids take their descendants.")

    def widened(
        sets: CodeSets, mark: str, table: str, find: Callable[[Site, Collection[str]], Iterable[tuple[str, str]]]
    ) -> CodeSets:
        def takes(name: str, entry: ListedCode) -> bool:
            return mark in entry.marks or (mark == DESCENDANTS and config.code_sets[name].descendants)

        asking = {name: chosen for name, entries in sets.items() if (chosen := [e for e in entries if takes(name, e)])}
        for name, entries in asking.items():
            if config.input.layout != "omop" or not site.has_content(table):
                raise InputError(
                    f"code_sets.{name} takes the {mark if mark == DESCENDANTS else 'concepts mapped to each'} of "
                    f'{some_of(entry.written.code for entry in entries)}. That needs layout = "omop" and its table '
                    f"{table}. Without them, list the codes themselves, as ATLAS's Included Source Codes does."
                )
        ids = {
            code.code
            for entries in asking.values()
            for entry in entries
            for code in entry.patterns
            if code.system == OMOP
        }
        more = defaultdict(list)
        for concept, other in find(site, ids) if ids else ():
            more[concept].append(other)
        return {
            name: [_with_more(entry, more) if takes(name, entry) else entry for entry in entries]
            for name, entries in sets.items()
        }

    listed = widened(
        listed, DESCENDANTS, "concept_ancestor", lambda *asked: (pair[:2] for pair in vocabulary.descents(*asked))
    )
    listed = widened(listed, MAPPED, "concept_relationship", vocabulary.mapped_to)
    return {name: _without_excluded(name, entries) for name, entries in listed.items()}


def _with_more(entry: ListedCode, more: dict[str, list[str]]) -> ListedCode:
    added = [
        code._replace(code=other) for code in entry.patterns if code.system == OMOP for other in more.get(code.code, ())
    ]
    return entry._replace(patterns=[*entry.patterns, *added])


def _without_excluded(name: str, entries: list[ListedCode]) -> list[ListedCode]:
    # A concept is one concept, whichever domain it is listed under.
    out = {
        code[1:] if code.system == OMOP else code
        for entry in entries
        if EXCLUDED in entry.marks
        for code in entry.patterns
    }
    left = [
        entry._replace(patterns=[code for code in entry.patterns if code not in out and code[1:] not in out])
        for entry in entries
    ]
    if not any(entry.patterns for entry in left):
        raise InputError(f"code_sets.{name} excludes all of its codes.")
    return left
