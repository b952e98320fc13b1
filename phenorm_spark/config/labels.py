"""The sections [labels] and [variables]."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from phenorm_spark.config.base import Names, Section
from phenorm_spark.config.events import Position, Settings, Statuses, Window, Words
from phenorm_spark.measures import MEASURES, check_measure
from phenorm_spark.method.options import LabelKind


class Quantity(Section):
    """A number for each row, which is measured from records or computed from other quantities."""

    expr: str | None = None
    codes: Names = Field(default_factory=list)
    concepts: Names = Field(default_factory=list)
    statuses: Statuses | None = None
    measure: Annotated[str, AfterValidator(check_measure)] = "count"
    window: Window | Literal["encounter"] | None = None
    # Each of these three leaves out the records that do not have it.
    settings: Settings | None = None
    position: Position | None = None
    results: Words | None = None
    fill: float | None = None

    @property
    def is_measured(self) -> bool:
        return bool(self.codes or self.concepts)

    def _check_keys_suit_source(self) -> None:
        if not self.is_measured and (self.measure != "count" or self.window is not None):
            raise ValueError("measure and window apply only to codes and concepts")
        if self.settings and not self.is_measured:
            raise ValueError("settings applies only to codes and concepts")
        for key in ("position", "results"):
            if getattr(self, key) and not self.codes:
                raise ValueError(f"{key} applies only to codes")
        if self.concepts and MEASURES[self.measure].values:
            raise ValueError(f'measure = "{self.measure}" needs codes: a mention has no value')
        if self.statuses and not self.concepts:
            raise ValueError("statuses applies only to concepts")
        if self.codes and MEASURES[self.measure].needs_concepts:
            raise ValueError(f'measure = "{self.measure}" needs concepts')


class Variable(Quantity):
    """A quantity that is no silver label. It is null in a row that has no record of it."""

    @property
    def is_null_for_zero(self) -> bool:
        """Whether it counts records, and is null where one might expect a count of 0."""
        return self.is_measured and MEASURES[self.measure].values is None and self.fill is None

    @model_validator(mode="after")
    def _is_coherent(self) -> "Variable":
        if sum(map(bool, (self.expr, self.codes, self.concepts))) != 1:
            raise ValueError("give exactly one of expr, codes and concepts")
        self._check_keys_suit_source()
        return self


class Label(Quantity):
    kind: LabelKind
    column: str | None = None
    above: float | None = None
    below: float | None = None
    fill: float | None = Field(default=None, ge=0)
    alpha: float | None = Field(default=None, ge=0)

    @property
    def has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    @model_validator(mode="after")
    def _is_coherent(self) -> "Label":
        if sum(map(bool, (self.column, self.expr, self.codes, self.concepts))) != 1:
            raise ValueError("give exactly one of column, expr, codes and concepts")
        self._check_keys_suit_source()
        if self.above is not None and self.below is not None:
            raise ValueError("give above or below, not both. For a range, write an expr")
        if self.has_threshold and self.kind != "binary":
            key = "above" if self.below is None else "below"
            raise ValueError(f'{key} makes a 0/1 label, so it needs kind = "binary"')
        if self.below is not None and self.is_measured and "measure" not in self.model_fields_set:
            raise ValueError('below needs a measure, such as "min". It would otherwise compare the number of records')
        if self.kind == "binary" and self.alpha is not None:
            raise ValueError("a binary label is not normalized, so it takes no alpha")
        if self.kind == "binary" and not self.has_threshold and self.fill not in (None, 0, 1):
            raise ValueError("a binary label's fill must be 0 or 1")
        return self
