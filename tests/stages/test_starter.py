"""`init --from` recognises a warehouse, or says what it has."""

import pytest

from phenorm_spark.config import load_config
from tests.features.events.warehouses import save
from tests.layouts.forms import as_meds, as_omop, as_pcornet, as_sentinel, save_as_transport_files
from tests.layouts.test_shipped_forms import warehouse
from tests.layouts.test_warehouse_cases import CASES
from tests.projects import phenorm

FORMS = {"events": dict, "omop": lambda its: as_omop(its, 1), "meds": as_meds, "pcornet": as_pcornet}


@pytest.mark.parametrize("layout", FORMS)
def test_a_layout_is_recognised(spark, tmp_path, layout):
    source = save(tmp_path / "my site", FORMS[layout](warehouse(10)))
    assert f'in the layout "{layout}"' in phenorm("init", tmp_path / "p.toml", "--from", source).out
    settings = load_config(tmp_path / "p.toml").input
    assert (settings.layout, settings.source, settings.utilization) == (layout, str(source), "notes")


def test_sentinels_tables_are_known_by_their_columns_and_the_config_builds(spark, tmp_path):
    tables = as_sentinel(warehouse(40))
    del tables["notes"]
    tables["dx_2019"] = tables.pop("diagnosis")
    phenorm("init", tmp_path / "p.toml", "--from", save_as_transport_files(tmp_path / "scdm", tables))
    config = load_config(tmp_path / "p.toml")
    assert config.input.layout == "sentinel"
    assert {ours: table.name for ours, table in config.input.tables.items()} == {"diagnosis": "dx_2019"}
    assert "meets an entry rule" in phenorm("build", tmp_path / "p.toml").out


def test_unknown_tables_are_listed_with_their_columns_and_no_cell(spark, tmp_path):
    source = save(tmp_path / "in", {"no_header": "12345,2022-03-01,Jane Roe\n12346,2022-03-02,John Roe"})
    (source / "dx.csv").write_bytes((CASES["declared_map"] / "input/dx.csv").read_bytes())
    summary = phenorm("init", tmp_path / "p.toml", "--from", source).out
    for text in (summary, (tmp_path / "p.toml").read_text()):
        assert "no known layout" in text
        assert "dx_codetype" in text
        assert '"no_header" cannot be read' in text
        assert "12345" not in text
    assert load_config(tmp_path / "p.toml").input.layout == "events"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--from nowhere", "does not exist"),
        ("--from .", "holds no table"),
        ("--from . --layout events", "only one of"),
        ("--from . --set seed=2", "only the keys of input.jdbc"),
        ("--set input.jdbc.user=me", "only with --from"),
    ],
)
def test_a_refusal_writes_nothing(spark, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    assert message in phenorm("init", "p.toml", *words.split(), expect=2).err
    assert not list(tmp_path.iterdir())
