"""Rows of MEDS data picked by their code, with each code tested once and not once a row."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.layouts.site import SiteTable
from phenorm_spark.readers import cells
from phenorm_spark.session import materialized

# A longer list of codes is joined to the data, and not handed to its scan.
MOST_LISTED = 1_000


def distinct_codes(data: SiteTable) -> DataFrame:
    """Every code of the whole table, as it is `stored` and as the text `code` that it is read as."""
    stored = materialized(data.frame.select(data.raw("code").alias("stored")).distinct())
    return stored.withColumn("code", F.expr(cells.text("stored", data.type("code"))))


def rows_with(data: SiteTable, codes: DataFrame) -> SiteTable:
    """The rows that have one of some `distinct_codes`."""
    stored = codes.select("stored")
    listed = [code for (code,) in stored.limit(MOST_LISTED + 1).collect()]
    if len(listed) <= MOST_LISTED:
        return data.filtered(data.raw("code").isin(sorted(listed)))
    return data.over(data.frame.join(F.broadcast(stored), data.raw("code") == F.col("stored"), "left_semi"))
