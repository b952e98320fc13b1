"""The fitted model: everything that a fit learns, frozen. Its JSON holds sums over the cohort and no row of it."""

from dataclasses import dataclass, field, replace
from typing import Literal

from phenorm_spark.method.base import FittedLabel, Link, Method
from phenorm_spark.method.calibration import Calibration, Refinement
from phenorm_spark.method.options import METHODS, Feature, FeatureKind, FitOptions, LabelSpec


@dataclass(frozen=True)
class FittedFeature:
    name: str
    kind: FeatureKind
    column: str | None
    # On the regression's scale. The mean also fills a missing numeric value.
    mean: float
    utilization_slope: float
    adjusted_sd: float


@dataclass(frozen=True)
class Spread:
    mean: float
    sd: float
    nonzero_share: float


@dataclass(frozen=True)
class FittedModel:
    seed: int
    options: FitOptions
    log_scale: bool
    rows: int
    labels: list[FittedLabel]
    features: list[FittedFeature]
    # The fit's cohort, for drift: what is measured -> how it was spread.
    profile: dict[str, Spread] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # From the combined label scores to the score. None where they are the score.
    link: Link | None = None
    calibration: Calibration | None = None
    # With this, the score is the probability that was learned from reviewed charts.
    refinement: Refinement | None = None
    kind: Literal["phenorm"] = "phenorm"
    format_version: Literal[2] = 2
    # The pipeline sets the rest when it stores the model.
    model_id: str = ""
    phenotype: str = ""
    build_id: str = ""
    definitions: dict[str, str] = field(default_factory=dict)
    # For a calibrated or refined model, the id of the fitted one that it goes back to.
    derived_from: str = ""

    @property
    def fit_id(self) -> str:
        """The id of the original fit, which its calibrated and refined models share."""
        return self.derived_from or self.model_id

    def unrefined(self) -> "FittedModel":
        """This model without its refinement, so that its score does not depend on gold labels."""
        return replace(self, refinement=None, calibration=None) if self.refinement else self

    @property
    def method(self) -> Method:
        return METHODS[self.options.method]

    @property
    def label_specs(self) -> list[LabelSpec]:
        return [LabelSpec(label.name, label.kind) for label in self.labels]

    @property
    def uses_utilization(self) -> bool:
        in_refinement = self.refinement is not None and self.refinement.log_odds.utilization != 0
        return in_refinement or any(label.alpha or label.utilization_coefficient for label in self.labels)

    @property
    def vocabulary(self) -> list[Feature]:
        return [Feature(feature.name, feature.kind, feature.column) for feature in self.features]

    def __post_init__(self) -> None:
        # A model can come from a file, and a coefficient that named nothing would be skipped in silence.
        labels, features = {label.name for label in self.labels}, {feature.name for feature in self.features}
        if not labels or (self.options.weights and set(self.options.weights) != labels):
            raise ValueError("its labels and weights do not agree")
        for label in self.labels:
            if set(label.label_coefficients) != labels or not features.issuperset(label.feature_coefficients):
                raise ValueError(f"label {label.name!r} has coefficients that do not fit its labels and features")
            if not self.method.has_scale(label):
                raise ValueError(f"label {label.name!r} has a mixture or a scale that does not suit its kind")
        if (self.link is not None) != self.method.uses_link:
            raise ValueError("its link does not suit its method")
        if self.refinement and not (self.calibration and self.refinement.matches(labels, features)):
            raise ValueError("its refinement does not fit its labels, features and calibration")
        if self.calibration and self.calibration.method == "refined" and not self.refinement:
            raise ValueError("its calibration needs a refinement, and it has none")
