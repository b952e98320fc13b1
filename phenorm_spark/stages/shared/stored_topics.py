"""The stored results of sureLDA, for the stages that show them or leave them behind."""

from pyspark.sql import DataFrame

from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.topic_model import TopicModel
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.history import last_of_stages
from phenorm_spark.store.model_table import read_model_json
from phenorm_spark.store.runs import Run

_OUTDATED = (
    "topic_scores holds sureLDA's scores from a model or a build that has since been replaced. "
    "Run `phenorm surelda` to bring them up to date."
)


def warn_of_outdated_topics(job: Job, run: Run) -> None:
    """For a stage that replaces the model or the build, unless it does so on sureLDA's behalf."""
    if any(other.stage == "surelda" for other in job.runs) or not job.store.place.exists("topic_scores"):
        return
    if not job.store.read("topic_scores").isEmpty():
        run.journal.warn(_OUTDATED)


def read_topics(job: Job, model: FittedModel, run: Run) -> tuple[DataFrame, TopicModel] | None:
    """This phenotype's rows of topic_scores and the topics that made them, if `model`'s fit gave their prior."""
    if not job.store.place.exists("topic_scores"):
        return None
    scores = job.store.read("topic_scores", job.store.latest_version("topic_scores"))
    first = scores.select("model_id").first()
    text = read_model_json(job.store, first.model_id, topics=True) if first else None
    if text is None:
        return None
    topics = from_json(text, TopicModel)
    if not any(prior.name == job.config.phenotype and prior.comes_from(model) for prior in topics.phenotypes):
        run.journal.warn("sureLDA's scores come from another model, so they are not shown. Run `phenorm surelda`.")
        return None
    # A build is published before sureLDA scores it, so a later build is one that it has not seen.
    if last_of_stages(job.store, "build", "surelda") == "build":
        run.journal.warn(_OUTDATED)
    return scores, topics
