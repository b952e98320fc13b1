"""The state of one command on one phenotype: its config, inputs, store and results."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import SparkSession

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.locations import FRAME, is_url, within
from phenorm_spark.outcome import Outcome, TextTable
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, Table
from phenorm_spark.readers.reader import SourceCache
from phenorm_spark.readers.spark_tables import Frames
from phenorm_spark.session import setting
from phenorm_spark.store.runs import History, Run, read_history
from phenorm_spark.store.tables import Store


class SharedInput:
    """What the jobs of one command share, so that it is read once: opened sources, and the results of queries.

    It holds nothing that depends on which job came first. Each job has its own reader, warehouse and findings.
    """

    def __init__(self) -> None:
        self.sources = SourceCache()
        self._results: dict[str, dict[Hashable, Any]] = {}

    def results_for(self, config: Config) -> dict[Hashable, Any]:
        """The results of queries on a config's warehouse."""
        return self._results.setdefault(config.input.model_dump_json(exclude={"utilization"}), {})


class Job:
    """One command on one phenotype. A stage reads and writes through it, and leaves its results in it."""

    def __init__(
        self, spark: SparkSession, config: Config, shared: SharedInput | None = None, frames: Frames | None = None
    ) -> None:
        self.spark, self.config, self.config_json = spark, config, config.as_json()
        self.store = Store(spark, config.output, config.phenotype)
        self._shared = shared or SharedInput()
        self._reader = Reader(spark, Journal(), frames, self._shared.sources, config.input.jdbc)
        self._warehouse: Warehouse | None = None
        # What the command prints, in order.
        self.results: list[str | TextTable] = []
        # What it returns to a program; see Outcome.
        self.model_id: str | None = None
        self.path: str | None = None
        self.table: pd.DataFrame | None = None
        self.runs: list[Run] = []
        self.has_finished_a_command = False
        self._history: History | None = None

    @property
    def history(self) -> History:
        """The newest build and scoring. They are read anew after this job has waited for its turn or recorded a run."""
        self._history = self._history or read_history(self.store)
        return self._history

    @cached_property
    def settings(self) -> Provenance:
        """The digests of the config and its lists. Take them before a build, so a later edit counts as a change."""
        return Provenance.of_settings(self.config, setting(self.spark, "spark.sql.session.timeZone"))

    def begin(self, stage: str) -> Run:
        run = Run(stage, self.config_json)
        self.runs.append(run)
        return run

    def reader(self, run: Run) -> Reader:
        """The job's reader, which from now on tells this run of whatever is odd about a table that it opens."""
        self._reader.journal = run.journal
        return self._reader

    def given_table(self, given: str | pd.DataFrame, name: str, run: Run, options: ReadOptions | None = None) -> Table:
        """Open a table that the command was given as the argument `name`. A path starts from the working folder."""
        if isinstance(given, pd.DataFrame):
            source, reader = f"{FRAME}given", Reader(self.spark, run.journal, Frames({"given": given}))
        elif isinstance(given, str):
            source, reader = given if is_url(given) else within(Path.cwd(), given), self.reader(run)
        else:
            argument = name.strip("-").replace("-", "_").lower()
            raise InputError(f"{argument} must be a path or a pandas DataFrame, not {type(given).__name__}.")
        return reader.table(source, options or ReadOptions(), name)

    def warehouse(self, run: Run) -> Warehouse:
        reader = self.reader(run)
        self._warehouse = self._warehouse or Warehouse(self.config, reader, self._shared.results_for(self.config))
        return self._warehouse

    def say(self, result: str | TextTable) -> None:
        self.results.append(result)

    def outcome(self) -> Outcome:
        runs = self.runs
        return Outcome(
            model_id=next((run.model_id for run in reversed(runs) if run.model_id), self.model_id),
            build_id=next((run.build_id for run in reversed(runs) if run.build_id), None),
            warnings=list(dict.fromkeys(warning for run in runs for warning in run.journal.warnings)),
            counts={what: number for run in runs for what, number in run.journal.counts.items()},
            rows={table: number for run in runs for table, number in run.row_counts.items()},
            path=self.path,
            table=self.table,
            _results=self.results,
        )

    def has_other_frames(self, inputs: Mapping[str, str]) -> bool:
        """Whether a build with these input versions read DataFrames other than this job's."""
        ours = self._reader.frames.version
        return any(version.startswith(FRAME) and ours not in version for version in inputs.values())

    def record(self, *runs: Run) -> None:
        """Add finished stages to the runs table, in one commit. This is what publishes a build."""
        if any(run.status == "succeeded" for run in runs):
            self._reader.check_unchanged()
        self.store.append("runs", [run.as_row() for run in runs])
        self._history = None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wrap a command that writes, so that runs of one phenotype take turns and a crash leaves a record."""
        self.store.place.check()
        with self.store.locks.turn():
            self._history = None
            try:
                yield
                self.has_finished_a_command = True
            except InputError:
                raise
            except Exception as error:
                if self.runs:
                    busy = max(self.runs, key=lambda run: run.last_entered)
                    failed = Run(busy.stage, busy.config, status="failed")
                    # Only the kind: Spark's messages can quote data.
                    failed.details["error"] = type(error).__name__
                    with suppress(Exception):
                        self.record(failed)
                raise
