"""`sample`: draw charts to review."""

import pandas as pd

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed_score import score_rows
from phenorm_spark.journal import progress
from phenorm_spark.locations import FileLocation
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers.storage import exists, read_start
from phenorm_spark.review.sampling import MAX_SAMPLE, SAMPLE_HEADER, draw_sample
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.subjects import model_and_build
from phenorm_spark.writers.atomic import check_destination, replacing
from phenorm_spark.writers.csv_file import write_csv


def sample(job: Job, to: FileLocation | None, size: int, wanted_model: str | None = None) -> None:
    if to is not None:
        check_destination(to, ".csv")
    if not 1 <= size <= MAX_SAMPLE:
        raise InputError(f"--size must be from 1 to {MAX_SAMPLE:,}.")
    with job.writing():
        run = job.begin("sample")
        model, build = model_and_build(job, wanted_model, run)
        dataset = build.dataset
        if not dataset.row_count:
            raise InputError("The cohort is empty, so there is nothing to sample.")
        progress("Drawing the sample")
        with run:
            scores = score_rows(dataset.rows, model, dataset.vocabulary, keep=("encounter_id", "patient_id"))
            drawn = draw_sample(scores, size, job.config.seed)
            job.table = _for_reviewers(drawn, job.config.gold.label if job.config.gold else "label")
            if to is not None:
                _write_new(to, job.table)
        if size > dataset.row_count:
            run.journal.warn(f"The cohort has only {plural(dataset.row_count, 'row')}, so the sample is all of it.")
        run.row_counts["sample"] = len(drawn)
        job.record(run)
    strata = [
        (str(stratum + 1), f"{weights.sum():,.0f}", f"{len(weights):,}", f"{weights.mean():,.2f}")
        for stratum, (_, weights) in enumerate(drawn.groupby("stratum")["weight"])
    ]
    job.say(TextTable("Strata, from the lowest scores up", ("stratum", "cohort", "sampled", "weight"), strata))
    if to is not None:
        job.path = str(to)
        job.say(
            f"Wrote {plural(len(drawn), 'chart')} to review to {to}. Fill in the last column from the top down, with "
            "1 for a case and 0 for a non-case; then name the file as `source` under [gold]."
        )


def _for_reviewers(drawn: pd.DataFrame, label: str) -> pd.DataFrame:
    order, key, weight = SAMPLE_HEADER
    columns = drawn[["encounter_id", "patient_id", "weight"]].itertuples(index=False)
    rows = [(place, *row, None) for place, row in enumerate(columns, start=1)]
    return pd.DataFrame(rows, columns=[order, key, "patient_id", weight, label])


def _write_new(to: FileLocation, charts: pd.DataFrame) -> None:
    with replacing(to) as draft:
        write_csv(draft, list(charts.columns), charts.itertuples(index=False))
        ours = draft.read_bytes()
        if exists(to) and read_start(to, len(ours) + 1) not in (b"", ours):
            raise InputError(f"{to} exists already and may hold answers, so it was left alone. Choose another name.")
