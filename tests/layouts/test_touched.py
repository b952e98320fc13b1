"""Exactly which patients a Delta table's new commits touch."""

import pytest
from pyspark.sql import functions as F

from phenorm_spark.features.provenance import Provenance
from phenorm_spark.incremental.changes import UnknownChanges
from phenorm_spark.incremental.touched import touched_patients
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader, delta_log
from tests.features.events.warehouses import configure

FEED = "TBLPROPERTIES (delta.enableChangeDataFeed = true)"
MAPPED = "TBLPROPERTIES (delta.columnMapping.mode = 'name')"
DEFINITION = {"code_sets": {"a": {"drug": {"X": ["1"]}}}, "labels": {"a": {"kind": "count", "codes": "a"}}}


def opened(spark, folder):
    source = Warehouse(configure(folder, DEFINITION), Reader(spark, Journal()))
    source.site.table("encounters"), source.site.table("events")
    return source


def first_load(spark, folder, options):
    """Returns the events' name in SQL, and the state that a build would store."""
    folder.mkdir()
    (folder / "encounters.csv").write_text("encounter_id,patient_id\ne1,1\n")
    table = f"delta.`{folder / 'events'}`"
    rows = "SELECT string(id) AS patient_id, 'a b' AS domain, 'x' AS code FROM range(0, 20, 1, 1)"
    spark.sql(f"CREATE TABLE {table} USING delta {options} AS {rows}")
    return table, state_of(spark, folder)


def state_of(spark, folder):
    site = opened(spark, folder).site
    return Provenance.of_input(site.reader, str(folder), {name: its.stored for name, its in site.opened.items()})


@pytest.mark.slow
@pytest.mark.parametrize("options", [FEED, "PARTITIONED BY (domain)"], ids=["feed", "partitioned"])
def test_rows_that_only_moved_touch_no_one(spark, tmp_path, options):
    table, before = first_load(spark, tmp_path / "a b%", options)
    spark.sql(f"INSERT INTO {table} VALUES ('20', 'a b', 'x')")
    spark.sql(f"OPTIMIZE {table}")
    spark.sql(f"UPDATE {table} SET patient_id = '21', code = NULL WHERE patient_id = '3'")
    spark.sql(f"UPDATE {table} SET domain = 'drug' WHERE patient_id = '5'")
    spark.sql(f"DELETE FROM {table} WHERE patient_id = '7'")
    touched = touched_patients(opened(spark, tmp_path / "a b%"), before)
    found = touched.patients.keep(spark.range(30), F.col("id").cast("string")).collect()
    assert (sorted(row.id for row in found), touched.count) == ([3, 5, 7, 20, 21], 5)


@pytest.mark.slow
def test_files_that_do_not_hold_the_patient_are_not_guessed_at(spark, tmp_path):
    table, before = first_load(spark, tmp_path / "in", "PARTITIONED BY (patient_id)")
    spark.sql(f"DELETE FROM {table} WHERE patient_id = '7'")
    with pytest.raises(UnknownChanges, match="events has changed files that do not hold their patients' ids"):
        touched_patients(opened(spark, tmp_path / "in"), before)


def test_a_name_that_comes_to_stand_for_other_values_is_not_taken_for_no_change(spark, tmp_path):
    folder = tmp_path / "in"
    table, _ = first_load(spark, folder, MAPPED)
    spark.sql(f"ALTER TABLE {table} SET {FEED}")
    before = state_of(spark, folder)

    def alter(*changes):
        return [f"ALTER TABLE {table} {change}" for change in changes]

    for statement in alter("SET TBLPROPERTIES (steward = 'a')", "ALTER COLUMN code COMMENT 'as billed'"):
        spark.sql(statement)
    spark.sql(f"INSERT INTO {table} VALUES ('20', 'a b', 'x')")
    assert touched_patients(opened(spark, folder), before).count == 1

    swap = [f"RENAME COLUMN {old} TO {new}" for old, new in [("code", "x"), ("domain", "code"), ("x", "domain")]]
    rows = "SELECT '1' AS patient_id, 'a b' AS domain, 'x' AS code"
    changes = {
        "DROP COLUMNS": alter("DROP COLUMN code", "ADD COLUMN code string"),
        "RENAME COLUMN": alter(*swap),
        # The files of that version are those of this one.
        "RESTORE": [f"RESTORE TABLE {table} TO VERSION AS OF 4"],
        "CREATE OR REPLACE TABLE AS SELECT": [f"CREATE OR REPLACE TABLE {table} USING delta {MAPPED} AS {rows}"],
    }
    if spark.version.startswith("3."):
        # Delta 3.3 cannot replace a table by a query on the later releases of Spark 3.5.
        del changes["CREATE OR REPLACE TABLE AS SELECT"]
    for operation, statements in changes.items():
        before = state_of(spark, folder)
        for statement in statements:
            spark.sql(statement)
        with pytest.raises(UnknownChanges, match=f"events may have had its columns redefined, by {operation}"):
            touched_patients(opened(spark, folder), before)


@pytest.mark.slow
def test_a_table_of_a_catalog_shows_a_new_schema_even_if_its_log_cannot_be_read(spark, tmp_path):
    spark.sql(f"CREATE TABLE remapped (a int, b int) USING delta LOCATION '{tmp_path / 'table'}' {MAPPED}")
    try:
        spark.sql("INSERT INTO remapped VALUES (1, 2)")
        spark.sql("ALTER TABLE remapped DROP COLUMN b")
        for location in (tmp_path / "table", tmp_path / "withheld"):
            found = [delta_log.schema_replacement(spark, "table:remapped", f"file:{location}", 1, n) for n in (1, 2)]
            assert found == [None, "DROP COLUMNS"]
    finally:
        spark.sql("DROP TABLE remapped")


@pytest.mark.slow
def test_files_of_an_earlier_partitioning_are_not_read_by_the_new_one(spark, tmp_path):
    table, before = first_load(spark, tmp_path / "in", "PARTITIONED BY (patient_id)")
    writer = spark.table(table).where("patient_id = '7'").write.format("delta").mode("overwrite")
    writer.option("overwriteSchema", True).partitionBy("domain").save(str(tmp_path / "in" / "events"))
    with pytest.raises(UnknownChanges, match="events may have had its columns redefined, by WRITE"):
        touched_patients(opened(spark, tmp_path / "in"), before)
