"""A build from a warehouse: choose whose records to read, run the kernel on them, and finish and check its rows."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.batching import Step
from phenorm_spark.config import Config
from phenorm_spark.config.schema import ROW_FACTS
from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import DATED_COLUMNS, ROW_COLUMNS, AttritionStep, Dataset
from phenorm_spark.features.events.candidates import Candidates
from phenorm_spark.features.events.condition import verdicts
from phenorm_spark.features.events.findings import ONLY_THEIRS, Findings
from phenorm_spark.features.events.kernel.output import Result, Topic
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.features.events.kernel.rows import BuildRows, with_indices
from phenorm_spark.features.events.labels import Quantities, evaluation_order
from phenorm_spark.features.events.note_reach import wanted_notes
from phenorm_spark.features.events.planning import design_build
from phenorm_spark.features.events.reading import Records, kernel_output, read_records
from phenorm_spark.features.events.results import Results, Tallies, Unread, attrition_steps, exclusions_by_patient
from phenorm_spark.features.events.row_columns import RowColumns
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.hashing import digest_of, key_of
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.key_sets import Among
from phenorm_spark.layouts.records import Kind, by_patient, known_row_records
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.method.options import Feature
from phenorm_spark.readers.expressions import translate_expression_errors
from phenorm_spark.session import materialized, parallelism, setting, union_all

# With fewer rows of encounters than this, looking for the candidates takes longer than reading everyone.
FEWEST_ENCOUNTERS = 10_000
# Nor does it pay where the records with an entry code are more than this share of the encounters.
MOST_CODED_SHARE = 0.5
# A smaller table is rewritten in less time than it takes to order its rows.
FEWEST_ROWS_ORDERED = 100_000
_FEWEST_PARTS, _MOST_ROWS_A_PART = 16, 500_000
_MOST_ROWS_A_SMALL_PART = 10_000


@dataclass(frozen=True)
class Scope:
    """Whose records a build reads, and those records."""

    request: Request
    records: Records
    # What the layout has to say of all patients' rows.
    findings: Journal
    provenance: Provenance
    candidates: Candidates | None


class EventBuild:
    """One phenotype's build. `dataset` does all of it; the other methods are its steps, for builds of other kinds."""

    def __init__(self, config: Config, warehouse: Warehouse, journal: Journal) -> None:
        self.config, self.warehouse, self.journal = config, warehouse, journal
        self.design = design_build(config, warehouse, journal)
        self._anchor = self.design.plan.anchor

    def dataset(self, words: Collection[str] = (), *, everyone: bool = False) -> Dataset:
        """Build the cohort.

        `words` are features however few patients have them, because a model uses them. `everyone` asks for the records
        of all patients to be read and checked, and not only those of the candidates.
        """
        scope = self.scope_of() if everyone else self.quickest_scope()
        results = self.run_kernel(scope)
        tallies = results.tallies()
        provenance = replace(scope.provenance, warnings=self.report(tallies, scope))
        attrition = self.attrition(tallies, scope)
        chosen = {*self._common_words(results), *words} if self.config.features.words else set()
        vocabulary = self.new_features(results, tallies, words=chosen)
        rows = self.finished_rows(results, vocabulary, attrition[-1].remaining)
        has_exclusions = tallies.count(Topic.EXCLUDED) > 0
        exclusions = materialized(exclusions_by_patient(results)) if has_exclusions else None
        return Dataset(
            rows,
            attrition[-1].remaining,
            vocabulary,
            self.label_sources(tallies),
            self.design.definitions | self.design.advisory,
            attrition,
            self.inputs(),
            _mention_counts(tallies, self.design.plan),
            exclusions,
            0 if exclusions is None else exclusions.count(),
            provenance,
            has_dates=True,
        )

    def quickest_scope(self) -> Scope:
        """Only the candidates, where that is quicker. If there is none, everyone is read so as to find the cause."""
        warehouse, source = self.warehouse, self.design.source
        if not source.has_candidates:
            return self.scope_of()
        if self._anchor == Kind.COHORT_ROW:
            return self.scope_of(source.find_candidates(warehouse, self.design.plan))
        row_counts = warehouse.site.count_rows(warehouse.tables(Kind.ENCOUNTER))
        if sum(row_counts.values()) < FEWEST_ENCOUNTERS:
            return self.scope_of()
        encounters = self._count_anchors(row_counts)
        candidates = source.find_candidates(warehouse, self.design.plan, (), int(MOST_CODED_SHARE * encounters))
        return self.scope_of(candidates if candidates and candidates.patient_count else None)

    def scope_of(
        self,
        candidates: Candidates | None = None,
        among: Among = (),
        row_counts: Mapping[str, int] | None = None,
    ) -> Scope:
        """The records of the patients who are candidates and in every set of `among`; with neither, of all patients.

        `row_counts` has the sizes of any tables that are already known.
        """
        warehouse, site = self.warehouse, self.warehouse.site
        request = replace(self.design.request, patients=(candidates.patients, *among) if candidates else among)
        without_ids, notes = warehouse.tables_without_ids(request), None
        if candidates and request.with_text:
            by_date = not set(warehouse.tables(Kind.NOTE)).isdisjoint(without_ids)
            have_lines = warehouse.has_column(Kind.NOTE, "line")
            notes = wanted_notes(candidates, self.design.plan, have_lines=have_lines, are_linked_by_date=by_date)
        records = read_records(
            warehouse, request, notes, would_scan_thrice=bool(self.config.cohort.where and candidates)
        )
        findings = warehouse.findings(request)
        zone = setting(site.reader.spark, "spark.sql.session.timeZone")
        tables = {name: table.stored for name, table in site.opened.items()}
        counts = dict(row_counts or {})
        counts |= site.count_rows([name for name in tables if name not in counts])
        provenance = replace(
            Provenance.of_input(site.reader, site.settings.source, tables, counts),
            definition_hash=self.design.plan.definition_hash,
            linking_hash=digest_of([sorted(without_ids), warehouse.decimal_ids(), zone]),
            only_candidates=candidates is not None,
        )
        return Scope(request, records, findings, provenance, candidates)

    def shuffled_records(self, scope: Scope) -> DataFrame:
        """A scope's records as a kernel takes them, for a command that has only this phenotype."""
        return by_patient(union_all([*scope.records.by_kind.values(), *self._verdicts(scope)]))

    def run_kernel(self, scope: Scope, known_rows: DataFrame | None = None) -> Results:
        """A row that has the fingerprint of one of the `known_rows` is only named, and its notes are not searched."""
        whose = plural(scope.candidates.patient_count, "patient") if scope.candidates else "the patients"
        tables = ", ".join(f"{name} ({plural(rows, 'row')})" for name, rows in scope.provenance.row_counts.items())
        progress(f"Reading the records of {whose if scope.request.patients else 'all patients'} from {tables}")
        own = [*self._verdicts(scope), *([] if known_rows is None else [known_row_records(known_rows)])]
        return Results(kernel_output(Step.READ_RECORDS, BuildRows, self.design.plan, scope.records, own))

    def report(self, tallies: Tallies, scope: Scope) -> list[str]:
        """Tell the journal what the records of the whole cohort showed, and return those warnings."""
        findings, already = Findings(tallies, self.design, self.warehouse), len(self.journal.warnings)
        who = self.design.source.who_is_read
        self.journal.include(scope.findings)
        if scope.candidates:
            self.journal.count(f"patients read, {who}{ONLY_THEIRS}", scope.candidates.patient_count)
            findings.refuse_unknown_patients(scope.provenance.row_counts)
        findings.refuse_misread_tables()
        found = findings.of_cohort()
        caveat = f" Only patients {who} were read." if scope.candidates else ""
        self.journal.include(Journal([warning + caveat for warning in found.warnings], found.counts))
        return self.journal.warnings[already:]

    def attrition(
        self, tallies: Tallies, scope: Scope, unread_in_cohort: int = 0, unread_removed: Mapping[str, int] | None = None
    ) -> list[AttritionStep]:
        """The attrition table of all patients. See `Unread` for what it needs to know of those outside the scope."""
        unread = None
        if scope.request.patients:
            unread = Unread(self._count_anchors(scope.provenance.row_counts), unread_in_cohort, unread_removed or {})
        tables = self.warehouse.counted_as(self._anchor)
        return attrition_steps(tallies, self.design.plan, tables, unread, self.journal.warnings)

    def new_features(
        self,
        results: Results,
        tallies: Tallies,
        known: Collection[str] = (),
        words: Collection[str] = (),
    ) -> list[Feature]:
        """The `words` and the features of the kernel's rows, less the `known` ones."""
        columns, names = self.design.columns, {*tallies.names(Topic.FEATURE), *words}
        if self.config.features.numeric or self.config.features.categorical:
            quantities = Quantities(self.config, self.design.plan, results.of(Result.ROW))
            names |= columns.covariate_names(quantities, known, self.journal)
        return columns.vocabulary(names.difference(known))

    def finished_rows(self, results: Results, vocabulary: list[Feature], count: int) -> DataFrame:
        """The kernel's `count` new rows as those of a `Dataset`, with their ids and labels checked."""
        progress("Counting the cohort's labels and features")
        labels = Quantities(self.config, self.design.plan, _in_order_of_date(results.of(Result.ROW), count))
        marks = [F.count_if(F.col("marks")[place]) for place in range(len(labels.faults) + len(labels.fills))]
        with translate_expression_errors(self.config.expression_keys):
            rows = materialized(_as_dataset_rows(labels, vocabulary, self.design.columns))
            total, distinct, *marked = rows.select(F.count("*"), F.count_distinct("encounter_id"), *marks).collect()[0]
        self.refuse_repeated_ids(total - distinct)
        labels.check(marked, self.journal)
        return rows.select(*ROW_COLUMNS, *DATED_COLUMNS)

    def refuse_repeated_ids(self, repeats: int) -> None:
        if repeats:
            table = " and ".join(self.warehouse.counted_as(self._anchor))
            raise InputError(f"In {table}, an encounter id is also another patient's in {plural(repeats, 'row')}.")

    def label_sources(self, tallies: Tallies, known: Mapping[str, list[str]] | None = None) -> dict[str, list[str]]:
        """The counts that each label is made from: those that the records showed, and any that are `known`."""
        sources = {
            name: {*(f"concept:{concept}" for concept in quantity.concepts), *(known or {}).get(name, ())}
            for name, quantity in self.config.quantities.items()
        }
        for name, feature in tallies.of(Topic.SOURCE):
            sources[name].add(feature)
        for name, uses in evaluation_order(self.config).items():
            sources[name].update(*(sources[used] for used in uses))
        return {name: sorted(sources[name]) for name in self.config.labels}

    def inputs(self) -> dict[str, str]:
        """The location and version of each table that has been opened."""
        return {name: table.stored.version for name, table in self.warehouse.site.opened.items()}

    def _count_anchors(self, row_counts: Mapping[str, int]) -> int:
        """The number of all patients' anchors, given the sizes of their tables."""
        warehouse = self.warehouse
        rows = sum(row_counts[name] for name in warehouse.tables(self._anchor))
        return warehouse.layout.count_encounters(warehouse.site, rows) if self._anchor == Kind.ENCOUNTER else rows

    def _verdicts(self, scope: Scope) -> list[DataFrame]:
        return [verdicts(self.config, self.design.plan, scope.records)] if self.config.cohort.where else []

    def _common_words(self, results: Results) -> list[str]:
        """The words that the most patients have. Spark drops the rare ones, so that none reaches the driver."""
        settings = self.config.features
        counts = results.of(Result.WORD).groupBy("name").agg(F.sum("patients").alias("patients"))
        common = counts.where(F.col("patients") >= settings.min_word_patients).orderBy(F.desc("patients"), "name")
        names = [row["name"] for row in common.limit(settings.max_words).collect()]
        if not names:
            self.journal.warn(
                f"features.words is on, but no word occurs in the notes of {settings.min_word_patients:,} patients of "
                "the cohort (features.min_word_patients)."
            )
        return names


def _in_order_of_date(rows: DataFrame, count: int) -> DataFrame:
    """The rows, partitioned by date. Late records change recent rows, so a later merge then rewrites few files."""
    if count < FEWEST_ROWS_ORDERED:
        # In an order of their own, so that not even a sum's last digit depends on how the records were shuffled.
        parts = -(-count // _MOST_ROWS_A_SMALL_PART)
        return (rows.repartition(parts, "fingerprint") if parts > 1 else rows.coalesce(1)).sortWithinPartitions(
            "fingerprint"
        )
    parts = max(_FEWEST_PARTS, parallelism(rows.sparkSession), count // _MOST_ROWS_A_PART)
    return rows.repartitionByRange(parts, "date", "fingerprint")


def _as_dataset_rows(quantities: Quantities, vocabulary: list[Feature], row_columns: RowColumns) -> DataFrame:
    """The rows with their features numbered and their lists turned into maps. They keep the quantities' `marks`."""
    names, groups = sorted(row_columns.config.labels), row_columns.groups(quantities)
    added = {
        "labels": F.array(*(quantities.values[name] for name in names)),
        "marks": quantities.marks,
        "entry_rule": F.col("groups")[ROW_FACTS.index("entry_rule")],
        "groups": F.array(*groups.values()),
        **row_columns.covariates(quantities, vocabulary),
    }
    rows = quantities.frame.withColumns(added).select(
        *("encounter_id", "patient_id", "utilization", "fingerprint", "keys", "values", "labels", "marks"),
        *("source_names", "source_counts", "groups", *DATED_COLUMNS),
    )
    keys = np.array([key_of(feature.name) for feature in vocabulary], dtype=np.int64)
    order = np.argsort(keys)
    indices = T.StructField("indices", T.ArrayType(T.IntegerType()))
    schema = T.StructType([indices if field.name == "keys" else field for field in rows.schema])
    columns = {
        "labels": F.map_from_arrays(F.array(*map(F.lit, names)), "labels"),
        "label_counts": F.map_from_arrays("source_names", "source_counts"),
        "groups": F.map_filter(
            F.map_from_arrays(F.array(*map(F.lit, groups)), "groups"), lambda _, value: value.isNotNull()
        ),
    }
    return (
        rows.mapInArrow(partial(with_indices, keys[order], order), schema)
        .withColumns(columns)
        .select(*ROW_COLUMNS, *DATED_COLUMNS, "marks")
    )


def _mention_counts(tallies: Tallies, plan: Plan) -> dict[str, dict[str, int]]:
    """Each concept's mentions by status. The labels' concepts come first, and then the most mentioned."""
    counts: dict[str, dict[str, int]] = {concept: {} for concept in plan.terms}
    for (concept, status), number in tallies.of(Topic.STATUS).items():
        counts[concept][status] = number
    of_labels = plan.label_concepts
    return dict(sorted(counts.items(), key=lambda item: (item[0] not in of_labels, -sum(item[1].values()), item[0])))
