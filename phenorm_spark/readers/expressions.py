"""A user's Spark SQL expression: finding the names in it, and compiling it so that any fault is an InputError."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, Literal

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from sqlglot.dialects.spark import Spark
from sqlglot.errors import TokenError
from sqlglot.tokens import TokenType

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.readers.dialect import column_key
from phenorm_spark.session import SPARK_ERRORS, analyzed

# A header such as PheCode:714.1 is one name here, though it is not to SQL, so unquoted text is split our way.
_UNQUOTED = re.compile(
    r"""(?P<number>(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?(?:[dDfFlL]|BD)?(?!\w))
    |(?P<word>\w++(?:[.:]\w++)*+)
    |(?P<symbol><=>|<=|>=|<>|!=|==|\|\||&&|::|\S)""",
    re.VERBOSE,
)
_QUOTED = {
    TokenType.STRING: "string",
    TokenType.RAW_STRING: "string",
    TokenType.NATIONAL_STRING: "string",
    TokenType.IDENTIFIER: "quoted",
}
_KEYWORDS = re.compile("and|or|not|in|is|null|true|false|case|when|then|else|between|like|ilike|rlike|as|div|interval")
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


class _Lexer(Spark.Tokenizer):
    """A tokenizer with Spark's quotes, escapes and comments, but no commands, since a column may be named `show`."""

    COMMANDS: ClassVar[set[TokenType]] = set()
    # A doubled quote stays within its string.
    STRING_ESCAPES: ClassVar[list[str]] = ["\\", "'", '"']
    # Otherwise x'...' would be one token, and its quoted part would not be seen as a string.
    HEX_STRINGS: ClassVar[list[str | tuple[str, str]]] = []


def _pieces(expr: str) -> Iterator[tuple[str | None, str]]:
    """The kind and text of each word, symbol and quotation, without the comments."""
    try:
        spans = {(token.start, token.end + 1): token.token_type for token in _Lexer(dialect="spark").tokenize(expr)}
    except TokenError:
        yield "unclosed", expr
        return
    unquoted, last = "", 0
    for (start, end), kind in spans.items():
        if kind in _QUOTED:
            yield from ((match.lastgroup, match[0]) for match in _UNQUOTED.finditer(unquoted))
            yield _QUOTED[kind], expr[start:end]
            unquoted = ""
        else:
            unquoted += " " * (start > last) + expr[start:end]
        last = end
    yield from ((match.lastgroup, match[0]) for match in _UNQUOTED.finditer(unquoted))


@dataclass(frozen=True)
class Token:
    # A "name" is one of the names given to `tokenize`, and its text is spelled as it was given there.
    kind: Literal["name", "string", "quoted", "number", "word", "symbol", "unclosed"]
    text: str

    @property
    def sql(self) -> str:
        return "`" + self.text.replace("`", "``") + "`" if self.kind == "name" else self.text


def tokenize(expr: str, names: Iterable[str]) -> list[Token]:
    """Split an expression into tokens, and mark those that are one of `names`, in any letter case.

    A name needs backticks unless it has only letters, digits, underscores, dots and colons.
    """
    exact = set(names)
    by_key = {column_key(name): name for name in sorted(exact)}
    found = list(_pieces(expr))
    tokens: list[Token] = []
    open_cases = 0
    for position, (kind, text) in enumerate(found):
        word = text.lower() if kind == "word" else ""
        next_kind, next_text = found[position + 1] if position + 1 < len(found) else ("", "")
        is_syntax = bool(word) and bool(
            _KEYWORDS.fullmatch(word)
            or (word == "end" and open_cases)
            or next_text == "("
            or next_kind == "string"
            or (tokens and tokens[-1].sql.lower() in ("as", "::"))
            or (len(tokens) > 1 and tokens[-2].sql.lower() == "interval")
        )
        open_cases += (word == "case") - (word == "end" and open_cases > 0)
        written = text[1:-1].replace("``", "`") if kind == "quoted" else text
        name = written if written in exact else by_key.get(column_key(written))
        if kind in ("word", "quoted") and name is not None and not is_syntax:
            tokens.append(Token("name", name))
        else:
            tokens.append(Token(kind, text))  # type: ignore[arg-type]
    return tokens


def referenced_names(expr: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that the expression uses, in the order of first use."""
    return list(dict.fromkeys(token.text for token in tokenize(expr, names) if token.kind == "name"))


def with_null_for_absent(expr: str, names: Iterable[str]) -> str:
    """The expression, with NULL in place of each name in backticks that is not one of `names`."""
    return " ".join("NULL" if token.kind == "quoted" else token.sql for token in tokenize(expr, names))


def canonical_text(expr: str, names: Iterable[str]) -> str:
    """Normalize an expression, so that spacing, letter case, comments and backticks make no difference."""
    return " ".join(token.text if token.kind == "string" else token.sql.lower() for token in tokenize(expr, names))


def compile_tokens(
    frame: DataFrame,
    tokens: list[Token],
    where: str,
    names: list[str],
    columns: Mapping[int, str] | None = None,
    *,
    any_type: bool = False,
) -> tuple[Column, T.DataType]:
    """An expression as a number or a truth value from one row of the frame, with its type.

    `where` is its key in the config, for messages. `columns` gives, by a token's position, the SQL that stands for it.
    With `any_type` it may also give text or a time.
    """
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
    if any_type and not isinstance(kind, T.AtomicType | T.NullType):
        raise InputError(f"{where} must give one value, but it gives {kind.typeName()}.")
    if not (any_type or isinstance(kind, T.NumericType | T.BooleanType)):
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
def translate_expression_errors(keys: Collection[str]) -> Iterator[None]:
    """Turn Spark's error for an expression that fails in some row into an InputError that names these config keys.

    Spark's own message is not passed on, since it quotes the cell.
    """
    try:
        yield
    except SPARK_ERRORS as error:
        for sign, cause in _CAUSES.items():
            if keys and sign in str(error):
                raise InputError(f"{' or '.join(keys)} {cause}") from None
        raise
