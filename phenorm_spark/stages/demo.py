"""The folder that `demo` runs in: a synthetic warehouse, and the shipped phenotypes pointed at it."""

import shutil
from pathlib import Path

from pyspark.sql import SparkSession

from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.simulate.warehouse import synthetic_warehouse

PHENOTYPES = ("pancreatitis", "anaphylaxis")
_MARKER = "SYNTHETIC.txt"
_GOLD = '\n[gold]\nsource = "warehouse/gold_{}"\nweight = "weight"\n'


def prepare_demo(spark: SparkSession, folder: Path, encounters: int, seed: int, **shape: int) -> list[Path]:
    """Write the warehouse and a config for each phenotype. `shape` goes to the generator."""
    folder = folder.absolute()
    if folder.exists() and not (folder / _MARKER).exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} holds something other than an earlier demo. Name another folder with --to.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARKER).write_text("Everything in this folder is generated. It describes no real person.\n")
    progress(f"Generating a synthetic warehouse of {encounters:,} encounters")
    for name, table in synthetic_warehouse(spark, encounters, seed, **shape).items():
        table.write.parquet(f"file:{folder / 'warehouse' / name}", mode="overwrite")
    package = Path(__file__).parents[1]
    # A wheel carries conf/ inside the package; a checkout has it alongside.
    shipped = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    shutil.copytree(shipped, folder, ignore=shutil.ignore_patterns("*.conf"), dirs_exist_ok=True)
    configs = [folder / f"{name}.toml" for name in PHENOTYPES]
    for config in configs:
        config.write_text(config.read_text("utf-8") + _GOLD.format(config.stem), "utf-8")
    return configs
