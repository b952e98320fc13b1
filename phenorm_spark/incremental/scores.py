"""Where the stored scores differ from what a model would give a build."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import plural
from phenorm_spark.estimators.distributed import score_rows
from phenorm_spark.journal import progress
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.session import materialized
from phenorm_spark.store.builds import Build, Change
from phenorm_spark.store.tables import Store

_MOST_ROWS_KEPT = 500_000


@dataclass(frozen=True)
class ScoreChanges:
    # The build's rows that need a score, with `is_new`, and `was`: the stored score, if this model gave it.
    rows: DataFrame
    # The ids that have a score and are no longer in the cohort.
    removed: DataFrame
    is_empty: bool
    has_new: bool
    has_rescored: bool


def compare_with_scores(store: Store, model: FittedModel, build: Build) -> ScoreChanges:
    """The rows of a build whose stored score is missing or out of date, and the scores of rows that have gone.

    It compares with the scores themselves and not with the last build, so a run that was cut short is finished.
    """
    progress(f"Comparing {plural(build.dataset.row_count, 'row')} of features with the stored scores")
    now = build.dataset.rows.select("encounter_id", F.col("fingerprint").alias("now"))
    stored = store.read("scores", store.latest_version("scores"))
    both = now.join(stored.select("encounter_id", "fingerprint", "model_id", "score"), "encounter_id", "full")
    is_of_model = F.col("model_id").eqNullSafe(model.model_id)
    changes = both.where(~(is_of_model & F.col("now").eqNullSafe(F.col("fingerprint")))).select(
        "encounter_id",
        F.col("model_id").isNull().alias("is_new"),
        F.col("now").isNull().alias("is_removed"),
        F.when(is_of_model & F.col("now").isNotNull(), F.col("score")).alias("was"),
    )
    changes = materialized(changes)
    totals = changes.select(F.count("*"), F.count_if("is_removed"), F.count_if("is_new"), F.count("was"))
    count, removed, new, rescored = totals.collect()[0]
    rows = _rows_among(build, changes.where("NOT is_removed").drop("is_removed"), count - removed)
    return ScoreChanges(rows, changes.where("is_removed").select("encounter_id"), not count, new > 0, rescored > 0)


def has_edited_scores(store: Store, model: FittedModel, build: Build) -> bool:
    """Whether an id has several scores, or one that looks current is not what the model gives. No merge mends these."""
    progress("Checking the stored scores, which may have been changed since the last run")
    keys, stored = ["encounter_id", "fingerprint"], store.read("scores", store.latest_version("scores"))
    if not stored.groupBy("encounter_id").count().where("count > 1 OR encounter_id IS NULL").isEmpty():
        return True
    given = score_rows(build.dataset.rows, model, build.dataset.vocabulary, keep=(*keys, "patient_id"))
    # Spark compares no maps.
    cells = F.struct("patient_id", "score", "probability", "is_case", F.sort_array(F.map_entries("label_scores")))
    was = stored.where(F.col("model_id") == model.model_id).select(*keys, cells.alias("was"))
    return not was.join(given.select(*keys, cells.alias("now")), keys).where("NOT was <=> now").isEmpty()


def _rows_among(build: Build, wanted: DataFrame, count: int) -> DataFrame:
    """The build's rows that have one of `count` wanted ids. A few are kept, since two checks and a merge use them."""
    if not 0 < count <= _MOST_ROWS_KEPT:
        return build.dataset.rows.join(wanted, "encounter_id")
    if (new := build.changes.get("features", Change()).rows) is not None:
        # Unless the model is new or a run was cut short, they are the rows that were just built.
        built = materialized(new.join(F.broadcast(wanted), "encounter_id"))
        if built.count() == count:
            return built
    return materialized(build.dataset.rows.join(F.broadcast(wanted), "encounter_id"))
