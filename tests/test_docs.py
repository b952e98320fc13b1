"""The manual says what the product does."""

import re
import typing
from pathlib import Path

import pytest

from phenorm_spark.cli.commands import app
from phenorm_spark.config import Config, load_config
from phenorm_spark.config.load import keys_of
from phenorm_spark.method.options import FitOptions, TopicOptions
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.store.schemas import SCHEMAS
from tests.cohorts import wide_cohort

REPOSITORY = Path(__file__).parents[1]
DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def all_keys(annotation, path=()):
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (dict, list) and keys_of(arguments[-1]):
        return all_keys(arguments[-1], (*path, "NAME") if origin is dict else path)
    if not (inner := keys_of(annotation)):
        return {path[-1] if path[-1] in ReadOptions.model_fields else ".".join(path)}
    return {key for name, kind in inner.items() for key in all_keys(kind, (*path, name))}


def test_the_config_reference_has_exactly_the_keys_and_model_defaults_of_the_schema():
    text = (DOCS / "config.md").read_text().split("## Environment")[0]
    rows = [line.split("|")[1:3] for line in text.splitlines() if line.startswith("| `")]
    defaults = {key: default.strip(' `"') for keys, default in rows for key in re.findall("`(.+?)`", keys)}
    assert set(defaults) - {"labels.NAME.window"} == all_keys(Config)
    for section, options in (("model", FitOptions()), ("surelda", TopicOptions())):
        for key, value in vars(options).items():
            assert value is None or defaults[f"{section}.{key}"].split(";")[0].strip('`"') == str(value).lower()


def test_the_tables_page_names_every_column():
    text = (DOCS / "tables.md").read_text()
    for table, columns in SCHEMAS.items():
        section = next(part for part in text.split("\n## ") if re.match(rf"[^\n]*\b{table}\b", part))
        assert [column for column in columns if f"`{column}`" not in section] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_exist(page):
    import typer.main

    from phenorm_spark.cli import main  # noqa: F401

    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)$", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    commands = typer.main.get_command(app).commands
    for command, rest in re.findall(r"(?:^|`)phenorm (\w+)([^`#\n]*)", page.read_text(), re.MULTILINE):
        if command != "COMMAND":
            flags = {flag for param in commands[command].params for flag in (*param.opts, *param.secondary_opts)}
            assert set(re.findall(r"(?<= )--?[a-z-]+", rest)) <= flags


@pytest.mark.parametrize("page", ["README.md", "docs/first-phenotype.md", "docs/from-r.md"])
def test_the_whole_configs_load(page, tmp_path):
    (tmp_path / "cad.toml").write_text(blocks(REPOSITORY / page, "toml")[0])
    assert next(iter(load_config(tmp_path / "cad.toml").labels.values())).column == "main_ICD"


def test_the_python_examples_run_and_agree(spark, tmp_path, monkeypatch):
    names = {"id": "patient_id", "icd": "main_ICD", "c2": "main_NLP", "c0": "COD1", "c1": "NLP1", "truth": "label"}
    wide_cohort().rename(columns=names).to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "cad.toml").write_text(blocks(DOCS / "first-phenotype.md", "toml")[0])
    monkeypatch.chdir(tmp_path)
    results = []
    for example in blocks(DOCS / "python.md", "python"):
        # Spark's working folder is where it was started.
        exec(example.replace("cohort.csv", str(tmp_path / "cohort.csv")), scope := {})
        results.append(scope["scores"])
    pipeline, on_spark, local = results
    assert pipeline.where("score BETWEEN 0 AND 1").count() == len(local)
    assert on_spark.orderBy("patient_id").toPandas()["score"].to_numpy() == pytest.approx(local, abs=1e-6)
