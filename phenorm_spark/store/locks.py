"""Locks between processes, for tables on a local disk, where Delta's own lock covers one JVM only."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from phenorm_spark.journal import progress


class Locks:
    """The operating system releases these when their process dies. With no folder they do nothing."""

    def __init__(self, folder: Path | None, phenotype: str) -> None:
        self._folder = folder
        self._phenotype = "phenotype-" + hashlib.sha256(phenotype.encode()).hexdigest()[:16]
        self._turn: ExitStack | None = None
        self._has_turn = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keep other runs of this phenotype waiting.

        Where nothing is stored yet there is nothing to read, so the wait is left to the first write, and
        a run that is refused leaves no folder behind.
        """
        with ExitStack() as self._turn:
            if self._folder is not None and self._folder.exists():
                self._take_turn()
            try:
                yield
            finally:
                self._turn, self._has_turn = None, False

    @contextmanager
    def commit(self, table: str) -> Iterator[None]:
        self._take_turn()
        with self._hold(table, f"Waiting for another process to write {table}"):
            yield

    def _take_turn(self) -> None:
        if self._turn is not None and not self._has_turn:
            self._turn.enter_context(self._hold(self._phenotype, "Waiting for another run of this phenotype"))
            self._has_turn = True

    @contextmanager
    def _hold(self, name: str, waiting: str) -> Iterator[None]:
        if self._folder is None:
            yield
            return
        path = self._folder / ".locks" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            progress(waiting)
            lock.acquire()
        try:
            yield
        finally:
            lock.release()
