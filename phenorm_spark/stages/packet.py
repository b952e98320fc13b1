"""`packet`: one HTML file with what a reviewer needs to read of each sampled chart."""

import pickle
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.events.build import EventBuild
from phenorm_spark.features.events.kernel.charts import CHARTS, Chart, gather_charts
from phenorm_spark.journal import progress
from phenorm_spark.layouts.descriptions import describe_features
from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.layouts.records import Kind
from phenorm_spark.locations import local_path
from phenorm_spark.report.packet import write_packet
from phenorm_spark.review.reviewed import as_in_cohort
from phenorm_spark.review.sheet import ID, ORDER, read_sheet
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.sample import describe_rows
from phenorm_spark.stages.stored_build import current_build
from phenorm_spark.store.runs import Run
from phenorm_spark.writers.files import atomic_write, check_destination

MAX_CHARTS = 2_000


def packet(job: Job, sample: str | pd.DataFrame, to: str) -> None:
    """It needs no model, and writes no table."""
    check_destination(to, ".html", ".htm")
    if local_path(to) is None:
        raise InputError("--to must be on this machine's disk, where the packet can be made readable by you alone.")
    if job.config.input.layout == "wide":
        raise InputError("A wide table has no records or notes to show a reviewer. A packet needs another layout.")
    run = job.begin("packet")
    sheet = read_sheet(job.given_table(sample, "SAMPLE", run, job.config.gold), has_reviewers=True).drop_duplicates(ID)
    if len(sheet) > MAX_CHARTS:
        raise InputError(f"A packet holds at most {MAX_CHARTS:,} charts. Split the sample's rows among several files.")
    rows = current_build(job, run, needs_dates=True).dataset.rows
    sheet = sheet.assign(**{ID: as_in_cohort(sheet[ID], rows)})
    known = describe_rows(rows, sheet[ID], job.config)
    if known.empty:
        raise InputError(
            "None of the sample's charts is in the cohort. Check that a spreadsheet has not changed the ids."
        )
    patients = job.spark.createDataFrame(known[["patient_id"]], "patient_id string")
    charts = {chart.encounter_id: chart for chart in _charts(job, run, Patients(patients, len(known)), set(known[ID]))}
    if gone := len(sheet) - len(charts):
        run.journal.warn(
            f"The cohort no longer has {gone:,} of the sample's charts. Their pages say so, and are empty."
        )
    features = {event.feature for chart in charts.values() for event in chart.events}
    descriptions = describe_features(features, job.config, job.reader(run), run.journal)
    heads = sheet[[ORDER, ID]].merge(known, how="left", on=ID)
    with atomic_write(to, private=True) as draft:
        write_packet(draft, job.config, heads, charts, descriptions)
    run.journal.count("charts that were cut to fit", sum(map(_is_cut, charts.values())))
    job.path = to
    job.say(f"Wrote {plural(len(sheet), 'chart')} to {to}. It holds patient data: keep it where the notes may be kept.")


def _charts(job: Job, run: Run, patients: Patients, ids: set[str]) -> Iterator[Chart]:
    warehouse = job.warehouse(run)
    build = EventBuild(job.config, warehouse, run.journal)
    # A reviewer reads the notes, the results and the positions whether or not the definition does.
    has_text = warehouse.has_column(Kind.NOTE, warehouse.layout.TEXT)
    kinds = tuple(dict.fromkeys([*build.design.request.kinds, *[Kind.NOTE] * has_text]))
    request = replace(build.design.request, kinds=kinds, with_text=has_text, with_positions=True, with_results=True)
    build.design = replace(build.design, request=request)
    progress("Reading the charts")
    records: DataFrame = build.shuffled_records(build.scope_of(among=(patients,)))
    gathered = records.mapInArrow(partial(gather_charts, build.design.plan, ids), from_arrow_schema(CHARTS))
    return (pickle.loads(row.chart) for row in gathered.collect())


def _is_cut(chart: Chart) -> bool:
    return bool(chart.events_left_out or chart.notes_left_out or any(note.chars_left_out for note in chart.notes))
