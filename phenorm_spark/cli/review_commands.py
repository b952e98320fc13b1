"""The commands that judge a score and calibrate it."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import ConfigFile, Master, ModelChoice, Overrides, app, open_job
from phenorm_spark.errors import InputError


class Strategy(StrEnum):
    NO_SPLIT = "no_split"
    TRAIN_TEST = "train_test"
    CV = "cv"


class Method(StrEnum):
    PLATT = "platt"
    ISOTONIC = "isotonic"


@app.command()
def evaluate(
    config: ConfigFile,
    strategy: Annotated[
        list[Strategy] | None, typer.Option(help="May be repeated. Default: evaluate.strategy, or no_split.")
    ] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Measure a model against the gold labels."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import evaluate as evaluating

        evaluating.evaluate(job, model, [choice.value for choice in strategy or ()])


@app.command()
def report(
    config: ConfigFile,
    to: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: in reports/ under the output root.")] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write one HTML page on the cohort, the model and its accuracy."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import report as reporting

        reporting.report(job, model, to)


@app.command()
def sample(
    config: ConfigFile,
    to: Annotated[Path, typer.Option(metavar="FILE", help="A new .csv file for the reviewers.")],
    size: Annotated[int, typer.Option("--size", "-n", metavar="N", help="How many charts.")] = 200,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Draw charts to review, stratified by score, with their sampling weights."""
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import calibrate as reviewing

        reviewing.sample(job, to, size, model)


@app.command()
def calibrate(
    config: ConfigFile,
    method: Annotated[Method, typer.Option(help="Isotonic needs more reviewed charts.")] = Method.PLATT,
    ppv: Annotated[float | None, typer.Option(metavar="X", help="Choose the lowest cutoff with this PPV.")] = None,
    sensitivity: Annotated[
        float | None, typer.Option(metavar="X", help="Choose the highest cutoff with this sensitivity.")
    ] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Store a model that also gives a probability and a yes or no, learned from the gold labels."""
    targets = [(name, value) for name, value in (("ppv", ppv), ("sensitivity", sensitivity)) if value is not None]
    if len(targets) > 1:
        raise InputError("Give --ppv or --sensitivity, not both.")
    for name, value in targets:
        if not 0 < value <= 1:
            raise InputError(f"--{name} must be above 0 and at most 1, as in 0.9.")
    with open_job(config, overrides, master) as job:
        from phenorm_spark.stages import calibrate as reviewing

        reviewing.calibrate(job, model, method.value, targets[0] if targets else None)
