"""`report`: write the HTML page."""

from collections.abc import Collection, Mapping

from phenorm_spark.journal import Journal, progress
from phenorm_spark.layouts.descriptions import describe_features
from phenorm_spark.locations import FileLocation
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.report.definition import describe_definition
from phenorm_spark.report.page import TOP_FEATURES, Ranking, render_report
from phenorm_spark.review.results import Evaluation
from phenorm_spark.stages.estimate import stored_estimates
from phenorm_spark.stages.evaluate import make_evaluation, settings_for
from phenorm_spark.stages.file_places import file_place
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import read_topics
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run, read_fit_counts
from phenorm_spark.writers.files import check_destination, write_text


def report(job: Job, wanted_model: str | None = None, to: FileLocation | None = None) -> None:
    """Write the report. Its figures are computed afresh, so they are never those of gold labels that have changed."""
    if to is not None:
        check_destination(to, ".html", ".htm")
    with job.writing():
        run = job.begin("report")
        has_gold = job.config.gold is not None
        model, build = model_and_build(job, wanted_model, run, groups=job.config.evaluate.by if has_gold else ())
        with run:
            topic_scores, topic_model = read_topics(job, model, run) or (None, None)
            fit_counts = read_fit_counts(job.store, model)
        evaluation = None
        if has_gold:
            evaluation = make_evaluation(
                job, model, build, run, settings_for(job, model, wanted_model, run), topic_scores
            )
        topic_features = topic_model.top_features(TOP_FEATURES) if topic_model else None
        store_report(job, make_report(job, model, build, evaluation, run, topic_features, fit_counts), run, to)
        job.record(run)


def make_report(
    job: Job,
    model: FittedModel,
    build: Build,
    evaluation: Evaluation | None,
    run: Run,
    topic_features: Mapping[str, Ranking] | None = None,
    fit_counts: dict[str, int] | None = None,
) -> str:
    """The report's HTML, with the warnings and counts of the build, the model and the job's stages so far."""
    progress("Making the report")
    run.model_id, run.build_id = model.model_id, build.build_id
    earlier = [build.journal, Journal(model.warnings, fit_counts or {}), *(stage.journal for stage in job.runs)]

    estimates = stored_estimates(job, model, build, evaluation.reviewed, run) if evaluation else []

    def describe(features: Collection[str]) -> dict[str, str]:
        return describe_features(features, job.config, job.reader(run), run.journal)

    with run:
        subject = (job.config.phenotype, describe_definition(job.config, job.reader(run)), build.dataset, model)
        return render_report(*subject, evaluation, estimates, topic_features or {}, describe, earlier, run.journal)


def store_report(job: Job, html: str, run: Run, to: FileLocation | None = None) -> None:
    place = to or file_place(job, "reports", ".html")
    with run:
        write_text(place, html)
    run.details["report"] = job.path = str(place)
    job.say(f"Report: {place}")
