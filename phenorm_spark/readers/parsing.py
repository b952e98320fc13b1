"""The strict parser of delimited text. The driver and the executors both use it, so they cannot disagree."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from phenorm_spark.errors import InputError, plural
from phenorm_spark.readers import arrays, spellings
from phenorm_spark.readers.dialect import Dialect, Row, is_footer, split_rows, with_doubled_quotes

MAX_ROW_BYTES = 64_000_000
_LINE_END = re.compile(rb"\r\n|\r|\n")
# A letter in UTF-8, or a whole word outside ASCII, as in Cyrillic and East Asian code pages.
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|([\xa1-\xff])(?!\1)[\xa1-\xff]{3}")
_BAD_QUOTE = 'a quoted field is not closed, or has a quote inside that is not doubled ("")'
_QUOTE_ADVICE = 'Mend the row, or set quotes = "backslash" or "none"'


class ParseError(Exception):
    """An error in delimited text. `line` counts from the start of what the parser was given, not of the file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(line, cause)
        self.line, self.cause = line, cause

    def in_file(self, file: str, lines_before: int = 0) -> InputError:
        return InputError(f"{file}, line {lines_before + self.line:,}: {self.cause}.")


class Parser:
    """Turns consecutive blocks of one file into tables of strings, with a column for each named field."""

    def __init__(self, dialect: Dialect, *, at_start: bool = True) -> None:
        self.dialect = dialect
        self.lines = 0
        self.empty_rows = 0
        # If the dialect has no encoding: which of "utf-8" and "cp1252" were found.
        self.encodings: set[str] = set()
        self._lines_to_skip = dialect.header_lines if at_start else 0
        self._decoder = codecs.getincrementaldecoder(dialect.encoding)() if dialect.encoding else None
        mark = re.escape(dialect.delimiter)
        field = rf'(?:"(?:[^"]|"")*" *| *(?:[^" {mark}\r\n][^{mark}\r\n]*)?)'
        self._well_quoted = rf"\A{field}(?:[{mark}\r\n]{field})*\z"
        # The same, for Python's engine, which must be kept from backtracking; it also takes spaces before a quote.
        field = rf' *+(?:"(?:[^"]++|"")*+" *+|(?!")[^{mark}\r\n]*+)'
        self._whole_rows = re.compile(rf"(?:{field}(?:{mark}{field})*+(?:[\r\n]|\Z))*+".encode())
        self._padded = re.compile(rf' *+("(?:[^"]++|"")*+")|([^{mark}\r\n]++)'.encode())

    def tables(self, blocks: Iterable[bytes]) -> Iterator[pa.Table]:
        """Parse blocks into tables. Each block but the last must end at a line end, even one inside quotes."""
        pending = b""
        for block in blocks:
            data = self._as_utf8(block, pending)
            if self.dialect.quotes == "backslash":
                data = with_doubled_quotes(data)
            rows, pending = self._split_off_whole_rows(self._after_header(pending + data))
            if rows:
                yield self._parse(rows)
                self.lines += _count_lines(rows)
            if len(pending) > MAX_ROW_BYTES:
                raise ParseError(self.lines + 1, f"{_BAD_QUOTE}, or the row is over {MAX_ROW_BYTES:,} bytes")
        if pending:
            raise ParseError(self.lines + 1, f"{_BAD_QUOTE}. {_QUOTE_ADVICE}")
        if self._decoder and self._decoder.getstate()[0]:
            raise ParseError(self.lines + 1, "the file is cut off in the middle of a character")

    def _as_utf8(self, block: bytes, pending: bytes) -> bytes:
        if self.dialect.encoding in (None, "utf-8") and block.isascii():
            return block
        try:
            if self._decoder:
                return self._decoder.decode(block).encode()
            try:
                block.decode()
            except UnicodeDecodeError:
                if _NOT_WESTERN.search(block):
                    raise
                self.encodings.add("cp1252")
                return block.decode("cp1252").encode()
            self.encodings.add("utf-8")
            return block
        except UnicodeError as error:
            before = block[: getattr(error, "start", 0)].decode(self.dialect.encoding or "latin-1", errors="replace")
            expected = self.dialect.encoding or "all UTF-8 or all Windows-1252"
            line = self.lines + _count_lines(pending + before.encode(errors="replace")) + 1
            raise ParseError(line, f"the text is not {expected}. Set encoding") from None

    def _after_header(self, data: bytes) -> bytes:
        start = 0
        while self._lines_to_skip:
            end = _LINE_END.search(data, start)
            if end is None:
                return b""
            start = end.end()
            self._lines_to_skip -= 1
            self.lines += 1
        return data[start:]

    def _split_off_whole_rows(self, data: bytes) -> tuple[bytes, bytes]:
        """Split data into the complete, well-quoted rows at its start, and the rest."""
        if self.dialect.quotes == "none" or b'"' not in data or self._is_well_quoted(data):
            return data, b""
        match = self._whole_rows.match(data)
        end = match.end() if match else 0
        rows = data[:end]
        return rows if self._is_well_quoted(rows) else self._padded.sub(rb"\1\2", rows), data[end:]

    def _is_well_quoted(self, data: bytes) -> bool:
        return pc.match_substring_regex(pa.array([data], pa.large_binary()), self._well_quoted)[0].as_py()

    def _parse(self, rows: bytes) -> pa.Table:
        header, delimiter = self.dialect.header, self.dialect.delimiter
        fields = [str(position) for position in range(len(header))]
        try:
            table = pyarrow.csv.read_csv(
                # Arrow drops a byte-order mark at the start, and a quote after it would then open a field.
                pa.BufferReader(b"\n" + rows if rows.startswith(codecs.BOM_UTF8) else rows),
                pyarrow.csv.ReadOptions(column_names=fields, use_threads=False, block_size=len(rows) + 2),
                pyarrow.csv.ParseOptions(
                    delimiter=delimiter,
                    newlines_in_values=True,
                    quote_char=False if self.dialect.quotes == "none" else '"',
                    invalid_row_handler=self._skip_if_no_data,
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(fields, pa.string()),
                    include_columns=[field for field, name in zip(fields, header, strict=True) if name],
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            raise self._field_count_fault(rows) from None
        kept = _without_empty_rows(table)
        self.empty_rows += len(table) - len(kept)
        self._refuse_second_header(kept, rows)
        return kept.rename_columns(self.dialect.names)

    def _skip_if_no_data(self, row: pyarrow.csv.InvalidRow) -> str:
        text = row.text.strip(spellings.SPACES)
        return "error" if text.strip(f'{spellings.SPACES}{self.dialect.delimiter}"') and not is_footer(text) else "skip"

    def _refuse_second_header(self, table: pa.Table, rows: bytes) -> None:
        """Raise if the header comes again, as in concatenated files, whose columns may be in different orders."""
        names = set(self.dialect.names)
        if len(names) < 2:
            return
        listed = pa.array(names, pa.string())
        in_names = [pc.is_in(pc.utf8_trim(column, f'{spellings.SPACES}"'), listed) for column in table.columns[:2]]
        if pc.any(pc.and_(*in_names)).as_py():
            for row in self._split(rows):
                if {cell.strip('"') for cell in row.cells} >= names:
                    raise ParseError(row.first_line, "the header comes again. Remove it, or keep the parts in a folder")

    def _split(self, rows: bytes) -> Iterator[Row]:
        return split_rows(rows.decode(), self.dialect.delimiter, self.lines + 1, self.dialect.quotes)

    def _field_count_fault(self, rows: bytes) -> ParseError:
        width = len(self.dialect.header)
        for row in self._split(rows):
            if len(row.cells) != width and row.filled:
                return ParseError(
                    row.first_line,
                    f"the row has {plural(len(row.cells), 'field')}, but the header (line "
                    f"{self.dialect.header_lines}) has {width:,}. Mend the row, or set delimiter, quotes or header_row",
                )
        return ParseError(self.lines + 1, f"a row from here on does not have the header's {plural(width, 'field')}")


def _count_lines(data: bytes) -> int:
    return data.count(b"\n") + (data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0)


def _without_empty_rows(table: pa.Table) -> pa.Table:
    empty = np.ones(len(table), dtype=bool)
    for column in table.itercolumns():
        blank = pc.equal(pc.utf8_trim(arrays.combine_chunks(column), spellings.SPACES), "").fill_null(True)
        empty &= blank.to_numpy(zero_copy_only=False)
        if not empty.any():
            return table
    return table.filter(pa.array(~empty))
