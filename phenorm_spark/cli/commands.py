"""The `phenorm` command: its subcommands, in the order that --help lists them, and its exit codes."""

import math
import os
import shutil
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phenorm_spark.errors import InputError, exit_code_and_message, plural
from phenorm_spark.locations import FileLocation, local_path
from phenorm_spark.outcome import TextTable
from phenorm_spark.terminal import print_text, showing_progress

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
Ppv = Annotated[float | None, typer.Option(metavar="X", help="Choose the lowest cutoff with this PPV.")]
Sensitivity = Annotated[
    float | None, typer.Option(metavar="X", help="Choose the highest cutoff with this sensitivity.")
]


class Strategy(StrEnum):
    NO_SPLIT = "no_split"
    TRAIN_TEST = "train_test"
    CV = "cv"


class Method(StrEnum):
    PLATT = "platt"
    ISOTONIC = "isotonic"


class StudyName(StrEnum):
    main = "main"
    splits = "splits"
    sparse = "sparse"
    logistic = "logistic"


def phenotype(config: FileLocation, overrides: list[str] | None, master: str | None) -> "Phenotype":
    """Load a config as a Phenotype. The class is imported here so that --help stays quick."""
    from phenorm_spark.cli.command_phenotype import CommandPhenotype

    return CommandPhenotype(config, overrides or (), master)


def for_each(
    stage: str, configs: list[str], overrides: list[str] | None, master: str | None, *arguments: Any, **options: Any
) -> None:
    """Run a stage for each config. Among several, one that cannot be loaded stops no other."""
    from phenorm_spark.cli.command_phenotype import CommandPhenotype
    from phenorm_spark.phenotype import perform_each

    loaded, faults = [], {}
    for config in configs:
        try:
            loaded.append(CommandPhenotype(config, overrides or (), master, stage))
        except InputError as fault:
            if not configs[1:]:
                raise
            faults[config] = fault
    perform_each(loaded, stage, arguments, options, faults)


@app.command()
def demo(
    to: Annotated[str, typer.Option(metavar="DIR", help="The folder to work in.")] = "phenorm-demo",
    encounters: Annotated[
        int, typer.Option(min=1000, help="The size of the warehouse, before its hospital stays.")
    ] = 10_000,
    seed: Annotated[int, typer.Option(min=0, help="The generator's seed.")] = 1,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Run the pancreatitis phenotype on a synthetic warehouse."""
    with showing_progress():
        from phenorm_spark.config import load_config
        from phenorm_spark.session import open_session
        from phenorm_spark.stages.examples import prepare_demo

        first, second, *_ = prepare_demo(open_session(master, small_input=encounters <= 50_000), to, encounters, seed)
        phenotype(first, overrides, master).run()
    output = load_config(first, overrides or ()).output
    print("\nThese data are synthetic: the figures say nothing about real patients.")
    print(f"The Delta tables are in {output.root or output.catalog_schema}")
    # After `make demo` the command is not on the PATH.
    print(f"Try next: {'phenorm' if shutil.which('phenorm') else sys.argv[0]} run {Path(to, second.name)}")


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
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="SOURCE", help="A warehouse to look at: a folder, table:schema or a jdbc: URL."),
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="input.jdbc.KEY=VALUE", help="How to reach the database of --from."),
    ] = None,
    master: Master = None,
) -> None:
    """Write a starter config, or copy a shipped example."""
    from phenorm_spark.stages.examples import init as write_files

    def written_for(location: str) -> str:
        from phenorm_spark.stages.starter import starter_for

        with showing_progress():
            text, summary = starter_for(source or "", location, overrides or (), master)
        print(summary)
        return text

    if overrides and source is None:
        raise InputError("--set applies only with --from.")
    first, *others = write_files(config, layout, example, None if source is None else written_for)
    if example == "spark":
        then = f"spark-submit {others[0]} with it, as docs/operations.md shows"
    else:
        then = f"run: phenorm check {first}"
    print(f"Wrote {', '.join([first, *others])}. Edit {'the first' if others else 'it'}, then {then}")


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
    """Write a sample of mentions with their status, to check the rules. It holds note text."""
    phenotype(config, overrides, master).mentions(to, size)


@app.command()
def terms(
    config: ConfigFile,
    ontology: Annotated[
        str | None, typer.Option(metavar="FILE", help="An OBO file, such as the Disease Ontology, for its synonyms.")
    ] = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Suggest more terms for each concept, with how often each occurs in the notes. It changes no config."""
    phenotype(config, overrides, master).terms(ontology)


@app.command()
def run(configs: ConfigFiles, overrides: Overrides = None, master: Master = None) -> None:
    """Build, fit and score; evaluate if there are gold labels; write the report."""
    for_each("run", configs, overrides, master)


@app.command()
def build(configs: ConfigFiles, overrides: Overrides = None, master: Master = None) -> None:
    """Make the cohort, its silver labels and its features."""
    for_each("build", configs, overrides, master)


@app.command()
def fit(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """Fit a model to the last build."""
    phenotype(config, overrides, master).fit()


@app.command()
def score(
    configs: ConfigFiles,
    model: ModelChoice = None,
    incremental: Annotated[
        bool, typer.Option("--incremental", help="Read the input, and build and score only what changed.")
    ] = False,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Score the last build with a frozen model."""
    if model and configs[1:]:
        raise InputError("--model names one phenotype's model, so it goes with one config.")
    for_each("score", configs, overrides, master, model, incremental=incremental)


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
def sample(
    config: ConfigFile,
    to: Annotated[str, typer.Option(metavar="FILE", help="A new .csv file for the reviewers.")],
    size: Annotated[int, typer.Option("--size", "-n", metavar="N", help="How many new charts.")] = 200,
    add_to: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="An earlier sample. The new file holds its charts and answers too."),
    ] = None,
    by: Annotated[str | None, typer.Option(metavar="COLUMN", help="Give each of its groups an equal share.")] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Draw charts to review, stratified by score, with their sampling weights."""
    phenotype(config, overrides, master).sample(to, size, model=model, add_to=add_to, by=by)


@app.command()
def packet(
    config: ConfigFile,
    sample: Annotated[str, typer.Argument(metavar="SAMPLE", help="A file from `phenorm sample`.")],
    to: Annotated[str, typer.Option(metavar="FILE", help="An .html file. It will hold patient data.")],
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write one HTML file with each sampled chart's timeline and notes, for the reviewers."""
    phenotype(config, overrides, master).packet(sample, to)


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


@app.command()
def estimate(
    config: ConfigFile,
    by: Annotated[
        str, typer.Option(metavar="COLUMN", help="A column, a variable, month, year, setting or entry_rule.")
    ],
    reference: Annotated[
        str | None, typer.Option(metavar="VALUE", help="The group to compare the others with.")
    ] = None,
    denominators: Annotated[
        str | None, typer.Option(metavar="FILE", help="Each group's persons or person-time at risk, for rates.")
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="FILE", help="A .csv file, with small counts masked.")] = None,
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Estimate cases, rates and ratios by group, from the scores and the reviewed charts together."""
    phenotype(config, overrides, master).estimate(
        by, reference=reference, denominators=denominators, to=to, model=model
    )


@app.command()
def explain(
    config: ConfigFile,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The encounter_id of each row to explain.")],
    model: ModelChoice = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Say what each label and feature adds to these rows' scores."""
    phenotype(config, overrides, master).explain(ids, model)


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
def models(config: ConfigFile, overrides: Overrides = None, master: Master = None) -> None:
    """List the stored models, with what changed in each and its AUC."""
    phenotype(config, overrides, master).models()


@app.command()
def export(
    config: ConfigFile,
    to: Annotated[str, typer.Option(metavar="FILE", help="A .csv or .parquet file; for a model, .json.")],
    model: Annotated[bool, typer.Option("--model", help="Write the model's JSON, not the scores.")] = False,
    model_id: Annotated[str | None, typer.Option(metavar="ID", help="With --model. Default: the newest.")] = None,
    cohort_id: Annotated[
        int | None, typer.Option(metavar="N", help="Write the rows with is_case, as this OHDSI cohort.")
    ] = None,
    overrides: Overrides = None,
    master: Master = None,
) -> None:
    """Write the scores, the cases or the model to one file."""
    if model_id and not model:
        raise InputError("--model-id goes with --model.")
    if model and cohort_id is not None:
        raise InputError("Give --model or --cohort-id, not both.")
    if model:
        phenotype(config, overrides, master).export_model(to, model_id)
    else:
        phenotype(config, overrides, master).export(to, cohort_id=cohort_id)


@app.command()
def jars() -> None:
    """Fetch Delta's jars and print their folder, to copy to a machine that is offline."""
    from phenorm_spark.session.jars import check_java, delta_jars

    with showing_progress():
        check_java()
        folder = delta_jars()[0].parent
    print(folder)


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
        from phenorm_spark.session import open_session
        from phenorm_spark.simulate.replicates import run_study
        from phenorm_spark.simulate.studies import STUDIES, StudyOptions
        from phenorm_spark.writers.files import check_destination, write_csv

        if to is not None:
            # A study takes minutes, so a file that cannot be written is refused first.
            if local_path(to) is None:
                open_session(master, small_input=True)
            check_destination(to, ".csv")
        reps = reps or STUDIES[study].published_replicates
        spark = open_session(master, small_input=True)
        table = run_study(spark, STUDIES[study], reps, seed, StudyOptions(copies, intercept, method))
    header, rows = list(table.columns), table.to_numpy().tolist()
    title = (
        f"The {study} study: means of {plural(reps, 'replicate')}, "
        f"{'one copy' if copies == 1 else f'{copies:,} copies'}, {'with' if intercept else 'no'} intercept, "
        f"method {method}"
    )
    print_text(TextTable(title, header, [[_format_cell(cell) for cell in row] for row in rows]).render)
    if to is not None:
        write_csv(to, header, rows)
        print(f"Wrote {plural(len(rows), 'row')} to {to}")


def _format_cell(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if math.isnan(cell) else f"{cell:.3f}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return 0 on success, 2 for a fault in the config or the input, or 1 otherwise."""
    try:
        app(args=arguments, prog_name="phenorm")
    except SystemExit as done:
        return done.code if isinstance(done.code, int) else 1
    except Exception as error:
        if os.environ.get("PHENORM_DEBUG"):
            raise
        code, message = exit_code_and_message(error)
        print(f"Error: {message}", file=sys.stderr)
        return code
    return 0
