"""The settings of a fit, declared once for the config and both estimators, and the registry of methods."""

import math
import unicodedata
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.method.base import BinaryScale, LabelKind, Method
from phenorm_spark.method.paper import PaperMethod
from phenorm_spark.method.robust import RobustMethod

FeatureKind = Literal["count", "numeric", "categorical"]
Corruption = Literal["seeded", "expected"]
Solver = Literal["moments", "rows"]
Combine = Literal["mean", "median"]

# The methods that `model.method` can name.
METHODS: dict[str, Method] = {"paper": PaperMethod(), "robust": RobustMethod()}
# The options whose default, or whose having any meaning, depends on the method.
METHOD_OPTIONS = ("adjust_features", "binary_scale")
MAX_LABELS = 50
# With the labels, this stays under the 4,096 columns of Spark ML's exact solver.
MAX_MODEL_FEATURES = 4000


@dataclass(frozen=True)
class Feature:
    """A covariate. A categorical one is the 0/1 indicator of one level, named `column=level`."""

    name: str
    kind: FeatureKind = "count"
    # The column of a wide table that it comes from; None in the event layouts.
    column: str | None = None


def normalize_name(name: str) -> str:
    """A column's name with case, spacing and Unicode form normalized, so that a re-saved header still matches."""
    return unicodedata.normalize("NFC", " ".join(name.split()).casefold())


@dataclass(frozen=True)
class LabelSpec:
    name: str
    kind: LabelKind
    # None means that alpha is learned.
    alpha: float | None = None


@dataclass(frozen=True)
class FitOptions:
    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    method: str = "paper"
    corruption: Corruption = "seeded"
    corruption_rate: float = 0.3
    min_train_rows: int = 100_000
    max_train_rows: int = 500_000
    elastic_net_param: float = 1.0
    reg_param: float | Literal["cv"] = "cv"
    solver: Solver = "moments"
    fit_intercept: bool = True
    # For each of METHOD_OPTIONS, None becomes the method's default.
    adjust_features: bool | None = None
    alpha: float | None = None
    max_features: int = 2000
    min_prevalence: float = 0.0
    afep: str | None = None
    afep_threshold: float = 0.15
    binary_scale: BinaryScale | None = None
    combine: Combine = "mean"
    weights: dict[str, float] | None = None

    def __post_init__(self) -> None:
        self._fill_method_defaults()
        _require(self.adjust_features in (True, False), "adjust_features must be true or false")
        choices = {"corruption": Corruption, "solver": Solver, "combine": Combine}
        if self.binary_scale is not None:
            choices["binary_scale"] = BinaryScale
        for key, allowed in choices.items():
            _require(getattr(self, key) in get_args(allowed), f"{key} must be one of {get_args(allowed)}")
        _require(0 <= self.corruption_rate < 1, "corruption_rate must be at least 0 and under 1")
        _require(1 <= self.min_train_rows <= 10**8, "min_train_rows must be from 1 to 100,000,000")
        _require(self.max_train_rows >= 100, "max_train_rows must be at least 100")
        _require(0 <= self.elastic_net_param <= 1, "elastic_net_param must be from 0 to 1")
        _require(
            self.reg_param == "cv" or (not isinstance(self.reg_param, str) and 0 <= self.reg_param < math.inf),
            'reg_param must be "cv" or a number that is 0 or more',
        )
        _require(self.alpha is None or 0 <= self.alpha < math.inf, "alpha must be 0 or more")
        _require(0 <= self.max_features <= MAX_MODEL_FEATURES, f"max_features must be from 0 to {MAX_MODEL_FEATURES:,}")
        _require(0 <= self.min_prevalence <= 1, "min_prevalence is a share of the cohort, from 0 to 1")
        _require(0 <= self.afep_threshold < 1, "afep_threshold must be at least 0 and under 1")
        _require(
            (self.solver, self.corruption) != ("rows", "expected"),
            'solver = "rows" needs corruption = "seeded": expected corruption makes no rows',
        )
        if self.weights is not None:
            weights = self.weights.values()
            _require(self.combine == "mean", 'weights apply only to combine = "mean"')
            _require(
                all(0 <= weight < math.inf for weight in weights) and sum(weights) > 0,
                "weights must be 0 or more, and not all 0",
            )

    def with_method(self, method: str) -> "FitOptions":
        """The same options under another method, whose defaults take the place of this one's."""
        own, other = METHODS[self.method].defaults, METHODS[method].defaults
        reset: dict[str, Any] = {
            key: None for key in METHOD_OPTIONS if key not in other or getattr(self, key) == own.get(key)
        }
        return replace(self, method=method, **reset)

    def _fill_method_defaults(self) -> None:
        check_method(self.method)
        defaults = METHODS[self.method].defaults
        for key in METHOD_OPTIONS:
            if getattr(self, key) is None:
                object.__setattr__(self, key, defaults.get(key))
            else:
                _require(key in defaults, f'{key} means nothing under method = "{self.method}". Remove it.')


@dataclass(frozen=True)
class TopicOptions:
    __pydantic_config__ = {"extra": "forbid"}  # noqa: RUF012

    empty_topics: int = 10
    max_rounds: int = 30
    tolerance: float = 0.005

    def __post_init__(self) -> None:
        _require(1 <= self.empty_topics <= 200, "empty_topics must be from 1 to 200")
        _require(self.max_rounds >= 1, "max_rounds must be at least 1")
        _require(0 < self.tolerance < 1, "tolerance must be between 0 and 1")


def check_method(name: str) -> str:
    is_known = isinstance(name, str) and name in METHODS
    _require(is_known, f"method must be one of {tuple(METHODS)}.{suggest(str(name), METHODS)}")
    return name


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise InputError(message)
