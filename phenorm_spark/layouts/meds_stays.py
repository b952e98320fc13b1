"""From the MEDS rows that open and close stays, to each stay with its end and its ids."""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F


def stays_from(marks: DataFrame) -> DataFrame:
    """One row for each patient and moment at which a stay opens: patient_id, time, setting, end, ids, groups, bad_end.

    `marks` has those columns and `opens`, which is false for an end code. Its settings are numbers, the most acute
    lowest. A stay ends at the first of these that there is: the `end` of its own row, the last end code with its id,
    and the end code that pairs with it in order of time.
    """
    paired = _paired_in_order(_by_moment(_paired_by_id(marks.repartition("patient_id"))))
    return (
        paired.where("opens")
        .groupBy("patient_id", "time")
        .agg(
            F.min("setting").alias("setting"),
            F.max("end").alias("end"),
            F.array_distinct(F.flatten(F.collect_list("ids"))).alias("ids"),
            F.min("groups").alias("groups"),
            (F.max("bad_end") & F.max("end").isNull()).alias("bad_end"),
        )
    )


def _paired_by_id(marks: DataFrame) -> DataFrame:
    """The marks, with `end` filled from an end code of the same id, and `is_loose` for those still to be paired."""
    stay_id, opens, time = F.get("ids", 0), F.col("opens"), F.col("time")
    same_id = Window.partitionBy("patient_id", "setting", stay_id)
    closed = F.when(stay_id.isNotNull(), F.max(F.when(~opens, time)).over(same_id))
    opened = F.when(stay_id.isNotNull(), F.min(F.when(opens, time)).over(same_id))
    is_paired = F.coalesce(F.when(opens, closed >= time).otherwise(opened <= time), F.lit(False))
    return marks.withColumns({"end": F.coalesce("end", closed), "is_loose": time.isNotNull() & ~is_paired})


def _by_moment(marks: DataFrame) -> DataFrame:
    """One row for each patient, setting and moment. It `rises` or `falls` if a loose mark opens or ends a stay."""
    opens, is_loose, end = F.col("opens"), F.col("is_loose"), F.col("end")
    return marks.groupBy("patient_id", "setting", "time").agg(
        F.max(opens).alias("opens"),
        F.max(is_loose & opens).alias("rises"),
        F.max(is_loose & ~opens).alias("falls"),
        F.max(F.when(opens & (end >= F.col("time").cast("date")), end)).alias("end"),
        F.flatten(F.collect_set(F.when(opens, F.col("ids")))).alias("ids"),
        F.flatten(F.collect_set(F.when(is_loose & ~opens, F.col("ids")))).alias("closing_ids"),
        F.min(F.when(opens, F.col("groups"))).alias("groups"),
        F.max(opens & F.col("bad_end")).alias("bad_end"),
    )


def _paired_in_order(moments: DataFrame) -> DataFrame:
    """The moments, with the ends of the remaining stays. As with brackets, an end closes the latest that is open.

    A moment that has both is a transfer if a stay was left open before it, and either the moment has a time of day
    or a lone end is still to come. Otherwise it is a visit of its own.
    """
    rises, falls, time = F.col("rises"), F.col("falls"), F.col("time")
    in_setting = Window.partitionBy("patient_id", "setting")
    so_far, from_the_end = (
        in_setting.orderBy(order).rowsBetween(Window.unboundedPreceding, Window.currentRow)
        for order in (time, time.desc())
    )
    is_lone = rises != falls
    was_open = F.last(F.when(is_lone, rises), ignorenulls=True).over(so_far)
    will_end = F.last(F.when(is_lone, falls), ignorenulls=True).over(from_the_end)
    is_transfer = rises & falls & was_open & (will_end | (time > time.cast("date")))
    depth = F.sum(rises.cast("int") - falls.cast("int")).over(so_far)
    levelled = moments.withColumn("level", F.when(is_lone, depth + falls.cast("int")).when(is_transfer, depth))

    at_level = Window.partitionBy("patient_id", "setting", "level").orderBy("time")
    closing = F.lead(F.struct("time", "closing_ids")).over(at_level)
    # Had the two the same id, they would be paired already.
    ids_agree = (F.size("ids") == 0) | (F.size(closing["closing_ids"]) == 0)
    closing = F.when(F.col("level").isNotNull() & rises & ids_agree, closing)
    return levelled.withColumns(
        {
            "end": F.coalesce("end", closing["time"]),
            "ids": F.coalesce(F.concat("ids", closing["closing_ids"]), "ids"),
        }
    )
