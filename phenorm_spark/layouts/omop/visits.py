"""The setting of each OMOP visit."""

from collections import Counter
from functools import cached_property

from pyspark.sql import Column
from pyspark.sql import functions as F

from phenorm_spark.layouts.omop.vocabulary import Vocabulary, concept_id
from phenorm_spark.layouts.records import SETTINGS
from phenorm_spark.layouts.site import Site, SiteTable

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
