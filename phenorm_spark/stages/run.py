"""`run`: every stage in turn."""

from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.review.reviewed import NothingReviewed
from phenorm_spark.stages.build import make_build, publish_build
from phenorm_spark.stages.drift import find_shrinkage
from phenorm_spark.stages.evaluate import make_evaluation, store_evaluation
from phenorm_spark.stages.fit import make_model
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import find_lost_columns, store_model
from phenorm_spark.stages.report import make_report, store_report
from phenorm_spark.stages.score import store_scores
from phenorm_spark.store.builds import Build

_BETTER_METHOD = (
    'Tip: model.method = "robust" is usually more accurate than the default, the paper\'s. '
    'Set it, or "paper" to keep these scores and drop this line.'
)


def run(job: Job) -> tuple[FittedModel, Build]:
    """Build, fit, score, evaluate and report. Whatever the input could make fail comes before the first write."""
    with job.writing():
        building = job.begin("build")
        build = make_build(job, building)
        building.journal.report(find_shrinkage(job, build))
        fitting = job.begin("fit")
        model = make_model(job, build, fitting)
        scoring, evaluating, reporting = map(job.begin, ("score", "evaluate", "report"))
        scoring.journal.report(find_lost_columns(job, model))
        evaluation = None
        try:
            if job.config.gold:
                evaluation = make_evaluation(job, model, build, evaluating)
        except NothingReviewed as fault:
            reporting.journal.warn(f"The score was not evaluated. {fault}")
        page = make_report(job, model, build, evaluation, reporting)

        # A stored model is at once the default for `score`, so its build is published first.
        publish_build(job, build, building)
        store_model(job, model, "fit", fitting)
        job.record(fitting)
        store_scores(job, model, build, scoring)
        if evaluation:
            store_evaluation(job, evaluation, evaluating)
        store_report(job, page, reporting)
        job.record(scoring, *([evaluating] if evaluation else []), reporting)
    if not job.config.names_method:
        job.say(_BETTER_METHOD)
    return model, build
