"""The config's options for reading a user's file, such as its encoding and delimiter, or a database."""

import codecs
import string
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|"}
_NOT_FOR_FILES = ("punycode", "unicode-escape", "raw-unicode-escape", "utf-7")


class ReadOptions(BaseModel):
    """The base of every config section that names a file. An option left as None is detected from the file."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    encoding: str | None = None
    delimiter: str | None = None
    quotes: Literal["doubled", "backslash", "none"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    # Gives two-digit years their century: with 1940, 40 is 1940 and 39 is 2039.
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


class Jdbc(BaseModel):
    """input.jdbc: how to reach a database. It never holds the password."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    schema_name: str | None = Field(default=None, alias="schema", min_length=1)
    user: str | None = None
    # The environment variable that holds the password.
    password_env: str | None = None
    # The Java class of a driver that is among Spark's jars. PostgreSQL's is known, and is fetched if need be.
    driver: str | None = None

    @field_validator("password_env")
    @classmethod
    def _is_a_variable(cls, name: str | None) -> str | None:
        if name is not None and not name.isidentifier():
            raise ValueError("must be the name of an environment variable, such as CDM_PASSWORD, and not the password")
        return name
