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
from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.blame import blaming_expressions
from phenorm_spark.features.dataset import ROW_COLUMNS, Dataset
from phenorm_spark.features.events.definitions import define, salt
from phenorm_spark.features.events.kernel.plan import AGE, Plan, Topic, key_of
from phenorm_spark.features.events.kernel.rows import BUILT_IN_GROUPS, OUTPUT, build_rows, numbered
from phenorm_spark.features.events.label_doubts import warn_of_labels
from phenorm_spark.features.events.labels import Labels, label_order
from phenorm_spark.features.events.planning import Design, design_build
from phenorm_spark.features.events.tallies import (
    Tallies,
    attrition_steps,
    collect_tallies,
    mention_counts,
    note_dirty_rows,
    warn_of_gaps,
)
from phenorm_spark.features.events.word_list import choose_words
from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.records import SEPARATOR, Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.method.options import Feature
from phenorm_spark.session import materialized


def build_events(
    config: Config, warehouse: Warehouse, journal: Journal, previous: Dataset | None = None, words: Collection[str] = ()
) -> Dataset:
    """Rows of `previous` whose records are unchanged are reused, and their notes are not searched again.

    `words` are a model's, and are features however few patients have them. A build that reuses rows keeps the words of
    `previous`, since only the whole cohort can tell which are common.
    """
    source = warehouse.source
    design = design_build(config, source, journal)
    definitions = define(config, design)
    if previous and (previous.definitions != definitions or set(words) - {f.name for f in previous.vocabulary}):
        previous = None
    earlier = previous.rows if previous else None
    records = warehouse.records(design.kinds, design.groups, with_text=design.plan.reads_text, previous=earlier)
    plan = replace(design.plan, tables=tuple(source.site.names), salt=salt(definitions, design))
    output = materialized(records.mapInArrow(partial(build_rows, plan), from_arrow_schema(OUTPUT)))
    # Before the long pass, so that a fault in an expression is quick to show.
    labels = Labels(config, plan, output.where("patient_id IS NOT NULL"))

    progress("Selecting the cohort and counting its records")
    tallies = collect_tallies(output)
    person_tables = {source.origin_of(kind) for kind in (Kind.PATIENT, Kind.ENROLLMENT)}
    encounter_table = source.origin_of(Kind.ENCOUNTER)
    note_dirty_rows(tallies, person_tables, journal)
    if any(entry.settings for entry in plan.cohort.entries) and (advice := source.advice_on_settings()):
        journal.warn(advice)
    warn_of_gaps(tallies, plan, sorted(set(plan.tables) - {*person_tables, encounter_table}), journal)
    domains = {*plan.features.domains, *(code.domain for codes in plan.code_sets.values() for code in codes)}
    for doubt in source.doubts(domains):
        journal.warn(doubt)
    warn_of_labels(tallies, plan, source, design.kinds, journal)
    for what, number in source.remarks().items():
        journal.count(what, number)
    if source.linked_by_date and config.input.layout != "meds":
        tables = " and ".join(dict.fromkeys(source.linked_by_date))
        journal.warn(f"With no encounter ids, rows of {tables} were given to encounters by date.")
    attrition = attrition_steps(tallies, config.cohort, encounter_table, journal.warnings)

    names = {*tallies[Topic.FEATURE], *(() if previous else choose_words(output, config.features, words, journal))}
    vocabulary = _vocabulary(names, previous.vocabulary if previous else [])
    rows = _new_rows(labels, vocabulary, design)
    if previous is not None:
        reused = output.where("patient_id IS NULL AND topic IS NULL").select("encounter_id", "fingerprint")
        rows = rows.unionByName(previous.rows.join(reused, reused.columns, "left_semi"), allowMissingColumns=True)
        journal.count("rows reused from the last build", tallies[Topic.COHORT].get("reused", 0))
    with blaming_expressions(config):
        rows = materialized(rows)
        _judge(rows, attrition[-1].remaining, labels, encounter_table, journal)
    sources = _label_sources(config, plan, tallies)
    inputs = dict(source.site.inputs)
    counts = previous.mention_counts if previous else mention_counts(tallies, plan)
    return Dataset(
        rows.select(*ROW_COLUMNS), attrition[-1].remaining, vocabulary, sources, definitions, attrition, inputs, counts
    )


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


def _label_sources(config: Config, plan: Plan, tallies: Tallies) -> dict[str, list[str]]:
    sources = {label.name: {f"concept:{concept}" for concept in label.concepts} for label in plan.labels}
    for key in tallies[Topic.SOURCE]:
        name, feature = key.rsplit(SEPARATOR, 1)
        sources[name].add(feature)
    for name, uses in label_order(config).items():
        sources.setdefault(name, set()).update(*(sources[used] for used in uses))
    return {name: sorted(sources[name]) for name in config.labels}
