"""Printing results to standard output, and progress to standard error."""

import logging
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from phenorm_spark.outcome import Outcome


class _Progress(logging.Handler):
    """A log handler that shows progress: as a spinner on a terminal, and elsewhere as a line for each step."""

    def __init__(self) -> None:
        super().__init__()
        # Warnings are printed with the results.
        self.addFilter(lambda record: record.levelno < logging.WARNING)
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


def print_outcome(outcome: Outcome, title: str | None = None) -> None:
    for handler in logging.getLogger("phenorm_spark").handlers:
        if isinstance(handler, _Progress):
            handler.flush()
    if title:
        print(f"\n== {title} ==")
    print_text(outcome.summary)


def print_text(render: Callable[..., str]) -> None:
    """Print what `render` gives at the terminal's width, in characters that standard output can encode."""
    text = render(shutil.get_terminal_size().columns) if sys.stdout.isatty() else render()
    encoding = sys.stdout.encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        text = text.replace("\u2500", "-")
    print(text.encode(encoding, "replace").decode(encoding))
