"""Every file that is read or written may be on S3."""

import io

import pandas as pd
import pytest

from tests.clusters import servers
from tests.projects import phenorm

pytestmark = pytest.mark.slow
FOLDER = f"s3a://{servers.BUCKET}/classic"


@pytest.fixture(scope="module")
def call(s3, tmp_path_factory):
    """Commands at a site whose spark-defaults.conf says how to reach S3. None may leave a file on this machine."""
    site, working = tmp_path_factory.mktemp("site"), tmp_path_factory.mktemp("working")
    settings = servers.SETTINGS | s3.settings | {"spark.jars": ",".join(map(str, s3.jars))}
    (site / "spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
    with servers.another_process(working, SPARK_CONF_DIR=str(site)) as call:
        yield call
    assert [path for path in working.rglob("*") if path.is_file()] == []


@pytest.fixture(scope="module")
def config(call, s3, demo):
    """The first command reads its config from S3 before there is a session."""
    s3.put_folder(demo[0].parent, "classic/", leave_out="out")
    call(phenorm, "run", f"{FOLDER}/{demo[0].name}")
    return f"{FOLDER}/{demo[0].name}"


@pytest.mark.parametrize("name", ["scores.csv", "a b%20[1].parquet"])
def test_exports_hold_the_scores_of_a_local_run(call, s3, config, demo, name):
    assert f"to {FOLDER}/to/{name}" in call(phenorm, "export", config, "--to", f"{FOLDER}/to/{name}").out
    content = io.BytesIO(s3.get(f"classic/to/{name}"))
    table = pd.read_csv(content, dtype={"encounter_id": str}) if name.endswith("csv") else pd.read_parquet(content)
    pd.testing.assert_series_equal(table.set_index("encounter_id")["score"], demo[1], atol=1e-6)


def test_a_second_report_replaces_the_first(call, s3, config):
    s3.put("classic/out/reports/anaphylaxis.html", b"the first")
    call(phenorm, "report", config)
    call(phenorm, "report", config, "--to", f"{FOLDER}/out/reports/copy.html")
    assert s3.keys("classic/out/reports/") == ["anaphylaxis.html", "copy.html"]
    assert b"<html" in s3.get("classic/out/reports/anaphylaxis.html")


def test_a_model_is_exported_and_scored_with(call, config):
    model = call(phenorm, "export", config, "--model", "--to", f"{FOLDER}/model.json").out.split()[2]
    assert model in call(phenorm, "score", config, "--incremental", "--model", f"{FOLDER}/model.json").out
    assert "does not exist" in call(phenorm, "score", config, "--model", f"{FOLDER}/absent.json", expect=2).err


def test_a_sample_that_may_hold_answers_is_left_alone(call, s3, config):
    words = ("sample", config, "-n", "10", "--to", f"{FOLDER}/sample.csv")
    for _ in range(2):
        call(phenorm, *words)
    answered = s3.get("classic/sample.csv").replace(b",\r\n", b",1\r\n")
    s3.put("classic/sample.csv", answered)
    assert "left alone" in call(phenorm, *words, expect=2).err
    assert s3.get("classic/sample.csv") == answered


def test_a_changed_list_is_noticed(call, s3, config):
    key = "classic/codes/walsh_table_3.csv"
    before = s3.get(key)
    s3.put(key, before.rstrip().rpartition(b"\n")[0])
    try:
        assert "has changed since the last build" in call(phenorm, "score", config).out
    finally:
        s3.put(key, before)


def test_init_and_simulate_write_there_too(call, s3, config):
    call(phenorm, "init", f"{FOLDER}/new/mine.toml", "--example", "pancreatitis")
    assert s3.keys("classic/new/") == ["acute_event_rules.toml", "mine.toml"]
    call(phenorm, "simulate", "--reps", "1", "--copies", "1", "--to", f"{FOLDER}/study.csv")
    assert len(pd.read_csv(io.BytesIO(s3.get("classic/study.csv"))))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check --set output.root=s3a://absent/out", "output.root cannot be reached"),
        ("run --set output.root=unknown://absent/out", 'No FileSystem for scheme "unknown"'),
        ("export --to s3a://absent/scores.csv", "Cannot write s3a://absent/scores.csv"),
        ("export --model --to s3a://warehouse/classic/out", "it is a folder"),
    ],
)
def test_a_place_that_cannot_be_used_is_refused_before_any_work(call, config, words, message):
    command, *options = words.split()
    errors = call(phenorm, command, config, *options, expect=2).err
    assert message in errors
    assert "Building" not in errors
