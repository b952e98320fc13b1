"""`sample`: draw charts to review, or add some to an earlier sample."""

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.journal import progress
from phenorm_spark.locations import FileLocation
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers.storage import exists, read_start
from phenorm_spark.review.grouping import Grouping
from phenorm_spark.review.reviewed import by_id, with_ids
from phenorm_spark.review.sampling import MAX_SAMPLE, draw_sample, find_seed
from phenorm_spark.review.sheet import ID, ORDER, WEIGHT, extend_sheet, new_sheet, read_sheet, with_dates
from phenorm_spark.stages.grouped_build import grouped_build
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.runs import Run, sample_configs
from phenorm_spark.writers.files import atomic_write, check_destination, write_csv


def sample(
    job: Job,
    to: FileLocation | None,
    size: int,
    wanted_model: str | None = None,
    add_to: str | pd.DataFrame | None = None,
    by: str | None = None,
) -> None:
    if to is not None:
        check_destination(to, ".csv")
    if not 1 <= size <= MAX_SAMPLE:
        raise InputError(f"--size must be from 1 to {MAX_SAMPLE:,}.")
    with job.writing():
        run = job.begin("sample")
        with run:
            earlier = None if add_to is None else _read_earlier(job, add_to, size, run)
        if by is None:
            model, build = model_and_build(job, wanted_model, run, needs_dates=True)
            grouping = Grouping(["all"], build.dataset.rows.withColumn("group", F.lit(0)))
        else:
            model, build, grouping = grouped_build(job, wanted_model, by, run, needs_dates=True)
        dataset = build.dataset
        if not dataset.row_count:
            raise InputError("The cohort is empty, so there is nothing to sample.")
        progress("Drawing the sample")
        with run:
            # Strata that had learned from some charts' answers would bias every figure from those charts.
            scores = score_rows(grouping.rows, model.unrefined(), dataset.vocabulary, [ID, "group"])
            weights = None if earlier is None else earlier.groupby(ID)[WEIGHT].first()
            seed = job.config.seed if weights is None else find_seed(job.spark, weights, _seeds(job))
            drawn = draw_sample(scores, size, seed, weights)
            drawn = drawn.merge(describe_rows(dataset.rows, drawn[ID], job.config), on=ID, how="left")
            if earlier is None:
                sheet, added = new_sheet(drawn, job.config), len(drawn)
            else:
                sheet, added = extend_sheet(earlier, drawn), int((~drawn[ID].isin(earlier[ID])).sum())
                _check_unknown(job, earlier[ID].nunique(), len(drawn) - added, run)
            if to is not None:
                _write_new(to, sheet)
        if added < size:
            run.journal.warn(f"The cohort has only {plural(dataset.row_count, 'row')}, so the sample is all of it.")
        run.row_counts["sample"], job.table = added, sheet
        job.record(run)
    # With groups there may be hundreds of strata.
    parts = drawn.groupby("stratum" if by is None else "group")["weight"]
    shown = [
        (grouping.names[part] if by else str(part + 1), f"{its.sum():,.0f}", f"{len(its):,}", f"{its.mean():,.2f}")
        for part, its in parts
    ]
    title = "Strata, from the lowest scores up" if by is None else f"Groups by {by}, each stratified by score"
    job.say(TextTable(title, ("group" if by else "stratum", "cohort", "sampled", "weight"), shown))
    if to is None:
        return
    job.path = str(to)
    if earlier is None:
        job.say(
            f"Wrote {plural(added, 'chart')} to review to {to}. Fill in the last column from the top down, with "
            "1 for a case, 0 for a non-case or unsure; then name the file as `source` under [gold]."
        )
    else:
        job.say(
            f"Wrote {plural(len(drawn), 'chart')} to {to}: the earlier ones with their answers, then {added:,} new, "
            f"from {ORDER} {earlier[ORDER].max() + 1:,}. Every weight is new, so name this file alone as `source` "
            "under [gold]."
        )


def describe_rows(rows: DataFrame, ids: pd.Series, config: Config) -> pd.DataFrame:
    """Those of the ids that the cohort has, each with its patient and its dates."""
    known = by_id(with_ids(rows, ids.to_numpy()).select(ID, "patient_id", "date", "end_date"))
    return with_dates(known.reset_index(), config)


def _read_earlier(job: Job, add_to: str | pd.DataFrame, size: int, run: Run) -> pd.DataFrame:
    has_reviewers = bool(job.config.gold and job.config.gold.reviewer)
    table = job.given_table(add_to, "--add-to", run, job.config.gold)
    run.details["added_to"] = table.version
    earlier = read_sheet(table, has_reviewers=has_reviewers)
    if (charts := earlier[ID].nunique()) + size > MAX_SAMPLE:
        raise InputError(f"A sample holds at most {MAX_SAMPLE:,} charts, and the earlier one has {charts:,}.")
    return earlier


def _seeds(job: Job) -> list[int]:
    """The config's seed, and that of every sample that was drawn here."""
    used = {config.get("seed", Config.model_fields["seed"].default) for config in sample_configs(job.store)}
    return list(dict.fromkeys([job.config.seed, *sorted(used)]))


def _check_unknown(job: Job, given: int, found: int, run: Run) -> None:
    may_leave_out = found and job.config.gold and job.config.gold.unknown_ids == "ignore"
    if found < given and not may_leave_out:
        raise InputError(
            f"Unknown ids: {given - found:,} of the {plural(given, 'chart')} in --add-to are not in the cohort. Check "
            "that a spreadsheet has not changed the ids. If some have left the cohort, set "
            'gold.unknown_ids = "ignore" to leave them out.'
        )
    run.journal.count("earlier charts left out: not in the cohort", given - found)


def _write_new(to: FileLocation, charts: pd.DataFrame) -> None:
    with atomic_write(to) as draft:
        write_csv(draft, list(charts.columns), charts.itertuples(index=False))
        ours = draft.read_bytes()
        if exists(to) and read_start(to, len(ours) + 1) not in (b"", ours):
            raise InputError(f"{to} exists already and may hold answers, so it was left alone. Choose another name.")
