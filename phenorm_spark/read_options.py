"""Keys that settle how a user's file is read, where the file itself does not."""

import codecs
import string
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"}
_NOT_FOR_FILES = ("punycode", "unicode-escape", "raw-unicode-escape", "utf-7")


class ReadOptions(BaseModel):
    """The keys that every section of the config that names a file has. A key that is None is detected from the file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    encoding: str | None = None
    delimiter: str | None = None
    quotes: Literal["doubled", "backslash", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    # A two-digit year is the first such year from this one on.
    earliest_year: int | None = Field(default=None, ge=1800, le=2100)
    header_row: int | None = Field(default=None, ge=1, le=10_000)
    sheet: str | None = None

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                b"text".decode(name, errors="replace")
                if codecs.lookup(name).name in _NOT_FOR_FILES:
                    raise LookupError(name)
        except (LookupError, ValueError):
            raise ValueError('must name an encoding, such as "utf-8", "utf-16" or "windows-1252"') from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _is_a_delimiter(cls, written: str | None) -> str | None:
        if written is None:
            return None
        delimiter = _DELIMITER_NAMES.get(written.lower(), written)
        if len(delimiter) != 1 or delimiter == '"' or delimiter not in string.punctuation + "\t\x01\x1f":
            raise ValueError('must be one punctuation mark, such as ";", or "tab"')
        return delimiter
