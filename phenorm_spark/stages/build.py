"""`build`: make the cohort, its silver labels and its features, and publish them."""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace

from phenorm_spark.errors import plural
from phenorm_spark.features.dataset import WORDS, Dataset
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.definitions import word_limits
from phenorm_spark.features.events.kernel.plan import WORD
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.features.wide.assemble import build_wide
from phenorm_spark.incremental.update import Update, update_events
from phenorm_spark.journal import Journal, progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.outcome import TextTable
from phenorm_spark.stages.drift import find_shrinkage
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import default_model, find_outdated_topics
from phenorm_spark.store.builds import Build, read_exclusions, write_build
from phenorm_spark.store.runs import Run
from phenorm_spark.text.mention import STATUSES

_MOST_CONCEPTS_SHOWN = 60


def build(job: Job) -> None:
    with job.writing():
        run = job.begin("build")
        made = make_build(job, run, _words_of_default_model(job))
        run.journal.report(find_shrinkage(job, made))
        publish_build(job, made, run)


def make_build(job: Job, run: Run, words: Collection[str] = (), *, everyone: bool = False) -> Build:
    """Read and check the input, and write nothing. `words` and `everyone` are as for `EventBuild.dataset`."""
    progress(f"Building {job.config.phenotype}")
    with run:
        settings = job.settings
        if job.config.input.layout == "wide":
            dataset = build_wide(job.config, job.reader(run), run.journal)
        else:
            dataset = EventBuild(job.config, job.warehouse(run), run.journal).dataset(words, everyone=everyone)
    return _as_build(job, run, dataset, settings, counted_mentions=True)


def update_build(job: Job, run: Run, stored: Build, words: Collection[str], *, is_intact: bool) -> Build:
    """Bring the stored build up to date with the input, and write nothing.

    If the input gives the same build, and every table still holds that (`is_intact`), the result is the stored one,
    marked as rechecked.
    """
    progress(f"Building {job.config.phenotype}")
    with run:
        settings, previous = job.settings, stored.dataset
        if job.config.input.layout == "wide":
            dataset = build_wide(job.config, job.reader(run), run.journal)
            update = Update(dataset, "The input was read in full, because a wide table always is.")
        else:
            # Format 1 has no table of exclusions, which is not to say that there were none.
            if job.history.build and previous.provenance.definition_hash is not None:
                previous = replace(previous, exclusions=read_exclusions(job.store, job.history.build))
            update = update_events(EventBuild(job.config, job.warehouse(run), run.journal), previous, words)
        run.details["scope"] = [update.remark]
        job.say(update.remark)
        made = _as_build(job, run, update.dataset, settings, counted_mentions=not update.reuses_rows)
        if not update.changes_nothing(previous):
            return replace(made, changes=update.changes)
        if not is_intact:
            # It is the same build, so what was found in its records still holds.
            run.journal.include(Journal(stored.journal.warnings))
            run.journal.counts |= stored.journal.counts
            return replace(made, changes=update.changes)
    return replace(stored, dataset=replace(stored.dataset, provenance=made.dataset.provenance), is_rechecked=True)


def publish_build(job: Job, made: Build, run: Run) -> None:
    with run:
        write_build(job.store, made, run, job.history.build)
        run.journal.report(find_outdated_topics(job))
    job.record(run)


def words_of(model: FittedModel) -> set[str]:
    return {feature.name for feature in model.features if feature.name.startswith(WORD)}


def _words_of_default_model(job: Job) -> set[str]:
    """The words that a build keeps however rare they have become, so that the next `score` can use that build."""
    model = default_model(job) if job.config.features.words else None
    # If the threshold was changed, the model's words may be too rare to be named now.
    is_alike = model and model.definitions.get(WORDS, "").startswith(word_limits(job.config.features))
    return words_of(model) if model and is_alike else set()


def _as_build(job: Job, run: Run, dataset: Dataset, settings: Provenance, *, counted_mentions: bool) -> Build:
    """Give a new dataset its run's id and its settings, and add it to the summary."""
    run.build_id, run.input_versions, run.attrition = run.run_id, dataset.inputs, dataset.attrition
    if len(dataset.attrition) > 1:
        steps = [(step.rule, f"{step.removed:,}", f"{step.remaining:,}") for step in dataset.attrition]
        job.say(TextTable("Attrition", ("rule", "removed", "remaining"), steps))
    if dataset.mention_counts and counted_mentions:
        job.say(_mention_table(dataset.mention_counts))
    job.say(
        f"Cohort: {plural(dataset.row_count, 'row')}, {plural(len(job.config.labels), 'silver label')}, "
        f"{plural(len(dataset.vocabulary), 'feature')}."
    )
    provenance = replace(dataset.provenance, lists=settings.lists, settings_hash=settings.settings_hash)
    return Build(run.run_id, replace(dataset, provenance=provenance), json.loads(run.config), run.journal)


def _mention_table(counts: Mapping[str, Mapping[str, int]]) -> TextTable:
    rows = [(concept, *(f"{found.get(status, 0):,}" for status in STATUSES)) for concept, found in counts.items()]
    cut = f" (the first {_MOST_CONCEPTS_SHOWN} of {len(rows):,} concepts)" if len(rows) > _MOST_CONCEPTS_SHOWN else ""
    return TextTable(f"Mentions by status{cut}", ("concept", *STATUSES), rows[:_MOST_CONCEPTS_SHOWN])
