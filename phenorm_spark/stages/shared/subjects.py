"""The model and the build that a command looks at, when it only reads them."""

from collections.abc import Sequence

from phenorm_spark.config.review import Evaluate
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.stages.build import lacks_words, make_build, words_of
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.model_choice import choose_model, match_model, refuse_other_labels
from phenorm_spark.stages.shared.staleness import changed_settings, warn_if_stale
from phenorm_spark.store.builds import Build, read_build
from phenorm_spark.store.runs import Run

_GROUPS_OF_EVERY_EVENT_BUILD = ("sex", "age", "setting")


def model_and_build(
    job: Job, wanted_model: str | None, run: Run, groups: Sequence[str] = ()
) -> tuple[FittedModel, Build]:
    """The stored build if it suits the config and has the `groups`; else one that is made now and not stored."""
    with run:
        model = choose_model(job, wanted_model)
        refuse_other_labels(job, model)
        build = read_build(job.store)
    if (
        build is None
        or changed_settings(job, build)
        or lacks_words(job, build, model)
        or not _groups_of(job, build).issuperset(groups)
    ):
        build = make_build(job, run, words=words_of(model))
    else:
        warn_if_stale(job, build, run)
    with run:
        match_model(job, model, build, run)
    return model, build


def _groups_of(job: Job, build: Build) -> set[str]:
    built_with = Evaluate.model_validate(build.config.get("evaluate", {}))
    return {*built_with.by, *(() if job.config.input.layout == "wide" else _GROUPS_OF_EVERY_EVENT_BUILD)}
