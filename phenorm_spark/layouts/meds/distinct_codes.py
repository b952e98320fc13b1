"""Rows of MEDS data picked by their code, with each code tested once and not once a row."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.journal import progress
from phenorm_spark.layouts.site import SiteTable
from phenorm_spark.readers import cells
from phenorm_spark.readers.prefilters import Prefilter
from phenorm_spark.session import materialized

# A longer list of codes is joined to the data, and not handed to its scan.
MOST_LISTED = 1_000


def distinct_codes(data: SiteTable) -> DataFrame:
    """Every code of the whole table, as it is `stored` and as the text `code` that it is read as."""
    progress(f"Listing the codes in {data.name}")
    stored = materialized(data.frame.select(data.raw("code").alias("stored")).distinct())
    return stored.withColumn("code", F.expr(cells.text("stored", data.type("code"))))


class RowsByCode:
    """Parts the data into the rows that have one of some `distinct_codes`, and the rest."""

    def __init__(self, data: SiteTable, codes: DataFrame) -> None:
        self._data, self._code, self._stored = data, data.raw("code"), codes.select("stored")
        listed = sorted(code for (code,) in self._stored.limit(MOST_LISTED + 1).collect())
        self._is_listed = data.is_stored_as("code", listed) if len(listed) <= MOST_LISTED else None

    def chosen(self) -> SiteTable:
        return self._joined("left_semi") if self._is_listed is None else self._data.filtered(self._is_listed)

    def rest(self) -> SiteTable:
        if self._is_listed is None:
            return self._joined("left_anti")
        return self._data.filtered(Prefilter(self._code.isNull() | ~self._is_listed.condition))

    def _joined(self, how: str) -> SiteTable:
        return self._data.narrowed(
            lambda rows: rows.join(F.broadcast(self._stored), self._code == F.col("stored"), how)
        )
