"""sureLDA on Spark: the records stay on the executors, and only the topic table reaches the driver."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import sparse

from phenorm_spark.estimators.passes import block_columns, dense_lists, sum_batches, to_block, to_matrix
from phenorm_spark.features.dataset import Dataset
from phenorm_spark.method.cohort import Sums, add_up
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import normalize_name
from phenorm_spark.method.scoring import Scorer
from phenorm_spark.method.topic_model import SCORES, Records, TopicModel
from phenorm_spark.session import materialized, parallelism

_COUNTS = "indices array<int>, values array<double>"
_PHENOTYPE_SCHEMA = f"encounter_id string, phenotype int, prior double, utilization double, {_COUNTS}"
_RECORD_SCHEMA = f"encounter_id string, priors array<double>, utilization array<double>, {_COUNTS}"


@dataclass(frozen=True)
class SparkRecords:
    """The input of sureLDA on Spark, with one row for each record in any of the phenotypes' cohorts."""

    frame: DataFrame
    width: int
    row_count: int

    @staticmethod
    def gather(phenotypes: Sequence[tuple[FittedModel, Dataset]], features: Sequence[str]) -> "SparkRecords":
        count, width = len(phenotypes), len(features)
        views = [
            _phenotype_records(position, model, dataset, features)
            for position, (model, dataset) in enumerate(phenotypes)
        ]
        fields = ("phenotype", "prior", "utilization", "indices", "values")
        tasks = parallelism(views[0].sparkSession)
        tasks = max(tasks, sum(dataset.row_count for _, dataset in phenotypes) // 250_000)
        by_record = (
            reduce(lambda first, second: first.union(second), views)
            .repartition(tasks, "encounter_id")
            .groupBy("encounter_id")
        )
        grouped = by_record.agg(F.collect_list(F.struct(*fields)).alias("views"))
        lists = grouped.select("encounter_id", *(F.col("views")[name].alias(name) for name in fields))
        frame = lists.mapInArrow(lambda batches: (_merge_phenotypes(b, count, width) for b in batches), _RECORD_SCHEMA)
        frame = materialized(frame)
        return SparkRecords(frame, width, frame.count())

    def total(self, summarize: Callable[[Records], Sums]) -> Sums:
        width = self.width

        def summarize_task(batches: Iterator[pa.RecordBatch]) -> Sums:
            return add_up(part for batch in batches for part in summarize(_to_records(batch, width)).items())

        return sum_batches(self.frame.drop("encounter_id"), summarize_task, self.row_count)

    def score(self, model: TopicModel) -> list[DataFrame]:
        """Score the records. Each phenotype gets a DataFrame of encounter_id, SCORES and in_cohort."""
        width = self.width

        def score_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                scores = dense_lists(np.hstack(list(model.score(_to_records(batch, width)))))
                yield pa.record_batch([batch["encounter_id"], batch["utilization"], scores], ["i", "u", "s"])

        schema = "encounter_id string, utilization array<double>, scores array<double>"
        scored = materialized(self.frame.mapInArrow(score_batches, schema), eager=True)
        return [
            scored.select(
                "encounter_id",
                *(F.col("scores")[position * len(SCORES) + offset].alias(name) for offset, name in enumerate(SCORES)),
                (~F.isnan(F.col("utilization")[position])).alias("in_cohort"),
            )
            for position in range(len(model.phenotypes))
        ]


def _phenotype_records(position: int, model: FittedModel, dataset: Dataset, features: Sequence[str]) -> DataFrame:
    """One phenotype's records: the prior, and the counts as positions in `features`."""
    scorer, width = Scorer(model, dataset.vocabulary), len(features)
    exact = {name: index for index, name in enumerate(features)}
    # A wide table's headers may have been saved in another case since the fit.
    is_wide = any(feature.column for feature in dataset.vocabulary)
    alike = {normalize_name(name): index for name, index in exact.items()} if is_wide else {}

    def place(name: str) -> int:
        return exact.get(name, alike.get(normalize_name(name), -1))

    places = np.array([place(f.name) if f.kind == "count" else -1 for f in dataset.vocabulary], dtype=np.int32)

    def view(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            block = to_block(batch, len(model.labels), len(places))
            entries, sources = block.features.tocoo(), batch["source_names"]
            names = sources.flatten().dictionary_encode()
            source_places = np.array(list(map(place, names.dictionary.to_pylist())), np.int32)[names.indices.to_numpy()]
            rows = np.concatenate([entries.row, _row_of_each_element(sources)])
            columns = np.concatenate([places[entries.col], source_places])
            values = np.concatenate([entries.data, batch["source_counts"].flatten().to_numpy()])
            used = (columns >= 0) & (values > 0)
            counts = sparse.csr_array((values[used], (rows[used], columns[used])), shape=(len(block), width))
            prior = np.clip(scorer.score(block)[0], 0, 1)
            measures = [np.full(len(block), position, dtype=np.int32), prior, scorer.scale.utilization(block)]
            arrays = [batch["encounter_id"], *map(pa.array, measures), *_sparse_lists(counts)]
            yield pa.record_batch(arrays, ["encounter_id", "phenotype", "prior", "utilization", "indices", "values"])

    return dataset.rows.select(
        "encounter_id",
        *block_columns([label.name for label in model.labels]),
        F.map_keys("label_counts").alias("source_names"),
        F.map_values("label_counts").alias("source_counts"),
    ).mapInArrow(view, _PHENOTYPE_SCHEMA)


def _merge_phenotypes(batch: pa.RecordBatch, phenotypes: int, width: int) -> pa.RecordBatch:
    """Merge each record's rows, one for each phenotype. If windows make their counts differ, keep the largest."""
    rows, owner = batch.num_rows, _row_of_each_element(batch["phenotype"])
    cells = owner, batch["phenotype"].flatten().to_numpy()
    priors, utilization = np.zeros((rows, phenotypes)), np.full((rows, phenotypes), np.nan)
    priors[cells], utilization[cells] = (batch[name].flatten().to_numpy() for name in ("prior", "utilization"))
    views = to_matrix(batch["indices"].flatten(), batch["values"].flatten(), width).tocoo()
    keys = owner[views.row] * width + views.col
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    largest = np.maximum.reduceat(views.data[order], starts) if len(starts) else np.zeros(0)
    counts = sparse.csr_array((largest, np.divmod(keys[order][starts], width)), shape=(rows, width))
    arrays = [batch["encounter_id"], dense_lists(priors), dense_lists(utilization), *_sparse_lists(counts)]
    return pa.record_batch(arrays, ["encounter_id", "priors", "utilization", "indices", "values"])


def _row_of_each_element(lists: pa.ListArray) -> np.ndarray:
    """The row that each element of the flattened lists belongs to."""
    return np.repeat(np.arange(len(lists)), np.diff(lists.offsets.to_numpy()))


def _sparse_lists(matrix: sparse.csr_array) -> list[pa.ListArray]:
    offsets = matrix.indptr.astype(np.int32)
    return [pa.ListArray.from_arrays(offsets, part) for part in (matrix.indices.astype(np.int32), matrix.data)]


def _to_records(batch: pa.RecordBatch, width: int) -> Records:
    priors, utilization = (
        batch[name].flatten().to_numpy().reshape(len(batch), -1) for name in ("priors", "utilization")
    )
    return Records(to_matrix(batch["indices"], batch["values"], width), priors, utilization)
