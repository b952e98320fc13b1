"""`surelda`: several phenotypes together."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.distributed_topics import SparkRecords
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.topic_model import TopicModel, TopicPhenotype, feature_weights, fit_topics
from phenorm_spark.stages.build import publish_build
from phenorm_spark.stages.drift import find_drift_in_cohort, find_shrinkage
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import choose_model
from phenorm_spark.stages.run import run as run_every_stage
from phenorm_spark.stages.stored_build import build_to_score
from phenorm_spark.stages.together import for_each
from phenorm_spark.store.builds import Build
from phenorm_spark.store.model_table import new_model_id, read_model_json, write_model
from phenorm_spark.store.runs import Run


def surelda(jobs: Sequence[Job], wanted_model: str | None = None, *, refit: bool = False) -> None:
    _check_shared_settings([job.config for job in jobs])
    jobs = sorted(jobs, key=lambda job: job.config.phenotype)
    lead = jobs[0]
    text = None if refit else read_model_json(lead.store, wanted_model, topics=True)
    topics = from_json(text, TopicModel) if text else None
    pinned = _pinned_models(jobs, topics, wanted_model) if wanted_model else [None] * len(jobs)
    runs = [job.begin("surelda") for job in jobs]
    fitted = []
    for result in for_each(
        lead.spark, [job.config for job in jobs], lambda n: _bring_up_to_date(jobs[n], pinned[n], runs[n])
    ):
        if isinstance(result, Exception):
            raise result
        fitted.append(result)
    # A model from a file may have been fitted under another name. A refined score would carry the gold labels
    # into the topics, which are then evaluated on them.
    models = [
        replace(model.unrefined(), phenotype=job.config.phenotype) for job, (model, _) in zip(jobs, fitted, strict=True)
    ]
    phenotypes = [(model, build.dataset) for model, (_, build) in zip(models, fitted, strict=True)]
    if topics and not wanted_model and not _suits(topics, models, lead.config):
        topics = None

    is_new = topics is None
    with Run("surelda", lead.config_json) as together:
        progress("Gathering the records of every cohort")
        if topics is None:
            weights = [feature_weights(model, dataset.label_sources) for model, dataset in phenotypes]
            features = sorted({name for by_name in weights for name in by_name})
            records = SparkRecords.gather(phenotypes, features)
            table = np.array([[by_name.get(name, 0.0) for by_name in weights] for name in features])
            settings = lead.config.surelda, lead.config.seed
            topics = fit_topics(records.total, models, features, table, *settings, runs[0].journal)
            topics = replace(topics, model_id=new_model_id())
        else:
            records = SparkRecords.gather(phenotypes, topics.features)
        scored = records.score(topics)

    shared_seconds, now = together.seconds / len(jobs), datetime.now(UTC)
    summary = f"{plural(records.row_count, 'row')}; {', '.join(model.phenotype for model in models)}"
    for job, run, (model, build), scores in zip(jobs, runs, fitted, scored, strict=True):
        run.seconds, run.model_id = run.seconds + shared_seconds, topics.model_id
        run.build_id, run.input_versions = build.build_id, build.dataset.inputs
        with job.writing():
            with run:
                if is_new or read_model_json(job.store, topics.model_id, topics=True) is None:
                    run.table_versions["models"] = write_model(job.store, topics, "surelda", summary)
                trace = {"model_id": topics.model_id, "prior_model_id": model.fit_id, "build_id": build.build_id}
                rows = scores.withColumns({name: F.lit(value) for name, value in (trace | {"scored_at": now}).items()})
                run.table_versions["topic_scores"] = job.store.replace("topic_scores", rows)
            run.row_counts["topic_scores"] = records.row_count
            job.record(run)
        top = ", ".join(name for name, _ in topics.top_features(5)[job.config.phenotype])
        job.say(f"Topic model {topics.model_id} ({plural(topics.rounds, 'round')}); top features: {top}")
        job.say(f"Scored {plural(records.row_count, 'row')}: {job.store.place.locate('topic_scores')}")


def _check_shared_settings(configs: Sequence[Config]) -> None:
    def shared(config: Config) -> dict[str, Any]:
        keys = ("layout", "source", "sheet", "id", "tables", "meds")
        settings = {f"input.{key}": getattr(config.input, key) for key in keys}
        return settings | {"cohort.unit": config.cohort.unit, "output": config.output, "surelda": config.surelda}

    first = configs[0]
    for config in configs[1:]:
        if differing := [key for key, value in shared(config).items() if value != shared(first)[key]]:
            raise InputError(
                f"sureLDA needs phenotypes that share one input and one output, but {first.phenotype!r} and "
                f"{config.phenotype!r} differ in {', '.join(differing)}."
            )


def _pinned_models(jobs: Sequence[Job], topics: TopicModel | None, wanted: str) -> Sequence[str | None]:
    if topics is None:
        raise InputError(f"--model {wanted} is no topic model of these phenotypes. `phenorm models` lists them.")
    names = [phenotype.name for phenotype in topics.phenotypes]
    if names != [job.config.phenotype for job in jobs]:
        raise InputError(f"Topic model {wanted} needs the configs of exactly these phenotypes: {some_of(names, 50)}.")
    return [phenotype.model_id for phenotype in topics.phenotypes]


def _bring_up_to_date(job: Job, model_id: str | None, run: Run) -> tuple[FittedModel, Build]:
    """The phenotype's model, fitted only if it has none, and a build of the input as it is now."""
    if model_id is None and read_model_json(job.store) is None:
        return run_every_stage(job)
    with job.writing():
        model = choose_model(job, model_id)
        build, building = build_to_score(job, model, run, reread=True)
        run.journal.report([*find_shrinkage(job, build), *find_drift_in_cohort(job, model, build)])
        if building:
            publish_build(job, build, building)
    return model, build


def _suits(topics: TopicModel, models: Sequence[FittedModel], config: Config) -> bool:
    same_names = [prior.name for prior in topics.phenotypes] == [model.phenotype for model in models]
    same_priors = same_names and all(map(TopicPhenotype.comes_from, topics.phenotypes, models))
    return same_priors and (topics.options, topics.seed) == (config.surelda, config.seed)
