"""Sparse builds of any size, made on the executors."""

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from phenorm_spark.estimators.passes import dense_lists
from phenorm_spark.features.dataset import Dataset, with_dated_columns
from phenorm_spark.method.options import Feature

FEATURES, NONZEROS = 2000, 30
CONFIG = {
    "phenotype": "sparse",
    "input": {"source": "generated", "id": "id", "utilization": "visits"},
    "labels": {"codes": {"kind": "count", "column": "codes"}, "drug": {"kind": "binary", "column": "drug"}},
    "output": {"root": "out"},
}


def sparse_build(spark: SparkSession, rows: int, seed: int = 0) -> Dataset:
    """Each row has NONZEROS of FEATURES counts, one from each band; cases favour the start of the first bands."""
    starts = np.linspace(0, FEATURES, NONZEROS + 1).astype(int)

    def generate(batches):
        for batch in batches:
            size, rng = batch.num_rows, np.random.default_rng([seed, batch["id"][0].as_py()])
            is_case, visits = rng.random(size) < 0.3, 1.0 + rng.poisson(6, size)
            place = rng.random((size, NONZEROS))
            place[is_case, :8] **= 4
            indices = (starts[:-1] + place * np.diff(starts)).astype(np.int32)
            values = 1.0 + rng.poisson(visits[:, None] / 8, (size, NONZEROS))
            codes = rng.poisson(np.sqrt(visits) * (0.4 + 1.5 * is_case))
            labels = [visits, codes * 1.0, (is_case ^ (rng.random(size) < 0.2)) * 1.0]
            arrays = [batch["id"], *map(pa.array, labels), dense_lists(indices), dense_lists(values)]
            yield pa.record_batch(arrays, ["id", "utilization", "codes", "drug", "indices", "values"])

    schema = "id long, utilization double, codes double, drug double, indices array<int>, values array<double>"
    frame = (
        spark.range(rows, numPartitions=4)
        .mapInArrow(generate, schema)
        .selectExpr(
            "concat('e', id) AS encounter_id",
            "concat('p', id div 3) AS patient_id",
            "utilization",
            "map('codes', codes, 'drug', drug) AS labels",
            "indices",
            "values",
            "CAST(map() AS map<string, double>) AS label_counts",
            "CAST(map() AS map<string, string>) AS groups",
            "xxhash64(id) AS fingerprint",
        )
    )
    return Dataset(with_dated_columns(frame), rows, [Feature(f"f{index:04}") for index in range(FEATURES)])
