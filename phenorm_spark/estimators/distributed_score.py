"""Scoring a build's rows on Spark."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, StructField, StructType

from phenorm_spark.estimators.blocks import block_columns, to_block
from phenorm_spark.method.cohort import Block
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.method.options import Feature
from phenorm_spark.method.scoring import Scorer


def score_rows(
    rows: DataFrame,
    model: FittedModel,
    vocabulary: Sequence[Feature],
    keep: Sequence[str] = ("encounter_id",),
) -> DataFrame:
    """The `keep` columns, then score, label_scores, probability and is_case."""
    scorer, names = Scorer(model, vocabulary), output_names(model)
    label_count, width = len(model.labels), len(vocabulary)

    def score_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            scores = score_block(scorer, to_block(batch, label_count, width))
            yield pa.record_batch([*(batch[name] for name in keep), *map(pa.array, scores)], [*keep, *names])

    schema = StructType([*(rows.schema[name] for name in keep), *(StructField(n, DoubleType()) for n in names)])
    inputs = rows.select(*keep, *block_columns([label.name for label in model.labels]))
    outputs = output_columns(model, [F.col(name) for name in names])
    return inputs.mapInArrow(score_batches, schema).select(*keep, *(c.alias(n) for n, c in outputs.items()))


def output_names(model: FittedModel) -> list[str]:
    """The arrays that `score_block` returns."""
    calibrated = ["probability"] if model.calibration else []
    return ["score", *(f"score_{position}" for position in range(len(model.labels))), *calibrated]


def score_block(scorer: Scorer, block: Block) -> list[np.ndarray]:
    score, by_label = scorer.score(block)
    if not np.isfinite(score).all():
        raise ArithmeticError("Some scores are not finite.")
    return [score, *by_label.T, *([scorer.calibration.probability(score)] if scorer.calibration else [])]


def output_columns(model: FittedModel, scored: Sequence[Column]) -> dict[str, Column]:
    """From the columns of `output_names`. Until a model is calibrated, probability and is_case are null."""
    calibration = model.calibration
    entries = [
        part for label, score in zip(model.labels, scored[1:], strict=False) for part in (F.lit(label.name), score)
    ]
    return {
        "score": scored[0],
        "label_scores": F.create_map(*entries),
        "probability": scored[-1] if calibration else F.lit(None).cast("double"),
        "is_case": scored[0] >= F.lit(calibration.cutoff if calibration else None).cast("double"),
    }
