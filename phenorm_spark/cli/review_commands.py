"""The commands that judge a score by chart review, and learn from the charts."""

from enum import StrEnum
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import ConfigFile, Master, ModelChoice, Overrides, app, phenotype


class Strategy(StrEnum):
    NO_SPLIT = "no_split"
    TRAIN_TEST = "train_test"
    CV = "cv"


class Method(StrEnum):
    PLATT = "platt"
    ISOTONIC = "isotonic"


Ppv = Annotated[float | None, typer.Option(metavar="X", help="Choose the lowest cutoff with this PPV.")]
Sensitivity = Annotated[
    float | None, typer.Option(metavar="X", help="Choose the highest cutoff with this sensitivity.")
]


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
    phenotype(config, overrides, master).evaluate(model, strategy=[choice.value for choice in strategy or ()])


@app.command()
def report(
    config: ConfigFile,
    to: Annotated[str | None, typer.Option(metavar="FILE", help="Default: in reports/ under the output root.")] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write one HTML page on the cohort, the model and its accuracy."""
    phenotype(config, overrides, master).report(to, model=model)


@app.command()
def sample(
    config: ConfigFile,
    to: Annotated[str, typer.Option(metavar="FILE", help="A new .csv file for the reviewers.")],
    size: Annotated[int, typer.Option("--size", "-n", metavar="N", help="How many new charts.")] = 200,
    add_to: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="An earlier sample. The new file holds its charts and answers too."),
    ] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Draw charts to review, stratified by score, with their sampling weights."""
    phenotype(config, overrides, master).sample(to, size, model=model, add_to=add_to)


@app.command()
def calibrate(
    config: ConfigFile,
    method: Annotated[Method, typer.Option(help="Isotonic needs more reviewed charts.")] = Method.PLATT,
    ppv: Ppv = None,
    sensitivity: Sensitivity = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Store a model that also gives a probability and a yes or no, learned from the gold labels."""
    phenotype(config, overrides, master).calibrate(model, method=method.value, ppv=ppv, sensitivity=sensitivity)


@app.command()
def refine(
    config: ConfigFile,
    method: Annotated[
        Method | None, typer.Option(help="Calibrate the refined probability once more. Default: leave it.")
    ] = None,
    ppv: Ppv = None,
    sensitivity: Sensitivity = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Store a model whose ranking has learned from the gold labels. It gives a probability and a yes or no."""
    phenotype(config, overrides, master).refine(
        model, method=method.value if method else None, ppv=ppv, sensitivity=sensitivity
    )
