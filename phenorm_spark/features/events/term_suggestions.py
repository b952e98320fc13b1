"""More terms for each concept: where they might come from, and which of them the cohort's notes have."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.kernel import term_counts
from phenorm_spark.features.events.kernel.term_counts import ANY_CASE, CAPITALS, COUNTS, LOWER_CASE
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers.ontology import OntologyClass
from phenorm_spark.session import materialized
from phenorm_spark.text import variants
from phenorm_spark.text.folding import fold, fold_phrase
from phenorm_spark.text.phrases import PhraseIndex
from phenorm_spark.text.rules import MAX_PHRASE_CHARS
from phenorm_spark.text.terms import plural_of

# A rarer word may be a name, so it is never shown.
FEWEST_PATIENTS = 20
COLUMNS = ["concept", "term", "source", "patients", "mentions", "share_with_concept", "match_case", "caution"]
COMMON_WORD = "also a common word"

_MOST_ABBREVIATIONS = 10_000
_MOST_CANDIDATES = 1_000_000
# Longer abbreviations are seldom words too, so they may match in any case.
_LONGEST_CASED = 3
_CAUTIONS = {"broad": "broader than the concept", "related": "only related to the concept"}


class Candidate(NamedTuple):
    term: str
    source: str
    caution: str = ""


def suggest_terms(
    config: Config, warehouse: Warehouse, ontology: Sequence[OntologyClass], journal: Journal
) -> pd.DataFrame:
    """The suggestions that enough patients have, as COLUMNS. Labels' concepts come first, and then the commonest."""
    build = EventBuild(config, warehouse, journal)
    plan = build.design.plan
    if not plan.finder:
        raise InputError(
            "This config searches no note for terms, so there are none to add to. That needs [concepts] or "
            'notes.terms_file, a table of notes, and notes.use other than "mentions".'
        )
    own = {concept: terms for concept, terms in plan.terms.items() if terms}
    candidates = _from_vocabularies(own, ontology, warehouse, journal)
    seeds = {
        concept: [*terms, *(its.term for its in candidates[concept] if not its.caution and "narrow" not in its.source)]
        for concept, terms in own.items()
    }
    records = materialized(build.shuffled_records(build.quickest_scope()))
    progress("Looking for abbreviations in the cohort's notes")
    known = sorted({part for terms in seeds.values() for term in terms for part in _with_words(fold_phrase(term))})
    defined = _totals(records, partial(term_counts.find_abbreviations, plan, known))
    pairs = defined.orderBy(F.desc("patients"), "phrase", "form").limit(_MOST_ABBREVIATIONS).collect()
    for concept, terms in seeds.items():
        abbreviated = list(_from_brackets(terms, [(pair.phrase, pair.form) for pair in pairs]))
        varied = _from_wording([*terms, *(its.term for its in abbreviated)], with_plural=not config.notes.plurals)
        candidates[concept] += [*abbreviated, *varied]

    new = {concept: _new_ones(its, own[concept], config.notes.plurals) for concept, its in candidates.items()}
    if sum(map(len, new.values())) > _MOST_CANDIDATES:
        raise InputError(f"There are over {_MOST_CANDIDATES:,} phrases to look for. Try fewer or narrower concepts.")
    progress("Counting the suggestions in the cohort's notes")
    present = _concepts_by_phrase({concept: _forms(terms, config.notes.plurals) for concept, terms in own.items()})
    counted = _totals(records, partial(term_counts.count_phrases, plan, present, _concepts_by_phrase(new)))
    counts = {(row.phrase, row.form): row[2:] for row in counted.collect()}
    rows = [
        _row(concept, candidate, phrase, counts, present)
        for concept, its in new.items()
        for phrase, candidate in its.items()
        if (phrase, ANY_CASE) in counts
    ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    is_rare = table.patients < FEWEST_PATIENTS
    journal.count(f"suggestions that under {FEWEST_PATIENTS} patients have, not shown", int(is_rare.sum()))
    table = table[~is_rare].assign(is_other=lambda rest: ~rest.concept.isin(plan.label_concepts))
    ordered = table.sort_values(["is_other", "concept", "patients", "term"], ascending=[True, True, False, True])
    return ordered[COLUMNS].reset_index(drop=True)


def _totals(records: DataFrame, kernel: Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]) -> DataFrame:
    sums = (F.sum(name).alias(name) for name in COUNTS.names[2:])
    return records.mapInArrow(kernel, from_arrow_schema(COUNTS)).groupBy("phrase", "form").agg(*sums)


def _from_vocabularies(
    own: Mapping[str, list[str]], ontology: Sequence[OntologyClass], warehouse: Warehouse, journal: Journal
) -> dict[str, list[Candidate]]:
    """The other names of whatever has one of a concept's terms, or the concept's own name, as a name."""
    names = {concept: _names_to_look_up(concept, terms) for concept, terms in own.items()}
    candidates = {concept: [Candidate(concept.replace("_", " "), "its name")] for concept in own}
    synonyms = warehouse.layout.synonyms(warehouse.site, set().union(*names.values()))
    by_name, children = defaultdict(list), defaultdict(list)
    for its in ontology:
        for exact in (name for name, scope in its.names.items() if scope == "exact"):
            by_name[fold_phrase(variants.as_in_notes(exact))].append(its)
        for parent in its.parents:
            children[parent].append(its)
    for concept, its_names in names.items():
        named = [its for name in sorted(its_names) for its in by_name.get(name, ())]
        listed = [(name, scope) for its in named for name, scope in its.names.items()]
        below = _descendants(named, children)
        listed += [(name, "narrow") for its in below for name, scope in its.names.items() if scope == "exact"]
        for name, scope in sorted(listed, key=lambda pair: pair[1] != "exact"):
            candidates[concept] += _cleaned(name, f"ontology, {scope}", _CAUTIONS.get(scope, ""))
        for synonym in sorted(set().union(*(synonyms.get(name, ()) for name in its_names))):
            candidates[concept] += _cleaned(synonym, "concept_synonym")
    if unknown := [concept for concept, its in names.items() if ontology and its.isdisjoint(by_name)]:
        journal.warn(f"The ontology has no class that is named by a term of {some_of(unknown)}.")
    return candidates


def _names_to_look_up(concept: str, terms: list[str]) -> set[str]:
    """An abbreviation may stand for unrelated things, so it is looked up only where a concept has no other term."""
    spelled_out = [term for term in terms if not variants.is_abbreviation(term)]
    return set(map(fold_phrase, [concept.replace("_", " ")] * (len(concept) > _LONGEST_CASED) + (spelled_out or terms)))


def _descendants(classes: list[OntologyClass], children: Mapping[str, list[OntologyClass]]) -> list[OntologyClass]:
    seen, pending, found = {its.id for its in classes}, list(classes), []
    while pending:
        for child in children.get(pending.pop().id, ()):
            if child.id not in seen:
                seen.add(child.id)
                pending.append(child)
                found.append(child)
    return found


def _cleaned(name: str, source: str, caution: str = "") -> list[Candidate]:
    return [Candidate(variants.as_in_notes(part), source, caution) for part in variants.with_parts(name)]


def _with_words(phrase: str) -> list[str]:
    """The phrase, and those of its words that are long enough to have an abbreviation of their own."""
    return [phrase, *(word for word in phrase.split() if len(word) > 2 * _LONGEST_CASED)]


def _from_brackets(terms: list[str], pairs: list[tuple[str, str]]) -> Iterator[Candidate]:
    """From the long and short forms that notes define: "AMI", and "GI bleeding" from "gastrointestinal (GI)"."""
    folded = dict.fromkeys(filter(None, map(fold_phrase, terms)), True)
    index = PhraseIndex(folded)
    for long, short in pairs:
        if index.search(fold(long)):
            yield Candidate(short, "brackets")
        if short.lower() in folded:
            yield Candidate(long, "brackets")
        for term in (term for term in folded if f" {long} " in f" {term} " and long != term):
            yield Candidate(f" {term} ".replace(f" {long} ", f" {short} ").strip(), "brackets")


def _from_wording(terms: list[str], *, with_plural: bool) -> Iterator[Candidate]:
    for term in terms:
        yield from (Candidate(letters, "initials") for letters in variants.initials(term))
        yield from (Candidate(form, "word form") for form in variants.other_forms(term, with_plural=with_plural))
        yield from (Candidate(order, "word order") for order in variants.other_orders(term))


def _forms(terms: list[str], with_plurals: bool) -> set[str]:
    folded = set(map(fold_phrase, terms))
    return folded | set(filter(None, map(plural_of, folded))) if with_plurals else folded


def _new_ones(candidates: list[Candidate], terms: list[str], with_plurals: bool) -> dict[str, Candidate]:
    """By its folded phrase, the first of each candidate in which the concept's terms would not already be found."""
    present, new = PhraseIndex(dict.fromkeys(_forms(terms, with_plurals), True)), dict[str, Candidate]()
    for candidate in candidates:
        phrase = fold_phrase(candidate.term)
        is_usable = 1 < len(phrase) <= MAX_PHRASE_CHARS and any(map(str.isalpha, phrase))
        if is_usable and phrase not in new and not present.search(fold(phrase)):
            new[phrase] = candidate
    return new


def _concepts_by_phrase(phrases: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
    concepts = defaultdict(list)
    for concept, its in phrases.items():
        for phrase in its:
            concepts[phrase].append(concept)
    return dict(concepts)


def _row(
    concept: str,
    candidate: Candidate,
    phrase: str,
    counts: Mapping[tuple[str, str], Sequence[int]],
    present: Mapping[str, list[str]],
) -> tuple[object, ...]:
    """One row of COLUMNS. A short abbreviation counts only in capitals, as it would with notes.match_case."""
    capitals, lower_case = (counts.get((phrase, form), (0, 0, 0)) for form in (CAPITALS, LOWER_CASE))
    in_capitals = candidate.term.isupper() and " " not in phrase
    is_word = phrase in variants.COMMON_WORDS or (in_capitals and lower_case[0] > capitals[0])
    needs_case = in_capitals and (is_word or len(phrase) <= _LONGEST_CASED)
    mentions, patients, with_concept = capitals if needs_case else counts[phrase, ANY_CASE]
    cautions = [COMMON_WORD] * is_word + [candidate.caution] + [f"a term of {its}" for its in present.get(phrase, ())]
    share = with_concept / max(patients, 1)
    caution = "; ".join(filter(None, cautions))
    return concept, candidate.term, candidate.source, patients, mentions, share, needs_case, caution
