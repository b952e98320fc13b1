"""Which of the notes' words become features."""

from collections.abc import Collection

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.config.events import Features
from phenorm_spark.features.events.kernel.plan import Topic
from phenorm_spark.journal import Journal


def word_limits(settings: Features) -> str:
    """How the definition of the words starts. A digest of the words that are left out follows it."""
    return f"at most {settings.max_words} words of {settings.min_word_patients} patients or more, without"


def choose_words(output: DataFrame, settings: Features, needed: Collection[str], journal: Journal) -> set[str]:
    """The names of the words that the most patients have, and those `needed` by a model however rare they now are.

    Spark adds up the kernel's counts and drops the rare words, so that no rare word reaches the driver.
    """
    if not settings.words:
        return set()
    counts = output.where(F.col("topic") == str(Topic.WORD)).groupBy("name").agg(F.sum("number").alias("patients"))
    common = counts.where(F.col("patients") >= settings.min_word_patients).orderBy(F.desc("patients"), "name")
    names = [row["name"] for row in common.limit(settings.max_words).collect()]
    if not names:
        journal.warn(
            f"features.words is on, but no word occurs in the notes of {settings.min_word_patients:,} patients of the "
            "cohort (features.min_word_patients)."
        )
    return {*names, *needed}
