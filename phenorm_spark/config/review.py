"""The config's [gold], [groups], [evaluate] and [report] sections."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from phenorm_spark.config.base import Location, Names, Section, as_list
from phenorm_spark.config.maps import Cell
from phenorm_spark.method.options import check_method
from phenorm_spark.read_options import ReadOptions

Strategy = Literal["no_split", "train_test", "cv"]
MethodName = Annotated[str, AfterValidator(check_method)]
AGE_BANDS = [18.0, 45.0, 65.0, 80.0]
MAX_SEEDS = 100


class Gold(ReadOptions):
    label: str = "label"
    source: Location | None = None
    id: str | None = None
    weight: str | None = None
    probability: str | None = None
    unknown_ids: Literal["error", "ignore"] = "error"
    # A column that says who read the chart. A chart may then have a row for each reviewer.
    reviewer: str | None = Field(default=None, min_length=1)
    # The reviewer whose answer settles a disagreement.
    adjudicator: Cell | None = Field(default=None, min_length=1)
    unsure: Literal["leave_out", "case", "control"] = "leave_out"

    @model_validator(mode="after")
    def _one_kind_of_weight(self) -> "Gold":
        if self.weight and self.probability:
            raise ValueError("give weight or probability, not both")
        if self.adjudicator and not self.reviewer:
            raise ValueError("adjudicator needs reviewer, the column that says who read each chart")
        if self.reviewer and not self.source:
            raise ValueError("reviewer needs source: a table with a row for each chart and reviewer")
        return self


class Groups(ReadOptions):
    # More columns to group by, keyed by encounter_id or else by patient_id.
    source: Location


class Report(ReadOptions):
    # A file that describes each feature in words.
    descriptions: Location | None = None


class Evaluate(Section):
    strategy: Annotated[list[Strategy], Field(min_length=1), BeforeValidator(as_list)] = Field(default=["no_split"])
    cutoff: float | None = None
    cutoff_quantile: float | None = Field(default=None, gt=0, lt=1)
    bootstrap: int = Field(default=1000, ge=0, le=10_000)
    # Columns of a wide table; in the event layouts sex, age, setting or a column of encounters.
    subgroups: Names = Field(default_factory=list, alias="by")
    # A numeric group -> where each of its bands after the first begins.
    bands: dict[str, list[float]] = Field(default_factory=dict)
    label_sets: dict[str, Names] = Field(default_factory=dict)
    methods: Annotated[list[MethodName], BeforeValidator(as_list)] = Field(default_factory=list)
    seeds: list[Annotated[int, Field(ge=0, lt=2**63)]] = Field(default_factory=list, max_length=MAX_SEEDS)

    @property
    def by(self) -> list[str]:
        """The columns that a build must keep for the subgroups."""
        return list(dict.fromkeys(map(self.column_of, self.subgroups)))

    @property
    def refits(self) -> bool:
        return set(self.strategy) != {"no_split"} or bool(self.label_sets or self.methods or self.seeds)

    def column_of(self, subgroup: str) -> str:
        """The column that a subgroup is made from: "age" for "age_band", and otherwise the subgroup's own name."""
        banded = subgroup.removesuffix("_band")
        return banded if subgroup not in self.bands and banded in ("age", *self.bands) else subgroup

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_or_list(cls, value: Any) -> Any:
        if type(value) is not int:
            return value
        if not 0 <= value <= MAX_SEEDS:
            raise ValueError(f"must be a list of seeds, or how many to try, up to {MAX_SEEDS}")
        return list(range(1, value + 1))

    @model_validator(mode="after")
    def _is_coherent(self) -> "Evaluate":
        if self.cutoff is not None and self.cutoff_quantile is not None:
            raise ValueError("give cutoff or cutoff_quantile, not both")
        for name, edges in self.bands.items():
            if any(lower >= upper for lower, upper in pairwise(edges)):
                raise ValueError(f"bands.{name} must ascend")
        for name, labels in self.label_sets.items():
            if not labels or len(set(labels)) < len(labels):
                raise ValueError(f"label_sets.{name} must name one or more labels, each once")
        return self
