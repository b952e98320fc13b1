"""From the kernel's measures to the silver labels: fills, thresholds and expressions."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.config.schema import Label
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.features.events.kernel.plan import Plan
from phenorm_spark.journal import Journal
from phenorm_spark.readers.expressions import compile_tokens, referenced_names, tokenize


def label_order(config: Config) -> dict[str, list[str]]:
    """Each label with those that its expression uses, which all come before it."""
    uses = {name: referenced_names(label.expr or "", config.labels) for name, label in config.labels.items()}
    try:
        return {name: uses[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        raise InputError(f"The labels {some_of(dict.fromkeys(error.args[1]))} are made from themselves.") from None


class Labels:
    """Computes the labels of some rows of the kernel, and checks them.

    `frame` is those rows with two more columns. `labels` has a value for each of `names`. `marks` says whether the row
    has each of `faults`, and then whether each of `fills` was applied to it.
    """

    def __init__(self, config: Config, plan: Plan, rows: DataFrame) -> None:
        self._config, self.frame, self.names = config, rows, sorted(config.labels)
        self._aliases = {name: f"_label{place}" for place, name in enumerate(config.labels)}
        # A message with {rows} in it -> the rows that have the fault.
        self.faults: dict[str, Column] = {}
        self.fills: dict[str, Column] = {}
        places = {label.name: place for place, label in enumerate(plan.labels)}
        for name, uses in label_order(config).items():
            label, alias = config.labels[name], self._aliases[name]
            given = self._compile(name, uses) if label.expr else F.col("measures")[places[name]]
            self.frame = self.frame.withColumn(f"{alias}_given", given)
            self.frame = self.frame.withColumn(alias, self._finish(name, label, F.col(f"{alias}_given")))
        values = F.array(*(self._aliases[name] for name in self.names))
        marks = F.array(*self.faults.values(), *self.fills.values()).cast("array<boolean>")
        self.frame = self.frame.withColumns({"labels": values, "marks": marks})

    def check(self, marked: Sequence[int], journal: Journal) -> None:
        """Raise the faults that some rows have, and count the fills, given how many rows have each mark."""
        faults = [text.replace("{rows}", plural(n, "row")) for text, n in zip(self.faults, marked, strict=False) if n]
        if faults:
            raise InputError("\n".join(faults))
        for what, number in zip(self.fills, marked[len(self.faults) :], strict=True):
            journal.count(what, number)

    def _compile(self, name: str, uses: list[str]) -> Column:
        """A label's expression. Binary labels in it are tried as numbers, as in `a + b`, then as in `a AND b`."""
        labels, where = self._config.labels, f"labels.{name}.expr"
        tokens = tokenize(labels[name].expr or "", labels)
        frame = self.frame.select(*(self._aliases[used] for used in uses))

        def attempt(truths: bool) -> Column:
            columns = {
                place: f"({self._aliases[token.text]}{' = 1' * (truths and labels[token.text].kind == 'binary')})"
                for place, token in enumerate(tokens)
                if token.kind == "name"
            }
            return compile_tokens(frame, tokens, where, list(labels), columns)[0].cast("double")

        try:
            value = attempt(truths=False)
        except InputError:
            value = attempt(truths=True)
        if not uses:
            raise InputError(f"{where} uses no other label.")
        return value

    def _finish(self, name: str, label: Label, given: Column) -> Column:
        """The label, from its measure or expression, with its fill and threshold applied and its faults noted."""
        subject = f"labels.{name}"
        if label.fill is not None:
            self.fills[f"empty values of the label {name!r} filled with {label.fill:g}"] = given.isNull()
            given = F.coalesce(given, F.lit(float(label.fill)))
        if label.expr:
            self.faults[f"{subject}.expr is empty in {{rows}}. To fill them, set {subject}.fill."] = given.isNull()
            self.faults[f"{subject}.expr is not a finite number in {{rows}}."] = F.abs(given) >= float("inf")
        if label.kind != "binary":
            self.faults[f"{subject} is negative in {{rows}}, and a label must have a log(1 + x)."] = given < 0
            return F.coalesce(given, F.lit(0.0))
        if label.expr and label.above is None:
            self.faults[f"{subject}.expr is not 0 or 1 in {{rows}}. To make it so, set above."] = ~given.isin(0, 1)
        return F.coalesce(given > (label.above or 0), F.lit(False)).cast("double")
