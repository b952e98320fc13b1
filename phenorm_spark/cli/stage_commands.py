"""The commands that build, fit and score."""

from typing import Annotated

import typer

from phenorm_spark.cli.arguments import (
    ConfigFile,
    ConfigFiles,
    Master,
    ModelChoice,
    Overrides,
    app,
    phenotype,
)
from phenorm_spark.errors import InputError


@app.command()
def run(configs: ConfigFiles, overrides: Overrides = None, master: Master = None) -> None:
    """Build, fit and score; evaluate if there are gold labels; write the report."""
    each = [phenotype(config, overrides, master) for config in configs]
    each[0].run_all(each)


@app.command()
def check(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Validate the config and the input, and write nothing."""
    phenotype(config, overrides, master).check()


@app.command()
def mentions(
    config: ConfigFile,
    to: Annotated[str, typer.Option(metavar="FILE", help="A .csv file. It will hold note text and patient ids.")],
    size: Annotated[int, typer.Option("--size", "-n", metavar="N", help="How many mentions.")] = 200,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write a sample of mentions with their status, to check the rules. The one output that holds note text."""
    phenotype(config, overrides, master).mentions(to, size)


@app.command()
def build(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Make the cohort, its silver labels and its features."""
    phenotype(config, overrides, master).build()


@app.command()
def fit(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Fit a model to the last build."""
    phenotype(config, overrides, master).fit()


@app.command()
def score(
    config: ConfigFile,
    model: ModelChoice = None,
    incremental: Annotated[
        bool, typer.Option("--incremental", help="Read the input, and build and score only what changed.")
    ] = False,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Score the last build with a frozen model."""
    phenotype(config, overrides, master).score(model, incremental=incremental)


@app.command()
def surelda(
    configs: ConfigFiles,
    model: Annotated[str | None, typer.Option(metavar="ID", help="Score with this stored topic model.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit the topics anew, though stored ones suit.")] = False,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Score several phenotypes together, fitting what is not yet fitted."""
    each = [phenotype(config, overrides, master) for config in configs]
    each[0].surelda(each, model, refit=refit)


@app.command()
def models(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """List the stored models."""
    phenotype(config, overrides, master).models()


@app.command()
def export(
    config: ConfigFile,
    to: Annotated[str, typer.Option(metavar="FILE", help="A .csv or .parquet file; for a model, .json.")],
    model: Annotated[bool, typer.Option("--model", help="Write the model's JSON, not the scores.")] = False,
    model_id: Annotated[str | None, typer.Option(metavar="ID", help="With --model. Default: the newest.")] = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write the scores, or the model, to one file."""
    if model_id and not model:
        raise InputError("--model-id goes with --model.")
    if model:
        phenotype(config, overrides, master).export_model(to, model_id)
    else:
        phenotype(config, overrides, master).export(to)
