"""`export`: the scores, the cases or the model, as one file."""

import math
from collections.abc import Iterable, Iterator
from numbers import Integral

import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

from phenorm_spark.errors import InputError, plural
from phenorm_spark.features.dataset import with_dated_columns
from phenorm_spark.locations import FileLocation, name_of, suffix_of
from phenorm_spark.method.model_json import to_json
from phenorm_spark.stages.job import Job
from phenorm_spark.stages.models import choose_model
from phenorm_spark.writers.files import atomic_write, check_destination, write_csv, write_text

# The driver holds one partition at a time.
_ROWS_PER_PARTITION = 250_000


def export_model(job: Job, path: FileLocation, model_id: str | None = None) -> None:
    model = choose_model(job, model_id)
    write_text(path, to_json(model) + "\n")
    job.path, job.model_id = str(path), model.model_id
    job.say(f"Wrote model {model.model_id} to {path}")


def export_scores(job: Job, path: FileLocation, cohort_id: int | None = None) -> None:
    """Write every score, or with a `cohort_id` the rows with `is_case` as an OHDSI cohort table."""
    if suffix_of(path) not in (".csv", ".parquet"):
        raise InputError(f"--to must end in .csv or .parquet, or come with --model; it is {name_of(path)}.")
    if cohort_id is not None and not (isinstance(cohort_id, Integral) and 0 <= cohort_id < 2**31):
        raise InputError(f"--cohort-id must be a whole number from 0 to {2**31 - 1:,}.")
    check_destination(path)
    version = job.store.latest_version("scores") if job.store.place.exists("scores") else None
    scores = with_dated_columns(job.store.read("scores", version))
    filled = (F.count(name) for name in ("probability", "is_case", "date"))
    rows, labels, probabilities, cases, dates = scores.select(
        F.count("*"), F.first(F.map_keys("label_scores")), *filled
    ).collect()[0]
    if not rows:
        raise InputError(f"{job.config.phenotype!r} has no scores yet. Run `phenorm score`, or `phenorm run`.")
    if cohort_id is not None:
        if not cases:
            raise InputError(
                "The scores have no is_case. Run `phenorm calibrate` or `phenorm refine`, then `phenorm score`."
            )
        if dates < rows:
            advice = (
                "A wide table has none." if job.config.input.layout == "wide" else "Run `phenorm build`, then score."
            )
            raise InputError(f"A cohort table needs each row's date, and the scores lack some. {advice}")
        _export_cohort(job, scores.where("is_case"), int(cohort_id), path)
        return
    flat = scores.select(
        "encounter_id",
        "patient_id",
        "score",
        *(["probability"] if probabilities else []),
        *(["is_case"] if cases else []),
        *(F.col("label_scores")[label].alias(f"score_{position}") for position, label in enumerate(labels)),
        F.lit(job.config.phenotype).alias("phenotype"),
        "model_id",
        *(["date", "end_date", "setting", "entry_rule"] if dates else []),
    )
    renamed = {f"score_{position}": f"score_{label}" for position, label in enumerate(labels)}
    _write(flat, [renamed.get(name, name) for name in flat.columns], ["encounter_id"], rows, path)
    job.path = str(path)
    job.say(f"Wrote {plural(rows, 'score')} to {path}")


def _export_cohort(job: Job, cases: DataFrame, cohort_id: int, path: FileLocation) -> None:
    number = F.expr("try_cast(patient_id AS bigint)")
    rows, numbers = cases.select(F.count("*"), F.count_if(number.cast("string") == F.col("patient_id"))).collect()[0]
    if numbers < rows:
        job.begin("export").journal.warn("Some patient ids are not whole numbers, which OHDSI's own tools need.")
    cohort = cases.select(
        F.lit(cohort_id).alias("cohort_definition_id"),
        (number if numbers == rows else F.col("patient_id")).alias("subject_id"),
        F.col("date").alias("cohort_start_date"),
        F.coalesce("end_date", "date").alias("cohort_end_date"),
    )
    _write(cohort, cohort.columns, cohort.columns[1:], rows, path)
    job.path = str(path)
    job.say(
        f"Wrote {plural(rows, 'row')} with is_case to {path}, as cohort {cohort_id}. "
        "To count cases, use `phenorm estimate`."
    )


def _write(frame: DataFrame, header: list[str], order: list[str], rows: int, path: FileLocation) -> None:
    ordered = frame.repartitionByRange(max(math.ceil(rows / _ROWS_PER_PARTITION), 1), *order)
    tables = _stream(ordered.sortWithinPartitions(*order))
    with atomic_write(path) as draft:
        if suffix_of(path) == ".csv":
            write_csv(draft, header, (row for table in tables for row in zip(*table.to_pydict().values(), strict=True)))
        else:
            first = next(tables, to_arrow_schema(frame.schema).empty_table()).rename_columns(header)
            with parquet.ParquetWriter(draft, first.schema) as writer:
                writer.write_table(first)
                for table in tables:
                    writer.write_table(table.rename_columns(header))


def _stream(frame: DataFrame) -> Iterator[pa.Table]:
    def serialize(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.record_batch([pa.array([sink.getvalue().to_pybytes()])], ["batch"])

    for row in frame.mapInArrow(serialize, "batch binary").toLocalIterator():
        yield pa.ipc.open_stream(bytes(row.batch)).read_all()
