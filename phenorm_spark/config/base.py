"""What every section of the config shares."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from phenorm_spark.locations import CATALOG, is_url, within


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _resolve(location: str, info: ValidationInfo) -> str:
    if not location.strip() or "\0" in location:
        raise ValueError("must name a file, a folder or a table")
    if is_url(location) or location.startswith(CATALOG):
        return location
    folder = (info.context or {}).get("folder", Path.cwd())
    return within(folder, os.path.expanduser(location))  # noqa: PTH111


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


# An absolute local path (written relative to the config), a URL, or "table:catalog.schema.name".
Location = Annotated[str, AfterValidator(_resolve)]
# A list of strings; one string stands for a list of one.
Names = Annotated[list[str], BeforeValidator(as_list)]
