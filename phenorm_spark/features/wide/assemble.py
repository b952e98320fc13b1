"""A build from a wide table. One pass makes the rows and marks their faults, and one aggregation counts those."""

import hashlib
import json
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.dataset import ROW_COLUMNS, ROW_SCHEMA, AttritionStep, Dataset, with_dated_columns
from phenorm_spark.features.events.advisory import advisory_definitions
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.features.wide.packing import FAULTS, PACKED_SCHEMA, Packer, with_levels
from phenorm_spark.features.wide.roles import Roles, assign_roles
from phenorm_spark.features.wide.row_values import RowColumns
from phenorm_spark.journal import Journal
from phenorm_spark.method.options import Feature
from phenorm_spark.readers import Reader, Table
from phenorm_spark.readers.dialect import column_key
from phenorm_spark.readers.expressions import canonical_text, translate_expression_errors
from phenorm_spark.session import materialized

MAX_LEVELS = 100_000
_MOST_FAULTS_SHOWN = 5


def build_wide(config: Config, reader: Reader, journal: Journal) -> Dataset:
    source = reader.table(config.input.source, config.input, "input")
    roles = assign_roles(config, source, journal)
    packer = Packer(
        [roles.covariates[column] == "count" for column in roles.packed],
        [source.decimal_mark(column) for column in roles.packed],
        config.input.log_scale,
    )
    _check_types(source, roles)
    table = source.narrowed(roles.read_by_spark, [roles.id, *roles.packed], packer, PACKED_SCHEMA)
    columns = RowColumns(config, table, roles)
    for column in roles.categorical:
        columns.tallies[f"empty cells of {column!r}, given no level"] = columns.kept & table.text(column).isNull()
    with translate_expression_errors(config.expression_keys):
        marked = materialized(_marked_rows(table, roles, columns))
        totals = _totals(marked, len(columns.faults) + len(columns.tallies))
    kept = marked.where("kept")
    _refuse_faults(totals, kept, roles, columns)
    _report_counts(totals, config, columns, journal)

    definitions = _definitions(config, source)
    fingerprint = _fingerprint(definitions, roles)
    rows = kept.withColumn("fingerprint", fingerprint).select(*ROW_COLUMNS, "levels")
    vocabulary = [Feature(column, roles.covariates[column], column) for column in roles.packed]
    rows, vocabulary = _add_levels(rows, vocabulary, roles) if roles.categorical else (rows.drop("levels"), vocabulary)
    attrition = [AttritionStep("rows in the input", 0, totals.total)]
    if config.input.where:
        attrition.append(AttritionStep("input.where", totals.total - totals.kept, totals.kept))
    return Dataset(
        with_dated_columns(rows),
        totals.kept,
        vocabulary,
        roles.label_counts,
        definitions | advisory_definitions(config, {}, {}, {}),
        attrition,
        {"input": source.version},
        provenance=Provenance.of_input(reader, config.input.source, {"input": source}, {"input": totals.total}),
    )


def _check_types(table: Table, roles: Roles) -> None:
    plain = ("string", "boolean", "byte", "short", "integer", "long", "float", "double", "decimal", "void")
    if others := [column for column in roles.packed if table.type(column).typeName() not in plain]:
        raise InputError(f"input: counts and numeric covariates must be numbers, unlike {some_of(others)}.")


def _map(entries: dict[str, Column], kind: str) -> Column:
    pairs = [part for name, value in sorted(entries.items()) for part in (F.lit(name), value)]
    return F.create_map(*pairs).cast(f"map<string, {kind}>")


def _marked_rows(table: Table, roles: Roles, columns: RowColumns) -> DataFrame:
    levels = [F.concat(F.lit(f"{column}="), table.text(column)) for column in roles.categorical]
    groups = {name: table.text(column) for name, column in roles.groups.items()}
    rows = columns.frame.select(
        columns.kept.alias("kept"),
        columns.encounter_id.alias("encounter_id"),
        columns.patient_id.alias("patient_id"),
        columns.utilization.alias("utilization"),
        _map(columns.labels, "double").alias("labels"),
        _map(columns.label_counts, "double").alias("label_counts"),
        _map(groups, "string").alias("groups"),
        F.array(*levels).cast("array<string>").alias("levels"),
        F.array(*columns.faults.values(), *columns.tallies.values()).alias("marks"),
        *("indices", "values", "faults", "empty_counts", "empty_numerics"),
    )
    return rows.withColumns(
        {
            "label_counts": F.expr("map_filter(label_counts, (name, value) -> value != 0)"),
            "groups": F.expr("map_filter(groups, (name, value) -> value IS NOT NULL)"),
        }
    )


def _totals(marked: DataFrame, marks: int) -> Row:
    return marked.selectExpr(
        "count(*) AS total",
        "count_if(kept) AS kept",
        "count(if(kept, encounter_id, NULL)) - count(DISTINCT if(kept, encounter_id, NULL)) AS repeats",
        "count_if(kept AND size(faults) > 0) AS faulty",
        "coalesce(sum(if(kept, empty_counts, 0)), 0) AS empty_counts",
        "coalesce(sum(if(kept, empty_numerics, 0)), 0) AS empty_numerics",
        f"array({', '.join(f'count_if(marks[{place}])' for place in range(marks))}) AS marks",
    ).collect()[0]


def _refuse_faults(totals: Row, kept: DataFrame, roles: Roles, columns: RowColumns) -> None:
    faults = [
        f"{what} in {plural(rows, 'row')}. {advice}"
        for (what, advice), rows in zip(columns.faults, totals.marks, strict=False)
        if rows
    ]
    if totals.repeats:
        faults.append(f"column {roles.id!r} has a duplicate id in {plural(totals.repeats, 'row')}: each needs its own.")
    if totals.faulty:
        for code, rows in kept.selectExpr("explode(faults) AS code").groupBy("code").count().orderBy("code").collect():
            index, fault = divmod(code, len(FAULTS))
            faults.append(f"column {roles.packed[index]!r} {FAULTS[fault]} in {plural(rows, 'row')}.")
    if faults:
        lines = list(dict.fromkeys(f"input: {fault.strip()}" for fault in faults))
        more = [f"And {len(lines) - _MOST_FAULTS_SHOWN:,} more."] if len(lines) > _MOST_FAULTS_SHOWN else []
        raise InputError("\n".join(lines[:_MOST_FAULTS_SHOWN] + more))
    if not totals.kept:
        cause = f"input.where removes all {plural(totals.total, 'row')}" if totals.total else "the input has 0 rows"
        raise InputError(f"The cohort is empty: {cause}.")


def _report_counts(totals: Row, config: Config, columns: RowColumns, journal: Journal) -> None:
    journal.count("empty count cells read as 0", totals.empty_counts)
    journal.count("empty numeric cells, which take their column's mean", totals.empty_numerics)
    for what, rows in zip(columns.tallies, totals.marks[len(columns.faults) :], strict=True):
        journal.count(what, rows)
    for name, label in config.labels.items():
        if (
            config.input.log_scale
            and label.kind == "count"
            and label.expr
            and "+" in label.expr
            and "exp" not in label.expr
        ):
            journal.warn(f"labels.{name}.expr adds logs. The log of the sum is log1p(expm1(a) + expm1(b)).")


def _definitions(config: Config, table: Table) -> dict[str, str]:
    scale = ", given as log(1 + x)" if config.input.log_scale else ""
    definitions = {}
    for name, label in config.labels.items():
        made_from = (
            f"column {column_key(label.column)}" if label.column else canonical_text(label.expr or "", table.columns)
        )
        limits = {"above": label.above, "below": label.below, "fill": label.fill}
        rules = [f", {key} {value!r}" for key, value in limits.items() if value is not None]
        definitions[f"labels.{name}"] = f"{label.kind}: {made_from}{''.join(rules)}{scale * (label.kind == 'count')}"
    utilization = config.input.utilization
    definitions["utilization"] = f"column {column_key(utilization)}{scale}" if utilization else "none"
    definitions["features"] = f"columns of a wide table{scale}"
    return definitions


def _fingerprint(definitions: dict[str, str], roles: Roles) -> Column:
    """A hash of a row and of its definitions. It takes levels by name, since their numbers depend on the other rows."""
    meaning = json.dumps([definitions, roles.covariates, roles.label_counts], sort_keys=True)
    groups = {name: F.col("groups")[name] for name, column in roles.groups.items() if column not in roles.gold}
    return F.xxhash64(
        F.lit(hashlib.sha256(meaning.encode()).hexdigest()),
        *("encounter_id", "patient_id", "utilization", "indices", "values", "levels"),
        *map(F.map_entries, (F.col("labels"), F.col("label_counts"), _map(groups, "string"))),
    )


def _add_levels(rows: DataFrame, packed: list[Feature], roles: Roles) -> tuple[DataFrame, list[Feature]]:
    """The rows and the vocabulary, with an indicator for each level of each categorical column."""
    levels = rows.selectExpr("posexplode(levels)").dropna().distinct().limit(MAX_LEVELS + 1).collect()
    if len(levels) > MAX_LEVELS:
        worst = roles.categorical[int(np.bincount([place for place, _ in levels]).argmax())]
        raise InputError(f"input.categorical: over the limit of {MAX_LEVELS:,} levels, most of them in {worst!r}.")
    indicators = [Feature(name, "categorical", roles.categorical[place]) for place, name in levels]
    vocabulary = sorted(packed + indicators, key=lambda feature: feature.name)
    places = {feature.name: place for place, feature in enumerate(vocabulary)}
    if len(places) < len(vocabulary):
        shared = next(feature for place, feature in enumerate(vocabulary) if places[feature.name] != place)
        raise InputError(f"input.categorical: a level would have the same name as {shared.name!r}. Rename the column.")
    moved = np.array([places[feature.name] for feature in packed], np.int32)

    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return (with_levels(batch, moved, places) for batch in batches if len(batch))

    present = rows.withColumn("levels", F.expr("filter(levels, level -> level IS NOT NULL)"))
    return materialized(present.mapInArrow(run, ROW_SCHEMA), eager=True), vocabulary
