"""The methods that `model.method` can name. They differ only in how labels are normalized and scores combined."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from phenorm_spark.method.paper import PaperMethod
from phenorm_spark.method.robust import RobustMethod

if TYPE_CHECKING:
    from phenorm_spark.method.fitted import FittedLabel
    from phenorm_spark.method.learned import Link, Normalization
    from phenorm_spark.method.options import BinaryScale, LabelKind
    from phenorm_spark.method.summary import LabelSummary
    from phenorm_spark.method.sums import Histogram


class Method(Protocol):
    """Steps 1 and 4 of a fit. Labels and utilization arrive as log(1 + x)."""

    # How a sentence names it.
    title: str
    # The defaults of the options that depend on the method. One that is absent means nothing under it.
    defaults: ClassVar[Mapping[str, Any]]
    # A natural cutoff for one label's own score, if there is one.
    label_cutoff: float | None

    def learn_normalization(self, name: str, summary: "LabelSummary", alpha: float | None) -> "Normalization":
        """Decide how to take utilization out of a count or continuous label. A given `alpha` is kept."""

    def normalize(self, values: np.ndarray, utilization: np.ndarray, alpha: float, origin: float) -> np.ndarray:
        """Take utilization out of one label."""

    def formula(self, label: "FittedLabel") -> str:
        """The normalization in a few symbols, for a chart's axis."""

    def scales(self, kind: "LabelKind") -> bool:
        """Whether a label of this kind learns a scale from its denoised values."""

    def summarize_denoised(self, denoised: np.ndarray) -> Any:
        """What `learn_scale` needs of one block, in a form that merges with `+`."""

    def learn_scale(self, label: "FittedLabel", summary: Any) -> tuple["FittedLabel", list[str]]:
        """The label with its scale, and any warnings."""

    def has_scale(self, label: "FittedLabel") -> bool:
        """Whether the label holds exactly what `label_score` needs."""

    def label_score(self, label: "FittedLabel", binary_scale: "BinaryScale | None", denoised: np.ndarray) -> np.ndarray:
        """One label's own score."""

    # Whether the combined label scores pass through a Link to become the score.
    uses_link: bool

    def learn_link(self, combined: "Histogram", sd: float) -> "Link | None":
        """The way from the combined label scores to the score; None if they are the score."""


METHODS: dict[str, Method] = {"paper": PaperMethod(), "robust": RobustMethod()}
