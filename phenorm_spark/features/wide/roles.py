"""What each column of a wide table is for."""

import fnmatch
import re
from dataclasses import dataclass

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, some_of, suggest
from phenorm_spark.journal import Journal
from phenorm_spark.method.options import FeatureKind
from phenorm_spark.readers import Table
from phenorm_spark.readers.dialect import column_key
from phenorm_spark.readers.expressions import referenced_names, tokenize
from phenorm_spark.readers.typed_columns import uses_in

_KEYS: dict[FeatureKind, str] = {"count": "counts", "numeric": "numeric", "categorical": "categorical"}


@dataclass(frozen=True)
class Roles:
    """The columns of a wide table by role, each spelled as in the table."""

    id: str
    patient_id: str
    utilization: str | None
    # Sorted by name.
    covariates: dict[str, FeatureKind]
    # Label -> the columns it is made from, and those of them that are counts.
    label_columns: dict[str, list[str]]
    label_counts: dict[str, list[str]]
    where_columns: list[str]
    # Name in evaluate.by -> column.
    groups: dict[str, str]
    gold: set[str]

    @property
    def categorical(self) -> list[str]:
        return [column for column, kind in self.covariates.items() if kind == "categorical"]

    @property
    def packed(self) -> list[str]:
        return [column for column, kind in self.covariates.items() if kind != "categorical"]

    @property
    def counts_in_labels(self) -> list[str]:
        return sorted({column for columns in self.label_counts.values() for column in columns})

    @property
    def read_by_spark(self) -> list[str]:
        """The few columns that Spark expressions need. The rest are only packed into sparse arrays."""
        of_labels = [column for columns in self.label_columns.values() for column in columns]
        columns = [self.id, self.patient_id, self.utilization, *of_labels, *self.where_columns, *self.categorical]
        return [column for column in dict.fromkeys([*columns, *self.groups.values()]) if column]


def assign_roles(config: Config, table: Table, journal: Journal) -> Roles:
    """Match the config's names and globs to the table's columns, and refuse a column with conflicting roles."""
    source = config.input
    row_id = _column(table, source.id or "", "input.id")
    patient_id = _column(table, source.patient_id, "input.patient_id") if source.patient_id else row_id
    utilization = _column(table, source.utilization, "input.utilization") if source.utilization else None
    label_columns = {
        name: [_column(table, label.column, f"labels.{name}.column")]
        if label.column
        else referenced_names(label.expr or "", table.columns)
        for name, label in config.labels.items()
    }
    where_columns = referenced_names(source.where or "", table.columns)
    groups = {name: _column(table, name, "evaluate.by") for name in config.evaluate.by}

    ids = {patient_id: "the patient's id", row_id: "the id"}
    gold, named_like_gold = _gold_columns(config, table)
    reserved = ids | gold | ({utilization: "the utilization"} if utilization else {})
    _refuse_reserved([row_id, patient_id], gold, "input.id")
    _refuse_reserved(where_columns, gold, "input.where")
    _refuse_reserved([utilization or ""], ids | gold, "input.utilization")
    _refuse_reserved(list(groups.values()), ids, "evaluate.by")
    for name, columns in label_columns.items():
        _refuse_reserved(columns, ids | gold, f"labels.{name}")

    named, matched = _kinds(config, table)
    for column, kind in named.items():
        _refuse_reserved([column], reserved, f"input.{_KEYS[kind]}")
    if left_out := sorted(named_like_gold & matched.keys() - named.keys() - reserved.keys()):
        journal.warn(
            f"Not covariates, as [gold] uses the same names: {some_of(left_out)}. To use one, name it in full."
        )
    excluded = reserved.keys() | named_like_gold | {column for columns in label_columns.values() for column in columns}
    covariates = {column: _one_kind(column, kinds) for column, kinds in matched.items() if column not in excluded}
    covariates = dict(sorted((covariates | named).items()))
    declared = {column: kinds[0] for column, kinds in matched.items()} | named
    label_counts = {
        name: [column for column in _count_columns(config, name, columns, declared) if column != utilization]
        for name, columns in label_columns.items()
    }
    return Roles(
        row_id, patient_id, utilization, covariates, label_columns, label_counts, where_columns, groups, set(gold)
    )


def _column(table: Table, name: str, key: str) -> str:
    try:
        return table.resolve(name)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _refuse_reserved(columns: list[str], reserved: dict[str, str], key: str) -> None:
    for column in columns:
        if column in reserved:
            raise InputError(f"{key} cannot use the column {column!r}: it is {reserved[column]}.")


def _gold_columns(config: Config, table: Table) -> tuple[dict[str, str], set[str]]:
    """Return the table's gold columns, each with why it is reserved, and columns only named like a gold file's."""
    if config.gold is None:
        return {}, set()
    given = {"label": config.gold.label, "weight": config.gold.weight, "probability": config.gold.probability}
    columns = {
        table.resolve(name): f"gold.{key}, and nothing from chart review may reach a fit"
        for key, name in given.items()
        if name and table.has(name)
    }
    return (columns, set()) if config.gold.source in (None, config.input.source) else ({}, set(columns))


def _kinds(config: Config, table: Table) -> tuple[dict[str, FeatureKind], dict[str, list[FeatureKind]]]:
    """Return the kind of each column that is named in full, and for other columns the kinds of their longest globs."""
    named: dict[str, FeatureKind] = {}
    matches: dict[str, dict[FeatureKind, int]] = {}
    keys = {column: column_key(column) for column in table.columns}
    for kind, key in _KEYS.items():
        for pattern in getattr(config.input, key):
            if table.has(pattern) or not re.search(r"[*?[]", pattern):
                column = _column(table, pattern, f"input.{key}")
                if named.setdefault(column, kind) != kind:
                    raise InputError(f"{column!r} is in both input.{_KEYS[named[column]]} and input.{key}.")
                continue
            glob = re.compile(fnmatch.translate(column_key(pattern)))
            columns = [column for column, spelled in keys.items() if glob.match(spelled)]
            if not columns:
                raise InputError(f"input.{key}: {pattern!r} matches no column.{suggest(pattern, table.columns)}")
            for column in columns:
                lengths = matches.setdefault(column, {})
                lengths[kind] = max(lengths.get(kind, 0), len(pattern.replace("*", "")))
    return named, {
        column: [kind for kind, length in lengths.items() if length == max(lengths.values())]
        for column, lengths in matches.items()
        if column not in named
    }


def _one_kind(column: str, kinds: list[FeatureKind]) -> FeatureKind:
    if len(kinds) > 1:
        keys = " and ".join(f"input.{_KEYS[kind]}" for kind in kinds)
        raise InputError(f"Globs in {keys} match {column!r} equally well. Name it in full under one.")
    return kinds[0]


def _count_columns(config: Config, name: str, columns: list[str], declared: dict[str, FeatureKind]) -> list[str]:
    """Those of a label's columns that hold counts, as opposed to flags, dates, text or other numbers."""
    label = config.labels[name]
    if label.column and label.kind == "count":
        return columns if declared.get(columns[0], "count") == "count" else []
    if label.column and not label.has_threshold:
        return []
    tokens = tokenize(label.expr or "", columns)
    others = {tokens[position].text for position, use in uses_in(tokens).items() if use not in ("number", None)}
    count_labels = {column_key(other.column or "") for other in config.labels.values() if other.kind == "count"}
    return [
        column
        for column in sorted(set(columns) - others)
        if declared.get(column) == "count"
        or (column not in declared and (label.kind == "count" or column_key(column) in count_labels))
    ]
