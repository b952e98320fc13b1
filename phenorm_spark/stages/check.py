"""`check`: read the config and the input, and write nothing."""

from collections.abc import Iterator

from phenorm_spark.errors import InputError, plural, some_of
from phenorm_spark.estimators.passes import SparkCohort
from phenorm_spark.features.events.coverage import Coverage, cover_code_sets
from phenorm_spark.layouts.descriptions import listed_descriptions
from phenorm_spark.method.prepare import prepare
from phenorm_spark.outcome import TextTable
from phenorm_spark.review.reviewed import NothingReviewed
from phenorm_spark.stages.build import make_build
from phenorm_spark.stages.gold_labels import check_gold
from phenorm_spark.stages.job import Job
from phenorm_spark.store.runs import Run

_MOST_ENTRIES_SHOWN, _MOST_VALUES_SHOWN, _LONGEST_VALUE_SHOWN = 30, 10, 30


def check(job: Job) -> None:
    job.store.place.check()
    config, checking = job.config, job.begin("check")
    matches = _show_code_sets(job, checking)
    try:
        build = make_build(job, checking, everyone=True)
        dataset = build.dataset
        cohort = SparkCohort.of(dataset, list(config.labels))
        prepare(cohort, config.label_specs, dataset.vocabulary, config.model, False, checking.journal)
    except InputError as fault:
        # A failed command shows only its error, and the code sets often explain an empty cohort or a constant label.
        unsaid = [f"Warning: {warning}" for warning in checking.journal.warnings if warning not in str(fault)]
        raise InputError("\n".join([str(fault), *matches, *_show_unmatched_values(job, checking), *unsaid])) from None
    _show_unmatched_values(job, checking)
    try:
        check_gold(job, build, checking)
    except NothingReviewed as fault:
        checking.journal.warn(str(fault))
    listed_descriptions(config)
    job.say("The config and the input are fine. Nothing was written.")


def _show_code_sets(job: Job, run: Run) -> list[str]:
    """Say what each code set matches, and return the same as lines of text."""
    if job.config.input.layout == "wide" or not job.config.code_sets:
        return []
    with run:
        covered = cover_code_sets(job.config, job.warehouse(run), run.journal)
    rows = [
        (
            found.code_set,
            f"{found.entry_count - len(found.unmatched):,} of {found.entry_count:,}",
            f"{sum(found.records.values()):,}",
            ", ".join(f"{table} ({number:,})" for table, number in found.records.items()),
        )
        for found in covered
    ]
    table = TextTable("Code sets, in all of the input", ("code set", "entries that match", "records", "tables"), rows)
    sentences = [sentence for found in covered for sentence in _on_unmatched(found)]
    job.say(table)
    for sentence in sentences:
        job.say(sentence)
    return [*(line.rstrip() for line in table.render().splitlines()), *sentences]


def _show_unmatched_values(job: Job, run: Run) -> list[str]:
    """Say which values the tables' maps left unmatched, and return the same as lines of text."""
    if job.config.input.layout == "wide":
        return []
    rows = [
        (found.table, found.column, _commonest(found.values) or "too many to show; check which column it is read from")
        for found in job.warehouse(run).site.unmatched_values()
    ]
    if not rows:
        return []
    table = TextTable(
        "Values that match nothing; list them under `values`", ("table", "column", "commonest values"), rows
    )
    job.say(table)
    return [line.rstrip() for line in table.render().splitlines()]


def _commonest(values: dict[str, int]) -> str:
    shown = list(values.items())[:_MOST_VALUES_SHOWN]
    return ", ".join(f"{value[:_LONGEST_VALUE_SHOWN]!r} ({plural(rows, 'row')})" for value, rows in shown)


def _on_unmatched(found: Coverage) -> Iterator[str]:
    """Sentences on the entries of a code set that match nothing, those with a likely reason first."""
    if not found.records:
        yield f"{found.code_set!r} matches nothing. {found.nearest}".rstrip()
    for reason in dict.fromkeys(sorted(found.unmatched.values(), key=lambda reason: reason is None)):
        entries = some_of((code.code for code, its in found.unmatched.items() if its == reason), _MOST_ENTRIES_SHOWN)
        if reason or found.records:
            yield f"In {found.code_set!r}, no record matches {entries}: {reason or 'the data has no such code'}."
