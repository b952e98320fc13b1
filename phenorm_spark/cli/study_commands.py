"""The command that reruns the paper's simulation studies."""

import math
from enum import StrEnum
from typing import Annotated

import typer

from phenorm_spark.cli.arguments import Master, app
from phenorm_spark.errors import plural
from phenorm_spark.locations import local_path
from phenorm_spark.terminal import print_text, showing_progress


class StudyName(StrEnum):
    main = "main"
    splits = "splits"
    sparse = "sparse"
    logistic = "logistic"


@app.command()
def simulate(
    study: Annotated[StudyName, typer.Option(help="Which of the paper's studies.")] = StudyName.main,
    reps: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=100_000, help="Replicates. Default: as many as the paper.")
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Also write the table here.")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The seed of every random draw.")] = 1,
    copies: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Corrupted copies of each row.")] = 10,
    intercept: Annotated[
        bool, typer.Option(help="The paper's figures come out with --no-intercept --copies 1.")
    ] = True,
    method: Annotated[str, typer.Option(metavar="paper|robust", help="As model.method in a config.")] = "paper",
    master: Master = None,
) -> None:
    """Rerun one of the paper's simulation studies."""
    from phenorm_spark.method.options import check_method

    check_method(method)
    with showing_progress():
        from phenorm_spark.outcome import TextTable
        from phenorm_spark.session import open_session
        from phenorm_spark.simulate.replicates import run_study
        from phenorm_spark.simulate.studies import STUDIES, Reading
        from phenorm_spark.writers.atomic import check_destination
        from phenorm_spark.writers.csv_file import write_csv

        if to is not None:
            # A study takes minutes, so a file that cannot be written is refused first.
            if local_path(to) is None:
                open_session(master, brief=True)
            check_destination(to, ".csv")
        reps = reps or STUDIES[study].published_replicates
        table = run_study(
            open_session(master, brief=True), STUDIES[study], reps, seed, Reading(copies, intercept, method)
        )
    header, rows = list(table.columns), table.to_numpy().tolist()
    title = (
        f"The {study} study: means of {plural(reps, 'replicate')}, "
        f"{'one copy' if copies == 1 else f'{copies:,} copies'}, {'with' if intercept else 'no'} intercept, "
        f"method {method}"
    )
    print_text(TextTable(title, header, [[_shown(cell) for cell in row] for row in rows]).render)
    if to is not None:
        write_csv(to, header, rows)
        print(f"Wrote {plural(len(rows), 'row')} to {to}")


def _shown(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else f"{cell:.3f}"
