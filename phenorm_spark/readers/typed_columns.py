"""Inferring the type of each column in an SQL expression from how it is used, since a CSV file has no types."""

import re
from collections.abc import Collection
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.readers.dates import is_time
from phenorm_spark.readers.expressions import MAX_TOKENS, Token, compile_tokens, tokenize
from phenorm_spark.readers.table import Table

Use = Literal["number", "text", "flag", "time"]

_ARITHMETIC = {"+", "-", "*", "/", "%", "div"}
_ORDER = {"<", ">", "<=", ">=", "between"}
_EQUALITY = {"=", "==", "!=", "<>", "<=>", "in", "when", "is"}
_MATCHING = {"like", "ilike", "rlike", "regexp", "||"}
_TEXT_FUNCTIONS = re.compile(
    "lower|upper|lcase|ucase|[lrb]?trim|length|substr(ing)?|left|right|concat|contains|(starts|ends)with|instr|"
    "replace|regexp_.*|split.*|string|isnull|isnotnull"
)
_TIME_FUNCTIONS = re.compile(
    "year|quarter|month|day|hour|weekday|dayof.*|date|date_?(diff|add|sub)|add_months|months_between|to_date"
)
_FILLING = [[function, "("] for function in ("coalesce", "nvl", "ifnull")]
_BEFORE_TRUTH = {"", "and", "or", "not", "when", "!"}
_AFTER_TRUTH = {"", "and", "or", "then"}
_DATE_LIKE = r"^\d{1,4}[-/.]\d{1,2}[-/.]\d|^\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{4}"
EXPECTED: dict[Use, str] = {"number": "a number", "flag": "true or false", "time": "a date", "text": "text"}


def uses_in(tokens: list[Token]) -> dict[int, Use | None]:
    """Infer the type that an expression needs for each name, by token position. It is None where nothing shows it."""
    # A longer expression is refused when it is compiled.
    tokens = tokens[:MAX_TOKENS]
    words = [token.sql.lower() for token in tokens]
    return {
        position: _use_by_operators(words[max(position - 6, 0) : position][::-1], words[position + 1 : position + 7])
        or _use_by_function(words, position)
        for position, token in enumerate(tokens)
        if token.kind == "name"
    }


def _uses_for_text(tokens: list[Token]) -> dict[int, Use | None]:
    """Like `uses_in`, but a name whose type nothing shows is text, unless its size is compared with another's."""
    return {
        position: use
        or (None if _ORDER & {near.sql for near in tokens[max(position - 1, 0) : position + 2]} else "text")
        for position, use in uses_in(tokens).items()
    }


def _use_by_operators(before: list[str], after: list[str]) -> Use | None:
    """Infer a name's type from the operators beside it. Both lists start with the word nearest to the name."""
    before, after = [*before, "", "", ""], [*after, "", "", "", ""]
    if after[0] == "not":
        after = after[1:]
    if after[0] in _MATCHING or before[0] == "||" or (after[0] == "is" and "null" in after[1:3]):
        return "text"
    if after[0] in _ARITHMETIC or before[0] in _ARITHMETIC:
        return "time" if after[1] == "interval" else "number"
    if after[0] in _ORDER | _EQUALITY:
        operand = next(word for word in after[1:] if word not in ("(", "not", "-"))
        return _use_by_operand(operand, is_ordered=after[0] in _ORDER)
    if before[0] in _ORDER | _EQUALITY - {"when"}:
        return _use_by_operand(before[1], is_ordered=before[0] in _ORDER)
    if before[0] == "and" and "between" in before:
        return None
    outer = next(word for word in before if word != "(")
    is_alone = outer in _BEFORE_TRUTH and next(word for word in after if word != ")") in _AFTER_TRUTH
    if (is_alone and (outer or after[0])) or (before[:2] == ["(", "if"] and after[0] == ","):
        return "flag"
    return None


def _use_by_operand(operand: str, *, is_ordered: bool) -> Use | None:
    if operand in ("date", "timestamp", "timestamp_ntz") or re.match(r"""['"]\d{4}-\d\d-\d\d""", operand):
        return "time"
    if operand in ("true", "false"):
        return "flag"
    if re.match(r"\.?\d", operand) or (is_ordered and re.fullmatch(r"""['"]-?[\d.]+['"]""", operand)):
        return "number"
    return "text" if operand[:1] in ("'", '"') else None


def _use_by_function(words: list[str], position: int) -> Use | None:
    """Infer a name's type from the function that it is passed to: `year(x)` needs a time, and `lower(x)` text."""
    if words[position + 1 : position + 3] == ["as", "string"]:
        return "text"
    before, after = words[max(position - 2, 0) : position], [*words[position + 1 : position + 3], "", ""]
    # What takes the place of an empty cell shows the column's type, unless it could be a number or a date.
    if before in _FILLING and after[0] == "," and re.match(r"""['"](?![-+.]?\d)""", after[1]):
        return "text"
    depth = 0
    for place in range(position - 1, 0, -1):
        depth += (words[place] == ")") - (words[place] == "(")
        if depth < 0:
            if _TIME_FUNCTIONS.fullmatch(words[place - 1]) and (place == position - 1 or "diff" in words[place - 1]):
                return "time"
            return "text" if _TEXT_FUNCTIONS.fullmatch(words[place - 1]) and place == position - 1 else None
    return None


class TypedColumns:
    """Compiles expressions, by config key, over `frame`: the table plus a column for each name and type they need."""

    def __init__(
        self, table: Table, expressions: dict[str, str], numeric: set[str], give_text: Collection[str] = ()
    ) -> None:
        """`give_text` has the keys of the expressions that make a code or an id, in which 09 must not turn into 9.0."""
        self._table = table
        self._tokens = {key: tokenize(expr, table.columns) for key, expr in expressions.items()}
        found = {
            (key, position): (tokens[position].text, self._use_by_type(tokens[position].text, use, numeric))
            for key, tokens in self._tokens.items()
            for position, use in (_uses_for_text(tokens) if key in give_text else uses_in(tokens)).items()
        }
        by_content = self._use_by_content(sorted({name for name, use in found.values() if use is None}))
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

    def compile(self, key: str, *, any_type: bool = False) -> tuple[Column, T.DataType]:
        columns = {position: self._aliases[read] for (of, position), read in self._reads.items() if of == key}
        return compile_tokens(self.frame, self._tokens[key], key, self._table.columns, columns, any_type=any_type)

    def unreadable(self, key: str) -> dict[tuple[str, Use], Column]:
        """For each column and type that an expression needs, a condition for the cells that are not of that type."""
        reads = dict.fromkeys(read for (of, _), read in self._reads.items() if of == key and read[1] != "text")
        return {read: F.col(self._aliases[read]).isNull() & self._table.text(read[0]).isNotNull() for read in reads}

    def _value(self, name: str, use: Use) -> Column:
        if use == "number":
            return F.coalesce(self._table.number(name), self._table.flag(name).cast("double"))
        return self._table.flag(name) if use == "flag" else self._table.text(name)

    def _use_by_type(self, name: str, use: Use | None, numeric: set[str]) -> Use | None:
        kind = self._table.type(name)
        if is_time(kind):
            return use if use == "text" else "time"
        if use is None and isinstance(kind, T.BooleanType):
            return "flag"
        return "number" if use is None and (name in numeric or isinstance(kind, T.NumericType)) else use

    def _use_by_content(self, names: list[str]) -> dict[str, Use]:
        """Infer each column's type from what most of its cells look like. This runs a Spark job."""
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
