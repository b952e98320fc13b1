"""The stored results of sureLDA, for the stages that show them."""

from pyspark.sql import DataFrame

from phenorm_spark.method.model_json import from_json
from phenorm_spark.method.surelda import TopicModel
from phenorm_spark.pipeline.job import Job
from phenorm_spark.store.models import read_model_json


def read_topics(job: Job) -> tuple[DataFrame, TopicModel] | None:
    """This phenotype's rows of topic_scores and the model that made them, if there are any."""
    if not job.store.place.exists("topic_scores"):
        return None
    scores = job.store.read("topic_scores", job.store.latest_version("topic_scores"))
    first = scores.select("model_id").first()
    text = read_model_json(job.store, first.model_id, topics=True) if first else None
    return (scores, from_json(text, TopicModel)) if text else None
