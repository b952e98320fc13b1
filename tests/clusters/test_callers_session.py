import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

from phenorm_spark import get_session
from phenorm_spark.session import frames, releasing_cache, shipping


def test_another_thread_gets_the_session_as_it_is(spark):
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    try:
        before = sorted(spark.sql("SET").collect())
        with ThreadPoolExecutor(1) as threads:
            assert threads.submit(get_session).result() is spark
        assert sorted(spark.sql("SET").collect()) == before
    finally:
        spark.conf.set("spark.sql.session.timeZone", "UTC")


def test_rows_kept_on_a_cluster_are_computed_once_and_again_if_lost(spark, tmp_path, monkeypatch):
    def counted(batches):
        with (tmp_path / "passes").open("a") as passes:
            passes.write("x")
        yield from batches

    monkeypatch.setattr(frames, "is_one_machine", lambda _: False)
    with releasing_cache():
        kept = frames.materialized(spark.range(5, numPartitions=1).mapInArrow(counted, "id long"), eager=True)
        assert (kept.count(), (tmp_path / "passes").read_text()) == (5, "x")
    assert ([row.id for row in kept.collect()], (tmp_path / "passes").read_text()) == ([0, 1, 2, 3, 4], "xx")


def test_the_archive_for_executors_holds_code_and_data_files():
    names = zipfile.ZipFile(io.BytesIO(shipping._archive())).namelist()
    assert {"phenorm_spark/__init__.py", "phenorm_spark/text/rules.toml"} <= set(names)
    assert not [name for name in names if name.endswith(".pyc")]
