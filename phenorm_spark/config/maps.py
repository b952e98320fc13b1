"""The declared map: how a site's table, cohort or list becomes one of ours."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from phenorm_spark.config.base import Section, SourceLocation
from phenorm_spark.read_options import ReadOptions

MAP_KEYS = ("columns", "constants", "values", "where")
_FORMS = 'a column, { date = "a", time = "b" }, { expr = "SQL" }, or a list of these to try in turn'


class Derived(Section):
    """A column that is made of others: a date joined with its time of day, or an SQL expression."""

    date: str | None = None
    time: str | None = None
    expr: str | None = None


def _check_form(given: Any) -> Any:
    for one in given if isinstance(given, list) and given else [given]:
        is_derived = isinstance(one, dict) and set(one) in ({"date", "time"}, {"expr"})
        if not (isinstance(one, str) or (is_derived and all(isinstance(part, str) for part in one.values()))):
            raise ValueError(f"should be {_FORMS}")
    return given


def _as_text(value: Any) -> Any:
    return str(value).lower() if isinstance(value, int | float) else value


Cell = Annotated[str, BeforeValidator(_as_text)]
Cells = Annotated[list[Cell], BeforeValidator(lambda cells: cells if isinstance(cells, list) else [cells])]
ColumnSource = Annotated[str | Derived | list[str | Derived], BeforeValidator(_check_form)]


class TableMap(ReadOptions):
    """The keys that turn a table into one with our columns. Our name is always on the left."""

    columns: dict[str, ColumnSource] = Field(default_factory=dict)
    constants: dict[str, Cell] = Field(default_factory=dict)
    # Our column -> our value -> the site's values for it.
    values: dict[str, dict[str, Cells]] = Field(default_factory=dict)
    # A Spark SQL condition on the site's own columns and values.
    where: str | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _says_each_thing_once(self) -> "TableMap":
        for column in self.constants:
            if column.lower() in map(str.lower, [*self.columns, *self.values]):
                raise ValueError(f"{column} has a constant, so it cannot also be in columns or values")
        for column, listed in self.values.items():
            meanings: dict[str, str] = {}
            for ours, theirs in listed.items():
                for value in theirs:
                    if (first := meanings.setdefault(value.strip(), ours)) != ours:
                        raise ValueError(f"values.{column} lists {value!r} under both {first} and {ours}")
        return self

    def alternatives(self) -> dict[str, list[str | Derived]]:
        """Each column of `columns`, in lower case, with its sources in the order in which they are tried."""
        return {ours.lower(): its if isinstance(its, list) else [its] for ours, its in self.columns.items()}

    @property
    def has_sql(self) -> bool:
        sources = (source for sources in self.alternatives().values() for source in sources)
        return bool(self.where) or any(isinstance(source, Derived) and source.expr for source in sources)


class LocatedTable(TableMap):
    """A table of the site: where it is, and its map."""

    source: SourceLocation | None = None
    # Its name in the folder, schema or database, where that is not the name of its section.
    name: str | None = Field(default=None, min_length=1)

    @property
    def only_renames(self) -> bool:
        """Whether its map does no more than give our columns the site's names."""
        is_plain = all(isinstance(source, str) for source in self.columns.values())
        return is_plain and not self.model_fields_set & {"into", "name", "constants", "values", "where"}


class TableSource(LocatedTable):
    """[input.tables.NAME]."""

    # The table of ours that this one is a part of.
    into: str | None = None
