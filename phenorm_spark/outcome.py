"""What a command found, as values and as the text that the terminal shows."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = re.compile(r"[-+\d.,%e ()\[\]]*( of [\d,]+)?")
_WIDTH = 240


@dataclass(frozen=True)
class TextTable:
    """A small table of results, already formatted."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def render(self, width: int = _WIDTH) -> str:
        """Lay the table out as plain text. Cells are never interpreted as Rich markup."""
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for position, name in enumerate(self.header):
            is_numeric = all(_NUMBERS.fullmatch(row[position]) for row in self.rows)
            table.add_column(Text(name), justify="right" if is_numeric else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        text = io.StringIO()
        Console(file=text, width=width, color_system=None, force_jupyter=False).print(table)
        return f"\n{self.title}\n{text.getvalue()}"


@dataclass(frozen=True, repr=False, eq=False)
class Outcome:
    """What one command of a `Phenotype` did. Print it for the summary that the command line shows.

    Attributes
    ----------
    model_id, build_id : str or None
        The model and the build that the command made or used.
    warnings : list of str
        Read these: each is a reason to doubt the result.
    counts : dict of str to int
        The rows or values that were left out, filled or changed, by reason.
    rows : dict of str to int
        The rows that were written, by table.
    path : str or None
        The file that was written: the report, the sample or the export.
    table : pandas.DataFrame or None
        The metrics of `run` and `evaluate`, the charts of `sample`, the AUC and Brier score before and after
        `refine`, the sample of `mentions`, the suggestions of `terms`, or the list of `models`.
    """

    model_id: str | None = None
    build_id: str | None = None
    warnings: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    rows: dict[str, int] = field(default_factory=dict)
    path: str | None = None
    table: "pd.DataFrame | None" = None
    _results: Sequence[str | TextTable] = ()

    def summary(self, width: int = _WIDTH) -> str:
        lines = [result if isinstance(result, str) else result.render(width) for result in self._results]
        lines += [f"Note: {what}: {number:,}" for what, number in self.counts.items()]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()
