"""The commands that help a new user start."""

import shutil
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import Master, Overrides, app, phenotype
from phenorm_spark.errors import InputError
from phenorm_spark.terminal import showing_progress


@app.command()
def init(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The file to write.")] = Path("phenotype.toml"),
    layout: Annotated[str, typer.Option(metavar="wide|events", help="One table of counts, or a warehouse.")] = "wide",
) -> None:
    """Write a starter config."""
    if layout not in ("wide", "events"):
        raise InputError("--layout must be wide or events. For OMOP or MEDS, start from events.")
    starter = resources.files("phenorm_spark.config").joinpath(f"starter_{layout}.toml").read_text()
    path = config / "phenotype.toml" if config.is_dir() else config
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is.")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(starter)
    print(f"Wrote {path}. Edit it, then run: phenorm check {path}")


@app.command()
def demo(
    to: Annotated[Path, typer.Option(metavar="DIR", help="The folder to work in.")] = Path("phenorm-demo"),
    encounters: Annotated[int, typer.Option(min=1000, help="The size of the warehouse.")] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The generator's seed.")] = 1,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Run the pancreatitis phenotype on a synthetic warehouse."""
    with showing_progress():
        from phenorm_spark.config import load_config
        from phenorm_spark.session import open_session
        from phenorm_spark.stages.demo import prepare_demo

        first, second = prepare_demo(open_session(master, brief=encounters <= 50_000), to, encounters, seed)
        phenotype(first, overrides, master).run()
    output = load_config(first, overrides or ()).output
    print("\nThese data are synthetic: the figures say nothing about real patients.")
    print(f"The Delta tables are in {output.root or output.catalog_schema}")
    # After `make demo` the command is not on the PATH.
    print(f"Try next: {'phenorm' if shutil.which('phenorm') else sys.argv[0]} run {to / second.name}")


@app.command()
def jars() -> None:
    """Fetch Delta's jars and print their folder, to copy to a machine that is offline."""
    from phenorm_spark.session.jars import delta_jars
    from phenorm_spark.session.java import check_java

    with showing_progress():
        check_java()
        folder = delta_jars()[0].parent
    print(folder)
