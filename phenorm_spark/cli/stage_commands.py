"""The commands that build, fit and score. Each imports its stage late, so that --help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import (
    ConfigFile,
    ConfigFiles,
    Master,
    ModelChoice,
    Overrides,
    app,
    open_job,
    open_jobs,
)
from phenorm_spark.errors import InputError


@app.command()
def run(configs: ConfigFiles, overrides: Overrides = None, master: Master = None) -> None:
    """Build, fit and score; evaluate if there are gold labels; write the report."""
    with open_jobs(configs, overrides, master) as jobs:
        from phenorm_spark.stages import run as running

        for job in jobs:
            running.run(job)


@app.command()
def check(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Validate the config and the input, and write nothing."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import run as running

        running.check(job)


@app.command()
def build(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Make the cohort, its silver labels and its features."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import build as building

        building.build(job)


@app.command()
def fit(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Fit a model to the last build."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import fit as fitting

        fitting.fit(job)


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
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import score as scoring

        scoring.score(job, model, incremental=incremental)


@app.command()
def surelda(
    configs: ConfigFiles,
    model: Annotated[str | None, typer.Option(metavar="ID", help="Score with this stored topic model.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Fit the topics anew, though stored ones suit.")] = False,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Score several phenotypes together, fitting what is not yet fitted."""
    if model and refit:
        raise InputError("Give --model or --refit, not both.")
    with open_jobs(configs, overrides, master) as jobs:
        from phenorm_spark.stages import surelda as together

        together.surelda(jobs, model, refit=refit)


@app.command()
def models(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """List the stored models."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import fit as fitting

        fitting.models(job)


@app.command()
def export(
    config: ConfigFile,
    to: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .parquet file; for a model, .json.")],
    model: Annotated[bool, typer.Option("--model", help="Write the model's JSON, not the scores.")] = False,
    model_id: Annotated[str | None, typer.Option(metavar="ID", help="With --model. Default: the newest.")] = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write the scores, or the model, to one file."""
    if model_id and not model:
        raise InputError("--model-id goes with --model.")
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import export as exporting

        if model:
            exporting.export_model(job, to, model_id)
        else:
            exporting.export_scores(job, to)
