"""A model and a build whose rows are grouped as `--by` says."""

from phenorm_spark.errors import InputError
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.review.grouping import Grouping, group_rows, stored_group
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.stored_build import model_and_build
from phenorm_spark.store.builds import Build
from phenorm_spark.store.runs import Run


def grouped_build(
    job: Job, wanted_model: str | None, by: str, run: Run, *, needs_dates: bool = False
) -> tuple[FittedModel, Build, Grouping]:
    """A column of [groups] outranks one of the input. One that the stored build did not keep is read from the input."""
    if by.lower() in ("encounter_id", "patient_id"):
        raise InputError(f"--by names {by!r}, which is an id. Name a group, such as a site.")
    config, table = job.config, None
    if config.groups is not None:
        given = job.reader(run).table(config.groups.source, config.groups, "groups")
        if given.has(by):
            table, run.input_versions = given, run.input_versions | {"groups": given.version}
            run.details["groups"] = given.version
    stored = None if table is not None else stored_group(by, config)
    is_extra = stored is not None and stored not in config.evaluate.by
    if is_extra:
        evaluate = config.evaluate.model_copy(update={"subgroups": [*config.evaluate.subgroups, by]})
        job.config = config.model_copy(update={"evaluate": evaluate})
    try:
        needs_dates |= table is None and stored is None
        model, build = model_and_build(job, wanted_model, run, [stored] if stored else [], needs_dates=needs_dates)
    except InputError as error:
        if not is_extra or "evaluate.by" not in str(error) or by not in str(error):
            raise
        more = "" if config.groups is None else " Nor is it a column of groups.source."
        raise InputError(str(error).replace("evaluate.by", "--by") + more) from None
    finally:
        job.config = config
    if not build.dataset.row_count:
        raise InputError("The cohort is empty, so its groups have no rows.")
    with run:
        return model, build, group_rows(build.dataset.rows, by, table, config, run.journal)
