"""`evaluate`, and how the later stages come by gold labels."""

from collections.abc import Sequence
from pathlib import Path

from pyspark.sql import DataFrame

from phenorm_spark.config import Config
from phenorm_spark.config.review import Evaluate, Strategy
from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.review.gold import read_gold
from phenorm_spark.review.results import METRIC_TITLES, Evaluation, ResultTable, figure, interval
from phenorm_spark.review.reviewed import Reviewed, find_reviewed
from phenorm_spark.review.sampling import SAMPLE_HEADER
from phenorm_spark.review.strategies import Evaluator, check_plan
from phenorm_spark.review.subgroups import find_subgroups
from phenorm_spark.stages.build import changed_settings, make_build
from phenorm_spark.stages.fit import (
    choose_model,
    match_model,
    refuse_gold_covariates,
    refuse_other_labels,
)
from phenorm_spark.stages.shared.job import Job, TextTable
from phenorm_spark.stages.shared.stored_topics import read_topics
from phenorm_spark.store.builds import Build, read_build, was_built
from phenorm_spark.store.metrics_table import write_metrics
from phenorm_spark.store.runs import Run

_GROUPS_OF_EVERY_EVENT_BUILD = ("sex", "age", "setting")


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
    """Writes nothing. `settings` stand in for the config's."""
    config = job.config if settings is None else job.config.model_copy(update={"evaluate": settings})
    reviewed = read_reviewed(job, model, build, run)
    with run:
        if config.evaluate.refits:
            refuse_gold_covariates(job, build.built.vocabulary)
            if model.rows != build.built.row_count:
                run.journal.warn(
                    f"Model {model.model_id} was fitted on {model.rows:,} rows, but the refits use the present "
                    f"cohort of {build.built.row_count:,}."
                )
        return Evaluator(config, build.built, model, reviewed, run.journal).evaluate(topics)


def store_evaluation(job: Job, evaluation: Evaluation, run: Run) -> None:
    with run:
        write_metrics(job.store, evaluation, run)
    job.say(
        f"Evaluated model {evaluation.model_id} on {evaluation.reviewed.summary}: {job.store.place.locate('metrics')}"
    )
    for table in evaluation.tables():
        job.say(_for_terminal(table))
    for line in evaluation.lines():
        job.say(line)


def _for_terminal(table: ResultTable) -> TextTable:
    """Only the AUC has its interval here; the metrics table and the report have them all."""
    rows = []
    for name, result in table.rows:
        auc, *others = (figure(result.estimates[metric].value) for metric in METRIC_TITLES)
        named = f"{name} (n={result.reviewed:,})" if result.subgroup else name
        rows.append((named, auc, interval(result.estimates["auc"]), f"{result.cutoff:.3g}", *others))
    auc_title, *titles = METRIC_TITLES.values()
    return TextTable(table.title, (table.kind, auc_title, "95% CI", "cutoff", *titles), rows)


def check_gold(job: Job, build: Build, run: Run) -> None:
    """Raise whatever the gold labels or [evaluate] would make an evaluation raise. Without [gold], nothing."""
    if job.config.gold is not None:
        reviewed = read_reviewed(job, None, build, run)
        check_plan(job.config, build.built, reviewed)
        find_subgroups(reviewed, job.config.evaluate, run.journal)
        job.say(f"Gold labels: {reviewed.summary}.")


def require_gold(job: Job) -> None:
    if job.config.gold is None:
        raise InputError(
            "This needs gold labels, and the config has no [gold] section. `phenorm sample` draws charts to review."
        )


def read_reviewed(job: Job, model: FittedModel | None, build: Build, run: Run) -> Reviewed:
    require_gold(job)
    progress("Reading the gold labels")
    with run:
        if model is not None:
            refuse_gold_covariates(job, model.vocabulary)
            run.model_id, run.build_id = model.model_id, build.build_id
        config = _with_sample_weights(job, run)
        return find_reviewed(read_gold(config, job.reader(run), run.journal), build.built, model, config, run.journal)


def _with_sample_weights(job: Job, run: Run) -> Config:
    """A file from `phenorm sample` is read with its weights, unless the config names others."""
    config, gold = job.config, job.config.gold
    assert gold is not None
    if gold.source in (None, config.input.source):
        return config
    table = job.reader(run).table(gold.source, gold, "gold")
    run.input_versions = run.input_versions | {"gold": table.version}
    if gold.weight or gold.probability:
        return config
    if all(map(table.has, SAMPLE_HEADER)):
        return config.model_copy(update={"gold": gold.model_copy(update={"weight": "weight"})})
    if table.has("weight"):
        run.journal.warn(
            "The gold table has a column 'weight' that was not used. If it holds sampling weights, set "
            'gold.weight = "weight".'
        )
    return config


def model_and_build(
    job: Job, wanted_model: str | None, run: Run, groups: Sequence[str] = ()
) -> tuple[FittedModel, Build]:
    """The stored build if it suits the config and has the `groups`; else one that is made now and not stored."""
    with run:
        model = choose_model(job, wanted_model)
        refuse_other_labels(job, model)
        build = read_build(job.store)
    if build is None or changed_settings(job, build) or not _groups_of(job, build).issuperset(groups):
        build = make_build(job, run)
    with run:
        match_model(job, model, build, run)
    return model, build


def _groups_of(job: Job, build: Build) -> set[str]:
    built_with = Evaluate.model_validate(build.config.get("evaluate", {}))
    return {*built_with.by, *(() if job.config.input.layout == "wide" else _GROUPS_OF_EVERY_EVENT_BUILD)}


def settings_for(
    job: Job, model: FittedModel, wanted_model: str | None, run: Run, strategies: Sequence[Strategy] = ()
) -> Evaluate:
    """A model from a file is evaluated as it is: a refit here would be another model."""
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
    """Stored or calibrated since, it still names a build that was not made here."""
    return (wanted_model is not None and Path(wanted_model).is_file()) or not was_built(job.store, model.build_id)
