"""Compiling a user's Spark SQL expression, so that any fault in it is an InputError."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, suggest
from phenorm_spark.features.sql_names import Token, tokenize
from phenorm_spark.readers.dialect import column_key
from phenorm_spark.session import SPARK_ERRORS, analyzed

MAX_TOKENS = 2000
_MAX_NESTING = 50
_LOCAL_DATE = re.compile(r".(\d\d?[-/.]\d\d?[-/.]\d{4}|\d{4}[/.]\d\d?[/.]\d|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4})")
_COMPARISONS = {"<", "<=", ">", ">=", "between", "and"}
_CAUSES = {
    "DIVIDE_BY_ZERO": "divides by zero in some row. Use try_divide(a, b), and fill.",
    "REMAINDER_BY_ZERO": "divides by zero in some row.",
    "CAST_INVALID_INPUT": "takes text for a number or a date in some row.",
    "_OVERFLOW": "gives too large a number in some row.",
    "INVALID_PARAMETER_VALUE": "gives a function a value that it does not take.",
    "USER_RAISED_EXCEPTION": "raises an error in some row.",
}


def compile_expression(frame: DataFrame, expr: str, where: str) -> Column:
    """A number or a truth value from one row of the frame. `where` is the config key, for messages."""
    return compile_tokens(frame, tokenize(expr, frame.columns), where, frame.columns)[0]


def compile_tokens(
    frame: DataFrame, tokens: list[Token], where: str, names: list[str], columns: Mapping[int, str] | None = None
) -> tuple[Column, T.DataType]:
    """Check and compile a tokenized expression. `columns` gives, by a token's position, the SQL that stands for it."""
    _check_tokens(tokens, where, names)
    sql = " ".join((columns or {}).get(position, token.sql) for position, token in enumerate(tokens))
    try:
        column = F.expr(f"({sql})")
        kind = frame.select(column).schema[0].dataType
        # A filter takes no aggregate, window or generator, any of which would mix rows.
        analyzed(frame.where(column.isNull()))
        # An aggregate takes nothing random.
        analyzed(frame.select(F.count(column)))
    except ParseException as error:
        if "TOO_COMPLEX" in str(error):
            raise InputError(f"{where} is too long a chain for Spark. Group its parts in brackets.") from None
        raise InputError(
            f"{where} is not a valid Spark SQL expression. A name with a space or a symbol goes in `backticks`."
        ) from None
    except AnalysisException as error:
        raise InputError(f"{where} {_explain(error, names)}") from None
    if not isinstance(kind, T.NumericType | T.BooleanType):
        raise InputError(f"{where} must give a number, or true or false, but it gives {kind.typeName()}.")
    return column, kind


def _check_tokens(tokens: list[Token], where: str, names: list[str]) -> None:
    if len(tokens) > MAX_TOKENS:
        raise InputError(f"{where} is over the limit of {MAX_TOKENS:,} words and symbols.")
    keys, depth = set(map(column_key, names)), 0
    for position, token in enumerate(tokens):
        beside = {other.text.lower() for other in tokens[max(position - 1, 0) : position + 2]}
        if token.kind == "string" and _LOCAL_DATE.match(token.text) and beside & _COMPARISONS:
            raise InputError(f"{where}: {token.text} would be compared as text. Write a date as '2023-03-31'.")
        if token.kind == "unclosed":
            raise InputError(f"{where} has a quote or a comment that is not closed.")
        depth += (token.sql == "(") - (token.sql == ")")
        if not 0 <= depth <= _MAX_NESTING:
            raise InputError(f"{where}: its brackets do not match, or are over {_MAX_NESTING} deep.")
        if token.kind == "word" and token.text.lower() == "select":
            raise InputError(f"{where} may use only the row's own values, not a query.")
        if token.kind == "string" and token.text[0] == '"' and column_key(token.text[1:-1]) in keys:
            raise InputError(f"{where}: {token.text} is text to Spark SQL. Put a name in `backticks`, text in 'these'.")
        if token.kind == "quoted" or (token.kind == "word" and re.fullmatch(r"_c\d+|_typed\d+", token.text)):
            name = token.text.strip("`")
            raise InputError(f"{where} uses {name!r}, which does not exist.{suggest(name, names)}")


def _explain(error: AnalysisException, names: list[str]) -> str:
    message = str(error)
    quoted = re.search(r"`([^`]+)`", message)
    name = quoted.group(1) if quoted else ""
    if message.startswith("[UNRESOLVED_COLUMN"):
        return f"uses {name!r}, which does not exist.{suggest(name, names)}"
    if message.startswith("[UNRESOLVED_ROUTINE"):
        return f"calls {name!r}, which is no Spark SQL function."
    if message.startswith("[DATATYPE_MISMATCH"):
        return "mixes numbers, text and truth values. Compare a number (x > 0), or convert a truth value (int(x > 0))."
    if "nondeterministic" in message.lower().replace("non-", "non"):
        return "must give the same value every time, so it cannot be random."
    if message.startswith("[WRONG_NUM_ARGS"):
        return f"calls {name!r} with the wrong number of arguments."
    return "must be computed from one row alone, with no aggregate or window function."


@contextmanager
def translate_expression_errors(config: Config) -> Iterator[None]:
    """Turn Spark's error for an expression that fails in some row into an InputError that names the config's key.

    Spark's own message is not passed on, since it quotes the cell.
    """
    try:
        yield
    except SPARK_ERRORS as error:
        keys = [f"labels.{name}.expr" for name, label in config.labels.items() if label.expr]
        keys += ["input.where"] if config.input.where else []
        for sign, cause in _CAUSES.items():
            if keys and sign in str(error):
                raise InputError(f"{' or '.join(keys)} {cause}") from None
        raise
