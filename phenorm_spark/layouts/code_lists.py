"""Code sets and terms, from the config and from the lists that it names."""

import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural, some_of, suggest
from phenorm_spark.hashing import digest_of
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.code_spelling import USUAL_DOMAINS, is_known_system, read_entry, standard_system
from phenorm_spark.layouts.codes import ANY_DOMAIN, DOMAINS, OMOP, Code, ListedCode, is_icd9_procedure, spell
from phenorm_spark.layouts.maps import Map, MappedTable
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.layouts.value_sets import Member, read_value_set
from phenorm_spark.locations import local_path, name_of
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, Table, read_list
from phenorm_spark.readers.content import InMemory
from phenorm_spark.readers.expressions import tokenize
from phenorm_spark.readers.lists import NUMERIC_LINES, read_json, vsac_options
from phenorm_spark.readers.spellings import SPACES
from phenorm_spark.readers.storage import read_start
from phenorm_spark.text.rules import MAX_RULES_BYTES, Rules, load_rules

_LINE = "line of the list"
_STORED_AS_NUMBER = "is stored as a number, and so may have lost zeros at either end"
# A code of these systems that is shorter may have lost zeros.
_FULL_DIGITS = {"ICD9CM": 5, "ICD9": 5, "ICD10PCS": 7, "NDC": 11}


def load_code_sets(config: Config, reader: Reader | None = None) -> dict[str, list[ListedCode]]:
    """Each code set's entries, from the config and from its file. Only a list with a map needs the `reader`."""
    return {name: _CodeSetLoader(config, name, reader).entries() for name in config.code_sets}


def exclusions_of(config: Config, listed: dict[str, list[ListedCode]], name: str) -> tuple[str, ...]:
    """For a set's definition: a digest of each set that it excludes."""

    def digest(other: str) -> str:
        its, entries = (
            config.code_sets[other],
            sorted({(*spell(*entry.written), *entry.marks) for entry in listed[other]}),
        )
        return "without " + digest_of(
            [entries, its.descendants, sorted(its.unit), exclusions_of(config, listed, other)]
        )

    return tuple(sorted(map(digest, config.code_sets[name].exclude)))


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


class _CodeSetLoader:
    def __init__(self, config: Config, name: str, reader: Reader | None) -> None:
        self.config, self.reader = config, reader
        self.code_set, self.where = config.code_sets[name], f"code_sets.{name}"
        self.journal = reader.journal if reader else Journal()
        self.map = Map.of(self.where, self.code_set)
        self.map.check_names(Code._fields, {"domain": DOMAINS})

    def entries(self) -> list[ListedCode]:
        entries = [
            _listed_code(self.where, domain, system, code)
            for domain in DOMAINS
            for system, listed in getattr(self.code_set, domain).items()
            for code in listed
        ]
        if self.code_set.file:
            entries += self._of_file(self.code_set.file)
        if not entries and self.code_set.file:
            left = " that its map keeps" if self.map != Map(self.where) else ""
            raise InputError(f"{self.where} has no codes: {name_of(self.code_set.file)} lists none{left}.")
        if not entries:
            raise InputError(
                f'{self.where} has no codes. List some, as in condition.ICD10CM = ["K85*"], or give a file.'
            )
        distinct = {(entry.written, entry.marks): entry for entry in entries}
        return [distinct[key] for key in sorted(distinct)]

    def _of_file(self, file: str) -> Iterable[ListedCode]:
        key, options = f"{self.where}.file", self.code_set
        document = read_json(file, key)
        if document is not None:
            return self._of_json(document)
        if vsac := vsac_options(file, options, key, options.name):
            self.map = replace(self.map, columns={"system": ["Code System"], **self.map.columns})
            return self._of_table(file, vsac, needs_domain=False)
        if options.name:
            raise InputError(f"{self.where}.name does not apply to a plain list. To choose its rows, set where.")
        if self.map != Map(self.where):
            return self._of_table(file, options, needs_domain=True)
        return (_listed_code(self.where, *row) for row in _rows(file, options, key, Code._fields))

    def _of_json(self, document: object) -> Iterator[ListedCode]:
        domain = self.map.constants.get("domain")
        if replace(self.map, constants={}) != Map(self.where) or self.map.constants.keys() - {"domain"}:
            raise InputError(f"{self.where}.file is JSON, so of a map it takes only constants.domain.")
        members, is_of_cohort = read_value_set(document, self.code_set.name, self.where)
        if is_of_cohort and self.config.cohort.table is None:
            self.journal.warn(
                f"Of the cohort in {name_of(self.code_set.file or '')}, only concept sets are read, and none of its "
                "criteria. To use the cohort itself, generate it in ATLAS and name its table in [cohort.table]."
            )
        for member in members:
            if member.concept_id is None:
                entry = self._coded(domain, member.system, member.code)
            else:
                entry = self._of_concept(domain, member.concept_id, member)
            yield entry._replace(marks=(*member.marks, *entry.marks))

    def _of_concept(self, domain: str | None, concept_id: str, member: Member) -> ListedCode:
        """An item of ATLAS. Outside OMOP, records go by its own code too."""
        by_id = _listed_code(self.where, domain or member.domain or "", OMOP, concept_id)
        if self.config.input.layout == "omop":
            return by_id
        if not (member.system and member.code):
            raise InputError(
                f"{self.where}.file: the concept {concept_id} has no VOCABULARY_ID or CONCEPT_CODE, "
                'which it needs unless layout = "omop".'
            )
        by_code = self._coded(domain, member.system, member.code)
        return by_code._replace(patterns=[*by_code.patterns, *by_id.patterns])

    def _of_table(self, file: str, options: ReadOptions, *, needs_domain: bool) -> Iterator[ListedCode]:
        """The rows of a list that its map keeps."""
        key = f"{self.where}.file"
        code_columns = [given for given in self.map.columns.get("code", ["code"]) if isinstance(given, str)]
        cells = read_list(file, options, key, code_columns)
        table = self._mapped(cells, file, options)
        if needs_domain and not table.has("domain"):
            raise InputError(
                f"{key} has no column 'domain'. Map one, or give one for all rows, as in "
                f'{self.where}.constants.domain = "condition".'
            )
        table.require("system", "code")
        parts = [table.code(name) if name == "code" else table.text(name) for name in Code._fields]
        unlisted = [F.when(table.is_unlisted(name), table.unmapped(name)) for name in self.map.values]
        rows = table.select(table.text(_LINE), F.coalesce(F.lit(None), *unlisted), *parts).collect()
        if left_out := Counter(row[1] for row in rows if row[1] is not None):
            self.journal.warn(
                f"{self.where} leaves out {plural(left_out.total(), 'row')} of its list, with a value that its map "
                f"does not list: {some_of(sorted(left_out))}."
            )
        for line, unknown, domain, system, code in rows:
            if unknown is not None:
                continue
            needed = {"code": code, "system": system, "domain": domain or not table.has("domain")}
            if lacking := [name for name, cell in needed.items() if not cell]:
                raise InputError(f"{key}: line {int(line):,} has no {lacking[0]}.")
            entry = self._coded(domain, system, code)
            is_short = len(code) < _FULL_DIGITS.get(standard_system(system), 0)
            is_doubtful = is_short and int(line) in cells.attrs[NUMERIC_LINES]
            yield entry._replace(damage=entry.damage or _STORED_AS_NUMBER) if is_doubtful else entry

    def _mapped(self, cells: pd.DataFrame, file: str, options: ReadOptions) -> SiteTable:
        """A list's rows as a table in Spark, where its map means just what a warehouse's does."""
        assert self.reader
        cells = cells.dropna(how="all")
        columns = {name: pa.array(cells[name], pa.string()) for name in cells}
        columns[_LINE] = pa.array(list(map(str, cells.index)), pa.string())
        stored = Table(name_of(file), file, "", InMemory(self.reader.spark, pa.table(columns)), options)
        mapped = MappedTable(stored, self.map)
        if mapped.verdicts is not None:
            for warning in mapped.filter_findings(*mapped.filter_counts().collect()[0]).warnings:
                self.journal.warn(warning)
        if near := _near_misses(cells, self.map.where or ""):
            self.journal.warn(
                f"{self.where}.where compares text exactly, but the list also has {some_of(near)}, which it does not "
                "name. If those mean the same, mend the list."
            )
        return SiteTable(mapped)

    def _coded(self, domain: str | None, system: str, code: str) -> ListedCode:
        """An entry. With no domain it matches in any, but for ICD-9, whose diagnoses and procedures look alike."""
        if domain:
            return _listed_code(self.where, domain, system, code)
        standard = standard_system(system)
        if standard.startswith("ICD9"):
            return _listed_code(
                self.where, "procedure" if is_icd9_procedure(system, code) else "condition", system, code
            )
        entry = _listed_code(self.where, USUAL_DOMAINS.get(standard, "condition"), system, code)
        # OMOP's codes match in every table as it is.
        if self.config.input.layout == "omop":
            return entry
        others = [its for its in DOMAINS if its != entry.written.domain]
        patterns = [*entry.patterns, *(code._replace(domain=its) for its in others for code in entry.patterns)]
        return entry._replace(patterns=patterns, marks=(ANY_DOMAIN,))


def _near_misses(cells: pd.DataFrame, condition: str) -> list[str]:
    """The cells that differ from a text of the condition only in letter case or punctuation, as typed ones often do."""

    def bare(text: str) -> str:
        return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))

    tokens = tokenize(condition, cells.columns)
    if any(token.sql.lower() in ("lower", "upper", "ilike") for token in tokens):
        return []
    named = {token.text[1:-1] for token in tokens if token.kind == "string"}
    found = {cell for token in tokens if token.kind == "name" for cell in cells[token.text].dropna()}
    meant = set(map(bare, named)) - {""}
    return sorted(cell for cell in found - named if bare(cell) in meant)


def _listed_code(where: str, domain: str, system: str, code: str) -> ListedCode:
    written = Code(domain.strip().lower(), system.strip(), code.strip(SPACES))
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
    table = read_list(source, options, where, code_columns=["code"])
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
