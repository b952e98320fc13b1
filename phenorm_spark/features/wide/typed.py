"""Expressions over a wide table, with each column read as the type that the expression needs."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.features.expressions import compile_tokens
from phenorm_spark.features.sql_names import tokenize
from phenorm_spark.features.wide.uses import Use, uses_in
from phenorm_spark.readers import Table
from phenorm_spark.readers.dates import is_time

_DATE_LIKE = r"^\d{1,4}[-/.]\d{1,2}[-/.]\d|^\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{4}"
EXPECTED: dict[Use, str] = {"number": "a number", "flag": "true or false", "time": "a date", "text": "text"}


class TypedColumns:
    """`frame` is the table's, with a column for each use that the expressions (by config key) make of a name."""

    def __init__(self, table: Table, expressions: dict[str, str], numeric: set[str]) -> None:
        self._table = table
        self._tokens = {key: tokenize(expr, table.columns) for key, expr in expressions.items()}
        found = {
            (key, position): (tokens[position].text, self._by_type(tokens[position].text, use, numeric))
            for key, tokens in self._tokens.items()
            for position, use in uses_in(tokens).items()
        }
        by_content = self._by_content(sorted({name for name, use in found.values() if use is None}))
        self._reads: dict[tuple[str, int], tuple[str, Use]] = {
            place: (name, use or by_content[name]) for place, (name, use) in found.items()
        }
        self._aliases = {read: f"_typed{number}" for number, read in enumerate(dict.fromkeys(self._reads.values()))}
        times = table.times(*[name for name, use in self._aliases if use == "time"])
        values = {
            alias: times[name] if use == "time" else self._value(name, use)
            for (name, use), alias in self._aliases.items()
        }
        self.frame: DataFrame = table.frame.withColumns(values) if values else table.frame

    def compile(self, key: str) -> tuple[Column, T.DataType]:
        columns = {position: self._aliases[read] for (of, position), read in self._reads.items() if of == key}
        return compile_tokens(self.frame, self._tokens[key], key, self._table.columns, columns)

    def unreadable(self, key: str) -> dict[tuple[str, Use], Column]:
        """For each column that the expression reads, whether a row's cell is not what it needs."""
        reads = dict.fromkeys(read for (of, _), read in self._reads.items() if of == key and read[1] != "text")
        return {read: F.col(self._aliases[read]).isNull() & self._table.text(read[0]).isNotNull() for read in reads}

    def _value(self, name: str, use: Use) -> Column:
        if use == "number":
            return F.coalesce(self._table.number(name), self._table.flag(name).cast("double"))
        return self._table.flag(name) if use == "flag" else self._table.text(name)

    def _by_type(self, name: str, use: Use | None, numeric: set[str]) -> Use | None:
        kind = self._table.type(name)
        if is_time(kind):
            return use if use == "text" else "time"
        if use is None and isinstance(kind, T.BooleanType):
            return "flag"
        return "number" if use is None and (name in numeric or isinstance(kind, T.NumericType)) else use

    def _by_content(self, names: list[str]) -> dict[str, Use]:
        """What most of each column's cells are."""
        if not names:
            return {}
        table = self._table
        counts = [
            F.array(
                F.count(table.text(name)),
                F.count(table.number(name)),
                F.count(table.flag(name)),
                F.count_if(table.text(name).rlike(_DATE_LIKE)),
            )
            for name in names
        ]
        uses: dict[str, Use] = {}
        for name, (cells, numbers, flags, dates) in zip(names, table.frame.agg(*counts).collect()[0], strict=True):
            shares: dict[Use, int] = {"number": numbers, "flag": flags if flags == cells else 0, "time": dates}
            uses[name] = next((use for use, share in shares.items() if 2 * share >= cells), "text")
        return uses
