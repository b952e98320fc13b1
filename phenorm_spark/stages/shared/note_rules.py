"""Saying, once, that a model is being used with other built-in rules for notes than it was fitted with."""

from pyspark.sql import functions as F

from phenorm_spark.features.dataset import BUILT_IN_RULES
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run

_DETAIL = "built_in_rules"


def warn_of_new_rules(job: Job, model: FittedModel, build: Build, run: Run) -> None:
    """The runs table remembers that it was said, for this model and these rules."""
    rules = build.dataset.definitions.get(BUILT_IN_RULES)
    # A model of an estimator has no definitions, and never read a note.
    if rules is None or not model.definitions or model.definitions.get(BUILT_IN_RULES) == rules:
        return
    run.details[_DETAIL] = rules
    if job.store.place.exists("runs"):
        runs = job.store.read("runs").where(F.col("model_id") == model.model_id).where("status = 'succeeded'")
        if not runs.where(F.get_json_object("details", f"$.{_DETAIL}") == rules).isEmpty():
            return
    run.journal.warn(
        f"The built-in rules for reading notes have changed since model {model.model_id} was fitted. Every note was "
        "read by the new rules, so some counts and scores may move. The model still scores; `phenorm run` fits one "
        "to the new counts."
    )
