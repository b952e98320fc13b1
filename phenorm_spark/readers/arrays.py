"""Reading cells as text and numbers, in Arrow. `cells` does the same in Spark SQL."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.readers import spellings

_NO_TEXT = pa.scalar(None, pa.string())


def combine_chunks(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(array, pa.ChunkedArray):
        return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    return array


def is_text(array: pa.Array) -> bool:
    return pa.types.is_string(array.type) or pa.types.is_large_string(array.type)


def text(array: pa.Array) -> pa.Array:
    """Trim each cell, and make it null if it spells a missing value, such as NA."""
    trimmed = pc.utf8_trim(array.cast(pa.string()), spellings.SPACES)
    return pc.if_else(pc.is_in(trimmed, pa.array(spellings.MISSING)), _NO_TEXT, trimmed)


def numbers(array: pa.Array, mark: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Parse cells as floats, NaN where missing or unreadable, and say which are missing. Yes and no are 1 and 0."""
    if not is_text(array):
        values = _floats(array)
        return np.where(np.isinf(values), np.nan, values), np.isnan(values)
    if pc.all(pc.ascii_is_decimal(array)).as_py() and pc.max(pc.binary_length(array)).as_py() < 100:
        values = _floats(array)
        return values, np.isnan(values)
    encoded = pc.dictionary_encode(array, null_encoding="encode")
    cells, positions = text(encoded.dictionary), encoded.indices.to_numpy()
    return _parse(cells, mark)[positions], cells.is_null().to_numpy(zero_copy_only=False)[positions]


def _floats(array: pa.Array) -> np.ndarray:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _parse(cells: pa.Array, mark: str | None) -> np.ndarray:
    ungrouped = pc.replace_substring_regex(cells, f"[{spellings.other_mark(mark)}{spellings.GROUP_SPACES}]", "")
    plain = pc.if_else(pc.match_substring_regex(cells, spellings.grouped(mark)), ungrouped, cells)
    plain = pc.replace_substring(plain, "\u2212", "-")
    if mark == ",":
        plain = pc.replace_substring(plain, ",", ".")
    readable = pc.if_else(pc.match_substring_regex(plain, spellings.NUMBER), pc.utf8_ltrim(plain, "+"), _NO_TEXT)
    lower = pc.utf8_lower(cells)
    for words, value in ((spellings.TRUE_WORDS, "1"), (spellings.FALSE_WORDS, "0")):
        # One letter is too little: a column of F and M, or of tumour stages, is no count.
        readable = pc.if_else(pc.is_in(lower, pa.array([word for word in words if len(word) > 1])), value, readable)
    return _floats(readable)


def count_matches(cells: pa.Array, pattern: str) -> int:
    return pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0


def decimal_signs(array: pa.Array) -> Counter[str]:
    """Count the cells that prove the decimal mark "." or ",", and (as ".?" and ",?") the ambiguous ones."""
    signs: Counter[str] = Counter()
    buffer = array.buffers()[2]
    content = b"" if buffer is None else buffer.to_pybytes()
    if b"." not in content and b"," not in content:
        return signs
    cells = text(array.filter(pc.match_substring_regex(array, "^[^A-Za-z.,:]*[.,][0-9]")))
    for mark in ".,":
        signs[f"{mark}?"] = count_matches(cells, spellings.ambiguous(mark))
        signs[mark] = count_matches(cells, spellings.with_decimal_mark(mark)) - signs[f"{mark}?"]
    return +signs
