"""A Phenotype as the command line drives it: it prints, and it starts a Spark of its own."""

import importlib
import threading
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phenorm_spark.config import Config
from phenorm_spark.locations import FileLocation
from phenorm_spark.outcome import Outcome
from phenorm_spark.phenotype import Phenotype

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


_LITTLE_INPUT_BYTES = 20_000_000


class CommandPhenotype(Phenotype):
    """A Phenotype whose session serves one command, and so can be tuned for the size of that command's input."""

    def __init__(self, config: FileLocation, overrides: Sequence[str], master: str | None, stage: str = "run") -> None:
        self._master, self._stage = master, stage
        super().__init__(config, overrides=overrides, verbose=True)

    def _command(self, name: str, *arguments: Any, **options: Any) -> Outcome:
        self._stage = name.partition(".")[0]
        return super()._command(name, *arguments, **options)

    def _session(self, configs: Sequence[Config]) -> "SparkSession":
        from phenorm_spark.session import open_session

        # Python would otherwise sit idle while the JVM starts.
        loading = threading.Thread(target=importlib.import_module, args=[f"phenorm_spark.stages.{self._stage}"])
        loading.start()
        try:
            catalog = any(config.uses_catalog for config in configs)
            return open_session(self._master, catalog=catalog, small_input=all(map(_has_little_input, configs)))
        finally:
            loading.join()


def _has_little_input(config: Config) -> bool:
    size = 0
    for source in config.sources:
        if not Path(source).is_absolute():
            return False
        try:
            for path in chain([Path(source)], Path(source).rglob("*")):
                size += path.stat().st_size
                if size > _LITTLE_INPUT_BYTES:
                    return False
        except OSError:  # The reader will say what is wrong.
            return False
    return True
