"""The Spark side of a build: run the kernel, number the features, and judge the result."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.config import Config
from phenorm_spark.config.events import Features
from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import ROW_COLUMNS, AttritionStep, Basis, Change, Dataset, Update
from phenorm_spark.features.definitions import define, salt
from phenorm_spark.features.events.findings import report_on_input, report_on_update
from phenorm_spark.features.events.kernel.plan import AGE, Plan, Topic, key_of
from phenorm_spark.features.events.kernel.rows import BUILT_IN_GROUPS, OUTPUT, build_rows, numbered
from phenorm_spark.features.events.labels import Labels, label_order
from phenorm_spark.features.events.planning import Design, design_build
from phenorm_spark.features.events.scope import Scope, Scoping
from phenorm_spark.features.events.tallies import (
    Tallies,
    attrition_steps,
    collect_tallies,
    mention_counts,
)
from phenorm_spark.features.expressions import blaming_expressions
from phenorm_spark.incremental.update import exclusions_of, tallies_of_everyone, updated_rows
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.canonical import Canonical
from phenorm_spark.layouts.records import SEPARATOR, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.method.options import Feature
from phenorm_spark.session import materialized, parallelism

# A smaller table is rewritten in less time than a shuffle takes.
FEWEST_ROWS_ORDERED = 100_000
_FEWEST_PARTS, _MOST_ROWS_A_PART = 16, 500_000


def build_events(
    config: Config,
    warehouse: Warehouse,
    journal: Journal,
    previous: Dataset | None = None,
    words: Collection[str] = (),
    *,
    everyone: bool = False,
) -> Dataset:
    """With `previous`, only the patients whose records changed are read, if it can be told who they are.

    Either way its rows whose records are unchanged are reused, and their notes are not searched again. `everyone` asks
    for the records of all patients, and not only of those who may enter the cohort.

    `words` are a model's, and are features however few patients have them. A build that reuses rows keeps the words of
    `previous`, since only the whole cohort can tell which are common.
    """
    source, remarks = warehouse.source, []
    design = design_build(config, source, journal)
    definitions = define(config, design)
    if previous and not (
        definitions.items() <= previous.definitions.items() and set(words) <= {f.name for f in previous.vocabulary}
    ):
        previous, remarks = None, ["All patients were built anew, because the labels or features have changed."]
    design = replace(design, plan=replace(design.plan, salt=salt(definitions, design)))
    scoping = Scoping(warehouse, design)
    scope = scoping.everyone(previous) if everyone else scoping.since(previous) if previous else scoping.cohort_first()
    if previous and scope.touched and not scope.touched.count:
        nothing = Change(previous.rows, previous.rows, is_empty=True)
        dataset = replace(previous, update=Update(nothing, nothing))
    else:
        dataset = _Assembly(config, source, design, scope, previous, journal).dataset(words)
    inputs = dict(source.site.inputs)
    return replace(dataset, definitions=definitions, inputs=inputs, state=scope.state, scope=remarks + scope.remarks)


class _Assembly:
    """Runs the kernel on a scope's records, and makes a dataset of its output and the rest of the `previous` one."""

    def __init__(
        self,
        config: Config,
        source: Canonical,
        design: Design,
        scope: Scope,
        previous: Dataset | None,
        journal: Journal,
    ) -> None:
        self._config, self._source, self._design = config, source, design
        self._scope, self._previous, self._journal = scope, previous, journal
        self._plan = replace(design.plan, tables=tuple(source.site.names))
        self._encounter_table = source.origin_of(Kind.ENCOUNTER)
        progress(_reading(scope))
        self._output = materialized(
            scope.records.mapInArrow(partial(build_rows, self._plan), from_arrow_schema(OUTPUT))
        )

    def dataset(self, words: Collection[str]) -> Dataset:
        config, scope, previous, output = self._config, self._scope, self._previous, self._output
        tallies = collect_tallies(output)
        basis = self._report(tallies)
        progress("Counting the cohort's labels and features")
        exclusions = exclusions_of(output, tallies, scope, previous)
        stored = previous.row_count if previous else 0
        in_question = scope.earlier.count() if scope.touched and scope.earlier is not None else stored
        attrition = self._attrition(tallies, exclusions.of_others, stored - in_question)
        row_count, reused = attrition[-1].remaining, tallies[Topic.COHORT].get("reused", 0)
        new = tallies[Topic.COHORT].get("rows", 0) - reused

        chosen = () if previous else choose_words(output, config.features, words, self._journal)
        vocabulary = _vocabulary({*tallies[Topic.FEATURE], *chosen}, previous.vocabulary if previous else [])
        labels = Labels(config, self._plan, _in_order_of_date(output.where("patient_id IS NOT NULL"), new))
        update = None
        with blaming_expressions(config):
            rows = materialized(_new_rows(labels, vocabulary, self._design))
            if previous and scope.earlier is not None:
                rows, change = updated_rows(rows, new, output, scope.earlier, in_question - reused, previous)
                self._journal.count("rows reused from the last build", row_count - new)
                # Where no row stays, writing the tables anew is quicker than a merge.
                update = Update(change, exclusions.change) if new < row_count else None
            _judge(rows, row_count, labels, self._encounter_table, self._journal)
        return Dataset(
            rows.select(*ROW_COLUMNS),
            row_count,
            vocabulary,
            _label_sources(config, self._plan, tallies, previous.label_sources if previous and scope.touched else {}),
            attrition=attrition,
            mention_counts=previous.mention_counts if previous else mention_counts(tallies, self._plan),
            basis=basis,
            exclusions=exclusions.rows,
            exclusion_count=exclusions.row_count,
            update=update,
        )

    def _report(self, tallies: Tallies) -> Basis:
        """Say what the records showed. Only a reading of all patients, or of all candidates, gives a new basis."""
        plan, source, scope = self._plan, self._source, self._scope
        if scope.touched and self._previous and (basis := self._previous.basis):
            report_on_update(tallies, plan, source, scope.touched.count, basis.warnings, self._journal)
            return basis
        warnings = report_on_input(tallies, plan, self._design.kinds, source, scope, self._journal)
        return Basis(plan.salt, scope.digest, scope.candidates is not None, warnings)

    def _attrition(self, tallies: Tallies, removed: dict[str, int], kept: int) -> list[AttritionStep]:
        """`removed` and `kept` are the encounters of the patients who were not read."""
        if self._scope.encounters is not None:
            tallies = tallies_of_everyone(tallies, self._encounter_table, self._scope.encounters, removed, kept)
        return attrition_steps(tallies, self._config.cohort, self._encounter_table, self._journal.warnings)


def _in_order_of_date(rows: DataFrame, count: int) -> DataFrame:
    """Late records change recent rows, and a merge rewrites each file that holds one. This puts them in few files."""
    if count < FEWEST_ROWS_ORDERED:
        return rows
    parts = max(_FEWEST_PARTS, parallelism(rows.sparkSession), count // _MOST_ROWS_A_PART)
    return rows.repartitionByRange(parts, "day", "fingerprint")


def _reading(scope: Scope) -> str:
    count = scope.candidates.patient_count if scope.candidates else scope.touched.count if scope.touched else None
    tables = ", ".join(f"{name} ({plural(table.rows, 'row')})" for name, table in scope.state.tables.items())
    return f"Reading the records of {'all patients' if count is None else plural(count, 'patient')} from {tables}"


def _vocabulary(names: set[str], kept: list[Feature]) -> list[Feature]:
    """New features go after the kept ones, so that reused rows keep their indices."""
    new = sorted(names - {feature.name for feature in kept})
    return kept + [
        Feature(name, "numeric" if name == AGE else "categorical" if name.startswith("sex=") else "count")
        for name in new
    ]


def _new_rows(labels: Labels, vocabulary: list[Feature], design: Design) -> DataFrame:
    groups = F.map_from_arrays(F.array(*map(F.lit, (*BUILT_IN_GROUPS, *design.groups))), "groups")
    rows = labels.frame.select(
        *("encounter_id", "patient_id", "utilization", "fingerprint", "keys", "values", "labels", "marks"),
        *("source_names", "source_counts", "groups"),
    )
    keys = np.array([key_of(feature.name) for feature in vocabulary], dtype=np.int64)
    order = np.argsort(keys)
    indices = T.StructField("indices", T.ArrayType(T.IntegerType()))
    schema = T.StructType([indices if field.name == "keys" else field for field in rows.schema])
    columns = {
        "labels": F.map_from_arrays(F.array(*map(F.lit, labels.names)), "labels"),
        "label_counts": F.map_from_arrays("source_names", "source_counts"),
        "groups": F.map_filter(groups, lambda _, value: value.isNotNull()),
    }
    return (
        rows.mapInArrow(partial(numbered, keys[order], order), schema)
        .withColumns(columns)
        .select(*ROW_COLUMNS, "marks")
    )


def _judge(rows: DataFrame, expected: int, labels: Labels, encounter_table: str, journal: Journal) -> None:
    marks = [F.count_if(F.col("marks")[place]) for place in range(len(labels.faults) + len(labels.fills))]
    total, distinct, *marked = rows.select(F.count("*"), F.count_distinct("encounter_id"), *marks).collect()[0]
    if total > distinct:
        repeats = plural(total - distinct, "row")
        raise InputError(f"In {encounter_table}, an encounter id is also another patient's in {repeats}.")
    if total != expected:
        raise InputError("The table features has lost rows of the last build. Run `phenorm build`.")
    faults = [text.replace("{rows}", plural(n, "row")) for text, n in zip(labels.faults, marked, strict=False) if n]
    if faults:
        raise InputError("\n".join(faults))
    for what, number in zip(labels.fills, marked[len(labels.faults) :], strict=True):
        journal.count(what, number)


def _label_sources(config: Config, plan: Plan, tallies: Tallies, known: dict[str, list[str]]) -> dict[str, list[str]]:
    sources = {label.name: {f"concept:{concept}" for concept in label.concepts} for label in plan.labels}
    for name, features in sources.items():
        features.update(known.get(name, ()))
    for key in tallies[Topic.SOURCE]:
        name, feature = key.rsplit(SEPARATOR, 1)
        sources[name].add(feature)
    for name, uses in label_order(config).items():
        sources.setdefault(name, set()).update(*(sources[used] for used in uses))
    return {name: sorted(sources[name]) for name in config.labels}


def choose_words(output: DataFrame, settings: Features, needed: Collection[str], journal: Journal) -> set[str]:
    """The names of the words that the most patients have, and those `needed` by a model however rare they now are.

    Spark adds up the kernel's counts and drops the rare words, so that no rare word reaches the driver.
    """
    if not settings.words:
        return set()
    counts = output.where(F.col("topic") == str(Topic.WORD)).groupBy("name").agg(F.sum("number").alias("patients"))
    common = counts.where(F.col("patients") >= settings.min_word_patients).orderBy(F.desc("patients"), "name")
    names = [row["name"] for row in common.limit(settings.max_words).collect()]
    if not names:
        journal.warn(
            f"features.words is on, but no word occurs in the notes of {settings.min_word_patients:,} patients of the "
            "cohort (features.min_word_patients)."
        )
    return {*names, *needed}
