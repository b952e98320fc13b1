"""`build`, and how the later stages come by a build."""

import json
from collections.abc import Collection
from dataclasses import replace

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import WORDS, Dataset
from phenorm_spark.features.events.kernel.plan import WORD
from phenorm_spark.features.events.word_list import word_limits
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers.input_state import InputState
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.stages.shared.mention_counts import mention_table
from phenorm_spark.stages.shared.mismatches import advisory_definitions
from phenorm_spark.stages.shared.shrinkage import check_shrinkage
from phenorm_spark.stages.shared.staleness import changed_settings, provenance_now, warn_if_stale
from phenorm_spark.stages.shared.stored_topics import warn_of_outdated_topics
from phenorm_spark.store.builds import Build, read_build, write_build
from phenorm_spark.store.model_table import read_model_json
from phenorm_spark.store.runs import Run


def build(job: Job) -> None:
    with job.writing():
        run = job.begin("build")
        made = make_build(job, run, words=_words_of_newest_model(job))
        check_shrinkage(job, made, run)
        publish_build(job, made, run)


def _words_of_newest_model(job: Job) -> set[str]:
    """They stay in the build however rare they have become, so that the next `score` can use it."""
    text = read_model_json(job.store) if job.config.features.words else None
    model = from_json(text, FittedModel) if text else None
    # If the threshold was changed, the model's words may be too rare to be named now.
    is_alike = model and model.definitions.get(WORDS, "").startswith(word_limits(job.config.features))
    return words_of(model) if model and is_alike else set()


def words_of(model: FittedModel) -> set[str]:
    return {feature.name for feature in model.features if feature.name.startswith(WORD)}


def lacks_words(job: Job, build: Build, model: FittedModel) -> bool:
    """Whether the model uses a word that the build left out as too rare, and would therefore take to be absent."""
    return job.config.features.words and not words_of(model) <= {feature.name for feature in build.dataset.vocabulary}


def make_build(
    job: Job, run: Run, previous: Dataset | None = None, words: Collection[str] = (), *, everyone: bool = False
) -> Build:
    """Read and check the input, writing nothing. Rows of `previous` whose records are unchanged are reused.

    `words` are features of a model, which are kept even if few patients now have them. `everyone` asks for the
    records of all patients to be checked, and not only of those who may enter the cohort.
    """
    progress(f"Building {job.config.phenotype}")
    with run:
        provenance = provenance_now(job)
        if job.config.input.layout == "wide":
            from phenorm_spark.features.wide.assemble import build_wide

            dataset = build_wide(job.config, job.reader(run), run.journal)
            rows = {"input": dataset.attrition[0].remaining}
            state = InputState.of(job.reader(run), job.config.input.source, dataset.inputs, rows)
            remarks = ["The input was read in full, because a wide table always is."] if previous else []
            dataset = replace(dataset, state=state, scope=remarks)
        else:
            from phenorm_spark.features.events import build_events

            dataset = build_events(job.config, job.warehouse(run), run.journal, previous, words, everyone=everyone)
        dataset = replace(dataset, definitions=dataset.definitions | advisory_definitions(job.config))
    run.build_id, run.input_versions, run.attrition = run.run_id, dataset.inputs, dataset.attrition
    run.details["scope"] = dataset.scope
    for remark in dataset.scope:
        job.say(remark)
    if len(dataset.attrition) > 1:
        steps = [(step.rule, f"{step.removed:,}", f"{step.remaining:,}") for step in dataset.attrition]
        job.say(TextTable("Attrition", ("rule", "removed", "remaining"), steps))
    # A build that reuses rows reads few notes, and carries over the counts of the last one that read them all.
    if dataset.mention_counts and not (previous and dataset.mention_counts is previous.mention_counts):
        job.say(mention_table(dataset.mention_counts))
    job.say(
        f"Cohort: {plural(dataset.row_count, 'row')}, {plural(len(job.config.labels), 'silver label')}, "
        f"{plural(len(dataset.vocabulary), 'feature')}."
    )
    return Build(run.run_id, dataset, json.loads(run.config), run.journal, replace(provenance, input=dataset.state))


def publish_build(job: Job, made: Build, run: Run) -> None:
    with run:
        write_build(job.store, made, run, job.history.build)
        warn_of_outdated_topics(job, run)
    job.record(run)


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
