"""A form of a user's condition that Spark can hand to a scan or a database.

The condition itself is tested on cells that have been trimmed and parsed, which no scan can do. Its prefilter tests the
stored cells, and also keeps every row whose cells parsing would change.
"""

import operator
from functools import reduce
from itertools import pairwise

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.readers import spellings
from phenorm_spark.readers.dates import is_time
from phenorm_spark.readers.expressions import Token, tokenize
from phenorm_spark.readers.table import Table
from phenorm_spark.readers.typed_columns import Use, uses_in

_ORDER = {"<", ">", "<=", ">=", "between"}
_SYNTAX = {*_ORDER, "=", "==", "!=", "<>", "(", ")", ",", "and", "or", "not", "in", "is", "null", "true", "false"}
_SYNTAX |= {"like", "date"}
# A database may have no way to write the rarer spaces.
_DATABASE_SPACES = " \t\r\n\u00a0"


def prefilter(table: Table, condition: str) -> Column | None:
    """True for every row in which the condition is true or null; or None if no part of it can be tested as stored."""
    parts = (_of_comparisons(table, tokens) for tokens in _conjuncts(tokenize(condition, table.columns)))
    found = [part for part in parts if part is not None]
    return reduce(operator.and_, found) if found else None


def _conjuncts(tokens: list[Token]) -> list[list[Token]]:
    """The parts of a condition that AND joins outside any bracket. With an OR there, it is all one part."""
    parts: list[list[Token]] = [[]]
    depth, is_in_range = 0, False
    for token, word in zip(tokens, _words(tokens), strict=True):
        depth += (word in ("(", "case")) - (word in (")", "end"))
        if not depth and word == "or":
            return [tokens]
        if not depth and word == "and" and not is_in_range:
            parts.append([])
            continue
        if not depth and word in ("between", "and"):
            is_in_range = word == "between"
        parts[-1].append(token)
    return parts


def _words(tokens: list[Token]) -> list[str]:
    return [token.sql.lower() if token.kind in ("word", "symbol") else "" for token in tokens]


def _of_comparisons(table: Table, tokens: list[Token]) -> Column | None:
    """The prefilter of a condition that only compares columns as they are stored, or else None."""
    words = _words(tokens)
    is_plain = all(token.kind in ("name", "string", "number") or token.sql.lower() in _SYNTAX for token in tokens)
    if not is_plain or ("date", "(") in pairwise(words):
        return None
    stored = {
        place: _as_stored(table, tokens[place], use, words[max(place - 1, 0) : place + 4])
        for place, use in uses_in(tokens).items()
    }
    if not stored or None in stored.values():
        return None
    as_stored = F.expr(" ".join(stored.get(place) or token.sql for place, token in enumerate(tokens)))
    names = dict.fromkeys(tokens[place].text for place in stored)
    return reduce(operator.or_, (_is_unusual(table, name) for name in names), as_stored)


def _as_stored(table: Table, name: Token, use: Use | None, beside: list[str]) -> str | None:
    """The SQL of a stored column, if comparing that gives what comparing its parsed cells would."""
    column, kind = table.sql(name.text), table.type(name.text)
    is_null_test = "is" in beside and "null" in beside
    if isinstance(kind, T.StringType):
        # A database orders text by its own alphabet.
        return column if use == "text" and not _ORDER & set(beside) else None
    if is_time(kind):
        return f"CAST({column} AS timestamp_ntz)" if use == "time" or is_null_test else None
    if isinstance(kind, T.IntegralType | T.DecimalType):
        return column if use == "number" or is_null_test else None
    return column if isinstance(kind, T.BooleanType) and use == "flag" else None


def _is_unusual(table: Table, name: str) -> Column:
    """Whether a cell is missing, or is text that reading would trim."""
    cell = table.raw(name)
    if not isinstance(table.type(name), T.StringType):
        return cell.isNull()
    spaces = _DATABASE_SPACES if table.is_in_database else spellings.SPACES
    padded = (test(space) for space in spaces for test in (cell.startswith, cell.endswith))
    return reduce(operator.or_, padded, cell.isNull() | cell.isin(*spellings.MISSING))
