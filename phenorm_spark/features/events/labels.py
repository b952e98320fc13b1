"""From the kernel's measures to the silver labels and the variables: fills, thresholds and expressions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config import Config
from phenorm_spark.config.labels import Label, Quantity
from phenorm_spark.config.schema import ROW_FACTS
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.journal import Journal
from phenorm_spark.measures import MEASURES
from phenorm_spark.readers.expressions import compile_tokens, referenced_names, tokenize

WHERE = "cohort.where"


def evaluation_order(config: Config, wanted: Iterable[str] | None = None) -> dict[str, list[str]]:
    """Each label and variable with those that its expression uses, which all come before it.

    With `wanted`, it has only those, and the ones that they are made from.
    """
    quantities = config.quantities
    uses: dict[str, list[str]] = {}
    pending = list(quantities if wanted is None else wanted)
    while pending:
        if (name := pending.pop(0)) not in uses:
            uses[name] = referenced_names(quantities[name].expr or "", quantities)
            pending += uses[name]
    try:
        return {name: uses[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        cycle = dict.fromkeys(error.args[1])
        kinds = " and ".join(sorted({config.key_of(name).partition(".")[0] for name in cycle}))
        raise InputError(f"The {kinds} {some_of(cycle)} are made from themselves.") from None


def used_by_condition(config: Config) -> list[str]:
    """The labels and variables that cohort.where depends on."""
    return list(evaluation_order(config, referenced_names(config.cohort.where or "", config.quantities)))


class Quantities:
    """Computes the labels and the variables of some rows of the kernel, or only those that are `wanted`.

    `frame` is those rows with a column for each, which `values` names. `marks` says whether a row has each of
    `faults`, and then whether each of `fills` was applied to it.
    """

    def __init__(self, config: Config, plan: Plan, rows: DataFrame, wanted: Collection[str] | None = None) -> None:
        self._config, self.frame = config, rows
        self.values: dict[str, str] = {}
        # Those that are 0 or 1, and so can also stand for false or true.
        self._truths: set[str] = set()
        # A message with {rows} in it -> the rows that have the fault.
        self.faults: dict[str, Column] = {}
        self.fills: dict[str, Column] = {}
        places = {measured.name: place for place, measured in enumerate(plan.measured)}
        for name, uses in evaluation_order(config, wanted).items():
            quantity, alias = config.quantities[name], f"_quantity{len(self.values)}"
            given = self._expression(name, uses) if quantity.expr else F.col("measures")[places[name]]
            self.frame = self.frame.withColumn(f"{alias}_given", given)
            self.frame = self.frame.withColumn(alias, self._finish(name, quantity, F.col(f"{alias}_given")))
            self.values[name] = alias

    @property
    def marks(self) -> Column:
        return F.array(*self.faults.values(), *self.fills.values()).cast("array<boolean>")

    def check(self, marked: Sequence[int], journal: Journal) -> None:
        """Raise the faults that some rows have, and count the fills, given how many rows have each mark."""
        faults = [text.replace("{rows}", plural(n, "row")) for text, n in zip(self.faults, marked, strict=False) if n]
        if faults:
            raise InputError("\n".join(faults))
        for what, number in zip(self.fills, marked[len(self.faults) :], strict=True):
            journal.count(what, number)

    def condition(self) -> Column:
        """cohort.where, which may also use the row's age, sex, setting and entry rule."""
        facts = {name: f"`groups`[{place}]" for place, name in enumerate(ROW_FACTS)}
        facts["age"] = f"int({facts['age']})"
        taken = set(map(str.lower, self._config.quantities))
        others = {name: sql for name, sql in facts.items() if name not in taken}
        condition, kind = self._compile(self._config.cohort.where or "", WHERE, others, T.BooleanType)
        if not isinstance(kind, T.BooleanType):
            raise InputError(f"{WHERE} must be true or false, as in baseline < 4, but it gives a number.")
        return condition

    def _expression(self, name: str, uses: list[str]) -> Column:
        key = f"{self._config.key_of(name)}.expr"
        value, kind = self._compile(self._config.quantities[name].expr or "", key, {})
        if not uses:
            raise InputError(f"{key} uses no other label or variable.")
        if isinstance(kind, T.BooleanType) and name in self._config.variables:
            self._truths.add(name)
        return value.cast("double")

    def _compile(
        self, expr: str, key: str, others: Mapping[str, str], wanted: type[T.DataType] = T.DataType
    ) -> tuple[Column, T.DataType]:
        """An expression over the quantities, and over `others`, each of which has the SQL that stands for it.

        Those that are 0 or 1 are tried as numbers, as in `a + b`, and then as truth values, as in `a AND b`.
        """
        names = [*self._config.quantities, *others]
        tokens, columns = tokenize(expr, names), {**others, **self.values}
        # So that the kernel's own columns cannot be named, it has only those that the expression uses.
        used = [token.text for token in tokens if token.kind == "name"]
        frame = self.frame.select(*dict.fromkeys(self.values.get(name, "groups") for name in used))

        def attempt(truths: Collection[str]) -> tuple[Column, T.DataType]:
            sql = {
                place: f"({columns[token.text]}{' = 1' * (token.text in truths)})"
                for place, token in enumerate(tokens)
                if token.kind == "name"
            }
            return compile_tokens(frame, tokens, key, names, sql)

        try:
            compiled = attempt(truths=())
        except InputError:
            return attempt(self._truths)
        return compiled if isinstance(compiled[1], wanted) else attempt(self._truths)

    def _finish(self, name: str, quantity: Quantity, given: Column) -> Column:
        """The quantity, from its measure or expression, with its fill applied and its faults noted."""
        key = self._config.key_of(name)
        if not isinstance(quantity, Label) and quantity.is_measured and not MEASURES[quantity.measure].values:
            given = F.when(given > 0, given)
        if quantity.fill is not None:
            noun = "label" if isinstance(quantity, Label) else "variable"
            self.fills[f"empty values of the {noun} {name!r} filled with {quantity.fill:g}"] = given.isNull()
            given = F.coalesce(given, F.lit(float(quantity.fill)))
        if quantity.expr:
            self.faults[f"{key}.expr is not a finite number in {{rows}}."] = F.abs(given) >= float("inf")
        return self._as_label(name, quantity, given) if isinstance(quantity, Label) else given

    def _as_label(self, name: str, label: Label, given: Column) -> Column:
        """A label with its threshold applied. It is null only in the rows where that is noted as a fault."""
        key = f"labels.{name}"
        if label.expr:
            self.faults[f"{key}.expr is empty in {{rows}}. To fill them, set {key}.fill."] = given.isNull()
        elif label.kind != "binary" and MEASURES[label.measure].needs_fill:
            advice = f"Set {key}.fill to what they should have, such as a normal value, or drop them by {WHERE}."
            self.faults[f"{key} has no value in {{rows}}. {advice}"] = given.isNull()
        elif label.kind != "binary":
            given = F.coalesce(given, F.lit(0.0))
        if label.kind != "binary":
            self.faults[f"{key} is negative in {{rows}}, and a label must have a log(1 + x)."] = given < 0
            return given
        self._truths.add(name)
        if label.expr and not label.has_threshold:
            self.faults[f"{key}.expr is not 0 or 1 in {{rows}}. To make it so, set above."] = ~given.isin(0, 1)
        holds = given > (label.above or 0) if label.below is None else given < label.below
        return (holds if label.expr else F.coalesce(holds, F.lit(False))).cast("double")
