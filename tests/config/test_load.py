import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phenorm_spark.cli import main
from phenorm_spark.config import Config, config_from_dict, load_config
from phenorm_spark.config.load import keys_of
from phenorm_spark.errors import InputError

WIDE = """phenotype = "café"
[input]
source = "data/cohort.csv"
id = "id"
[labels.icd]
kind = "count"
column = "icd"
[output]
root = "out"
"""
EVENTS = WIDE.replace('id = "id"', 'layout = "events"').replace('column = "icd"', 'codes = "dx"')


@pytest.fixture
def load(tmp_path):
    def load(text=WIDE, *overrides):
        (tmp_path / "p.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "p.toml", overrides)

    return load


def test_paths_are_relative_to_the_file(load, tmp_path):
    assert (load().input.source, load().output.root) == (str(tmp_path / "data/cohort.csv"), str(tmp_path / "out"))
    for source in ("table:a.b.c", "s3a://bucket/cohort", "/elsewhere/cohort.csv"):
        assert load(WIDE, f"input.source={source}").input.source == source


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_way_of_saving_gives_the_same_config(load, encoding, line_end):
    saved = WIDE.replace("\n", line_end).encode(encoding)
    if encoding == "cp1252":
        with pytest.raises(InputError, match="line 1: not UTF-8"):
            load(saved)
    else:
        assert load(saved) == load()


def test_overrides(load):
    config = load(
        WIDE, "model.reg_param=0.1", "phenotype=2024", 'input.counts=["a", "b"]', "input.where=a = 1", "output.schema=s"
    )
    assert (config.model.reg_param, config.phenotype, config.input.counts) == (0.1, "2024", ["a", "b"])
    assert (config.input.where, config.output.root, config.output.catalog_schema) == ("a = 1", None, "s")
    assert load(WIDE, 'labels."a.b"={kind="binary", column="x"}').labels["a.b"].column == "x"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.corruption_rat=0.2", r"unknown key model.corruption_rat. Did you mean 'corruption_rate'\?"),
        ("labels.icd.colum=x", "labels.icd.colum. Did you mean 'column'"),
        ("modle.solver=rows", "Did you mean 'model'"),
        ("output.shema=s", "Did you mean 'schema'"),
        ("model.corruption_rate=1", "model: corruption_rate must be"),
        ("model.corruption_rate=nan", "corruption_rate"),
        ("model.reg_param=best", "model.reg_param"),
        ("model.reg_param=true", "model.reg_param"),
        ("model.weights={icb=1}", "Did you mean 'icd'"),
        ("labels.icd.expr=a", "exactly one of"),
        ("labels.icd.kind=counts", "labels.icd.kind: should be 'count'"),
        ("cohort.min_age=3", "does not apply"),
        ("phenotype=", "phenotype: must be printable"),
        ("seed", "section.key=value"),
        ("phenotype.x=1", "is a value"),
    ],
)
def test_faults_name_their_key(load, override, message):
    with pytest.raises(InputError, match=message):
        load(WIDE, override)


@pytest.mark.parametrize("codes", ["[995.60]", '["1", 123]', "995.60"])
def test_a_code_written_as_a_number_is_refused(load, codes):
    with pytest.raises(InputError, match=r"code_sets\.dx\.condition\.ICD9CM.*in quotes"):
        load(f"{EVENTS}[code_sets.dx]\ncondition.ICD9CM = {codes}")


KEYS = sorted({key for section in [Config, *keys_of(Config).values()] for key in keys_of(section)} | {"icd", "kind"})
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=6,
)


@given(st.sampled_from(list(keys_of(Config))), st.sampled_from([None, *KEYS]), VALUES, st.booleans())
@settings(max_examples=600)
def test_any_document_loads_or_gets_our_own_error(section, key, value, wide):
    document = {
        "phenotype": "p",
        "input": {"source": "s"} | ({"id": "id"} if wide else {"layout": "events"}),
        "labels": {"icd": {"kind": "count", "expr": "1"}},
        "output": {"root": "out"},
    }
    inside = key is not None and isinstance(document.setdefault(section, {}), dict)
    (document[section] if inside else document)[key if inside else section] = value
    try:
        assert isinstance(config_from_dict(document, Path("/")), Config)
    except InputError as error:
        assert str(error).startswith("config: ")


@given(st.integers(0, len(WIDE)), st.binary(max_size=6), st.text("ab.=\"'[]{}\n #", max_size=10))
@settings(max_examples=300)
def test_any_bytes_and_overrides_raise_only_our_own_error(tmp_path, position, noise, override):
    (tmp_path / "p.toml").write_bytes(WIDE.encode()[:position] + noise + WIDE.encode()[position:])
    for overrides in ([], [override]):
        with contextlib.suppress(InputError):
            assert load_config(tmp_path / "p.toml", overrides).labels


@pytest.mark.parametrize("layout", ["wide", "events"])
def test_init_writes_a_valid_config_and_never_overwrites(tmp_path, layout, capsys):
    path = tmp_path / "new.toml"
    assert main(["init", str(path), "--layout", layout]) == 0
    assert load_config(path).input.layout == layout
    path.write_text("mine")
    assert main(["init", str(path)]) == 2
    assert (path.read_text(), "exists already" in capsys.readouterr().err) == ("mine", True)


def test_a_path_from_the_working_folder_is_explained(load, tmp_path, monkeypatch):
    (tmp_path / "elsewhere" / "data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"relative to the config, not to here. Write .*elsewhere.data"):
        load(WIDE, "input.source=data")
    with pytest.raises(InputError, match=r"report.descriptions: paths are relative"):
        load(WIDE, "report.descriptions=data")
    assert load(WIDE, "output.root=data").output.root == str(tmp_path / "data")
