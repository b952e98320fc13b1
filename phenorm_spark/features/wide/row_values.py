"""A wide table's ids, utilization and labels as columns, with the checks that each row must pass."""

from functools import reduce
from operator import and_

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config import Config
from phenorm_spark.config.labels import Label
from phenorm_spark.errors import InputError
from phenorm_spark.features.wide.packing import FAULTS, MAX_LOG_COUNT
from phenorm_spark.features.wide.roles import Roles
from phenorm_spark.readers import Table
from phenorm_spark.readers.typed_columns import EXPECTED, TypedColumns

_NOT_A_NUMBER, _NEGATIVE, _NOT_A_LOG = FAULTS
_TOTAL = "(?i)^((grand |sub-?)?totals?|sum):?$"


class RowColumns:
    """Spark columns over `frame` for each row's ids, utilization and labels, and for the faults that it may have."""

    def __init__(self, config: Config, table: Table, roles: Roles) -> None:
        self._table, self._log_scale = table, config.input.log_scale
        # (What is wrong, advice) -> a condition on rows. Faults stop the build; tallies are only reported.
        self.faults: dict[tuple[str, str], Column] = {}
        self.tallies: dict[str, Column] = {}
        expressions = {f"labels.{name}.expr": label.expr for name, label in config.labels.items() if label.expr}
        if config.input.where:
            expressions["input.where"] = config.input.where
        numeric = {*roles.packed, *roles.counts_in_labels, roles.utilization or ""}
        self._typed = TypedColumns(table, expressions, numeric)
        read = {*numeric, *(table.resolve(label.column) for label in config.labels.values() if label.column)}
        self._numbers = {name: f"_number{place}" for place, name in enumerate(roles.read_by_spark) if name in read}
        self.kept = F.col("_kept")
        self.frame = self._typed.frame.withColumns(
            {"_kept": self._where(config.input.where)}
            | {alias: table.number(name) for name, alias in self._numbers.items()}
        )
        self.encounter_id, self.patient_id = table.text(roles.id), table.text(roles.patient_id)
        self._refuse(f"column {roles.id!r}, the id, is empty", self.encounter_id.isNull())
        self._refuse(
            f'column {roles.id!r}, the id, says "total"', self.encounter_id.rlike(_TOTAL), "Remove the row of totals."
        )
        if roles.patient_id != roles.id:
            self._refuse(f"column {roles.patient_id!r}, the patient's id, is empty", self.patient_id.isNull())
        self.utilization = F.lit(None).cast("double")
        if roles.utilization:
            self.utilization = self._count(roles.utilization)
            self._refuse(
                f"column {roles.utilization!r}, the utilization, is empty", table.text(roles.utilization).isNull()
            )
        counts = {name: self._count(name) for name in roles.counts_in_labels}
        self.label_counts = {name: count for name, count in counts.items() if name not in roles.covariates}
        self.labels = {name: self._label(name, label, roles) for name, label in sorted(config.labels.items())}

    def _refuse(self, what: str, rows: Column, advice: str = "") -> None:
        self.faults.setdefault((what, advice), self.kept & rows)

    def _where(self, where: str | None) -> Column:
        if not where:
            return F.lit(True)
        condition, kind = self._typed.compile("input.where")
        for (name, use), rows in self._typed.unreadable("input.where").items():
            self.faults[f"column {name!r}, which input.where uses, is not {EXPECTED[use]}", ""] = rows
        self.tallies["rows removed because an empty cell left input.where undecided"] = self.kept.isNull()
        if isinstance(kind, T.BooleanType):
            return condition
        self.faults["input.where gives neither true nor false", "Compare it, as in x > 0."] = ~condition.isin(0, 1)
        return condition == 1

    def _number(self, name: str) -> Column:
        value = F.col(self._numbers[name])
        self._refuse(f"column {name!r} {_NOT_A_NUMBER}", value.isNull() & self._table.text(name).isNotNull())
        return value

    def _count(self, name: str) -> Column:
        return self._raw_count(self._number(name), f"column {name!r}")

    def _raw_count(self, value: Column, subject: str) -> Column:
        self._refuse(f"{subject} {_NEGATIVE}", value < 0)
        if not self._log_scale:
            return value
        self._refuse(f"{subject} {_NOT_A_LOG}", value > MAX_LOG_COUNT)
        return F.expm1(value)

    def _label(self, name: str, label: Label, roles: Roles) -> Column:
        columns = roles.label_columns[name]
        key = f"labels.{name}.expr"
        subject = f"column {columns[0]!r}" if label.column else key
        is_flag = label.kind == "binary" and not label.has_threshold
        advice = "To make 0/1 from a number, set above."
        if label.expr:
            value = self._expression(key, columns)
            subject += f" (from {', '.join(map(repr, columns[:5]))})"
        elif is_flag:
            value = self._table.flag(columns[0]).cast("double")
            self._refuse(f"{subject} is not 0 or 1", value.isNull() & self._table.text(columns[0]).isNotNull(), advice)
        else:
            value = self._number(columns[0])
        # A cell that cannot be read has its own message.
        is_empty = self._table.text(columns[0]).isNull()
        if label.expr:
            is_empty = reduce(and_, [~rows for rows in self._typed.unreadable(key).values()], value.isNull())
        if label.fill is None:
            self._refuse(f"{subject} is empty", is_empty, f"To fill such cells, set labels.{name}.fill.")
        else:
            self.tallies[f"empty cells of the label {name!r} filled with {label.fill:g}"] = self.kept & is_empty
            value = F.coalesce(value, F.lit(float(label.fill)))
        if label.above is not None:
            return (value > label.above).cast("double")
        if label.below is not None:
            return (value < label.below).cast("double")
        if label.kind == "count":
            return self._raw_count(value, subject)
        if label.kind == "continuous":
            self._refuse(f"{subject} {_NEGATIVE}", value < 0, "A continuous label becomes log(1 + x).")
        elif label.expr:
            self._refuse(f"{subject} is not 0 or 1", ~value.isin(0, 1), advice)
        return value

    def _expression(self, key: str, columns: list[str]) -> Column:
        compiled, _ = self._typed.compile(key)
        if not columns:
            raise InputError(f"{key} uses no column of the table.")
        for (name, use), rows in self._typed.unreadable(key).items():
            self._refuse(f"column {name!r} is not {EXPECTED[use]}", rows)
        # Skip the rows that `where` removes, since it may be there to prevent a division by zero.
        value = F.when(self.kept, compiled.cast("double"))
        self._refuse(f"{key} is not a finite number", F.abs(value) >= float("inf"))
        return value
