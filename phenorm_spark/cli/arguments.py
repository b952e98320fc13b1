"""The arguments and options that commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

from phenorm_spark.locations import FileLocation

if TYPE_CHECKING:
    from phenorm_spark.phenotype import Phenotype

app = typer.Typer(
    name="phenorm",
    help="Score encounters for a phenotype from noisy silver labels, on Spark.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[str, typer.Argument(metavar="CONFIG", help="The phenotype's TOML file.")]
ConfigFiles = Annotated[list[str], typer.Argument(metavar="CONFIG...", help="A TOML file for each phenotype.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key. May be repeated."),
]
Master = Annotated[
    str | None,
    typer.Option(
        "--master", metavar="URL", help="Spark's master, or sc://host:port. Default: SPARK_REMOTE, or this machine."
    ),
]
ModelChoice = Annotated[
    str | None,
    typer.Option("--model", metavar="ID|FILE", help="A stored model's id, or an exported one. Default: the newest."),
]


def phenotype(config: FileLocation, overrides: list[str] | None, master: str | None) -> "Phenotype":
    """It is imported late, so that --help is quick."""
    from phenorm_spark.cli.command import CommandPhenotype

    return CommandPhenotype(config, overrides or (), master)
