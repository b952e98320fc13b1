"""A phenotype's warehouse, in whichever layout: a request goes in, and records come out with their findings."""

from collections.abc import Hashable
from typing import Any

from pyspark.sql import DataFrame

from phenorm_spark.config import Config
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.base import Layout, Request
from phenorm_spark.layouts.canonical import Canonical, ShippedMap
from phenorm_spark.layouts.key_sets import Among, is_exact
from phenorm_spark.layouts.meds import Meds
from phenorm_spark.layouts.omop import Omop
from phenorm_spark.layouts.records import Flag, Kind, as_records
from phenorm_spark.layouts.site import Site
from phenorm_spark.readers import Reader

# By the name that input.layout gives.
LAYOUTS: dict[str, Layout] = {
    "events": Canonical(),
    "omop": Omop(),
    "meds": Meds(),
    "sentinel": ShippedMap("sentinel"),
    "pcornet": ShippedMap("pcornet"),
}


class Warehouse:
    """A layout, and the site whose tables it reads. Each phenotype has its own.

    Phenotypes with the same [input] may pass the same `shared`, which holds the results of queries and nothing else.
    """

    def __init__(self, config: Config, reader: Reader, shared: dict[Hashable, Any] | None = None) -> None:
        self.layout = LAYOUTS[config.input.layout]
        self.site: Site = self.layout.open(config.input, reader, shared, config.cohort.table)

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

    def records(self, request: Request) -> DataFrame:
        """The records for a request that `request_for` has made."""
        (kind,) = request.kinds
        return as_records(self.rows(kind, request), kind, ends_matter=request.with_ends or kind != Kind.ENCOUNTER)

    def request_for(self, kind: Kind, request: Request) -> Request:
        """Only the part of a request that shapes one kind of record, for all patients."""
        columns = {"groups": request.groups, "numbers": request.numbers}
        shaping: dict[Kind, dict[str, Any]] = {
            Kind.ENCOUNTER: columns | {"with_ends": self.layout.needs_ends(self.site, request)},
            Kind.COHORT_ROW: columns,
            Kind.PATIENT: columns,
            Kind.EVENT: {"with_positions": request.with_positions, "with_results": request.with_results},
            Kind.NOTE: {"skipped_note_types": request.skipped_note_types},
        }
        return Request((kind,), **shaping.get(kind, {}))

    def tables_without_ids(self, request: Request) -> list[str]:
        """The tables that have no encounter ids, whose rows are given to encounters by their date or time."""
        return self.layout.tables_without_ids(self.site, request.kinds)

    def findings(self, request: Request) -> Journal:
        findings, without_ids = self.layout.findings(self.site, request), self.tables_without_ids(request)
        if without_ids and Kind.ENCOUNTER in request.kinds and self.layout.LINK_WITHOUT_IDS == Flag.LINK_BY_DATE:
            findings.warn(
                f"With no encounter ids, rows of {' and '.join(without_ids)} were given to encounters by date."
            )
        return findings

    def decimal_ids(self) -> list[bool]:
        """Whether the ids of patients, and then those of encounters, have fractions."""
        return [self.layout.has_decimal_ids(self.site, column) for column in ("patient_id", "encounter_id")]

    def sharing_key(self, among: Among = ()) -> Hashable:
        """A key that is the same for the phenotypes that one scan of the input can serve."""
        return self.site.input_key, tuple(self.decimal_ids()), () if is_exact(among) else among
