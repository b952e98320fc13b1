"""The commands that help a new user start."""

import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import Master, Overrides, app, phenotype
from phenorm_spark.terminal import showing_progress


@app.command()
def init(
    config: Annotated[
        str | None,
        typer.Argument(metavar="FILE", help="The file to write. Default: phenotype.toml, or the example's name."),
    ] = None,
    layout: Annotated[
        str | None, typer.Option(metavar="wide|events", help="One table of counts (the default), or a warehouse.")
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A shipped definition, such as pancreatitis; or spark, for a cluster."),
    ] = None,
) -> None:
    """Write a starter config, or copy a shipped example."""
    from phenorm_spark.stages.init import init as write_files

    main, *others = write_files(config, layout, example)
    then = (
        f"spark-submit {others[0]} with it, as docs/operations.md shows"
        if example == "spark"
        else f"run: phenorm check {main}"
    )
    print(f"Wrote {', '.join([main, *others])}. Edit {'the first' if others else 'it'}, then {then}")


@app.command()
def demo(
    to: Annotated[str, typer.Option(metavar="DIR", help="The folder to work in.")] = "phenorm-demo",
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
    print(f"Try next: {'phenorm' if shutil.which('phenorm') else sys.argv[0]} run {Path(to, second.name)}")


@app.command()
def jars() -> None:
    """Fetch Delta's jars and print their folder, to copy to a machine that is offline."""
    from phenorm_spark.session.jars import delta_jars
    from phenorm_spark.session.java import check_java

    with showing_progress():
        check_java()
        folder = delta_jars()[0].parent
    print(folder)
