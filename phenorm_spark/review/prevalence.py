"""How common the condition is, and how many cases the cohort holds."""

import math
from dataclasses import dataclass

from phenorm_spark.review.metrics import Estimate


@dataclass(frozen=True)
class CaseCount:
    """What the reviewed rows say of the whole cohort, or of one subgroup of it."""

    cohort_rows: int
    reviewed: int
    reviewed_cases: int
    prevalence: Estimate

    @property
    def cases(self) -> Estimate:
        """The prevalence times the cohort's size. Its interval stops at what the charts that were read rule out."""
        share, rows = self.prevalence, self.cohort_rows
        fewest, most = self.reviewed_cases, rows - (self.reviewed - self.reviewed_cases)
        value = share.value * rows
        return Estimate(value, min(max(share.lower * rows, fewest), value), max(min(share.upper * rows, most), value))

    def cells(self) -> tuple[str, str, str, str, str, str]:
        """As text, in the order of COUNT_TITLES."""
        share, cases = self.prevalence, self.cases
        has_interval = not math.isnan(share.lower)
        return (
            f"{self.cohort_rows:,}",
            _percent(share.value),
            f"{_percent(share.lower)}-{_percent(share.upper)}" if has_interval else "",
            f"{cases.value:,.0f}",
            f"{cases.lower:,.0f}-{cases.upper:,.0f}" if has_interval else "",
            f"{self.reviewed_cases:,} of {self.reviewed:,}",
        )


COUNT_TITLES = ("cohort", "prevalence", "95% CI", "cases", "95% CI", "cases of reviewed")


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or not share else f"{share:.3%}" if share < 0.001 else f"{share:.2%}"
