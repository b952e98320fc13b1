"""Databricks' mounts, and full disks."""

from pathlib import Path

import pytest

from phenorm_spark.errors import InputError, SetupError, exit_code_and_message
from phenorm_spark.readers.storage import Entry
from phenorm_spark.stages.together import in_plain_words
from phenorm_spark.store.places import Root
from phenorm_spark.writers.files import atomic_write, write_csv

FULL = Path("/dev/full")
needs_a_full_device = pytest.mark.skipif(not FULL.exists(), reason="this system has no /dev/full")


@pytest.mark.parametrize(
    ("path", "on_databricks"),
    [
        ("/Volumes/main/a/b", "dbfs:/Volumes/main/a/b"),
        ("/dbfs/mnt/a", "dbfs:/mnt/a"),
        ("/Workspace/a", "file:/Workspace/a"),
        ("/dbfs_copy/a", "file:/dbfs_copy/a"),
    ],
)
def test_only_databricks_reaches_its_mounts_through_dbfs(spark, monkeypatch, path, on_databricks):
    for version, url in [("", f"file:{path}"), ("16.4", on_databricks)]:
        monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", version)
        root = Root(spark, path)
        assert (Entry(path, True, 0, 0).url, root.source("runs")) == (url, f"{url}/runs")
        assert (root.local_folder is None) == url.startswith("dbfs:")
        assert Root(spark, "dbfs:/Volumes/a").source("runs") == "dbfs:/Volumes/a/runs"


@needs_a_full_device
def test_a_full_disk_under_spark_is_named(spark):
    with pytest.raises(SetupError, match=r"No space left on device: the disk .* is full"), in_plain_words([]):
        spark._jvm.java.io.FileOutputStream(str(FULL)).write(1)


@needs_a_full_device
def test_a_full_disk_under_the_driver_is_named():
    with pytest.raises(OSError, match="No space") as caught:
        FULL.write_text("a")
    code, message = exit_code_and_message(caught.value)
    assert code == 1
    assert "is full" in message


@needs_a_full_device
def test_an_export_to_a_full_disk_names_its_file_and_not_the_draft(tmp_path):
    def rows():
        yield ["a"]
        FULL.write_text("a")

    path = tmp_path / "scores.csv"
    with pytest.raises(InputError, match=f"Cannot write {path}: No space left"), atomic_write(path) as draft:
        write_csv(draft, ["a"], rows())
    assert not list(tmp_path.iterdir())
