"""Whether the stored build is still what the config, its lists and the input would give."""

import json
from collections.abc import Sequence

from phenorm_spark.config.review import Evaluate
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.locations import FRAME
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.readers import Reader
from phenorm_spark.session import SPARK_ERRORS, first_line
from phenorm_spark.stages.build import _build_settings, _list_digests, make_build, provenance_now, words_of
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.model_checks import match_model, refuse_other_labels
from phenorm_spark.stages.models import choose_model
from phenorm_spark.store.builds import Build, read_build
from phenorm_spark.store.runs import Provenance, Run

_UNREACHABLE: tuple[type[Exception], ...] = (InputError, *SPARK_ERRORS)


def is_current(job: Job, provenance: Provenance, run: Run) -> bool:
    """Whether a build made now is sure to equal the one with this provenance. No row is read."""
    if provenance.input is None or provenance.recipe != provenance_now(job).recipe:
        return False
    return provenance.input.is_current(job.reader(run))


def changed_settings(job: Job, stored: Build) -> list[str]:
    """The keys that shape a build and differ from the stored one's, in the config or in a local file that they name."""
    before, now = _build_settings(stored.config), _build_settings(json.loads(job.config_json))
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if "input.source" not in changed and job.has_other_frames(stored.dataset.inputs):
        changed.append("input.source")
    lists = _list_digests(job.config, at_urls=False)
    return changed + [key for key, digest in lists.items() if stored.provenance.lists.get(key, digest) != digest]


def warn_if_stale(job: Job, stored: Build, run: Run) -> None:
    """For a stage that goes on with the stored build."""
    advice = "and that build is what was used. Run `phenorm build`, or score with --incremental."
    for key, digest in _list_digests(job.config, at_urls=True).items():
        if (was := stored.provenance.lists.get(key)) != digest:
            has = "has" if was else "may have"
            run.journal.warn(f"The list at {key} {has} changed since the last build, {advice}")
    try:
        tables = _changed_tables(job.reader(run), stored)
    except _UNREACHABLE as fault:
        run.journal.warn(f"The last build was used, though its input may have changed: {first_line(fault)}")
        return
    if tables:
        which = "" if tables == ["input"] else f" ({some_of(tables)})"
        run.journal.warn(f"The input{which} has changed since the last build, {advice}")


def _changed_tables(reader: Reader, stored: Build) -> list[str]:
    if stored.provenance.input:
        return stored.provenance.input.changed(reader)
    # Format 1 kept only the text "location (version)".
    sources = {name: text.rpartition(" (")[0] for name, text in stored.dataset.inputs.items()}
    return [
        name
        for name, source in sources.items()
        if not source.startswith(FRAME) and stored.dataset.inputs[name] != f"{source} ({reader.version(source).label})"
    ]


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


def lacks_words(job: Job, build: Build, model: FittedModel) -> bool:
    """Whether the model uses a word that the build left out as too rare, and would therefore take to be absent."""
    return job.config.features.words and not words_of(model) <= {feature.name for feature in build.dataset.vocabulary}


def published_build(job: Job, run: Run) -> Build:
    """The stored build, for a stage that must not read the input."""
    stored = read_build(job.store, job.history)
    if stored is None:
        raise InputError(f"{job.config.phenotype!r} has not been built yet. Run `phenorm build`, or `phenorm run`.")
    changed = changed_settings(job, stored)
    if changed == ["input.source"]:
        run.journal.warn("input.source has changed since the last build, and that build is what was used.")
    elif changed:
        raise InputError(f"The config has changed since the last build, in {', '.join(changed)}. Run `phenorm build`.")
    else:
        warn_if_stale(job, stored, run)
    return stored
