"""`Phenotype`: the whole pipeline from Python. The command line is a thin layer over it."""

import importlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from phenorm_spark.config import config_from_dict, load_config
from phenorm_spark.config.review import Strategy
from phenorm_spark.errors import InputError, error_for_all, own_code_and_message, some_of
from phenorm_spark.locations import local_path
from phenorm_spark.outcome import Outcome
from phenorm_spark.terminal import print_outcome, showing_progress

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession

    from phenorm_spark.config import Config
    from phenorm_spark.stages.job import Job, SharedInput

PathLike = str | os.PathLike[str]


class Phenotype:
    """One phenotype's config, with a method for each command of `phenorm`.

    Each command returns an `Outcome`, which holds its warnings. A fault in the config or the input raises
    `InputError`, before anything is written. Progress and warnings also go to the logger `phenorm_spark`.

    Parameters
    ----------
    config : path or dict
        A TOML file, at a path or a URL, or a dict of the same shape.
        A dict's paths are relative to the working folder.
    spark : SparkSession, optional
        A session with Delta, whose settings are left as they are. By default the active one, else a new local one.
    tables : dict of str to DataFrame, optional
        Spark or pandas frames in place of files: "wide" for a wide table, the layout's own names otherwise
        ("encounters", "events", "visit_occurrence", ...), "gold" for the gold labels, and "groups". `input.source`
        may then be left out.
    overrides : list of str, optional
        Keys to change, as for `--set`: ``["model.corruption_rate=0.4"]``.
    verbose : bool, default False
        Print progress and each command's summary, as the command line does.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from phenorm_spark import Phenotype
    >>> rng = np.random.default_rng(0)
    >>> rate = rng.choice([0.5, 4], 300)  # cases have more of both codes
    >>> cohort = pd.DataFrame({"id": range(300), "icd": rng.poisson(rate), "colchicine": rng.poisson(rate)})
    >>> config = {
    ...     "phenotype": "gout",
    ...     "input": {"id": "id", "counts": ["colchicine"]},
    ...     "labels": {"icd": {"kind": "count", "column": "icd"}},
    ...     "model": {"method": "robust"},
    ...     "output": {"root": "out"},
    ... }
    >>> gout = Phenotype(config, tables={"wide": cohort})
    >>> gout.run().rows["scores"]
    300
    >>> gout.scores().select("encounter_id", "score")
    DataFrame[encounter_id: string, score: double]
    """

    # Only the command line names one.
    _master: str | None = None

    def __init__(
        self,
        config: PathLike | Mapping[str, Any],
        *,
        spark: "SparkSession | None" = None,
        tables: "Mapping[str, DataFrame | pd.DataFrame] | None" = None,
        overrides: Sequence[str] = (),
        verbose: bool = False,
    ) -> None:
        self._spark, self._verbose, self._frames = spark, verbose, None
        overrides = [overrides] if isinstance(overrides, str) else overrides
        if tables:
            from phenorm_spark.readers.spark_tables import Frames

            self._frames = Frames(dict(tables))
        if isinstance(config, Mapping):
            self._config = config_from_dict(config, Path.cwd(), overrides=overrides, frames=tables or ())
        elif isinstance(config, str | os.PathLike):
            with self._reaching(config):
                self._config = load_config(os.fspath(config), overrides, frames=tables or ())
        else:
            raise InputError(f"config must be the path of a TOML file, or a dict, not {type(config).__name__}.")

    def __repr__(self) -> str:
        return f"<Phenotype {self._config.phenotype!r}>"

    def run(self) -> Outcome:
        """Build, fit and score; evaluate if there are gold labels; and write the report."""
        return self._command("run")

    def check(self) -> Outcome:
        """Read the config and all of the input, raise what a run would raise, and write nothing."""
        return self._command("check")

    def mentions(self, to: PathLike | None = None, size: int = 200) -> Outcome:
        """Draw mentions from the cohort's notes, to check the rules that give each its status. It needs no build.

        The result holds note text. Keep it where the notes may be kept.

        Parameters
        ----------
        to : path, optional
            A .csv file, whose cells stay text in a spreadsheet.
        size : int, default 200
            How many mentions. Each concept and status gives one in turn.

        Returns
        -------
        Outcome
            Its `table` has a row for each mention: the status, the phrase that decided it, and the text around it.
        """
        return self._command("mentions", _text(to), size)

    def terms(self, ontology: PathLike | None = None) -> Outcome:
        """Suggest more terms for each concept, and count them in the cohort's notes. It needs no build.

        It changes no config, and names no word that under 20 patients have.

        Parameters
        ----------
        ontology : path, optional
            A file in the OBO format, whose synonyms are tried too.

        Returns
        -------
        Outcome
            Its `table` has a row for each suggestion. Printed, it ends with the TOML that would add them.
        """
        return self._command("terms", _text(ontology))

    def build(self) -> Outcome:
        """Make and store the cohort, its silver labels and its features."""
        return self._command("build")

    def fit(self) -> Outcome:
        """Fit a model to the last build and store it. Its id is the outcome's `model_id`."""
        return self._command("fit")

    def score(self, model: PathLike | None = None, *, incremental: bool = False) -> Outcome:
        """Score the last build with a frozen model.

        Parameters
        ----------
        model : str or path, optional
            A stored model's id, or an exported model's file. By default the newest.
        incremental : bool, default False
            Look at the input again, and build and score only what has changed.
        """
        return self._command("score", _text(model), incremental=incremental)

    def evaluate(self, model: PathLike | None = None, *, strategy: Strategy | Sequence[Strategy] = ()) -> Outcome:
        """Measure a model against the gold labels. The figures are stored, and are the outcome's `table`.

        Parameters
        ----------
        model : str or path, optional
            As for `score`.
        strategy : {"no_split", "train_test", "cv"} or a list of them, optional
            By default the config's.
        """
        strategies = [strategy] if isinstance(strategy, str) else list(strategy)
        for name in strategies:
            _require_choice("strategy", name, get_args(Strategy))
        return self._command("evaluate", _text(model), strategies)

    def report(self, to: PathLike | None = None, *, model: PathLike | None = None) -> Outcome:
        """Write one HTML page on the cohort, the model and its accuracy. Its place is the outcome's `path`.

        Parameters
        ----------
        to : path, optional
            By default in reports/ under the output root.
        model : str or path, optional
            As for `score`.
        """
        return self._command("report", _text(model), _text(to))

    def sample(
        self,
        to: PathLike | None = None,
        size: int = 200,
        *,
        model: PathLike | None = None,
        add_to: "PathLike | pd.DataFrame | None" = None,
        by: str | None = None,
    ) -> Outcome:
        """Draw charts to review, stratified by score. They are the outcome's `table`, with their sampling weights.

        Parameters
        ----------
        to : path, optional
            A new .csv file for the reviewers.
        size : int, default 200
            How many new charts.
        model : str or path, optional
            As for `score`.
        add_to : path or pandas.DataFrame, optional
            An earlier sample, with any answers. The result holds its charts and then the new ones, all with the
            weights of the union.
        by : str, optional
            As for `estimate`. Each group then gets an equal share of the charts, as far as it has rows.
        """
        return self._command("sample", _text(to), size, _text(model), _table_argument(add_to), by)

    def packet(self, sample: "PathLike | pd.DataFrame", to: PathLike) -> Outcome:
        """Write one HTML file with each sampled chart's timeline and notes, and with no score.

        It holds patient data, and only its owner can read it.

        Parameters
        ----------
        sample : path or pandas.DataFrame
            The file, or the `table`, of `sample`.
        to : path
            An .html file on this machine.
        """
        return self._command("packet", _table_argument(sample), os.fspath(to))

    def explain(self, ids: str | Iterable[str | int], model: PathLike | None = None) -> Outcome:
        """Say what each label and feature adds to the scores of a few rows.

        Parameters
        ----------
        ids : str or list of str
            Up to 1,000 values of `encounter_id`.
        model : str or path, optional
            As for `score`.

        Returns
        -------
        Outcome
            Its `table` has encounter_id, name, description, value and contribution. An id's contributions, with its
            row "(baseline)", add up to the log odds of a robust or refined score. Under the paper's method or a
            median they add up for each label, which a further column `label` names.
        """
        return self._command("explain", list(map(str, [ids] if isinstance(ids, str | int) else ids)), _text(model))

    def calibrate(
        self,
        model: PathLike | None = None,
        *,
        method: Literal["platt", "isotonic"] = "platt",
        ppv: float | None = None,
        sensitivity: float | None = None,
    ) -> Outcome:
        """Store a model that also gives a probability and a yes or no, learned from the gold labels.

        Parameters
        ----------
        model : str or path, optional
            As for `score`.
        method : {"platt", "isotonic"}, default "platt"
            Isotonic needs more reviewed charts.
        ppv, sensitivity : float, optional
            Choose the cutoff that reaches one of these. By default it is at a probability of 0.5.
        """
        _require_choice("method", method, ("platt", "isotonic"))
        return self._command("calibrate", _text(model), method, _cutoff_target(ppv, sensitivity))

    def refine(
        self,
        model: PathLike | None = None,
        *,
        method: Literal["platt", "isotonic"] | None = None,
        ppv: float | None = None,
        sensitivity: float | None = None,
    ) -> Outcome:
        """Store a model that has learned from the gold labels, and gives a probability and a yes or no.

        The outcome has the cross-validated AUC and Brier score before and after as its `table`, and warns if the
        charts show no gain.

        Parameters
        ----------
        model : str or path, optional
            As for `score`. A refined model starts again from its fit.
        method : {"platt", "isotonic"}, optional
            Calibrate the refined probability once more, on its cross-validated values.
        ppv, sensitivity : float, optional
            As for `calibrate`.
        """
        if method is not None:
            _require_choice("method", method, ("platt", "isotonic"))
        return self._command("refine", _text(model), method, _cutoff_target(ppv, sensitivity))

    def estimate(
        self,
        by: str,
        *,
        reference: object = None,
        denominators: "PathLike | pd.DataFrame | None" = None,
        to: PathLike | None = None,
        model: PathLike | None = None,
    ) -> Outcome:
        """Estimate the cases in each group, with their rates and ratios. They are the outcome's `table`.

        It needs reviewed charts, and corrects for the score's errors in each group.

        Parameters
        ----------
        by : str
            A column of the input or of [groups], a variable, "month", "year", "setting" or "entry_rule".
        reference : optional
            The group that the others are compared with. Without it there are no ratios.
        denominators : path or pandas.DataFrame, optional
            Each group's persons or person-time at risk: a column named as `by`, and a column "denominator".
        to : path, optional
            A .csv file that can leave the site, with small counts masked.
        model : str or path, optional
            As for `score`.
        """
        if not isinstance(by, str):
            raise InputError(f"by must be the name of one column, not {type(by).__name__}.")
        return self._command("estimate", by, reference, _table_argument(denominators), _text(to), _text(model))

    def models(self) -> Outcome:
        """List the stored models, newest first, with what changed in each and its AUC, as the outcome's `table`."""
        return self._command("model_list.models")

    def export(self, to: PathLike, *, cohort_id: int | None = None) -> Outcome:
        """Write the scores to one .csv or .parquet file; with `cohort_id`, the cases as an OHDSI cohort table."""
        return self._command("export.export_scores", os.fspath(to), cohort_id)

    def export_model(self, to: PathLike, model: str | None = None) -> Outcome:
        """Write a model, by default the newest, as JSON. It holds no row of the data."""
        return self._command("export.export_model", os.fspath(to), model)

    def scores(self) -> "DataFrame":
        """This phenotype's rows of the table `scores`, as a Spark DataFrame."""
        return self._table("scores", "run() or score()")

    def metrics(self) -> "DataFrame":
        """This phenotype's rows of the table `metrics`, for every model that was evaluated, as a Spark DataFrame."""
        return self._table("metrics", "evaluate()")

    def silver_labels(self) -> "DataFrame":
        """This phenotype's rows of the table `silver_labels`, as a Spark DataFrame."""
        return self._table("silver_labels", "run() or build()")

    @staticmethod
    def run_all(phenotypes: Sequence["Phenotype"]) -> list[Outcome]:
        """Run several phenotypes, which share their scans of the input and their commits. Returns an outcome for each.

        One that fails stops no other. When all have ended, the error that is raised names each that failed.
        """
        return perform_each(phenotypes, "run")

    @staticmethod
    def build_all(phenotypes: Sequence["Phenotype"]) -> list[Outcome]:
        """`build` several phenotypes, in the way of `run_all`."""
        return perform_each(phenotypes, "build")

    @staticmethod
    def score_all(phenotypes: Sequence["Phenotype"], *, incremental: bool = False) -> list[Outcome]:
        """`score` several phenotypes, each with its newest model, in the way of `run_all`."""
        return perform_each(phenotypes, "score", options={"incremental": incremental})

    @staticmethod
    def surelda(phenotypes: Sequence["Phenotype"], model: str | None = None, *, refit: bool = False) -> list[Outcome]:
        """Score phenotypes that share an input together, into `topic_scores`. Returns an outcome for each.

        Parameters
        ----------
        phenotypes : list of Phenotype
            Any that has no model is run first.
        model : str, optional
            The id of a stored topic model to score with.
        refit : bool, default False
            Fit the topics anew, though stored ones suit.
        """
        if model and refit:
            raise InputError("Give --model or --refit, not both.")
        with _command_on(phenotypes, len(phenotypes)) as (spark, jobs, _):
            from phenorm_spark.stages.job import SharedInput
            from phenorm_spark.stages.together import in_plain_words

            with in_plain_words([phenotype._config for phenotype in phenotypes]):
                shared = SharedInput()
                jobs |= {its._config.phenotype: its._job(spark, shared) for its in phenotypes}
                _stage("surelda")(list(jobs.values()), model, refit=refit)
        return [job.outcome() for job in jobs.values()]

    def _command(self, name: str, *arguments: Any, **options: Any) -> Outcome:
        return perform_each([self], name, arguments, options)[0]

    def _job(self, spark: "SparkSession", shared: "SharedInput | None" = None) -> "Job":
        from phenorm_spark.stages.job import Job

        # DataFrames are known by their names, which mean something else to each phenotype, so they are not shared.
        return Job(spark, self._config, None if self._frames else shared, self._frames)

    def _table(self, name: str, maker: str) -> "DataFrame":
        rows = self._job(self._session([self._config])).store.read(name)
        if rows.isEmpty():
            raise InputError(f"{self._config.phenotype!r} has no {name} yet. Call {maker} first.")
        return rows

    def _reaching(self, config: PathLike) -> AbstractContextManager[None]:
        """A config at a URL is read as Spark would read it."""
        if local_path(config) is not None:
            return nullcontext()
        from phenorm_spark.session.file_systems import using_files_of

        return using_files_of(self._spark, self._master)

    def _session(self, configs: Sequence["Config"]) -> "SparkSession":
        from phenorm_spark.session import open_session

        return self._spark or open_session(catalog=any(config.uses_catalog for config in configs))


def _stage(name: str) -> Callable[..., object]:
    """A stage's function, from "module" or "module.function". It is loaded late, so that a bad config fails fast."""
    module, _, function = name.partition(".")
    return getattr(importlib.import_module(f"phenorm_spark.stages.{module}"), function or module)


def perform_each(
    phenotypes: Sequence[Phenotype],
    stage: str,
    arguments: Sequence[Any] = (),
    options: Mapping[str, Any] | None = None,
    unloaded: Mapping[str, Exception] | None = None,
) -> list[Outcome]:
    """Run a stage for each phenotype. `unloaded` has the faults of any further configs. This is not public."""
    if unloaded and not phenotypes:
        raise error_for_all(unloaded, len(unloaded))
    total = len(phenotypes) + len(unloaded or {})
    with _command_on(phenotypes, total) as (spark, jobs, failures):
        from phenorm_spark.stages.job import SharedInput
        from phenorm_spark.stages.together import for_each

        shared, function, names = SharedInput(), _stage(stage), [its._config.phenotype for its in phenotypes]

        def work(position: int) -> None:
            job = jobs[names[position]] = phenotypes[position]._job(spark, shared)
            function(job, *arguments, **options or {})

        errors = for_each(spark, [its._config for its in phenotypes], work)
        failures |= {name: error for name, error in zip(names, errors, strict=True) if error} | dict(unloaded or {})
        if failures:
            raise error_for_all(failures, total) if total > 1 else failures[names[0]]
    return [jobs[name].outcome() for name in names]


@contextmanager
def _command_on(
    phenotypes: Sequence[Phenotype], total: int
) -> Iterator[tuple["SparkSession", dict[str, "Job"], dict[str, Exception]]]:
    """A session for a command, and two dicts for it to fill by phenotype: the jobs, and the errors of any that failed.

    These are reported at the end. If the command fails part of the way, the phenotypes that it finished still are.
    """
    names = [phenotype._config.phenotype for phenotype in phenotypes]
    if not names:
        raise InputError("Give one or more phenotypes.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"More than one config has the phenotype {some_of(repeated)}. Each needs its own name.")
    verbose = any(phenotype._verbose for phenotype in phenotypes)
    jobs: dict[str, Job] = {}
    failures: dict[str, Exception] = {}
    has_ended = False
    with showing_progress() if verbose else nullcontext():
        spark = phenotypes[0]._session([phenotype._config for phenotype in phenotypes])
        from phenorm_spark.session import prepared_session

        try:
            with prepared_session(spark):
                yield spark, jobs, failures
            has_ended = True
        finally:
            for name in dict.fromkeys([*names, *failures]):
                if name in failures and total > 1:
                    outcome = Outcome(_results=[f"Failed: {own_code_and_message(failures[name])[1]}"])
                elif name in jobs and (has_ended or jobs[name].has_finished_a_command):
                    outcome = jobs[name].outcome()
                else:
                    continue
                for warning in outcome.warnings:
                    logging.getLogger("phenorm_spark").warning("%s: %s", name, warning)
                if verbose:
                    print_outcome(outcome, name if total > 1 else None)


def _text(location: PathLike | None) -> str | None:
    return None if location is None else os.fspath(location)


def _table_argument(given: "PathLike | pd.DataFrame | None") -> "str | pd.DataFrame | None":
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def _require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def _cutoff_target(ppv: float | None, sensitivity: float | None) -> tuple[str, float] | None:
    targets = [(name, value) for name, value in (("ppv", ppv), ("sensitivity", sensitivity)) if value is not None]
    if len(targets) > 1:
        raise InputError("Give --ppv or --sensitivity, not both.")
    for name, value in targets:
        if not 0 < value <= 1:
            raise InputError(f"--{name} must be above 0 and at most 1, as in 0.9.")
    return targets[0] if targets else None
