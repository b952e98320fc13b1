"""Exactly which patients a Delta table's new commits touch."""

import pytest
from pyspark.sql import functions as F

from phenorm_spark.features.provenance import Provenance
from phenorm_spark.incremental.changes import UnknownChanges
from phenorm_spark.incremental.touched import touched_patients
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import configure

FEED = "TBLPROPERTIES (delta.enableChangeDataFeed = true)"
DEFINITION = {"code_sets": {"a": {"drug": {"X": ["1"]}}}, "labels": {"a": {"kind": "count", "codes": "a"}}}


def opened(spark, folder):
    source = Warehouse(configure(folder, DEFINITION).input, Reader(spark, Journal()))
    source.site.table("encounters"), source.site.table("events")
    return source


def first_load(spark, folder, options):
    """Returns the events' name in SQL, and the state that a build would store."""
    folder.mkdir()
    (folder / "encounters.csv").write_text("encounter_id,patient_id\ne1,1\n")
    table = f"delta.`{folder / 'events'}`"
    rows = "SELECT string(id) AS patient_id, 'a b' AS domain, 'x' AS code FROM range(0, 20, 1, 1)"
    spark.sql(f"CREATE TABLE {table} USING delta {options} AS {rows}")
    site = opened(spark, folder).site
    return table, Provenance.of_input(site.reader, str(folder), {name: its.stored for name, its in site.opened.items()})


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
