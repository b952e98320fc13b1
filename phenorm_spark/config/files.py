"""Keys that settle how a user's file is read, where the file itself does not."""

from typing import Literal

from pydantic import Field

from phenorm_spark.config.base import Section


class ReadOptions(Section):
    """Mixed into every section that names a file. None means: detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    header_row: int | None = Field(default=None, ge=1)
    sheet: str | None = None
