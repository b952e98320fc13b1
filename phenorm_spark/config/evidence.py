"""The sections on gold labels: where they are, evaluation, sampling and calibration."""

from typing import Literal

from pydantic import Field, model_validator

from phenorm_spark.config.base import Location, Names, Section
from phenorm_spark.config.files import ReadOptions


class Gold(ReadOptions):
    label: str = "label"
    source: Location | None = None
    id: str | None = None
    weight: str | None = None
    probability: str | None = None
    unknown_ids: Literal["error", "ignore"] = "error"

    @model_validator(mode="after")
    def _one_kind_of_weight(self) -> "Gold":
        if self.weight and self.probability:
            raise ValueError("give weight or probability, not both")
        return self


class Evaluate(Section):
    # Subgroups: columns of a wide table; in the event layouts sex, age, setting or a column of encounters.
    by: Names = Field(default_factory=list)
