"""How a command comes by a build: the stored one if it still suits the config and the input, or else a new one."""

import json
from collections.abc import Collection, Iterator, Sequence

from phenorm_spark.compat import format_1
from phenorm_spark.config.review import Evaluate
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.features.events.kernel.plan import BUILT_IN_GROUPS
from phenorm_spark.features.provenance import build_settings
from phenorm_spark.journal import Finding
from phenorm_spark.locations import FRAME, is_url
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.readers import Reader
from phenorm_spark.session import SPARK_ERRORS, first_line
from phenorm_spark.stages.build import make_build, update_build, words_of
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.model_checks import find_other_labels, match_model
from phenorm_spark.stages.models import choose_model
from phenorm_spark.store.builds import BUILD_TABLES, Build, BuildGone, intact_tables, read_build
from phenorm_spark.store.runs import Run

NOTHING_CHANGED = "Nothing has changed in the input since the last build, so none of its rows was read."
_UNREACHABLE: tuple[type[Exception], ...] = (InputError, *SPARK_ERRORS)


def published_build(job: Job, run: Run) -> Build:
    """The stored build, for a stage that must not read the input."""
    stored = read_build(job.store, job.history)
    if stored is None:
        raise InputError(f"{job.config.phenotype!r} has not been built yet. Run `phenorm build`, or `phenorm run`.")
    changed = _changed_settings(job, stored)
    if changed == ["input.source"]:
        run.journal.warn("input.source has changed since the last build, and that build is what was used.")
    elif changed:
        raise InputError(f"The config has changed since the last build, in {', '.join(changed)}. Run `phenorm build`.")
    else:
        run.journal.report(_find_staleness(job, stored, job.reader(run)))
    return stored


def model_and_build(
    job: Job, wanted_model: str | None, run: Run, groups: Sequence[str] = (), *, needs_dates: bool = False
) -> tuple[FittedModel, Build]:
    """A model, and its `current_build`, for a command that only reads them."""
    with run:
        model = choose_model(job, wanted_model)
        run.journal.report(find_other_labels(job, model))
    build = current_build(job, run, words_of(model), groups, needs_dates=needs_dates)
    match_model(job, model, build, run)
    return model, build


def current_build(
    job: Job, run: Run, words: Collection[str] = (), groups: Sequence[str] = (), *, needs_dates: bool = False
) -> Build:
    """The stored build if it suits the config and has what is asked for, and else one that is made but not stored."""
    with run:
        build = read_build(job.store, job.history)
    if build is None or not _suits(job, build, words) or not _groups_of(job, build).issuperset(groups):
        return make_build(job, run, words)
    if needs_dates and not build.dataset.has_dates and job.config.input.layout != "wide":
        return make_build(job, run, words)
    run.journal.report(_find_staleness(job, build, job.reader(run)))
    return build


def build_to_score(job: Job, model: FittedModel, run: Run, *, reread: bool) -> tuple[Build, Run | None]:
    """A build that the model can score and, if it is yet to be stored, the run that made it.

    With `reread`, the stored build is first brought up to date with the input, and is stored again if any of its tables
    has been written since.
    """
    run.journal.report(find_other_labels(job, model))
    with run:
        try:
            stored = read_build(job.store, job.history)
        except BuildGone:
            if not reread:
                raise
            stored = None
            job.say("All rows are built anew, because the tables no longer hold the last build.")
    building: Run | None = None
    if stored is None or not _suits(job, stored, words_of(model)):
        if stored is not None and reread:
            job.say("All rows are built anew, because the last build was made for another config or other words.")
        building = job.begin("build")
        build = make_build(job, building, words_of(model))
    elif not reread:
        build = stored
        run.journal.report(_find_staleness(job, stored, job.reader(run)))
    elif (is_intact := _check_tables(job)) and stored.dataset.provenance.is_current(job.settings, job.reader(run)):
        build = stored
        job.say(NOTHING_CHANGED)
    else:
        building = job.begin("build")
        build = update_build(job, building, stored, words_of(model), is_intact=is_intact)
        if build.is_rechecked:
            run.details["inputs_checked"], building = building.input_versions, None
    match_model(job, model, build, run)
    return build, building


def _check_tables(job: Job) -> bool:
    """Whether every table still holds the last build. The summary names those that do not."""
    intact = intact_tables(job.store, job.history.build) if job.history.build else {}
    if altered := [table for table in BUILD_TABLES if table not in intact]:
        job.say(
            f"Repairing {', '.join(altered)}, which an unfinished run or another program changed after the last build."
        )
    return not altered


def _suits(job: Job, stored: Build, words: Collection[str]) -> bool:
    """Whether the stored build was made for this config, and left out as too rare none of a model's words."""
    has_words = set(words) <= {feature.name for feature in stored.dataset.vocabulary}
    return not _changed_settings(job, stored) and (has_words or not job.config.features.words)


def _groups_of(job: Job, build: Build) -> set[str]:
    built_with = Evaluate.model_validate(build.config.get("evaluate", {}))
    return {
        *built_with.by,
        *build.config.get("variables", ()),
        *(() if job.config.input.layout == "wide" else BUILT_IN_GROUPS),
    }


def _changed_settings(job: Job, stored: Build) -> list[str]:
    """The keys that shape a build and differ from the stored one's, in the config or in a local file that they name."""
    before, now = build_settings(stored.config), build_settings(json.loads(job.config_json))
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if "input.source" not in changed and job.has_other_frames(stored.dataset.inputs):
        changed.append("input.source")
    for key, digest in job.settings.lists.items():
        if not is_url(job.config.list_files[key]) and stored.dataset.provenance.lists.get(key, digest) != digest:
            changed.append(key)
    return changed


def _find_staleness(job: Job, stored: Build, reader: Reader) -> Iterator[Finding]:
    """Warnings for a stage that goes on with the stored build, if the input or a list at a URL has changed since."""
    advice = "and that build is what was used. Run `phenorm build`, or score with --incremental."
    for key, digest in job.settings.lists.items():
        if is_url(job.config.list_files[key]) and (was := stored.dataset.provenance.lists.get(key)) != digest:
            yield Finding(f"The list at {key} {'has' if was else 'may have'} changed since the last build, {advice}")
    try:
        tables = _changed_tables(reader, stored)
    except _UNREACHABLE as fault:
        yield Finding(f"The last build was used, though its input may have changed: {first_line(fault)}")
        return
    if tables:
        which = "" if tables == ["input"] else f" ({some_of(tables)})"
        yield Finding(f"The input{which} has changed since the last build, {advice}")


def _changed_tables(reader: Reader, stored: Build) -> list[str]:
    provenance, inputs = stored.dataset.provenance, stored.dataset.inputs
    if provenance.tables:
        return provenance.changed_tables(reader)
    return [
        name
        for name, source in format_1.input_locations(inputs).items()
        if not source.startswith(FRAME) and inputs[name] != f"{source} ({reader.version(source).label})"
    ]
