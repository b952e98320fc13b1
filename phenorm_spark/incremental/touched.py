"""The patients whose records may have changed since an earlier state of a warehouse."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from phenorm_spark.errors import InputError, some_of
from phenorm_spark.features.provenance import Provenance
from phenorm_spark.incremental.changes import ChangedRows, UnknownChanges, changed_rows
from phenorm_spark.journal import progress
from phenorm_spark.layouts.base import Request
from phenorm_spark.layouts.key_sets import Patients
from phenorm_spark.layouts.records import Kind
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.session import SPARK_ERRORS, materialized, union_all


@dataclass(frozen=True)
class Touched:
    patients: Patients
    # 0 where the tables were only compacted.
    count: int
    # Each table that has a new version, with about how many rows the touched patients have in its changes.
    rows: dict[str, int]


def touched_patients(warehouse: Warehouse, before: Provenance) -> Touched:
    """The patients with a row that changed since a build. Raises UnknownChanges, with a clause that names the table."""
    reader = warehouse.site.reader
    if moved := before.moved_tables(reader):
        raise UnknownChanges(f"the table {some_of(moved)} has appeared, gone or moved")
    names = before.possibly_changed_tables(reader)
    for name in names:
        warehouse.site.table(name)
    question = (
        "touched",
        warehouse.sharing_key(),
        *((warehouse.site.key_of(n), repr(before.tables[n].version)) for n in names),
    )
    return warehouse.site.once(question, lambda: _touched_in(warehouse, names, before))


def _touched_in(warehouse: Warehouse, names: list[str], before: Provenance) -> Touched:
    reader = warehouse.site.reader
    progress(f"Finding whose records changed in {', '.join(names) or 'the input'}")
    try:
        owners = [rows for name in names for rows in _owners_of_changes(warehouse, name, before)]
        if not owners:
            return Touched(Patients(reader.spark.range(0).selectExpr("string(id)"), 0), 0, dict.fromkeys(names, 0))
        totals = (
            union_all(owners)
            .groupBy("table", "patient")
            .agg(F.count("*").alias("rows"), F.sum("balance").alias("balance"), F.count("balance").alias("balanced"))
        )
        touched = materialized(totals.where("balanced < rows OR balance != 0"))
        # A row of a rewritten file is there twice, as it was and as it is.
        reached = F.ceil(F.col("rows") - F.col("balanced") / 2)
        by_table = [F.sum(F.when(F.col("table") == name, reached).otherwise(0)) for name in names]
        count, *rows = touched.select(F.count_distinct(F.xxhash64("patient")), *by_table).collect()[0]
    except SPARK_ERRORS:
        # Most likely VACUUM has removed them. If the fault is the table's own, reading all of it will show that.
        raise UnknownChanges(f"the changed files of {' or '.join(names)} can no longer be read") from None
    patients = Patients(touched.select("patient"), count * len(names))
    return Touched(patients, count, {name: number or 0 for name, number in zip(names, rows, strict=True)})


def _owners_of_changes(warehouse: Warehouse, name: str, before: Provenance) -> Iterator[DataFrame]:
    """A row for each changed row: its table, its patient's id and its `ChangedRows.balance`."""
    site = warehouse.site
    whole = site.table(name)
    try:
        if not warehouse.layout.patient_column(whole) and name != warehouse.layout.TABLES[Kind.MENTION]:
            raise UnknownChanges("has changed, and any patient may depend on it")
        for changed in changed_rows(site.reader, before.tables[name].version, site.options(name), name):
            yield _owners(warehouse, name, changed).withColumn("table", F.lit(name))
    except UnknownChanges as cause:
        raise UnknownChanges(f"{name} {cause}") from None
    except InputError:
        raise UnknownChanges(f"the new files of {name} cannot be read by themselves") from None


def _owners(warehouse: Warehouse, name: str, changed: ChangedRows) -> DataFrame:
    whole = warehouse.site.table(name)
    owner = warehouse.layout.patient_column(whole) or "note_id"
    part = whole.for_rows_of(changed.table, [owner])
    if not part.has(owner):
        raise UnknownChanges("has changed files that do not hold their patients' ids")
    balance = (part.number(changed.balance) if changed.balance else F.lit(None)).cast("bigint").alias("balance")
    if warehouse.layout.patient_column(part):
        return part.select(warehouse.layout.patient_id(warehouse.site, part).alias("patient"), balance)
    # OMOP's mentions name only their note. A note that has gone or moved is among the changes to the notes.
    mentions = part.select(part.identifier("note_id").alias("note_id"), balance)
    notes = warehouse.rows(Kind.NOTE, Request((Kind.NOTE,))).select("note_id", "patient_id")
    return mentions.join(notes, "note_id", "left").select(F.col("patient_id").alias("patient"), "balance")
