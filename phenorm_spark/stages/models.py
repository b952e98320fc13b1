"""`models`: list the stored models."""

import pandas as pd

from phenorm_spark.outcome import TextTable
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.model_table import list_models


def models(job: Job) -> None:
    rows = list_models(job.store)
    header = ("model_id", "created (UTC)", "origin", "fitted on")
    job.table = pd.DataFrame(rows, columns=["model_id", "created_at", "origin", "summary"])
    job.say(TextTable("Models, newest first", header, rows) if rows else "No models yet.")
