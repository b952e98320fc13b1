"""`estimate`: cases by group, with their rates and ratios, from the scores and the reviewed charts together."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from phenorm_spark.errors import InputError, plural
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.hashing import digest_of
from phenorm_spark.journal import progress
from phenorm_spark.locations import FileLocation
from phenorm_spark.method.estimating import DRAWS, GroupCases, Question, estimate_cases, find_reference
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.refining import MAX_CHARTS, Charts
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.review.estimates import LEAST_COUNT, LIMITS, as_text, masked
from phenorm_spark.review.grouping import Grouping, read_denominators
from phenorm_spark.review.reviewed import NothingReviewed, Reviewed, collect_block, rows_of, with_ids
from phenorm_spark.stages.gold_labels import read_reviewed
from phenorm_spark.stages.grouped_build import grouped_build
from phenorm_spark.stages.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run, details_of
from phenorm_spark.store.schemas import SCHEMAS
from phenorm_spark.writers.files import check_destination, write_csv

_NEEDS_CHARTS = (
    "An estimate needs reviewed charts, since the score alone errs differently in each group. Draw some with "
    "`phenorm sample --by {}`, fill in their answers, and name that file as `source` under [gold]."
)


def estimate(
    job: Job,
    by: str,
    reference: object,
    denominators: str | pd.DataFrame | None,
    to: FileLocation | None,
    wanted_model: str | None,
) -> None:
    if to is not None:
        check_destination(to, ".csv")
    if job.config.gold is None:
        raise InputError(_NEEDS_CHARTS.format(by))
    with job.writing():
        run = job.begin("estimate")
        model, build, grouping = grouped_build(job, wanted_model, by, run)
        question = Question(grouping.names, find_reference(reference, grouping.names))
        if denominators is not None:
            given = job.given_table(denominators, "--denominators", run)
            run.input_versions = run.input_versions | {"denominators": given.version}
            question = replace(question, denominators=read_denominators(given, by, grouping.names))
        # A score that had learned from the charts would seem to be right on them.
        model = model.unrefined()
        try:
            reviewed = read_reviewed(job, model, build, run)
        except NothingReviewed:
            raise InputError(f"No row is reviewed yet. {_NEEDS_CHARTS.format(by)}") from None
        with run:
            found = _estimated(job, model, build, grouping, reviewed, question)
            for warning in found.warnings:
                run.journal.warn(warning)
            run.details["basis"] = _basis(job, model, build, reviewed)
            table = _store(job, found, by, question, model, run)
        job.record(run)
    total, assumed = found.total, "" if reviewed.has_weights else ", taken for a simple random sample"
    job.table = table
    job.say(f"Estimated from {reviewed.summary}{assumed}: {job.store.place.locate('estimates')}")
    job.say(as_text(table))
    job.say(f"In all, {total.value:,.0f} cases ({total.lower:,.0f} to {total.upper:,.0f}). {LIMITS}")
    if to is not None:
        _export(job, table, to)


def _estimated(
    job: Job, model: FittedModel, build: Build, grouping: Grouping, reviewed: Reviewed, question: Question
) -> GroupCases:
    if len(reviewed) > MAX_CHARTS:
        raise InputError(f"An estimate takes up to {MAX_CHARTS:,} reviewed charts, and there are {len(reviewed):,}.")
    progress(f"Estimating the cases in {plural(len(grouping.names), 'group')}")
    config, dataset = job.config, build.dataset
    if not config.evaluate.bootstrap:
        config = config.model_copy(update={"evaluate": config.evaluate.model_copy(update={"bootstrap": DRAWS})})
    cohort = replace(SparkCohort.of(dataset, [label.name for label in model.labels], grouping.rows), has_groups=True)
    block = collect_block(replace(cohort, rows=with_ids(cohort.rows, reviewed.ids)))
    assert block is not None
    charts = Charts(rows_of(block, reviewed.ids), reviewed.is_case, reviewed.weights)
    scorer = Scorer(model, dataset.vocabulary)
    return estimate_cases(scorer, cohort, charts, partial(reviewed.bootstrap, config), question, config.seed)


def _store(job: Job, found: GroupCases, by: str, question: Question, model: FittedModel, run: Run) -> pd.DataFrame:
    """Replace this grouping's rows of the table, and return them."""
    table = found.table.replace([np.inf, -np.inf], np.nan).assign(
        grouped_by=by,
        group=question.names,
        position=range(len(question.names)),
        reference=None if question.reference is None else question.names[question.reference],
        denominator=np.nan if question.denominators is None else question.denominators,
        model_id=model.fit_id,
        run_id=run.run_id,
    )[list(SCHEMAS["estimates"])]
    rows = job.store.frame("estimates", table.astype(object).where(table.notna(), None).to_dict("records"))
    run.table_versions["estimates"] = job.store.replace("estimates", rows, {"grouped_by": [by]})
    run.row_counts["estimates"] = len(table)
    return table


def _export(job: Job, table: pd.DataFrame, to: FileLocation) -> None:
    shown = masked(table)
    write_csv(
        to, ["phenotype", *shown.columns], ((job.config.phenotype, *row) for row in shown.itertuples(index=False))
    )
    job.path = str(to)
    job.say(
        f"Wrote {plural(len(shown), 'group')} to {to}, with no id. No count under {LEAST_COUNT} is shown or follows "
        f"from a total, which took masking {plural(int(shown['is_masked'].sum()), 'group')}."
    )


def _basis(job: Job, model: FittedModel, build: Build, reviewed: Reviewed) -> str:
    """A digest of what an estimate rests on."""
    charts = (its.tolist() for its in (reviewed.ids, reviewed.is_case, reviewed.weights.round(9)))
    return digest_of([model.fit_id, build.dataset.row_count, *charts, sorted(job.config.evaluate.bands.items())])


def stored_estimates(job: Job, model: FittedModel, build: Build, reviewed: Reviewed, run: Run) -> list[pd.DataFrame]:
    """The stored estimates of each grouping, if they are of this fit, this cohort, these charts and these groups."""
    if not job.store.place.exists("estimates"):
        return []
    basis, groups, groups_version, current = _basis(job, model, build, reviewed), job.config.groups, None, []
    if groups is not None:
        with suppress(InputError):
            groups_version = job.reader(run).table(groups.source, groups, "groups").version
    stored: pd.DataFrame = job.store.read("estimates").toPandas()
    for by, table in stored.sort_values("position").groupby("grouped_by"):
        details = details_of(job.store, table["run_id"].iloc[0])
        if details.get("basis") == basis and details.get("groups", groups_version) == groups_version:
            current.append(table)
        else:
            run.journal.warn(
                f"The estimates by {by} are of another fit, cohort, review or table of groups, so they are not shown. "
                "Run `phenorm estimate` again."
            )
    return current
