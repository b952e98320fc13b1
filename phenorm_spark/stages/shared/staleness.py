"""Whether the stored build is still what the config, its lists and the input would give."""

import hashlib
import json
from contextlib import suppress
from typing import Any

from phenorm_spark import __version__
from phenorm_spark.config import Config
from phenorm_spark.errors import InputError, some_of
from phenorm_spark.locations import FRAME, is_url
from phenorm_spark.readers import Reader
from phenorm_spark.readers.lists import MAX_LIST_BYTES
from phenorm_spark.readers.storage import read_start
from phenorm_spark.readers.versions import digest_of
from phenorm_spark.session import SPARK_ERRORS, first_line, setting
from phenorm_spark.stages.shared.job import Job
from phenorm_spark.store.builds import Build
from phenorm_spark.store.history import Provenance
from phenorm_spark.store.runs import Run

_BUILD_SECTIONS = ("input", "labels", "code_sets", "concepts", "notes", "cohort", "features")
_UNREACHABLE: tuple[type[Exception], ...] = (InputError, *SPARK_ERRORS)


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
