"""The tests of `prefilters`, on Arrow arrays. Each passes every cell that an exact match could want."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from phenorm_spark.readers import spellings

# From a column of text or of whole numbers, to whether each cell passes.
CellTest = Callable[[pa.Array], pa.Array]
# A row passes if any of these columns' tests passes its cell.
Sieve = Mapping[str, CellTest]


def starting_with(prefixes: Collection[str]) -> CellTest:
    """The prefixes are in upper case and have no dots. A cell may differ in both, and be padded."""
    encoded = [prefix.encode() for prefix in prefixes]
    by_size = {size: [prefix for prefix in encoded if len(prefix) == size] for size in set(map(len, encoded))}
    return partial(_starts_with, {size: pa.array(same, pa.binary()) for size, same in by_size.items()})


def equal_to(texts: Collection[str]) -> CellTest:
    return partial(_is_among, pa.array(list(texts), pa.string()))


def naming_one_of(ids: Collection[str | None]) -> CellTest:
    """Passes a cell that `cells.identifier` may read as one of these ids. None stands for a missing one."""
    wholes = (int(text) for text in ids if text and re.fullmatch("-?[0-9]{1,19}", text))
    numbers = [*(number for number in wholes if -(2**63) <= number < 2**63), *([None] if None in ids else [])]
    texts = [*ids, *(spellings.MISSING if None in ids else ())]
    return partial(_names_one_of, pa.array(texts, pa.string()), pa.array(numbers, pa.int64()))


def _starts_with(prefixes: dict[int, pa.Array], cells: pa.Array) -> pa.Array:
    cells = cells.cast(pa.string())
    spelled = pc.ascii_upper(pc.ascii_ltrim(pc.replace_substring(cells, ".", ""), " ")).cast(pa.binary())
    passes = _is_odd(cells)
    for size, wanted in prefixes.items():
        passes = pc.or_(passes, pc.is_in(pc.binary_slice(spelled, 0, size), wanted))
    return passes


def _is_among(wanted: pa.Array, cells: pa.Array) -> pa.Array:
    return pc.is_in(cells.cast(wanted.type), wanted)


def _names_one_of(texts: pa.Array, numbers: pa.Array, cells: pa.Array) -> pa.Array:
    if pa.types.is_integer(cells.type):
        return _is_among(numbers, cells)
    cells = cells.cast(pa.string())
    if pc.all(pc.ascii_is_alnum(cells)).as_py():
        return _is_among(texts, cells)
    cells = pc.ascii_trim(cells, " ")
    is_respelled = pc.match_substring_regex(cells, f"{spellings.WHOLE_WITH_DECIMALS}|{spellings.WHOLE_WITH_EXPONENT}")
    return pc.or_(_is_among(texts, cells), pc.or_(_is_odd(cells), is_respelled.fill_null(False)))


def _is_odd(cells: pa.Array) -> pa.Array:
    """A text with a control character, or anything beyond ASCII, is left for Spark to judge."""
    return pc.invert(pc.ascii_is_printable(cells)).fill_null(False)
