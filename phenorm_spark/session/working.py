"""Preparing a session for one command, and repeating the command's progress line during long steps."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from pyspark.sql import SparkSession

from phenorm_spark.errors import plural
from phenorm_spark.journal import progress
from phenorm_spark.session.cluster import is_connect, short_plan_texts
from phenorm_spark.session.file_systems import using_files_of
from phenorm_spark.session.frames import releasing_cache
from phenorm_spark.session.shipping import send_package
from phenorm_spark.session.start import check_delta

QUIET_SECONDS = 10.0
# Set in the threads of a command, and not in the one that repeats its lines.
_heart: ContextVar["_Heartbeat"] = ContextVar("heart")


@contextmanager
def prepared_session(spark: SparkSession) -> Iterator[None]:
    """Prepare a session for a command: check Delta, send the package, and open URLs through it. Undo any setting."""
    check_delta(spark)
    send_package(spark)
    with heartbeat(spark), using_files_of(spark), short_plan_texts(spark), releasing_cache():
        yield


def for_another_thread(spark: SparkSession, work: Callable[[], object]) -> Callable[[], object]:
    """`work`, so that in a new thread it has this one's session, job group, scheduler pool and tags."""
    import pyspark

    inherit: Any = pyspark.inheritable_thread_target
    if is_connect(spark):
        return inherit(spark)(work)  # type: ignore[no-any-return]

    def in_session() -> None:
        # Delta takes some settings from the active session, which in a new thread would be the JVM's first.
        with suppress(Exception):
            spark._jvm.org.apache.spark.sql.SparkSession.setActiveSession(spark._jsparkSession)  # type: ignore[union-attr]
        work()

    # With PYSPARK_PIN_THREAD=false, some versions hand back whatever they are given.
    inherited = inherit if pyspark.__version__.startswith("3.") else inherit(spark)
    return in_session if inherited is spark else inherited(in_session)


class _Heartbeat(logging.Filter):
    """Repeats the last progress line. It is a log filter only in order to see those lines, and drops none."""

    def __init__(self, spark: SparkSession) -> None:
        super().__init__()
        self._spark = spark
        self._step, self._step_began = "Working", time.monotonic()
        self._last_line = self._step_began
        self.is_over = threading.Event()

    def filter(self, record: logging.LogRecord) -> bool:
        if _heart.get(None) is self and record.levelno == logging.INFO:
            self._step, self._step_began = record.getMessage(), time.monotonic()
            self._last_line = self._step_began
        return True

    def beat(self) -> None:
        while not self.is_over.wait(QUIET_SECONDS / 10):
            # A step of an hour gets a line every six minutes, so that it does not flood a scheduler's log.
            if time.monotonic() - self._last_line < max(QUIET_SECONDS, (time.monotonic() - self._step_began) / 10):
                continue
            tasks = _task_progress(self._spark)
            if not self.is_over.is_set():
                self._last_line = time.monotonic()
                progress(f"{self._step} ({self._last_line - self._step_began:,.0f} s so far{tasks})")


@contextmanager
def heartbeat(spark: SparkSession) -> Iterator[None]:
    """Within the block, repeat the progress line of a step that has been quiet for a while, if progress is logged."""
    log = logging.getLogger("phenorm_spark")
    if not log.isEnabledFor(logging.INFO):
        yield
        return
    heart = _Heartbeat(spark)
    thread = threading.Thread(target=heart.beat, name="phenorm-heartbeat", daemon=True)
    log.addFilter(heart)
    thread.start()
    token = _heart.set(heart)
    try:
        yield
    finally:
        _heart.reset(token)
        heart.is_over.set()
        # A JVM that no longer answers must not keep the command from ending.
        thread.join(timeout=1)
        log.removeFilter(heart)


def _task_progress(spark: SparkSession) -> str:
    """Text such as "; 3 of 8 tasks done" for the running stages. It is empty where Spark cannot be asked."""
    with suppress(Exception):
        if not is_connect(spark):
            tracker = spark.sparkContext.statusTracker()
            stages = [stage for stage in map(tracker.getStageInfo, tracker.getActiveStageIds()) if stage]
            if total := sum(stage.numTasks for stage in stages):
                return f"; {sum(stage.numCompletedTasks for stage in stages):,} of {plural(total, 'task')} done"
    return ""
