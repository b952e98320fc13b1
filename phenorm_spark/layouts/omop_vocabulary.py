"""What OMOP's concepts mean: their codes, names and descendants, and the setting of each visit.

`concept` and `concept_ancestor` have millions of rows, so each question takes only the few that it needs.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.layouts.base import prefixes_of
from phenorm_spark.layouts.codes import NO_CONCEPT, OMOP, Code, CodeMatcher
from phenorm_spark.layouts.records import SETTINGS
from phenorm_spark.layouts.site import Site
from phenorm_spark.layouts.site_table import SiteTable
from phenorm_spark.readers import cells
from phenorm_spark.session import union_all

# Athena delivers CPT-4 in a file of its own, which its licence tool later copies into `concept`.
VOCABULARY_TABLES = ("concept", "concept_cpt4", "concept_ancestor", "concept_relationship", "concept_synonym")
MAX_DESCENDANTS = 1_000_000
_MOST_CANDIDATES = 300_000
_BUILT_IN_VISITS = {
    "inpatient": (9201, 262, 8717, 32037),
    "emergency": (9203, 8870),
    "outpatient": (9202, 8756, 581477),
}
# The vocabularies have a few hundred kinds of visit.
_MOST_VISIT_CONCEPTS = 10_000
_MOST_VISIT_CONCEPTS_NAMED = 5


class Descent(NamedTuple):
    ancestor: str
    descendant: str
    # How many levels lie between the two, or 0 where the table does not say.
    levels: float


def unless_zero(number: Column) -> Column:
    """A whole number as text, with null in place of 0. Before Spark 3.5.9, `F.nullif` fails on such a column."""
    return F.when(number != "0", number)


def concept_id(table: SiteTable, column: str) -> Column:
    """A column of concept ids, with null in place of OMOP's 0."""
    return unless_zero(table.identifier(column))


def as_numbers(ids: Iterable[str]) -> set[int]:
    """The texts that can be a concept's id, as numbers."""
    return {int(text) for text in ids if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", text)}


def distinct_ids(table: SiteTable, columns: Sequence[str]) -> DataFrame:
    """Every id in these columns of the whole table, as the column `id`. Repeats go first, so few cells are parsed."""
    stored = table.frame.select(*(table.raw(column).alias(column) for column in columns)).distinct()
    ids = [F.expr(cells.identifier(column, table.type(column))) for column in columns]
    return stored.select(F.explode(F.array(*ids)).alias("id"))


def codes_of(site: Site, ids: DataFrame) -> DataFrame:
    """The id, vocabulary and code of each concept in the column `id`. They are few enough to send to every task."""
    concepts = union_all(map(_codes, _concept_tables(site)))
    used = concepts.join(F.broadcast(ids.dropna().distinct()), "id", "left_semi").dropna()
    return used.groupBy("id").agg(F.min(F.struct("vocabulary", "code")).alias("name")).select("id", "name.*")


def ids_of(site: Site, sets: Sequence[Collection[Code]]) -> list[list[str] | None]:
    """For each set, the ids of the concepts that have its codes in any domain; or None if they are too many to list."""
    codes = [code for its in sets for code in its]
    if not codes or not site.has("concept"):
        return [[] for _ in sets]
    near = union_all(
        _codes(table.where(table.may_start_with("concept_code", prefixes_of(codes)))) for table in _concept_tables(site)
    ).dropna()
    # A vocabulary's name may be spelled in several ways, which all start alike.
    is_of_a_system = F.upper(F.substring("vocabulary", 1, 1)).isin(sorted({code.system[0] for code in codes}))
    progress("Looking up the entry rules' codes in concept")
    rows = near.where(is_of_a_system).limit(_MOST_CANDIDATES + 1).collect()
    if len(rows) > _MOST_CANDIDATES:
        return [ids_of(site, [its])[0] for its in sets] if sets[1:] else [None]
    matcher, domains = CodeMatcher({str(n): its for n, its in enumerate(sets)}), {code.domain for code in codes}
    found: list[list[str]] = [[] for _ in sets]
    for row in rows:
        for _, name in matcher.patterns_of(Code("", row.vocabulary, row.code), domains):
            found[int(name)].append(row.id)
    return [*found]


def descriptions(site: Site) -> DataFrame | None:
    """Each concept's name twice: under its id, and under its own vocabulary and code."""
    table = _named_concepts(site)
    if table is None:
        return None
    names = [(F.lit(OMOP), table.identifier("concept_id")), (table.text("vocabulary_id"), table.text("concept_code"))]
    structs = [F.struct(system.alias("system"), code.alias("code")) for system, code in names]
    return table.select(F.inline(F.array(*structs)), table.text("concept_name").alias("description"))


def ids_named(site: Site, names: Collection[str]) -> dict[str, set[str]]:
    """The ids of the concepts that have each of these names, which are in lower case."""
    table = _named_concepts(site) if names else None
    found: dict[str, set[str]] = {}
    if table is not None:
        name = F.lower(table.text("concept_name"))
        named = table.select(name, table.identifier("concept_id"), where=name.isin(sorted(names))).dropna()
        for its_name, concept in site.once(("ids named", frozenset(names)), named.collect):
            found.setdefault(its_name, set()).add(concept)
    return found


def synonyms(site: Site, names: Collection[str]) -> dict[str, set[str]]:
    """For each of these names in lower case: every name and synonym of the concepts that have it as either."""
    if not site.has_content("concept_synonym"):
        return {}
    tables = {"concept_synonym_name": site.table("concept_synonym", "concept_id", "concept_synonym_name")}
    if concepts := _named_concepts(site):
        tables["concept_name"] = concepts
    every = union_all(
        table.select(table.identifier("concept_id").alias("id"), table.text(column).alias("name")).dropna()
        for column, table in tables.items()
    )
    named = every.select("id", F.lower("name").alias("wanted")).where(F.col("wanted").isin(sorted(names)))
    progress("Looking up synonyms in concept_synonym")
    found: dict[str, set[str]] = {}
    for wanted, name in every.join(F.broadcast(named), "id").select("wanted", "name").distinct().collect():
        found.setdefault(wanted, set()).add(name)
    return found


def descents(site: Site, ancestors: Collection[str]) -> list[Descent]:
    """Each of these concepts with each of its descendants."""
    table = site.table("concept_ancestor", "ancestor_concept_id", "descendant_concept_id")
    table = _with_ids(table, "ancestor_concept_id", ancestors)
    pairs = table.select(
        table.identifier("ancestor_concept_id").alias("ancestor"),
        table.identifier("descendant_concept_id").alias("descendant"),
        F.coalesce(table.number("min_levels_of_separation"), F.lit(0.0)).alias("levels"),
    )

    def look_up() -> list[Descent]:
        progress("Looking up descendants in concept_ancestor")
        return [Descent(*row) for row in pairs.dropna().distinct().limit(MAX_DESCENDANTS + 1).collect()]

    found = site.once(("descendants", frozenset(ancestors)), look_up)
    if len(found) > MAX_DESCENDANTS:
        raise InputError(f"The code sets have more than {MAX_DESCENDANTS:,} descendants. Name narrower concepts.")
    return found


def mapped_to(site: Site, standard: Collection[str]) -> list[tuple[str, str]]:
    """Each of these concepts with each of those that map to it."""
    table = site.table("concept_relationship", "concept_id_1", "concept_id_2", "relationship_id")
    table = _with_ids(table, "concept_id_2", standard)
    is_current = (F.lower(table.text("relationship_id")) == "maps to") & table.text("invalid_reason").isNull()
    pairs = table.select(table.identifier("concept_id_2"), table.identifier("concept_id_1"), where=is_current)

    def look_up() -> list[tuple[str, str]]:
        progress("Looking up mapped concepts in concept_relationship")
        return [(row[0], row[1]) for row in pairs.dropna().distinct().limit(MAX_DESCENDANTS + 1).collect()]

    found = site.once(("mapped", frozenset(standard)), look_up)
    if len(found) > MAX_DESCENDANTS:
        raise InputError(f"The code sets have more than {MAX_DESCENDANTS:,} mapped concepts. Name narrower concepts.")
    return found


def visit_setting(site: Site, visits: SiteTable) -> Column:
    """Each visit's setting, or null where nothing gives it one.

    The config decides first, then the built-in concepts, then the nearest ancestor that either of them names.
    """
    settings, concept = _settings_of_concepts(site), _visit_concept(visits)
    by_concept = [
        F.when(concept.isin(*concepts), setting)
        for setting in SETTINGS
        if (concepts := sorted(listed for listed, its in settings.items() if its == setting))
    ]
    return F.coalesce(_setting_of_source_value(site, visits), *by_concept)


def visits_without_setting(site: Site) -> dict[str, int]:
    """The commonest visit concepts that have no setting, in words, each with its number of visits."""
    visits, settings = _visits_by_concept(site), _settings_of_concepts(site)
    unknown = [concept for concept in visits if concept not in settings][:_MOST_VISIT_CONCEPTS_NAMED]
    names = _names_of(site, set(unknown) - {NO_CONCEPT})
    return {
        f"the concept {concept}" + (f" ({names[concept]})" if concept in names else ""): visits[concept]
        for concept in unknown
    }


def _visit_concept(visits: SiteTable) -> Column:
    concepts = (concept_id(visits, column) for column in ("visit_concept_id", "visit_source_concept_id"))
    return F.coalesce(*concepts, F.lit(NO_CONCEPT))


def _setting_of_source_value(site: Site, visits: SiteTable) -> Column:
    setting = F.lit(None).cast("string")
    for name, values in site.settings.omop.visit_source_values.items():
        visits.require("visit_source_value")
        is_listed = F.lower(visits.text("visit_source_value")).isin([value.strip().lower() for value in values])
        setting = F.when(is_listed, name).otherwise(setting)
    return setting


def _visits_by_concept(site: Site) -> dict[str, int]:
    """How many of all patients' visits take their setting from each concept, the commonest first."""
    visits = site.table("visit_occurrence", "visit_concept_id")

    def count() -> dict[str, int]:
        is_undecided = _setting_of_source_value(site, visits).isNull()
        counts = visits.select(_visit_concept(visits).alias("concept"), where=is_undecided).groupBy("concept").count()
        return dict(counts.orderBy(F.desc("count"), "concept").limit(_MOST_VISIT_CONCEPTS).collect())

    return site.once("visits by concept", count)


def _settings_of_concepts(site: Site) -> dict[str, str]:
    named = {
        str(concept): setting
        for by_setting in (_BUILT_IN_VISITS, site.settings.omop.visit_concepts)
        for setting, concepts in by_setting.items()
        for concept in concepts
    }
    unknown = set(_visits_by_concept(site)) - {NO_CONCEPT, *named}
    if not unknown or not site.has_content("concept_ancestor"):
        return named
    lineage = descents(site, named)
    depth = Counter(descendant for ancestor, descendant, _ in lineage if ancestor != descendant)
    # Where the levels tie or are not stated, an ancestor that lies below another wins, then the more acute setting.
    ranked = sorted(
        (levels, -depth[ancestor], SETTINGS.index(named[ancestor]), descendant)
        for ancestor, descendant, levels in lineage
        if descendant in unknown
    )
    return {descendant: SETTINGS[setting] for *_, setting, descendant in reversed(ranked)} | named


def _names_of(site: Site, ids: Collection[str]) -> dict[str, str]:
    table = _named_concepts(site) if ids else None
    if table is None:
        return {}
    table = _with_ids(table, "concept_id", ids)
    names = table.select(table.identifier("concept_id"), table.text("concept_name")).dropna()
    return site.once(("names", frozenset(ids)), lambda: dict(sorted(names.collect())))


def _named_concepts(site: Site) -> SiteTable | None:
    return site.table("concept") if site.has("concept") and site.table("concept").has("concept_name") else None


def _concept_tables(site: Site) -> list[SiteTable]:
    names = ["concept", *filter(site.has_content, ["concept_cpt4"])]
    return [site.table(name, "concept_id", "vocabulary_id", "concept_code") for name in names]


def _with_ids(table: SiteTable, column: str, ids: Iterable[str]) -> SiteTable:
    return table.where(table.is_among(column, as_numbers(ids)))


def _codes(table: SiteTable) -> DataFrame:
    return table.select(
        table.identifier("concept_id").alias("id"),
        table.text("vocabulary_id").alias("vocabulary"),
        table.text("concept_code").alias("code"),
    )
