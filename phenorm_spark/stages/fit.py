"""`fit`: fit a model to the last build."""

from dataclasses import replace

from phenorm_spark.batching import alongside
from phenorm_spark.errors import InputError
from phenorm_spark.estimators.distributed import fit_rows
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.scoring import unseen_features
from phenorm_spark.outcome import TextTable
from phenorm_spark.stages.gold_labels import find_gold_covariates
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import default_model, find_default_changes, find_outdated_topics, store_model
from phenorm_spark.stages.stored_build import published_build
from phenorm_spark.store.builds import Build
from phenorm_spark.store.model_table import new_model_id
from phenorm_spark.store.runs import Run, note_screened_features


def fit(job: Job) -> None:
    with job.writing():
        run = job.begin("fit")
        with run:
            build = published_build(job, run)
        store_model(job, make_model(job, build, run), "fit", run)
        job.record(run)


def make_model(job: Job, build: Build, run: Run) -> FittedModel:
    config, dataset = job.config, build.dataset
    run.journal.report(find_gold_covariates(job, dataset.vocabulary))
    with run, alongside():
        model = fit_rows(
            dataset.rows,
            dataset.row_count,
            config.label_specs,
            dataset.vocabulary,
            config.model,
            config.seed,
            run.journal,
        )
    if model.rows != dataset.row_count:
        raise InputError(
            f"The table features holds {model.rows:,} of the {dataset.row_count:,} rows that were built. "
            "Run `phenorm build`."
        )
    model = replace(
        model,
        model_id=new_model_id(),
        phenotype=config.phenotype,
        build_id=build.build_id,
        definitions=dataset.definitions,
    )
    run.model_id, run.build_id, run.input_versions = model.model_id, build.build_id, dataset.inputs
    note_screened_features(run, unseen_features(model, dataset.vocabulary))
    with run:
        run.journal.report([*find_default_changes(default_model(job), model, "fit"), *find_outdated_topics(job)])
    labels = [
        (
            label.name,
            label.kind,
            "" if label.kind == "binary" else f"{label.alpha:.3g}",
            f"{label.reg_param:.3g}",
            f"{len(label.feature_coefficients):,} of {len(model.features):,}",
        )
        for label in model.labels
    ]
    title = f"Model {model.model_id}, by {model.method.title}"
    job.say(TextTable(title, ("label", "kind", "alpha", "penalty", "features used"), labels))
    return model
