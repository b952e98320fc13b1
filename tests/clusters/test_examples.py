"""`init --example`, which is how someone who installed with pip reaches conf/."""

from pathlib import Path

import pytest

from phenorm_spark.config import load_config
from phenorm_spark.layouts.code_lists import load_code_sets, load_site_rules
from tests.projects import phenorm

SHIPPED = Path(__file__).parents[2] / "conf"


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_definitions_come_with_their_lists_and_can_share_a_folder(tmp_path):
    phenorm("init", tmp_path / "mine.toml", "--example", "anaphylaxis")
    phenorm("init", tmp_path, "--example", "pancreatitis")
    for name, shipped in [("mine.toml", "anaphylaxis.toml"), ("pancreatitis.toml", "pancreatitis.toml")]:
        copy, original = load_config(tmp_path / name), load_config(SHIPPED / shipped)
        assert copy.notes.rules_file.startswith(str(tmp_path))
        assert load_code_sets(copy) == load_code_sets(original)
        assert load_site_rules(copy).digest() == load_site_rules(original).digest()


def test_spark_is_the_settings_and_an_entry_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    phenorm("init", "--example", "spark")
    assert files_in(tmp_path) == {
        name: (SHIPPED / name).read_bytes() for name in ("spark-defaults.conf", "phenorm_job.py")
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("new.toml --example pancreatitis", "is not the example's"),
        ("acute_event_rules.toml --example spark", "exists already"),
        ("phenorm_job.py --example spark", "another file named"),
        ("new.toml --example pancreatis", "Did you mean 'pancreatitis'"),
        ("new.toml --example acute_event_rules", "must be one of"),
        ("new.toml --example spark --layout wide", "only one of"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "acute_event_rules.toml").write_text("mine")
    assert message in phenorm("init", *words.split(), expect=2).err
    assert files_in(tmp_path) == {"acute_event_rules.toml": b"mine"}
