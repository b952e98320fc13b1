"""A set of 64-bit keys, such as those of some patients, by which rows are picked out with no shuffle."""

from collections.abc import Iterable
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from phenorm_spark.session import union_all

# The most keys that are broadcast as they are. Spark holds them, 8 bytes each, on the driver and on each executor.
MOST_BROADCAST = 2_000_000
# A set too large to broadcast is sent as this many words of 64 bits, whatever its size.
BITMAP_WORDS = 1 << 21


class KeySet:
    """Filters rows by whether their key is in a set.

    A set that is too large to broadcast is sent as a bitmap. That lets a few other keys through, always the same ones.
    """

    def __init__(self, keys: DataFrame, at_most: int) -> None:
        """`keys` has one column, and may repeat a key. `at_most` bounds its number of rows."""
        self._keys, self.is_exact = keys.toDF("_key"), at_most <= MOST_BROADCAST

    def keep(self, frame: DataFrame, key: Column) -> DataFrame:
        return frame.join(self._sent, self._holds(key), "left_semi")

    def drop(self, frame: DataFrame, key: Column) -> DataFrame:
        return frame.join(self._sent, self._holds(key), "left_anti")

    def mark(self, frame: DataFrame, key: Column, name: str) -> DataFrame:
        """Adds a column that says whether each row's key is in the set."""
        # The bitmap has each word once, so no row is doubled.
        sent = F.broadcast(self._keys.distinct()) if self.is_exact else self._sent
        joined = frame.join(sent, self._holds(key), "left")
        return joined.withColumn(name, F.col("_key").isNotNull()).drop("_key", "_bits")

    @cached_property
    def _sent(self) -> DataFrame:
        if self.is_exact:
            return F.broadcast(self._keys)
        key = F.col("_key")
        words = self._keys.select(_word(key).alias("_key"), _bit(key).alias("_bits"))
        return F.broadcast(words.groupBy("_key").agg(F.bit_or("_bits").alias("_bits")))

    def _holds(self, key: Column) -> Column:
        if self.is_exact:
            return key == F.col("_key")
        return (_word(key) == F.col("_key")) & (F.col("_bits").bitwiseAND(_bit(key)) != 0)


class Patients:
    """A set of patients. A null id in it stands for the rows that name no patient."""

    def __init__(self, ids: DataFrame, at_most: int) -> None:
        """`ids` has one column, and may repeat an id. `at_most` bounds its number of rows."""
        self.ids, self.at_most = ids.toDF("id"), at_most
        self.keys = KeySet(self.ids.select(F.xxhash64("id")), at_most)

    def keep(self, frame: DataFrame, patient_id: Column) -> DataFrame:
        return self.keys.keep(frame, F.xxhash64(patient_id))


# The patients who are in every one of some sets. With no set, it is all patients.
Among = tuple[Patients, ...]


def keep_among(among: Among, frame: DataFrame, patient_id: Column) -> DataFrame:
    return reduce(lambda rows, patients: patients.keep(rows, patient_id), among, frame)


def covering(choices: Iterable[Among]) -> Among:
    """One choice of patients that has everyone whom any of these has. If they differ, each must pass `is_exact`."""
    first, *others = distinct = list(dict.fromkeys(choices))
    if not others:
        return first
    if not all(distinct):
        return ()
    sets = [among[0] for among in distinct]
    return (Patients(union_all(its.ids for its in sets), sum(its.at_most for its in sets)),)


def is_exact(among: Among) -> bool:
    """Whether it lets no other patients through, so that its rows can be picked from those of a wider choice."""
    return all(patients.keys.is_exact for patients in among)


def _word(key: Column) -> Column:
    return F.shiftright(key, 6).bitwiseAND(BITMAP_WORDS - 1)


def _bit(key: Column) -> Column:
    return F.call_function("shiftleft", F.lit(1).cast("bigint"), key.bitwiseAND(63).cast("int"))
