"""The examples that ship with the package: `init` copies one, and `demo` points them at a synthetic warehouse."""

import tomllib
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError, suggest
from phenorm_spark.journal import progress
from phenorm_spark.locations import FileLocation, folder_of, local_path, name_of, spark_url, within
from phenorm_spark.readers import storage
from phenorm_spark.session import send_package
from phenorm_spark.session.file_systems import shares_folder
from phenorm_spark.simulate.warehouse import planted_exposure, stays, synthetic_warehouse, with_hospital_stays
from phenorm_spark.writers.files import atomic_write, check_destination, write_csv

PHENOTYPES = ("pancreatitis", "anaphylaxis", *stays.CONDITIONS)
# The patients of the last three are this share of the encounters that were asked for, up to a limit.
_SHARE_OF_STAYS, _MOST_STAYS = 0.18, 3000
_MARKER = "SYNTHETIC.txt"
_GOLD = '\n[gold]\nsource = "warehouse/gold_{}"\nweight = "weight"\n'
_GROUPS = '\n[groups]\nsource = "exposure"\n'
_SPARK = ("spark-defaults.conf", "phenorm_job.py")


def example_files(name: str) -> dict[str, bytes]:
    """The example's own file, and then those that go with it, each by its path from that file's folder."""
    folder = _shipped()
    documents = {
        file.name.removesuffix(".toml"): tomllib.loads(file.read_text("utf-8"))
        for file in folder.iterdir()
        if file.name.endswith(".toml")
    }
    examples: dict[str, tuple[str, ...]] = {"spark": _SPARK}
    for stem, document in documents.items():
        if "phenotype" in document:
            examples[stem] = (f"{stem}.toml", *_named_files(document))
    if name not in examples:
        raise InputError(f"--example must be one of {', '.join(sorted(examples))}.{suggest(name, examples)}")
    return {path: folder.joinpath(path).read_bytes() for path in examples[name]}


def _shipped() -> Traversable:
    """The folder conf/, which a wheel carries inside the package and a checkout has beside it."""
    inside = resources.files("phenorm_spark").joinpath("conf")
    return inside if inside.is_dir() else Path(__file__).parents[2] / "conf"


def _named_files(section: dict[str, Any]) -> Iterator[str]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _named_files(value)
        elif key == "file" or key.endswith("_file"):
            yield value


def init(
    to: FileLocation | None, layout: str | None, example: str | None, written_for: Callable[[str], str] | None = None
) -> list[str]:
    """Write the files and return where they are, the main one first. No file that exists is changed.

    `written_for` gives the config's text from its location, in place of a layout's starter or an example.
    """
    if sum(choice is not None for choice in (layout, example, written_for)) > 1:
        raise InputError("Give only one of --layout, --example and --from.")
    (name, content), *others = (_starter(layout or "wide") if example is None else example_files(example)).items()
    main = _place(to, name)
    if storage.exists(main):
        raise InputError(f"{main} exists already, and was left as it is.")
    if written_for:
        content = written_for(main).encode()
    files = {within(folder_of(main), relative): other for relative, other in others}
    if within(folder_of(main), name_of(main)) in files:
        raise InputError(f"The example has another file named {name_of(main)}. Choose another name.")
    missing = {place: other for place, other in files.items() if not storage.exists(place)} | {main: content}
    for place, other in files.items():
        if place not in missing and storage.read_start(place, len(other) + 1) != other:
            raise InputError(f"{place} exists already and is not the example's, so nothing was written.")
    for place in missing:
        check_destination(place)
    for place, wanted in missing.items():
        with atomic_write(place) as draft:
            draft.write_bytes(wanted)
    return [main, *files]


def _starter(layout: str) -> dict[str, bytes]:
    if layout not in ("wide", "events"):
        raise InputError("--layout must be wide or events. For a warehouse in another layout, use --from.")
    return {"phenotype.toml": resources.files("phenorm_spark.config").joinpath(f"starter_{layout}.toml").read_bytes()}


def _place(to: FileLocation | None, name: str) -> str:
    """Where the main file goes: at `to`, or under its own name if `to` is a folder or is not given."""
    if to is None:
        return name
    path = local_path(to)
    if path is not None:
        return str(path / name if path.is_dir() else path)
    entry = storage.stat(str(to))
    return within(to, name) if entry and entry.is_folder else str(to)


def prepare_demo(spark: SparkSession, to: FileLocation, encounters: int, seed: int, **shape: int) -> list[Path]:
    """Write the warehouse and a config for each phenotype. `shape` goes to the generator."""
    path = local_path(to)
    if path is None:
        raise InputError(f"The demo works in a folder on this machine, not at {to}.")
    folder = path.absolute()
    if folder.exists() and not (folder / _MARKER).exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} holds something other than an earlier demo. Name another folder with --to.")
    folder.mkdir(parents=True, exist_ok=True)
    if not shares_folder(spark, folder):
        raise InputError(f"Spark's executors cannot see {folder}. Run the demo in a folder that every machine mounts.")
    send_package(spark)
    (folder / _MARKER).write_text("Everything in this folder is generated. It describes no real person.\n")
    more = min(round(_SHARE_OF_STAYS * encounters), _MOST_STAYS)
    progress(f"Generating a synthetic warehouse of {encounters:,} encounters, and {more:,} further hospital stays")
    for name, table in with_hospital_stays(synthetic_warehouse(spark, encounters, seed, **shape), more, seed).items():
        table.write.parquet(spark_url(str(folder / "warehouse" / name)), mode="overwrite")
    exposure, at_risk = planted_exposure(spark, encounters, seed)
    exposure.write.parquet(spark_url(str(folder / "exposure")), mode="overwrite")
    write_csv(folder / "at_risk.csv", ["drug", "denominator"], at_risk.items())
    for name in PHENOTYPES:
        for relative, content in example_files(name).items():
            (folder / relative).parent.mkdir(exist_ok=True)
            (folder / relative).write_bytes(content)
    configs = [folder / f"{name}.toml" for name in PHENOTYPES]
    for config in configs:
        groups = "" if config.stem in stays.CONDITIONS else _GROUPS
        config.write_text(config.read_text("utf-8") + _GOLD.format(config.stem) + groups, "utf-8")
    return configs
