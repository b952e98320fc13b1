"""Code sets and terms, from the config and from the lists that it names."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from phenorm_spark.config import Config
from phenorm_spark.config.events import CodeSet
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.layouts.code_spelling import is_known_system, read_entry, standard_system
from phenorm_spark.layouts.codes import DOMAINS, Code, ListedCode, spell
from phenorm_spark.locations import local_path
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import read_list
from phenorm_spark.readers.spellings import SPACES
from phenorm_spark.readers.storage import read_start
from phenorm_spark.text.rules import MAX_RULES_BYTES, Rules, load_rules


def load_code_sets(config: Config) -> dict[str, list[ListedCode]]:
    """Each code set's entries, from the config and from its file."""
    return {name: _load_code_set(f"code_sets.{name}", code_set) for name, code_set in config.code_sets.items()}


def load_terms(config: Config) -> dict[str, list[str]]:
    """Each concept's terms, from [concepts] and the terms file. Names that differ only in case are one concept."""
    terms = {concept: set(listed) for concept, listed in config.concepts.items()}
    spellings = {concept.casefold(): concept for concept in terms}
    if config.notes.terms_file:
        for concept, term in _rows(config.notes.terms_file, config.notes, "notes.terms_file", ("concept", "term")):
            name = concept if concept in terms else spellings.setdefault(concept.casefold(), concept)
            terms.setdefault(name, set()).add(term)
    return {concept: sorted(terms[concept]) for concept in sorted(terms)}


def load_site_rules(config: Config) -> Rules:
    """The built-in rules, with the changes in notes.rules_file."""
    location = config.notes.rules_file
    if location is None or (path := local_path(location)) is not None:
        return load_rules(location and path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "rules.toml")
        copy.write_bytes(read_start(location, MAX_RULES_BYTES + 1))
        try:
            return load_rules(copy)
        except InputError as fault:
            raise InputError(str(fault).replace(str(copy), location)) from None


def _load_code_set(where: str, code_set: CodeSet) -> list[ListedCode]:
    entries = [
        (domain, system, code)
        for domain in DOMAINS
        for system, listed in getattr(code_set, domain).items()
        for code in listed
    ]
    if code_set.file:
        entries += [
            (domain, system, code)
            for domain, system, code in _rows(code_set.file, code_set, f"{where}.file", Code._fields)
        ]
    if not entries:
        raise InputError(f'{where} has no codes. List some, as in condition.ICD10CM = ["K85*"], or give a file.')
    codes = {Code(domain.strip().lower(), system.strip(), code.strip(SPACES)) for domain, system, code in entries}
    return [_listed_code(where, code) for code in sorted(codes)]


def _listed_code(where: str, written: Code) -> ListedCode:
    domain, system = written.domain, standard_system(written.system)
    if domain not in DOMAINS:
        raise InputError(f"{where}: the domain {domain!r} is none of {', '.join(DOMAINS)}.{suggest(domain, DOMAINS)}")
    # R writes a missing value as NA, which only a site's own system can have as a code.
    if not (spell(*written).code and system) or (written.code == "NA" and is_known_system(system)):
        raise InputError(f"{where} has an empty code or system.")
    patterns, damage = read_entry(domain, system, written.code)
    if any("*" in pattern[:-1] for pattern in patterns):
        raise InputError(f"{where}: in {written.code!r}, a * can only come last, where it matches a prefix.")
    return ListedCode(written, [Code(domain, system, pattern) for pattern in patterns], damage)


def _rows(source: str, options: ReadOptions, where: str, columns: tuple[str, ...]) -> Iterator[list[str]]:
    table = read_list(source, options, where, code_column="code")
    for column in columns:
        if column not in table.columns:
            raise InputError(
                f"{where} has no column {column!r}; it needs {', '.join(columns)}.{suggest(column, table.columns)}"
            )
    for line, *row in table[list(columns)].fillna("").itertuples():
        cells = [cell.strip() for cell in row]
        if all(cells):
            yield cells
        elif any(cells):
            raise InputError(f"{where}: line {line:,} has no {columns[cells.index('')]}.")
