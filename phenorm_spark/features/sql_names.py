"""Finding the names in a user's Spark SQL expression."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

from sqlglot.dialects.spark import Spark
from sqlglot.errors import TokenError
from sqlglot.tokens import TokenType

from phenorm_spark.readers.dialect import column_key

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


def canonical_text(expr: str, names: Iterable[str]) -> str:
    """Normalize an expression, so that spacing, letter case, comments and backticks make no difference."""
    return " ".join(token.text if token.kind == "string" else token.sql.lower() for token in tokenize(expr, names))
