"""`export`: the scores or the model, as one file."""

import math
from collections.abc import Iterable, Iterator

import pyarrow as pa
from pyarrow import parquet
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, plural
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


def export_scores(job: Job, path: FileLocation) -> None:
    if suffix_of(path) not in (".csv", ".parquet"):
        raise InputError(f"--to must end in .csv or .parquet, or come with --model; it is {name_of(path)}.")
    check_destination(path)
    version = job.store.latest_version("scores") if job.store.place.exists("scores") else None
    scores = job.store.read("scores", version)
    rows, labels, probabilities, cases = scores.select(
        F.count("*"), F.first(F.map_keys("label_scores")), F.count("probability"), F.count("is_case")
    ).collect()[0]
    if not rows:
        raise InputError(f"{job.config.phenotype!r} has no scores yet. Run `phenorm score`, or `phenorm run`.")
    flat = scores.select(
        "encounter_id",
        "patient_id",
        "score",
        *(["probability"] if probabilities else []),
        *(["is_case"] if cases else []),
        *(F.col("label_scores")[label].alias(f"score_{position}") for position, label in enumerate(labels)),
        F.lit(job.config.phenotype).alias("phenotype"),
        "model_id",
    )
    renamed = {f"score_{position}": f"score_{label}" for position, label in enumerate(labels)}
    header = [renamed.get(name, name) for name in flat.columns]
    ordered = flat.repartitionByRange(math.ceil(rows / _ROWS_PER_PARTITION), "encounter_id")
    tables = _stream(ordered.sortWithinPartitions("encounter_id"))
    with atomic_write(path) as draft:
        if suffix_of(path) == ".csv":
            write_csv(
                draft,
                header,
                (row for table in tables for row in zip(*table.to_pydict().values(), strict=True)),
            )
        else:
            first = next(tables).rename_columns(header)
            with parquet.ParquetWriter(draft, first.schema) as writer:
                writer.write_table(first)
                for table in tables:
                    writer.write_table(table.rename_columns(header))
    job.path = str(path)
    job.say(f"Wrote {plural(rows, 'score')} to {path}")


def _stream(frame: DataFrame) -> Iterator[pa.Table]:
    def serialize(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema) as writer:
                writer.write_batch(batch)
            yield pa.record_batch([pa.array([sink.getvalue().to_pybytes()])], ["batch"])

    for row in frame.mapInArrow(serialize, "batch binary").toLocalIterator():
        yield pa.ipc.open_stream(bytes(row.batch)).read_all()
