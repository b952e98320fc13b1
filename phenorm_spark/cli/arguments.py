"""The options and set-up that commands share."""

import importlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from phenorm_spark.cli.terminal import print_results, showing_progress
from phenorm_spark.errors import InputError, some_of

if TYPE_CHECKING:
    from phenorm_spark.config import Config
    from phenorm_spark.stages.shared.job import Job

_LITTLE_INPUT_BYTES = 20_000_000

app = typer.Typer(
    name="phenorm",
    help="Score encounters for a phenotype from noisy silver labels, on Spark.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The phenotype's TOML file.")]
ConfigFiles = Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="A TOML file for each phenotype.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. May be repeated."),
]
Master = Annotated[str | None, typer.Option("--master", metavar="URL", help="Spark's master. Default: this machine.")]
ModelChoice = Annotated[
    str | None,
    typer.Option("--model", metavar="ID|FILE", help="A stored model's id, or an exported one. Default: the newest."),
]


@contextmanager
def open_jobs(paths: Sequence[Path], overrides: list[str] | None, master: str | None) -> Iterator[list["Job"]]:
    """Check the configs before Spark starts. Afterwards, print what the jobs have to say."""
    from phenorm_spark.config import load_config

    configs = [load_config(path, overrides or ()) for path in paths]
    names = [config.phenotype for config in configs]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one config has the phenotype {some_of(repeated)}. Each needs its own name.")
    with showing_progress():
        from phenorm_spark.session import open_session

        # Python would otherwise sit idle while the JVM starts.
        loading = threading.Thread(target=importlib.import_module, args=["phenorm_spark.method.fitting"])
        loading.start()
        try:
            catalog = any(config.uses_catalog for config in configs)
            spark = open_session(master, catalog=catalog, brief=all(map(_has_little_input, configs)))
        finally:
            loading.join()

        from phenorm_spark.stages.shared.job import Inputs, Job

        inputs = Inputs(spark, configs)
        jobs = [Job(spark, config, inputs) for config in configs]
        try:
            yield jobs
        except Exception:
            jobs = [job for job in jobs if job.has_finished_a_command]
            raise
        finally:
            for job in jobs:
                print_results(job, titled=len(configs) > 1)


def _has_little_input(config: "Config") -> bool:
    size = 0
    for source in filter(None, [config.input.source, *(table.source for table in config.input.tables.values())]):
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


@contextmanager
def open_job(path: Path, overrides: list[str] | None, master: str | None) -> Iterator["Job"]:
    with open_jobs([path], overrides, master) as jobs:
        yield jobs[0]
