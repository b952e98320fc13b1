"""What an expression takes a column for. A CSV file has no types, so the expression has to say."""

import re
from typing import Literal

from phenorm_spark.features.expressions import MAX_TOKENS
from phenorm_spark.features.sql_names import Token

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
_BEFORE_TRUTH = {"", "and", "or", "not", "when", "!"}
_AFTER_TRUTH = {"", "and", "or", "then"}


def uses_in(tokens: list[Token]) -> dict[int, Use | None]:
    """By the position of each name. None where the expression does not show it."""
    # A longer expression is refused when it is compiled.
    tokens = tokens[:MAX_TOKENS]
    words = [token.sql.lower() for token in tokens]
    return {
        position: _use(words[max(position - 6, 0) : position][::-1], words[position + 1 : position + 7])
        or _by_function(words, position)
        for position, token in enumerate(tokens)
        if token.kind == "name"
    }


def _use(before: list[str], after: list[str]) -> Use | None:
    """`before` runs backwards from the name."""
    before, after = [*before, "", "", ""], [*after, "", "", "", ""]
    if after[0] == "not":
        after = after[1:]
    if after[0] in _MATCHING or before[0] == "||" or (after[0] == "is" and "null" in after[1:3]):
        return "text"
    if after[0] in _ARITHMETIC or before[0] in _ARITHMETIC:
        return "time" if after[1] == "interval" else "number"
    if after[0] in _ORDER | _EQUALITY:
        operand = next(word for word in after[1:] if word not in ("(", "not", "-"))
        return _by_operand(operand, is_ordered=after[0] in _ORDER)
    if before[0] in _ORDER | _EQUALITY - {"when"}:
        return _by_operand(before[1], is_ordered=before[0] in _ORDER)
    if before[0] == "and" and "between" in before:
        return None
    outer = next(word for word in before if word != "(")
    is_alone = outer in _BEFORE_TRUTH and next(word for word in after if word != ")") in _AFTER_TRUTH
    if (is_alone and (outer or after[0])) or (before[:2] == ["(", "if"] and after[0] == ","):
        return "flag"
    return None


def _by_operand(operand: str, *, is_ordered: bool) -> Use | None:
    if operand in ("date", "timestamp", "timestamp_ntz") or re.match(r"""['"]\d{4}-\d\d-\d\d""", operand):
        return "time"
    if operand in ("true", "false"):
        return "flag"
    if re.match(r"\.?\d", operand) or (is_ordered and re.fullmatch(r"""['"]-?[\d.]+['"]""", operand)):
        return "number"
    return "text" if operand[:1] in ("'", '"') else None


def _by_function(words: list[str], position: int) -> Use | None:
    """By the function that the name is an argument of."""
    if words[position + 1 : position + 3] == ["as", "string"]:
        return "text"
    depth = 0
    for place in range(position - 1, 0, -1):
        depth += (words[place] == ")") - (words[place] == "(")
        if depth < 0:
            if _TIME_FUNCTIONS.fullmatch(words[place - 1]) and (place == position - 1 or "diff" in words[place - 1]):
                return "time"
            return "text" if _TEXT_FUNCTIONS.fullmatch(words[place - 1]) and place == position - 1 else None
    return None
