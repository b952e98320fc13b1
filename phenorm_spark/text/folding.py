"""Folding, which normalizes text for matching: lower case, single spaces, plain quotes and hyphens."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_PLAIN_FORMS = (
    dict.fromkeys("\u2018\u2019\u02bc\u00b4\u2032", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u00ad\u200c\u200d\u2060\ufeff", "")
    | {"\u200b": " ", "\u0130": "i"}
)


def is_word_character(character: str) -> bool:
    return character.isalnum() or character == "_" or unicodedata.category(character).startswith("M")


def _fold_character(character: str) -> str:
    if character in _PLAIN_FORMS:
        return _PLAIN_FORMS[character]
    if character.isspace():
        return " "
    if "\ud800" <= character <= "\udfff":
        return "\ufffd"
    # Decomposed, so that an accented letter is the same whether it was stored as one character or as two.
    return unicodedata.normalize("NFD", character.casefold())


class _Translation(dict[int, str]):
    """A table for `str.translate` that fills itself on demand. ASCII goes through a much faster byte table."""

    def __init__(self, convert: Callable[[str], str]) -> None:
        self._convert = convert
        self._ascii = bytes(ord(convert(chr(code))) if code < 128 else code for code in range(256))

    def __missing__(self, code: int) -> str:
        self[code] = self._convert(chr(code))
        return self[code]

    def apply(self, text: str) -> str:
        if not text.isascii():
            text = _NOT_ASCII.sub(lambda run: run[0].translate(self), text)
        return text.encode().translate(self._ascii).decode()


_FOLD = _Translation(_fold_character)
_WORDS_ONLY = _Translation(lambda character: character if is_word_character(character) else " ")


class Folded(NamedTuple):
    text: str
    # The same, with a space for each punctuation mark and one more at each end.
    words: str
    # For each character of `text`, its offset in the original.
    origin: Sequence[int]


def blank_punctuation(folded: str) -> str:
    return _WORDS_ONLY.apply(folded)


def fold_phrase(phrase: str) -> str:
    return " ".join(_FOLD.apply(phrase).split())


def fold(original: str) -> Folded:
    """Normalize a note, keeping the original offset of each character."""
    text = _FOLD.apply(original)
    offsets = None if original.isascii() else _offsets_if_resized(original)
    if "  " in text:
        codes = _code_points(text)
        is_space = codes == ord(" ")
        keep = ~is_space
        keep[1:] |= ~is_space[:-1]
        keep[0] = True
        kept = keep.nonzero()[0]
        text = codes[kept].tobytes().decode("ascii" if codes.itemsize == 1 else "utf-32-le")
        offsets = kept if offsets is None else offsets[kept]
    return Folded(text, f" {blank_punctuation(text)} ", range(len(text)) if offsets is None else offsets.data)


def _code_points(text: str) -> np.ndarray:
    if text.isascii():
        return np.frombuffer(text.encode(), np.uint8)
    return np.frombuffer(text.encode("utf-32-le", "surrogatepass"), "<u4")


def _offsets_if_resized(original: str) -> np.ndarray | None:
    """The original offset of each folded character, or None if every character folds to exactly one."""
    codes = _code_points(original)
    unusual = (codes > 127).nonzero()[0]
    lengths = [len(_FOLD[code]) for code in codes[unusual].tolist()]
    if lengths.count(1) == len(lengths):
        return None
    repeats = np.ones(len(codes), np.intp)
    repeats[unusual] = lengths
    return np.arange(len(codes)).repeat(repeats)
