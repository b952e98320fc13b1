"""A phenotype's warehouse, in whichever layout: a request goes in, and records come out with their findings."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Layout, Request
from phenorm_spark.layouts.canonical import Canonical, ShippedMap
from phenorm_spark.layouts.meds import Meds
from phenorm_spark.layouts.omop import Omop
from phenorm_spark.layouts.records import Flag, Kind, as_records, by_patient, union_all
from phenorm_spark.layouts.site import Site
from phenorm_spark.readers import Reader
from phenorm_spark.session import materialized

# By the name that input.layout gives.
LAYOUTS: dict[str, Layout] = {
    "events": Canonical(),
    "omop": Omop(),
    "meds": Meds(),
    "sentinel": ShippedMap("sentinel"),
    "pcornet": ShippedMap("pcornet"),
}


@dataclass(frozen=True)
class Records:
    """The answer to a request."""

    by_kind: dict[Kind, DataFrame]
    # The tables that have no encounter ids, whose rows are given to encounters by their date or time.
    tables_without_ids: list[str]
    findings: Journal


class Warehouse:
    """A layout, and the site whose tables it reads. Each phenotype has its own.

    Phenotypes with the same [input] may pass the same `shared`, which holds the results of queries and nothing else.
    """

    def __init__(self, config: Config, reader: Reader, shared: dict[Hashable, Any] | None = None) -> None:
        self.layout = LAYOUTS[config.input.layout]
        self.site: Site = self.layout.open(config.input, reader, shared, config.cohort.table)
        self._is_shared = shared is not None

    def has(self, kind: Kind) -> bool:
        return self.layout.has(self.site, kind)

    def tables(self, kind: Kind) -> list[str]:
        """The site's tables that hold a kind of record. If it has none, this names one that it lacks."""
        return self.layout.tables(self.site, kind)

    def counted_as(self, kind: Kind) -> list[str]:
        """The names under which the records of a kind are counted."""
        return self.layout.counted_as(self.site, kind)

    def has_column(self, kind: Kind, *columns: str) -> bool:
        """Whether a table of this kind has any of these columns."""
        tables = map(self.site.table, self.tables(kind)) if self.has(kind) else ()
        return any(table.has(column) for table in tables for column in columns)

    def rows(self, kind: Kind, request: Request) -> DataFrame:
        """The standard rows of one of the kinds that a request names."""
        layout = self.layout
        readers = {
            Kind.ENCOUNTER: layout.encounters,
            Kind.EVENT: layout.events,
            Kind.NOTE: layout.notes,
            Kind.MENTION: layout.mentions,
            Kind.PATIENT: layout.patients,
            Kind.ENROLLMENT: layout.enrollment,
            Kind.COHORT_ROW: layout.cohort_rows,
        }
        return readers[kind](self.site, request)

    def read(self, request: Request) -> Records:
        needs_ends = self.layout.needs_ends(self.site, request)
        by_kind = {
            kind: as_records(self.rows(kind, request), kind, ends_matter=needs_ends or kind != Kind.ENCOUNTER)
            for kind in request.kinds
        }
        if Kind.NOTE in by_kind and not request.with_text:
            by_kind[Kind.NOTE] = by_kind[Kind.NOTE].withColumn("text", F.lit(None).cast("string"))
        findings = self.layout.findings(self.site, request)
        without_ids = self.layout.tables_without_ids(self.site, request.kinds)
        if without_ids and Kind.ENCOUNTER in request.kinds and self.layout.LINK_WITHOUT_IDS == Flag.LINK_BY_DATE:
            findings.warn(
                f"With no encounter ids, rows of {' and '.join(without_ids)} were given to encounters by date."
            )
        return Records(by_kind, without_ids, findings)

    def shuffle(self, request: Request, tables: Iterable[DataFrame]) -> DataFrame:
        """The records that were read for a request, as one frame in which each patient's are together.

        Phenotypes that ask for the same records of all patients share one shuffle.
        """
        records = by_patient(union_all(tables))
        if not self._is_shared or request.patients or Kind.COHORT_ROW in request.kinds:
            return records
        # These three bear only on the warnings.
        reading = replace(request, domains=frozenset(), systems=frozenset(), uses_settings=False)
        return self.site.once(reading, lambda: materialized(records))
