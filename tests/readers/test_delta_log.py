"""Delta's log, read without Spark, says what Delta itself says, or leaves the table to Delta."""

import json
from urllib.parse import unquote, urlsplit

import pytest

from phenorm_spark.readers.delta_log import UnreadableCommit, describe, file_actions, local_versions, read_snapshot


def test_a_snapshot_has_the_files_of_its_version_unless_the_log_is_unusual(spark, tmp_path):
    folder = tmp_path / "a b%"
    name, log = f"delta.`{folder}`", folder / "_delta_log"
    rows = "SELECT id, if(id = 1, '', 'a: %' || id % 2) AS site, timestamp_ntz'2020-01-01' AS time FROM range(9)"
    spark.sql(
        f"CREATE TABLE {name} USING delta PARTITIONED BY (site) TBLPROPERTIES (delta.checkpointInterval = 1) AS {rows}"
    )
    spark.sql(f"DELETE FROM {name} WHERE id = 2")
    spark.sql(f"UPDATE {name} SET id = 20 WHERE id = 3")
    by_delta = {
        version: spark.read.option("versionAsOf", version).table(name).selectExpr("input_file_name()", "site").collect()
        for version in (1, 2)
    }
    (log / f"{2:020}.checkpoint.parquet").unlink()
    assert local_versions(folder) == [2, 1, 0]
    for version, files in by_delta.items():
        assert read_snapshot(folder, version).files == {
            unquote(urlsplit(url).path): {"site": site} for url, site in files
        }
    assert sorted(kind for kind, _ in file_actions(folder, 2)) == ["add", "remove"]
    with pytest.raises(UnreadableCommit):
        file_actions(folder, 3)

    checksum = log / f"{2:020}.crc"
    stated = json.loads(checksum.read_text())
    assert describe(spark, str(folder), 2).partition_columns == ["site"]
    changes = [{}, {"numFiles": stated["numFiles"] + 1}, {"protocol": {"minReaderVersion": 2}}]
    changes += [{"protocol": {"minReaderVersion": 3, "readerFeatures": ["deletionVectors"]}}]
    for change in changes:
        checksum.write_text(json.dumps(stated | change))
        assert (read_snapshot(folder, 2) is None) == bool(change)
