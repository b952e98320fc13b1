"""Results go to standard output and progress to standard error. Users' text is never read as markup."""

import logging
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from phenorm_spark.stages.shared.job import Job, TextTable

_NUMBERS = re.compile(r"[-+\d.,%e ()\[\]]*( of [\d,]+)?")


class _Progress(logging.Handler):
    """A spinner on a terminal; elsewhere, a line for each step."""

    def __init__(self) -> None:
        super().__init__()
        self.started = time.monotonic()
        console = Console(stderr=True)
        self.spinner = console.status("") if console.is_terminal else None

    def emit(self, record: logging.LogRecord) -> None:
        line = f"[{time.monotonic() - self.started:4.0f} s] {record.getMessage()}"
        if self.spinner is None:
            print(line, file=sys.stderr, flush=True)
        else:
            self.spinner.update(Text(line))
            self.spinner.start()

    def flush(self) -> None:
        if self.spinner is not None:
            self.spinner.stop()


@contextmanager
def showing_progress() -> Iterator[None]:
    log, handler = logging.getLogger("phenorm_spark"), _Progress()
    if any(isinstance(shown, _Progress) for shown in log.handlers):
        yield
        return
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # PySpark logs each failed query, quoting it, even when we go on to explain it.
    for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
        logging.getLogger(name).disabled = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyspark")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        handler.flush()


def print_results(job: "Job", *, titled: bool = False) -> None:
    for handler in logging.getLogger("phenorm_spark").handlers:
        if isinstance(handler, _Progress):
            handler.flush()
    if titled:
        print(f"\n== {job.config.phenotype} ==")
    for result in job.results:
        if isinstance(result, str):
            print(result)
        else:
            print_table(result)
    for what, number in {what: n for run in job.runs for what, n in run.journal.counts.items()}.items():
        print(f"Note: {what}: {number:,}")
    for warning in dict.fromkeys(warning for run in job.runs for warning in run.journal.warnings):
        print(f"Warning: {warning}")


def print_table(result: "TextTable") -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(result.header):
        is_numeric = all(_NUMBERS.fullmatch(row[position]) for row in result.rows)
        table.add_column(Text(name), justify="right" if is_numeric else "left", overflow="fold")
    for row in result.rows:
        table.add_row(*map(Text, row))
    print(f"\n{result.title}")
    Console(width=None if sys.stdout.isatty() else 240).print(table)
    print()
