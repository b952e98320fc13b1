"""URLs without a server: Hadoop's viewfs mounts a local folder under a scheme that only Hadoop can open."""

import gzip
import os
import random

import pandas as pd
import pytest

from phenorm_spark.config import load_config
from phenorm_spark.errors import InputError
from phenorm_spark.features.provenance import _list_digests
from phenorm_spark.journal import Journal
from phenorm_spark.locations import folder_of, local_path, within
from phenorm_spark.method.model_json import to_json
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import Reader, reader
from phenorm_spark.session import file_systems
from phenorm_spark.session.file_systems import SparkReaderFileSystem, file_system
from phenorm_spark.stages.models import choose_model
from phenorm_spark.writers.files import write_csv
from tests.cohorts import fit_table, wide_cohort
from tests.features.events.warehouses import build, configure, save
from tests.layouts.forms import save_as_transport_files
from tests.projects import CONFIG


@pytest.fixture
def url(spark, tmp_path, monkeypatch):
    """The URL of tmp_path."""
    table = f"t{random.getrandbits(60)}"
    key = f"fs.viewfs.mounttable.{table}.link./data"
    spark.conf.set(key, f"file:{tmp_path}")
    monkeypatch.chdir(tmp_path)
    yield f"viewfs://{table}/data"
    spark.conf.unset(key)


@pytest.mark.parametrize(
    ("file", "relative", "expected"),
    [
        ("s3a://b/x/p.toml", "../codes/a b#1.csv", "s3a://b/codes/a b#1.csv"),
        ("s3a://b/p.toml", "out", "s3a://b/out"),
        ("abfss://c@a.example/p.toml", "./out/", "abfss://c@a.example/out"),
        ("dbfs:/Volumes/v/p.toml", "out", "dbfs:/Volumes/v/out"),
        ("hdfs:///p.toml", "/mnt/out", "/mnt/out"),
        ("file:///x/p.toml", "out", "/x/out"),
    ],
)
def test_paths_start_from_the_config(file, relative, expected):
    assert within(folder_of(file), relative) == expected


def test_only_bare_paths_and_file_urls_are_local():
    local = {"a:b.csv": "a:b.csv", "C:/x": "C:/x", "file:/x%20y": "/x%20y", "file://localhost/x": "/x"}
    assert {location: str(local_path(location)) for location in local} == local
    assert [local_path(location) for location in ("s3a://b/x", "S3A://b", "s3a:/b/x", "dbfs:/x")] == [None] * 4


def test_a_config_at_a_url_names_files_beside_it(url, tmp_path):
    (tmp_path / "p.toml").write_text(CONFIG)
    config = load_config(f"{url}/p.toml")
    assert (config.input.source, config.output.root) == (f"{url}/cohort.csv", f"{url}/out")
    with pytest.raises(InputError, match="does not exist"):
        load_config(f"{url}/absent.toml")


def test_a_model_is_read_from_a_url(url, tmp_path):
    model = fit_table(wide_cohort(), reg_param=0)
    (tmp_path / "model.json").write_text(to_json(model))
    for folder in (url, tmp_path.as_uri()):
        assert choose_model(None, f"{folder}/model.json") == model
    with pytest.raises(InputError, match="does not exist"):
        choose_model(None, f"{url}/absent.json")


def test_a_sas_file_at_a_url_is_copied_and_read(spark, url, tmp_path):
    save_as_transport_files(tmp_path, {"t": pd.DataFrame({"code": ["007", "K85"]})})
    table = Reader(spark, Journal()).table(f"{url}/t.xpt", ReadOptions(), "t")
    assert [row[0] for row in table.frame.collect()] == ["007", "K85"]
    through_connect = SparkReaderFileSystem(spark)
    through_connect.download(through_connect.stat(f"{url}/t.xpt"), tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == (tmp_path / "t.xpt").read_bytes()


def test_a_rules_file_at_a_url_is_read_and_a_change_to_it_is_noticed(spark, url, tmp_path):
    tables = {
        "encounters": "encounter_id,patient_id,start,setting\na,1,2020-06-15,other",
        "events": "patient_id,encounter_id,time,domain,system,code\n1,a,2020-06-15,condition,ICD10CM,G40",
        "notes": "note_id,patient_id,encounter_id,time,text\nw,1,a,2020-06-15,The seizure resolved.",
    }
    folder = save(tmp_path / "warehouse", tables)
    config = f"""
    concepts.seizure = ["seizure"]
    labels.said = {{ kind = "count", concepts = "seizure" }}
    notes.rules_file = "{url}/rules.toml"
    """
    with pytest.raises(InputError, match=f"{url}/rules.toml: it does not exist"):
        build(spark, folder, config)
    (tmp_path / "rules.toml").write_text("remove = [")
    with pytest.raises(InputError, match=f"{url}/rules.toml: is not valid TOML"):
        build(spark, folder, config)
    (tmp_path / "rules.toml").write_text('remove = ["resolved"]')
    assert build(spark, folder, config).label("said") == {"a": 1}
    before = _list_digests(configure(folder, config))
    (tmp_path / "rules.toml").write_text("")
    assert _list_digests(configure(folder, config)).keys() == before.keys() == {"notes.rules_file"}
    assert _list_digests(configure(folder, config)) != before


def test_a_file_is_replaced_whole_or_not_at_all(url, tmp_path):
    def failing():
        yield [3]
        raise ZeroDivisionError

    for number in (1, 2):
        write_csv(f"{url}/new/a.csv", ["n"], [[number]])
    with pytest.raises(ZeroDivisionError):
        write_csv(f"{url}/new/a.csv", ["n"], failing())
    for place, cause in [(f"{url}/new", "it is a folder"), ("unknown://x/a.csv", "No FileSystem for scheme")]:
        with pytest.raises(InputError, match=cause):
            write_csv(place, ["n"], [])
    written = {path.name: path.read_text() for path in tmp_path.rglob("*") if path.is_file() and path.suffix != ".crc"}
    assert written == {"a.csv": "n\n2\n"}


@pytest.mark.parametrize("has_host", [True, False])
def test_queries_see_the_files_that_hadoop_sees(spark, url, tmp_path, monkeypatch, has_host):
    url = url if has_host else f"file:{tmp_path}"
    text = b"".join(b"%d,\xe9\r\n" % number for number in range(3000))
    contents = {"a [1]%20.csv": text, "empty.csv": b"", "in/k=1/b.csv.gz": gzip.compress(text), "_hidden": b"x"}
    for name, content in contents.items():
        (tmp_path / "t" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "t" / name).write_bytes(content)
    hadoop, queries = file_system(), SparkReaderFileSystem(spark)
    listed = sorted(queries.children(f"{url}/t"))
    assert [status[:2] for status in listed] == [status[:2] for status in sorted(hadoop.children(f"{url}/t"))[1:]]
    plain, _, zipped = sorted(queries.children(f"{url}/t", deep=True))
    assert plain == listed[0] == queries.stat(plain.location) == hadoop.stat(plain.location)
    assert (queries.stat(f"{url}/t/in").is_folder, queries.stat(f"{url}/absent")) == (True, None)
    assert queries.read(zipped, 10**6) == contents["in/k=1/b.csv.gz"]
    monkeypatch.setattr(file_systems, "_MOST_BYTES_READ_WHOLE", 0)
    assert queries.read(plain, 5000) == text[:5000]
    assert gzip.decompress(queries.read(zipped, 5000))[:5000] == text[:5000]


def test_a_cluster_notices_a_replaced_file_but_not_an_added_one(spark, tmp_path, monkeypatch):
    from phenorm_spark.read_options import ReadOptions

    monkeypatch.setattr(reader, "is_one_machine", lambda _: False)
    wide_cohort().to_parquet(tmp_path / "a.parquet")
    reading = Reader(spark, Journal())
    reading.table(str(tmp_path), ReadOptions(), "input")
    wide_cohort().to_parquet(tmp_path / "b.parquet")
    reading.check_unchanged()
    os.utime(tmp_path / "a.parquet", (1, 1))
    with pytest.raises(InputError, match="changed while it was being read"):
        reading.check_unchanged()
