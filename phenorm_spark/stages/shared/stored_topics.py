"""The stored results of sureLDA, for the stages that show them."""

from pyspark.sql import DataFrame

from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.topic_model import TopicModel
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.model_table import read_model_json
from phenorm_spark.store.runs import Run


def read_topics(job: Job, model: FittedModel, run: Run) -> tuple[DataFrame, TopicModel] | None:
    """This phenotype's rows of topic_scores and the topics that made them, if `model` gave their prior."""
    if not job.store.place.exists("topic_scores"):
        return None
    scores = job.store.read("topic_scores", job.store.latest_version("topic_scores"))
    first = scores.select("model_id").first()
    text = read_model_json(job.store, first.model_id, topics=True) if first else None
    if text is None:
        return None
    topics = from_json(text, TopicModel)
    if (job.config.phenotype, model.model_id) in [(prior.name, prior.model_id) for prior in topics.phenotypes]:
        return scores, topics
    run.journal.warn("sureLDA's scores come from another model, so they are not shown. Run `phenorm surelda`.")
    return None
