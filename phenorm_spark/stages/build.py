"""`build`, and how the later stages come by a build."""

import hashlib
import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import WORDS, Dataset
from phenorm_spark.features.definitions import advisory_definitions, word_limits
from phenorm_spark.features.events.kernel.plan import WORD
from phenorm_spark.features.provenance import InputState
from phenorm_spark.journal import progress
from phenorm_spark.locations import is_url
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.model_json import from_json
from phenorm_spark.outcome import TextTable
from phenorm_spark.readers.lists import MAX_LIST_BYTES
from phenorm_spark.readers.storage import read_start
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.session import setting
from phenorm_spark.stages.drift import check_shrinkage
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import warn_of_outdated_topics
from phenorm_spark.store.builds import Build, write_build
from phenorm_spark.store.model_table import read_model_json
from phenorm_spark.store.runs import Provenance, Run
from phenorm_spark.text.mention import STATUSES
from phenorm_spark.version import __version__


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


_MOST_CONCEPTS = 60


def mention_table(counts: Mapping[str, Mapping[str, int]]) -> TextTable:
    rows = [(concept, *(f"{found.get(status, 0):,}" for status in STATUSES)) for concept, found in counts.items()]
    cut = f" (the first {_MOST_CONCEPTS} of {len(rows):,} concepts)" if len(rows) > _MOST_CONCEPTS else ""
    return TextTable(f"Mentions by status{cut}", ("concept", *STATUSES), rows[:_MOST_CONCEPTS])


_BUILD_SECTIONS = ("input", "labels", "code_sets", "concepts", "notes", "cohort", "features")


def provenance_now(job: Job) -> Provenance:
    """All but the input's state. Take it before a build, so that a list that is edited meanwhile counts as changed."""
    config, lists = job.config, _list_digests(job.config)
    rules = None
    if config.input.layout != "wide":
        from phenorm_spark.text import load_rules

        rules = load_rules().digest()
    settings = json.dumps(_build_settings(json.loads(job.config_json)), sort_keys=True)
    # A wide table's gold columns are kept from its covariates.
    gold = config.gold.model_dump_json() if config.gold and config.input.layout == "wide" else None
    zone = setting(job.spark, "spark.sql.session.timeZone")
    return Provenance(lists, digest_of([__version__, settings, config.evaluate.by, gold, lists, rules, zone]))


def _list_digests(config: Config, *, at_urls: bool | None = None) -> dict[str, str]:
    """Of the lists at URLs, of the others, or of both."""
    files = {f"code_sets.{name}.file": code_set.file for name, code_set in config.code_sets.items()}
    files |= {"notes.terms_file": config.notes.terms_file, "notes.rules_file": config.notes.rules_file}
    digests = {}
    for key, location in files.items():
        if location and at_urls in (None, is_url(location)):
            # A build says what is wrong with a file; the other stages can do without it.
            with suppress(InputError):
                digests[key] = hashlib.sha256(read_start(location, MAX_LIST_BYTES + 1)).hexdigest()
    return digests


def _build_settings(config: dict[str, Any]) -> dict[str, Any]:
    settings = {f"{name}.{key}": value for name in _BUILD_SECTIONS for key, value in config.get(name, {}).items()}
    for name, label in config["labels"].items():
        settings[f"labels.{name}"] = {key: value for key, value in label.items() if key != "alpha"}
    return settings
