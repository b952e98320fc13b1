"""Running several phenotypes' commands in step, so that a scan or a commit that they all need is done once.

Each command has a thread, and runs just as it would alone until it calls `batched`. There it waits. When no command can
go on, the earliest step that any is waiting for is done for all that asked for it. Outside `alongside`, only one thread
runs at a time, so what the commands share needs no lock.
"""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from enum import IntEnum, auto
from typing import Any, TypeVar

from phenorm_spark.errors import full_disk_within, is_cancellation

Item = TypeVar("Item")
Result = TypeVar("Result")
Work = Callable[[Sequence[Any]], Sequence[Any]]

# The driver holds the sums of each fit that is under way.
_MOST_ALONGSIDE = 3
# After an interruption, the commands get this long to let go of their locks.
_SECONDS_TO_STOP = 5


class Step(IntEnum):
    """The steps that can be shared, in the order in which a command comes to them."""

    FIND_CANDIDATES = auto()
    CHOOSE_RECORDS = auto()
    MEASURE_CONDITIONS = auto()
    READ_RECORDS = auto()
    WRITE_SILVER_LABELS = auto()
    WRITE_FEATURES = auto()
    WRITE_VOCABULARY = auto()
    WRITE_EXCLUSIONS = auto()
    WRITE_MODELS = auto()
    WRITE_SCORES = auto()
    WRITE_METRICS = auto()
    WRITE_ESTIMATES = auto()
    WRITE_TOPIC_SCORES = auto()
    WRITE_RUNS = auto()


class _Stopped(BaseException):
    """Ends a command whose caller was interrupted."""


class _Batcher:
    def __init__(self, commands: int) -> None:
        self._baton, self._places = threading.Lock(), threading.Semaphore(_MOST_ALONGSIDE)
        # This guards the four below. A command is busy unless it has ended, or waits for a step or another process.
        self._changed = threading.Condition()
        self._unfinished = self._busy = commands
        self._waiting: dict[tuple[Step, Hashable], list[tuple[Work, Any, Future[Any]]]] = {}
        self._is_stopped = False

    def run(self, command: Callable[[], object], ended: Future[None]) -> None:
        """The body of a command's thread."""
        _batcher.set(self)
        try:
            with self._baton:
                self.check_not_stopped()
                command()
            ended.set_result(None)
        except BaseException as error:
            ended.set_exception(error)
        with self._changed:
            self._unfinished, self._busy = self._unfinished - 1, self._busy - 1
            self._changed.notify()

    def join(self, step: Step, key: Hashable, work: Work, item: object) -> Any:
        answer: Future[Any] = Future()
        with self._changed:
            self.check_not_stopped()
            self._waiting.setdefault((step, key), []).append((work, item, answer))
            self._add_busy(-1)
        with self._without_baton():
            return answer.result()

    @contextmanager
    def stepping_aside(self) -> Iterator[None]:
        self._add_busy(-1)
        with self._without_baton():
            try:
                yield
            finally:
                self._add_busy(1)

    @contextmanager
    def alongside(self) -> Iterator[None]:
        with self._without_baton(), self._places:
            self.check_not_stopped()
            yield

    def serve(self, threads: Sequence[threading.Thread]) -> None:
        """Start the commands' threads, and do the steps that they wait for until all have ended."""
        batch: list[tuple[Work, Any, Future[Any]]] = []
        try:
            for thread in threads:
                thread.start()
            while batch := self._next_batch():
                works, items, answers = zip(*batch, strict=True)
                with self._baton:
                    results = _results_or_error(works[0], items)
                self._add_busy(len(answers))
                for answer, result in zip(answers, results, strict=True):
                    answer.set_result(result)
        finally:
            with self._changed:
                self._is_stopped = True
                for _, _, answer in sum(self._waiting.values(), batch):
                    if not answer.done():
                        answer.set_exception(_Stopped())
                self._changed.wait_for(lambda: not self._unfinished, _SECONDS_TO_STOP)

    def _next_batch(self) -> list[tuple[Work, Any, Future[Any]]]:
        with self._changed:
            self._changed.wait_for(lambda: not self._unfinished or (self._waiting and not self._busy))
            return self._waiting.pop(min(self._waiting, key=lambda name: name[0])) if self._waiting else []

    @contextmanager
    def _without_baton(self) -> Iterator[None]:
        self._baton.release()
        try:
            yield
        finally:
            self._baton.acquire()
        self.check_not_stopped()

    def _add_busy(self, commands: int) -> None:
        with self._changed:
            self._busy += commands
            self._changed.notify()

    def check_not_stopped(self) -> None:
        if self._is_stopped:
            raise _Stopped


_batcher: ContextVar[_Batcher | None] = ContextVar("batcher", default=None)


def run_in_step(commands: Sequence[Callable[[], object]]) -> None:
    """Run the commands to their ends. One that fails stops no other, and the first one's error is then raised."""
    batcher, ends = _Batcher(len(commands)), [Future[None]() for _ in commands]
    bodies = [(batcher.run, command, ended) for command, ended in zip(commands, ends, strict=True)]
    batcher.serve([threading.Thread(target=copy_context().run, args=body, daemon=True) for body in bodies])
    for ended in ends:
        ended.result()


def batched(
    step: Step, key: Hashable, work: Callable[[Sequence[Item]], Sequence[Result | Exception]], item: Item
) -> Result:
    """The result of `work` for one item. Commands that come with the same step and key share one call of it.

    `work` returns for each of its items a result, or an error to raise. It is the first comer's that is called.
    """
    batcher = _batcher.get()
    result: Result | Exception = work([item])[0] if batcher is None else batcher.join(step, key, work, item)
    if isinstance(result, Exception):
        raise result
    return result


def apart_on_failure(
    work: Callable[[Sequence[Item]], Sequence[Result]],
    would_all_fail: Callable[[Sequence[Item], Exception], bool] = lambda items, error: False,
) -> Callable[[Sequence[Item]], list[Result | Exception]]:
    """`work`, but if it fails it is tried again on each half of the items, so that only those at fault fail.

    It must be safe to repeat. `would_all_fail` can tell from the error that there is no point in that.
    """

    def in_halves(items: Sequence[Item]) -> list[Result | Exception]:
        try:
            return list(work(items))
        except Exception as error:
            if len(items) == 1 or full_disk_within(error) or is_cancellation(error) or would_all_fail(items, error):
                raise
        half = len(items) // 2
        return [*_results_or_error(in_halves, items[:half]), *_results_or_error(in_halves, items[half:])]

    return in_halves


@contextmanager
def alongside() -> Iterator[None]:
    """Let the other commands run during the block, which must use nothing that they share.

    A small cohort's queries cannot keep Spark busy by themselves.
    """
    batcher = _batcher.get()
    with nullcontext() if batcher is None else batcher.alongside():
        yield


@contextmanager
def stepping_aside() -> Iterator[None]:
    """Let the other commands go on without this one, while it waits for another process."""
    batcher = _batcher.get()
    with nullcontext() if batcher is None else batcher.stepping_aside():
        yield


def end_if_interrupted() -> None:
    """End a command whose caller was interrupted, so that it starts no write that nobody waits for."""
    if batcher := _batcher.get():
        batcher.check_not_stopped()


def _results_or_error(work: Work, items: Sequence[Any]) -> Sequence[Any]:
    try:
        return work(items)
    except Exception as error:
        return [error] * len(items)
