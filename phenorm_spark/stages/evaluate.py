"""`evaluate`: measure a model against the gold labels."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import DataFrame

from phenorm_spark.config.review import Evaluate, Strategy
from phenorm_spark.errors import InputError
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.outcome import TextTable
from phenorm_spark.review.results import METRIC_TITLES, QUOTED, Evaluation, ResultTable, figure, interval, with_interval
from phenorm_spark.review.strategies import Evaluator
from phenorm_spark.stages.file_places import file_place
from phenorm_spark.stages.gold_labels import find_gold_covariates, read_reviewed, require_gold
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import names_a_file, read_topics
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run, config_of
from phenorm_spark.store.schemas import SCHEMAS
from phenorm_spark.writers.files import write_csv


def evaluate(job: Job, wanted_model: str | None = None, strategies: Sequence[Strategy] = ()) -> None:
    require_gold(job)
    with job.writing():
        run = job.begin("evaluate")
        model, build = model_and_build(job, wanted_model, run, groups=job.config.evaluate.by)
        settings = settings_for(job, model, wanted_model, run, strategies)
        topics = read_topics(job, model, run)
        evaluation = make_evaluation(job, model, build, run, settings, topics[0] if topics else None)
        store_evaluation(job, evaluation, run)
        job.record(run)


def make_evaluation(
    job: Job,
    model: FittedModel,
    build: Build,
    run: Run,
    settings: Evaluate | None = None,
    topics: DataFrame | None = None,
) -> Evaluation:
    """Evaluate a model, and write nothing. `settings` take the place of the config's [evaluate]."""
    config = job.config if settings is None else job.config.model_copy(update={"evaluate": settings})
    reviewed = read_reviewed(job, model, build, run)
    with run:
        if config.evaluate.refits:
            run.journal.report(find_gold_covariates(job, build.dataset.vocabulary))
            if model.rows != build.dataset.row_count:
                run.journal.warn(
                    f"Model {model.model_id} was fitted on {model.rows:,} rows, but the refits use the present "
                    f"cohort of {build.dataset.row_count:,}."
                )
        return Evaluator(config, build.dataset, model, reviewed, run.journal).evaluate(topics)


def store_evaluation(job: Job, evaluation: Evaluation, run: Run) -> None:
    """Replace the model's rows of the metrics table, for the strategies that were evaluated."""
    rows = [row | {"run_id": run.run_id} for row in evaluation.rows()]
    only = {"model_id": [evaluation.model_id], "strategy": evaluation.strategies}
    with run:
        run.table_versions["metrics"] = job.store.replace("metrics", job.store.frame("metrics", rows), only)
    run.row_counts["metrics"], job.table = len(rows), pd.DataFrame(rows)[list(SCHEMAS["metrics"])]
    job.say(
        f"Evaluated model {evaluation.model_id} on {evaluation.reviewed.summary}: {job.store.place.locate('metrics')}"
    )
    for table in evaluation.tables():
        job.say(_for_terminal(table))
    job.say(_at_cutoff(evaluation))
    if unsure := evaluation.unsure_table():
        job.say(unsure)
    for line in evaluation.lines():
        job.say(line)
    if (agreement := evaluation.reviewed.agreement) is not None:
        # It is written even with no disagreement, so that no settled one stays in it.
        to, charts = file_place(job, "review", "-disagreements.csv"), agreement.disagreements
        write_csv(to, list(charts.columns), charts.itertuples(index=False), private=True)
        job.say(f"The charts on which the reviewers differ: {to}")
    job.say(evaluation.count_table())


def _at_cutoff(evaluation: Evaluation) -> TextTable:
    rows = [
        (result.strategy, *(with_interval(result.estimates[metric]) for metric in QUOTED))
        for result in evaluation.results
        if result.is_overall and result.scorer == "score"
    ]
    header = ("strategy", *(METRIC_TITLES[metric] for metric in QUOTED))
    return TextTable("The score at its cutoff, with 95% CIs", header, rows)


def _for_terminal(table: ResultTable) -> TextTable:
    """A table of results that fits a terminal: only the AUC has its interval. The report has them all."""
    rows = []
    for name, result in table.rows:
        auc, *others = (figure(result.estimates[metric].value) for metric in METRIC_TITLES)
        named = f"{name} (n={result.reviewed:,})" if result.subgroup else name
        rows.append((named, auc, interval(result.estimates["auc"]), f"{result.cutoff:.3g}", *others))
    auc_title, *titles = METRIC_TITLES.values()
    return TextTable(table.title, (table.kind, auc_title, "95% CI", "cutoff", *titles), rows)


def settings_for(
    job: Job, model: FittedModel, wanted_model: str | None, run: Run, strategies: Sequence[Strategy] = ()
) -> Evaluate:
    """The [evaluate] to use. A model from a file gets none that needs a refit, since that would be another model."""
    settings = job.config.evaluate.model_copy(update={"strategy": list(strategies)} if strategies else {})
    if not settings.refits or not _is_from_file(job, model, wanted_model):
        return settings
    if set(strategies) - {"no_split"}:
        raise InputError(f"Model {model.model_id} comes from a file, so it is not refitted: use --strategy no_split.")
    run.journal.warn(
        f"Model {model.model_id} comes from a file, so it was evaluated with no split only: other strategies, "
        "methods, label sets and seeds need a refit."
    )
    return settings.model_copy(update={"strategy": ["no_split"], "methods": [], "label_sets": {}, "seeds": []})


def _is_from_file(job: Job, model: FittedModel, wanted_model: str | None) -> bool:
    """Whether a model came from a file. If it has since been stored or calibrated, its build is still unknown here."""
    return names_a_file(wanted_model) or config_of(job.store, model.build_id) is None
