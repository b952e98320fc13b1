"""The manual says what the product does."""

import inspect
import re
import tomllib
import typing
from pathlib import Path

import pytest
from pyspark.ml.param import Params

import phenorm_spark
import phenorm_spark.text
from phenorm_spark.cli.commands import app
from phenorm_spark.config import Config, load_config
from phenorm_spark.config.load import keys_of
from phenorm_spark.config.maps import MAP_KEYS
from phenorm_spark.method.options import FitOptions, TopicOptions
from phenorm_spark.outcome import Outcome
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.store.schemas import SCHEMAS
from tests.cohorts import wide_cohort

REPOSITORY = Path(__file__).parents[1]
DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.glob("*.md"))]

PUBLIC = {name: getattr(module, name) for module in (phenorm_spark, phenorm_spark.text) for name in module.__all__}
PUBLIC["Outcome"] = Outcome
# Methods that only the package itself calls, although their names have no underscore.
INTERNAL = {
    "MentionFinder": {"read", "locate", "explain"},
    "PheNorm": {"fit_options", "method_option"},
    "Rules": {"added", "digest", "site_digest"},
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def all_keys(annotation, path=()):
    if path[-1:] and path[-1] in MAP_KEYS and path not in (("input", "where"), ("cohort", "where")):
        return {path[-1]}
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    # A variable has a label's keys, and every window has the same ones.
    if path == ("variables",):
        return {"variables.NAME"}
    if path[-1:] == ("window",):
        return {".".join(path), *keys_of(annotation)}
    if origin in (dict, list) and keys_of(arguments[-1]):
        return all_keys(arguments[-1], (*path, "NAME") if origin is dict else path)
    if not (inner := keys_of(annotation)):
        return {path[-1] if path[-1] in ReadOptions.model_fields else ".".join(path)}
    return {key for name, kind in inner.items() for key in all_keys(kind, (*path, name))}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls") and name[0] != "_"]


def members(public_class):
    """The public names that this package's own classes define, and the attributes that the docstring lists."""
    ours = [base for base in public_class.__mro__ if base.__module__.startswith("phenorm_spark")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if listed := re.search(
        r"^Attributes\n-+\n(.*?)(?:\n\n|\Z)", inspect.getdoc(public_class), re.DOTALL | re.MULTILINE
    ):
        names.update(name for line in re.findall(r"^(\w.*?) :", listed[1], re.MULTILINE) for name in line.split(", "))
    if issubclass(public_class, Params):
        # One sentence of the reference covers every param's getter and setter.
        names -= {f"{verb}{p.name[0].upper()}{p.name[1:]}" for p in public_class().params for verb in ("get", "set")}
    # scikit-learn adds methods such as set_fit_request to each estimator.
    return {name for name in names if not re.fullmatch(r"_.*|set_\w+_request", name)}


def missing_from(section, name):
    """The parameters, methods and attributes of a public name that its section of the reference leaves out."""
    value = PUBLIC[name]
    quoted = set(re.findall(r"`(\w+)`", section))
    signatures = {called: re.findall(r"\w+", inside) for called, inside in re.findall(r"`(\w+)\((.*?)\)`", section)}
    words, methods = set(), {}
    if inspect.isfunction(value):
        methods[name] = value
    elif inspect.isclass(value):
        names = members(value) - INTERNAL.get(name, set())
        methods = {member: method for member in names if inspect.isroutine(method := getattr(value, member, None))}
        words = names - methods.keys()
        # Spark ML's params are class attributes, so they are among the members.
        if inspect.isfunction(value.__init__) and not issubclass(value, Params):
            words.update(parameters(value))
    missing = [*(words - quoted), *(f"{method}()" for method in methods.keys() - signatures.keys())]
    for method in methods.keys() & signatures.keys():
        missing += [f"{method}({word})" for word in parameters(methods[method]) if word not in signatures[method]]
    return sorted(missing)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_python_reference_has_every_public_name_method_and_parameter(name):
    sections = dict(part.split("\n", 1) for part in (DOCS / "reference.md").read_text().split("\n## ")[1:])
    assert sections.keys() == PUBLIC.keys()
    assert missing_from(sections[name], name) == []


def test_the_notes_page_names_every_list_of_the_rules():
    built_in = tomllib.loads((REPOSITORY / "phenorm_spark/text/rules.toml").read_text())
    lists = {key for name, section in built_in.items() if name != "words" for key in section}
    assert lists - set(re.findall(r"`(\w+)`", (DOCS / "notes.md").read_text())) == set()


def test_the_config_reference_has_exactly_the_keys_and_model_defaults_of_the_schema():
    text = (DOCS / "config.md").read_text().split("## Environment")[0]
    rows = [line.split("|")[1:3] for line in text.splitlines() if line.startswith("| `")]
    defaults = {key: default.strip(' `"') for keys, default in rows for key in re.findall("`(.+?)`", keys)}
    assert {*defaults, "variables.NAME"} == all_keys(Config)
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
