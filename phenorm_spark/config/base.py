"""What every section of the config shares."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo

from phenorm_spark.locations import CATALOG, is_database, is_url, within

_NATIVE_URL = re.compile(r"(?i)(postgres|postgresql|mysql|mariadb|mssql|sqlserver|oracle|redshift)(\+\w+)?://")
# A password as a property, between the user and the host (digits alone are a port), or in Oracle's user/password@.
_PASSWORD = re.compile(r"(?i)(password|pwd|secret|token)\s*=|//[^/?;:]*:(?!\d+[/?;,]).*@|^jdbc:oracle:\w+:[^@]+/.*@")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _resolve(location: str, info: ValidationInfo) -> str:
    if not location.strip() or "\0" in location:
        raise ValueError("must name a file, a folder or a table")
    if is_database(location):
        raise ValueError("cannot be a database: only input.source and the sources of its tables and cohort can")
    if is_url(location) or location.startswith(CATALOG):
        return location
    folder = (info.context or {}).get("folder", Path.cwd())
    return within(folder, os.path.expanduser(location))  # noqa: PTH111


def _resolve_source(location: str, info: ValidationInfo) -> str:
    if _NATIVE_URL.match(location):
        raise ValueError(
            'must name a database by its JDBC URL, as in "jdbc:postgresql://host/db", with its login in '
            "input.jdbc.user and input.jdbc.password_env"
        )
    if not is_database(location):
        return _resolve(location, info)
    # The config is stored in `runs`, and locations are shown in messages.
    if _PASSWORD.search(location):
        raise ValueError("must hold no password. Put it in an environment variable, named in input.jdbc.password_env")
    if "#" in location:
        raise ValueError("must hold no #. A table of a database is chosen by the key name")
    return location


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


# An absolute local path (written relative to the config), a URL, or "table:catalog.schema.name".
Location = Annotated[str, AfterValidator(_resolve)]
# The same, or the JDBC URL of a database.
SourceLocation = Annotated[str, AfterValidator(_resolve_source)]
# A list of strings; one string stands for a list of one.
Names = Annotated[list[str], BeforeValidator(as_list)]
