"""The state of one command on one phenotype: its config, inputs, store and results."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import pandas as pd
from pyspark.sql import SparkSession

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.locations import FRAME
from phenorm_spark.outcome import Outcome, TextTable
from phenorm_spark.readers import Reader
from phenorm_spark.readers.spark_tables import Frames
from phenorm_spark.store.runs import History, Run, read_history
from phenorm_spark.store.tables import Store


class Inputs:
    """What the jobs of one command read. Whatever they share is read once."""

    def __init__(self, spark: SparkSession, configs: Sequence[Config], frames: Frames | None = None) -> None:
        self.reader = Reader(spark, Journal(), frames)
        self._users = Counter(map(self._key, configs))
        self._warehouses: dict[str, Warehouse] = {}

    def warehouse(self, config: Config) -> Warehouse:
        key = self._key(config)
        if key not in self._warehouses:
            self._warehouses[key] = Warehouse(config.input, self.reader, users=self._users[key])
        return self._warehouses[key]

    @staticmethod
    def _key(config: Config) -> str:
        return config.input.model_dump_json(exclude={"utilization"})


class Job:
    """One command on one phenotype. A stage reads and writes through it, and leaves its results in it."""

    def __init__(self, spark: SparkSession, config: Config, inputs: Inputs | None = None) -> None:
        self.spark, self.config = spark, config
        self.config_json = config.model_dump_json(by_alias=True, exclude_defaults=True)
        self.store = Store(spark, config.output, config.phenotype)
        self._inputs = inputs or Inputs(spark, [config])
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
        """It is read anew after this job has waited for its turn, or has recorded a run."""
        self._history = self._history or read_history(self.store)
        return self._history

    def begin(self, stage: str) -> Run:
        run = Run(stage, self.config_json)
        self.runs.append(run)
        return run

    def reader(self, run: Run) -> Reader:
        self._inputs.reader.journal = run.journal
        return self._inputs.reader

    def warehouse(self, run: Run) -> Warehouse:
        self._inputs.reader.journal = run.journal
        return self._inputs.warehouse(self.config)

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
        ours = self._inputs.reader.frames.version
        return any(version.startswith(FRAME) and ours not in version for version in inputs.values())

    def record(self, *runs: Run) -> None:
        """Add finished stages to the runs table, in one commit. This is what publishes a build."""
        if any(run.status == "succeeded" for run in runs):
            self._inputs.reader.check_unchanged()
        self.store.append("runs", [run.as_row() for run in runs])
        self._history = None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Wraps a command that writes: runs of one phenotype take turns, and a crash leaves a record."""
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
