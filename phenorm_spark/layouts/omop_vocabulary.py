"""OMOP's `concept` and `concept_ancestor`. They have millions of rows, so each question takes only the few it needs."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.layouts.codes import Code, CodeMatcher, spell
from phenorm_spark.layouts.records import SETTINGS, united
from phenorm_spark.layouts.site import Site, SiteTable
from phenorm_spark.readers import cells
from phenorm_spark.session import materialized

# Athena delivers CPT-4 in a file of its own, which its licence tool later copies into `concept`.
TABLES = ("concept", "concept_cpt4", "concept_ancestor")
MAX_DESCENDANTS = 1_000_000
_MOST_CANDIDATES = 300_000


class Vocabulary:
    def __init__(self, site: Site) -> None:
        self._site = site

    @property
    def has_concepts(self) -> bool:
        return self._site.has("concept")

    def codes_of(self, ids: DataFrame) -> DataFrame:
        """The id, vocabulary and code of each concept in the column `id`: few enough to send to every task."""
        concepts = united(map(_codes, self._concept_tables()))
        used = concepts.join(F.broadcast(ids.dropna().distinct()), "id", "left_semi").dropna()
        chosen = used.groupBy("id").agg(F.min(F.struct("vocabulary", "code")).alias("name"))
        return materialized(chosen.select("id", "name.*"), eager=False)

    def ids_of(self, codes: Collection[Code]) -> list[str] | None:
        """The concepts that have these codes, whatever their domain. None if they are too many to list."""
        if not codes or not self.has_concepts:
            return []
        prefixes, systems = {code.code.rstrip("*") for code in codes}, {code.system for code in codes}
        near = united(
            _codes(table.filtered(table.may_start_with("concept_code", prefixes))) for table in self._concept_tables()
        )
        systems |= {"ICD9PROC"} if "ICD9CM" in systems else set()
        progress("Looking up the entry rules' codes in concept")
        rows = near.dropna().where(F.upper("vocabulary").isin(*systems)).limit(_MOST_CANDIDATES + 1).collect()
        if len(rows) > _MOST_CANDIDATES:
            return None
        matcher = CodeMatcher({"wanted": [code._replace(domain="") for code in codes]})
        return [row.id for row in rows if matcher.sets_of(spell("", row.vocabulary, row.code))]

    def names_of(self, ids: Collection[str]) -> dict[str, str]:
        if not ids or not self.has_concepts or not (table := self._site.table("concept")).has("concept_name"):
            return {}
        table = having(table, "concept_id", ids)
        return dict(sorted(table.select(table.identifier("concept_id"), table.text("concept_name")).dropna().collect()))

    def descriptions(self) -> DataFrame | None:
        """Each concept twice: by its id, and by its own vocabulary and code."""
        if not self.has_concepts or not (table := self._site.table("concept")).has("concept_name"):
            return None
        names = [
            (F.lit("OMOP"), table.identifier("concept_id")),
            (table.text("vocabulary_id"), table.text("concept_code")),
        ]
        structs = [F.struct(system.alias("system"), code.alias("code")) for system, code in names]
        return table.select(F.inline(F.array(*structs)), table.text("concept_name").alias("description"))

    def lineage(self, ancestors: Collection[str]) -> list[tuple[str, str, float]]:
        """Each of these concepts with each of its descendants, and how many levels part them (0 if not stated)."""
        table = self._site.table("concept_ancestor", "ancestor_concept_id", "descendant_concept_id")
        table = having(table, "ancestor_concept_id", ancestors)
        pairs = table.select(
            table.identifier("ancestor_concept_id").alias("ancestor"),
            table.identifier("descendant_concept_id").alias("descendant"),
            F.coalesce(table.number("min_levels_of_separation"), F.lit(0.0)).alias("levels"),
        )
        progress("Looking up descendants in concept_ancestor")
        found = pairs.dropna().distinct().limit(MAX_DESCENDANTS + 1).collect()
        if len(found) > MAX_DESCENDANTS:
            raise InputError(f"The code sets have more than {MAX_DESCENDANTS:,} descendants. Name narrower concepts.")
        return [(row.ancestor, row.descendant, row.levels) for row in found]

    def _concept_tables(self) -> list[SiteTable]:
        names = ["concept", *filter(self._site.has_content, ["concept_cpt4"])]
        return [self._site.table(name, "concept_id", "vocabulary_id", "concept_code") for name in names]


def concept_id(table: SiteTable, column: str) -> Column:
    """Null where the column holds 0, which is OMOP's concept for none."""
    return F.nullif(table.identifier(column), F.lit("0"))


def ids_in(table: SiteTable, columns: Sequence[str]) -> DataFrame:
    """Every `id` in these columns of the whole table. Repeats are dropped first, so that few cells are parsed."""
    stored = table.frame.select(*(table.raw(column).alias(column) for column in columns)).distinct()
    ids = [F.expr(cells.identifier(column, table.type(column))) for column in columns]
    return stored.select(F.explode(F.array(*ids)).alias("id"))


def as_numbers(ids: Iterable[str]) -> set[int]:
    """Those of these that can be a concept's id."""
    return {int(text) for text in ids if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", text)}


def having(table: SiteTable, column: str, ids: Iterable[str]) -> SiteTable:
    return table.filtered(table.is_among(column, as_numbers(ids)))


def _codes(table: SiteTable) -> DataFrame:
    return table.select(
        table.identifier("concept_id").alias("id"),
        table.text("vocabulary_id").alias("vocabulary"),
        table.text("concept_code").alias("code"),
    )


_BUILT_IN = {
    "inpatient": (9201, 262, 8717, 32037),
    "emergency": (9203, 8870),
    "outpatient": (9202, 8756, 581477),
}
# The vocabularies have a few hundred kinds of visit.
_MOST_CONCEPTS = 10_000
_MOST_LISTED = 5


class VisitSettings:
    """The config decides first, then the built-in concepts, then the nearest ancestor that either of them names."""

    def __init__(self, site: Site, vocabulary: Vocabulary) -> None:
        self._site, self._vocabulary, self._config = site, vocabulary, site.settings.omop
        self._named = {
            str(concept): setting
            for by_setting in (_BUILT_IN, self._config.visit_concepts)
            for setting, concepts in by_setting.items()
            for concept in concepts
        }

    def setting(self) -> Column:
        """A column of visit_occurrence, which is null where nothing gives the visit a setting."""
        by_concept = [
            F.when(self._concept().isin(*concepts), setting)
            for setting in SETTINGS
            if (concepts := sorted(concept for concept, its in self._settings.items() if its == setting))
        ]
        return F.coalesce(self._by_source_value(), *by_concept)

    @cached_property
    def commonest_unknown(self) -> dict[str, int]:
        """The concepts that have no setting, in words, each with its number of visits."""
        unknown = [concept for concept in self._visits if concept not in self._settings][:_MOST_LISTED]
        names = self._vocabulary.names_of(set(unknown) - {"0"})
        return {
            f"the concept {concept}" + (f" ({names[concept]})" if concept in names else ""): self._visits[concept]
            for concept in unknown
        }

    @property
    def _table(self) -> SiteTable:
        return self._site.table("visit_occurrence", "visit_concept_id")

    def _concept(self) -> Column:
        concepts = (concept_id(self._table, column) for column in ("visit_concept_id", "visit_source_concept_id"))
        return F.coalesce(*concepts, F.lit("0"))

    def _by_source_value(self) -> Column:
        setting = F.lit(None).cast("string")
        for name, values in self._config.visit_source_values.items():
            self._table.require("visit_source_value")
            is_listed = F.lower(self._table.text("visit_source_value")).isin([v.strip().lower() for v in values])
            setting = F.when(is_listed, name).otherwise(setting)
        return setting

    @cached_property
    def _visits(self) -> dict[str, int]:
        """How many visits each concept decides, the commonest first."""
        with self._site.limited():
            concepts = self._table.select(self._concept().alias("concept"), where=self._by_source_value().isNull())
        counts = concepts.groupBy("concept").count().orderBy(F.desc("count"), "concept")
        return dict(counts.limit(_MOST_CONCEPTS).collect())

    @cached_property
    def _settings(self) -> dict[str, str]:
        unknown = set(self._visits) - {"0", *self._named}
        if not unknown or not self._site.has_content("concept_ancestor"):
            return self._named
        lineage = self._vocabulary.lineage(self._named)
        depth = Counter(descendant for ancestor, descendant, _ in lineage if ancestor != descendant)
        # Where the levels tie or are not stated, an ancestor that lies below another wins, then the more acute setting.
        ranked = sorted(
            (levels, -depth[ancestor], SETTINGS.index(self._named[ancestor]), descendant)
            for ancestor, descendant, levels in lineage
            if descendant in unknown
        )
        return {descendant: SETTINGS[setting] for *_, setting, descendant in reversed(ranked)} | self._named
