"""`check`: read the config and the input, and write nothing."""

from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.layouts.descriptions import listed_descriptions
from phenorm_spark.method.prepare import prepare
from phenorm_spark.review.reviewed import NothingReviewed
from phenorm_spark.stages.build import make_build
from phenorm_spark.stages.shared.gold_labels import check_gold
from phenorm_spark.stages.shared.job import Job


def check(job: Job) -> None:
    job.store.place.check()
    config, checking = job.config, job.begin("check")
    build = make_build(job, checking)
    dataset = build.dataset
    cohort = SparkCohort(dataset.rows, list(config.labels), len(dataset.vocabulary), dataset.row_count)
    prepare(cohort, config.label_specs, dataset.vocabulary, config.model, False, checking.journal)
    try:
        check_gold(job, build, checking)
    except NothingReviewed as fault:
        checking.journal.warn(str(fault))
    listed_descriptions(config)
    job.say("The config and the input are fine. Nothing was written.")
