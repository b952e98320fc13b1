"""Detecting the encoding, delimiter, quoting and header of a delimited file from its first lines."""

import codecs
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from phenorm_spark.errors import InputError
from phenorm_spark.method.options import normalize_name
from phenorm_spark.readers import spellings

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

SAMPLE_BYTES = 4_000_000
MAX_COLUMNS = 50_000
_SAMPLE_ROWS = 40
_DELIMITERS = "\t|;,"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,:/ -]*")
_USUAL_NAME = re.compile(
    r"([a-z]+[_.])*(id|mrn|csn|code|term|concept|date|time|datetime)|"
    r"(pat|patient|person|subject|member|enc|encounter|visit|note)[_ .]?(id|key|num|number)"
)
# What SQL clients print under the header and under the rows, and the end-of-file mark of DOS.
_RULE = re.compile(r"--[-+| ]*")
_FOOTER = re.compile(r"\([0-9]+ (rows?|row\(s\))( affected)?\)|[0-9]+ rows? selected\.?|Completion time: \S+|\x1a")
_ESCAPE = re.compile(rb'\\(\\)|\\(")')
_WELL_QUOTED = re.compile(r'"(?:[^"]++|"")*+"')
LINE_END = re.compile(r"\r\n|\r|\n")


@dataclass(frozen=True)
class Dialect:
    # None: UTF-8 if it is valid, else Windows-1252.
    encoding: str | None
    delimiter: str
    # One for each field; "" where a column has no name.
    header: tuple[str, ...]
    # How many lines come before the data.
    header_lines: int
    line_end: str = "\n"
    # How a quote is written inside a field; see ReadOptions.
    quotes: str = "doubled"
    # Whether the first column has no field in the header, as with R's row names.
    has_row_names: bool = False

    @property
    def names(self) -> list[str]:
        return [name for name in self.header if name]

    @property
    def is_bytewise(self) -> bool:
        """Whether the bytes can be cut at any line end."""
        return not (self.encoding or "").startswith(("utf-16", "utf-32"))


@dataclass(frozen=True)
class Row:
    first_line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return 0 if len(self.cells) == 1 and is_footer(self.cells[0]) else sum(map(bool, self.cells))


def is_footer(line: str) -> bool:
    return bool(_FOOTER.fullmatch(line))


def with_doubled_quotes(data: bytes) -> bytes:
    """Convert backslash escapes, as Spark and R's write.table write them, to standard CSV's doubled quotes."""
    return _ESCAPE.sub(rb"\1\2\2", data)


def detect(content: bytes, options: "ReadOptions", file: str) -> Dialect:
    """Detect a file's dialect from its first bytes. Whatever `options` sets is used as given."""
    encoding = _encoding(content, options.encoding)
    text = _decoded(content[:SAMPLE_BYTES], encoding)
    if "\0" in LINE_END.split(text[:4096], 1)[0]:
        raise InputError(f"{file} is not a text file. If it is, set encoding.")
    quotes = options.quotes or "doubled"
    if quotes == "backslash":
        text = with_doubled_quotes(text.encode()).decode()
    first_line = options.header_row or 1
    body = "".join(LINE_END.split(text, first_line - 1)[first_line - 1 :]) if first_line > 1 else text
    if options.quotes is None and options.delimiter in (None, "\t") and _is_from_athena(body):
        quotes = "none"
    samples = {mark: _sample(body, mark, first_line, quotes) for mark in options.delimiter or _DELIMITERS}
    delimiter = max(samples, key=lambda mark: _delimiter_score(samples[mark]))
    rows = samples[delimiter]
    if not rows:
        raise InputError(f"{file} is empty{' from header_row on' if options.header_row else ''}: it has no header.")
    position = 0 if options.header_row else header_position(rows)
    header, *data = rows[position:]
    has_row_names = _has_row_names(header, data, text)
    names = ["", *header.cells] if has_row_names else header.cells
    check_header(names, f"{file}, line {header.first_line}")
    line_end = "\r" if "\r" in text and text.count("\r") > 2 * text.count("\n") else "\n"
    last = data[0] if data and all(map(_RULE.fullmatch, data[0].cells)) else header
    return Dialect(encoding, delimiter, tuple(names), last.last_line, line_end, quotes, has_row_names)


def _is_from_athena(text: str) -> bool:
    """Whether this is a file of OHDSI's vocabularies, in which tabs part the fields and a quote is just a character.

    The header has to tell, as the first stray quote may be far past the sample. A copy that another tool saved
    again with quoting has quotes in its header, or has them only around whole fields.
    """
    for header in LINE_END.split(text, _SAMPLE_ROWS)[:_SAMPLE_ROWS]:
        if {"concept_id", "concept_name"} <= set(map(column_key, header.split("\t"))):
            break
    else:
        return False
    # The sample may end in the middle of a line.
    lines = [line.split("\t") for line in LINE_END.split(text.partition(header)[2])[:-1] if '"' in line]
    if any(len(cells) != header.count("\t") + 1 for cells in lines):
        return False
    with_quotes = [cell for cells in lines for cell in cells if '"' in cell]
    # A few of Athena's own names are wholly in quotes, so those alone prove nothing.
    looks_saved_again = any('""' in cell for cell in with_quotes) or len(with_quotes) > len(lines)
    return not (looks_saved_again and all(map(_WELL_QUOTED.fullmatch, with_quotes)))


def _decoded(sample: bytes, encoding: str | None) -> str:
    if encoding:
        return sample.decode(encoding, errors="replace").removeprefix("\ufeff")
    try:
        # The sample may end in the middle of a character.
        return codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return sample.decode("cp1252", errors="replace")


def _encoding(content: bytes, given: str | None) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if given and codecs.lookup(given).name != "utf-16":
        return {"utf-8-sig": "utf-8", "utf-32": "utf-32-le"}.get(name := codecs.lookup(given).name, name)
    even, odd = content[0:400:2], content[1:400:2]
    if 2 * even.count(0) > len(even) and 2 * odd.count(0) < len(odd):
        return "utf-16-be"
    return "utf-16-le" if given or 2 * odd.count(0) > len(odd) else None


def _sample(text: str, delimiter: str, first_line: int, quotes: str) -> list[Row]:
    rows = split_rows(text, delimiter, first_line, quotes)
    return list(itertools.islice((row for row in rows if row.filled), _SAMPLE_ROWS))


def split_rows(text: str, delimiter: str, line: int, quotes: str) -> Iterator[Row]:
    """Parse text into rows, numbered from `line`. It is slow and forgiving: use it on samples and to locate errors."""
    mark = re.escape(delimiter)
    in_quotes = "()" if quotes == "none" else r'(?: *+"((?:[^"]++|"")*+)"?)?'
    field = re.compile(rf"{in_quotes}([^{mark}\r\n]*+)({mark}|\r\n|\r|\n|\Z)")
    first, cells = line, []
    for match in field.finditer(text):
        quoted, rest, end = match.groups("")
        cells.append((quoted.replace('""', '"') + rest).strip(spellings.SPACES))
        if quoted:
            line += len(LINE_END.findall(quoted))
        if end != delimiter:
            yield Row(first, line, cells)
            line += 1
            first, cells = line, []


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width))


def _delimiter_score(rows: list[Row]) -> tuple[bool, float, int]:
    """Score a delimiter by the rows that it gives. One that is absent from the header, like a decimal comma, loses."""
    if not rows:
        return False, 0, 0
    width, header = _usual_width(rows), rows[header_position(rows)]
    share = sum(len(row.cells) == width for row in rows) / len(rows)
    return header.filled > 1 or (len(header.cells) == width > 1), round(share, 1) * (width > 1), width


def header_position(rows: Sequence[Row]) -> int:
    """The index of the header among non-empty rows, skipping titles, which are much shorter than the rows below."""
    width, most_filled = _usual_width(rows), max(row.filled for row in rows)
    for position, (row, following) in enumerate(itertools.pairwise(rows)):
        is_set_apart = following.first_line > row.last_line + 1
        is_title = (
            (row.filled == 1 < most_filled and (bool(row.cells[0]) or width > 2))
            or 2 * row.filled < most_filled
            or len(row.cells) < width - 1
            or (is_set_apart and len(following.cells) == width and (len(row.cells) != width or row.filled < width - 1))
        )
        if not is_title:
            return 0 if position and _looks_like_data(row) else position
    return 0 if _looks_like_data(rows[-1]) else len(rows) - 1


def _looks_like_data(row: Row) -> bool:
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in row.cells if cell]
    return numbers[0] or all(numbers[1:] or [False])


def _has_row_names(header: Row, rows: Sequence[Row], text: str) -> bool:
    """Whether each row starts with a name that has no field in the header, as R's write.table writes them."""
    if not rows or _usual_width(rows) != len(header.cells) + 1 or not any(row.cells[-1] for row in rows):
        return False
    names = [row.cells[0] for row in rows]
    lines = LINE_END.split(text, rows[0].first_line)
    is_quoted = all(lines[row.first_line - 1].startswith('"') for row in (header, rows[0]))
    is_numbered = names == [str(number + 1) for number in range(len(rows))]
    return len(rows) > 1 and len(set(names)) == len(names) and (is_quoted or is_numbered)


def column_key(name: str) -> str:
    """Normalize a column's name for comparison, ignoring letter case and spacing."""
    return normalize_name(name.strip(spellings.SPACES))


def may_be_data(names: Sequence[str]) -> bool:
    """Whether a header could be a row of data, in which case no message may quote it.

    Ids and notes can look like anything, so a header is trusted only if it has a name that columns usually have.
    """
    return any(map(_NUMBER.fullmatch, names[:5])) or not any(_USUAL_NAME.fullmatch(name.lower()) for name in names)


def check_header(names: Sequence[str], place: str) -> None:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{place}: {len(names):,} columns are over the limit of {MAX_COLUMNS:,}.")
    seen: dict[str, int] = {}
    for position, name in enumerate(names, 1):
        first = seen.setdefault(column_key(name), position)
        if name and first != position:
            # In a file with no header, this "name" would be a cell.
            is_name = len(name) < 60 and not may_be_data(names)
            raise InputError(
                f"{place}: the header repeats {repr(name) if is_name else 'a name'}, in columns {first} and "
                f"{position}. Rename one or, if this is not the header, set header_row."
            )
