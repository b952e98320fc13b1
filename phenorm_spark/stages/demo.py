"""The folder that `demo` runs in: a synthetic warehouse, and the shipped phenotypes pointed at it."""

from pathlib import Path

from pyspark.sql import SparkSession

from phenorm_spark.config.examples import example_files
from phenorm_spark.errors import InputError
from phenorm_spark.journal import progress
from phenorm_spark.locations import FileLocation, local_path
from phenorm_spark.session import send_package
from phenorm_spark.session.file_systems import shares_folder
from phenorm_spark.simulate.warehouse import synthetic_warehouse

PHENOTYPES = ("pancreatitis", "anaphylaxis")
_MARKER = "SYNTHETIC.txt"
_GOLD = '\n[gold]\nsource = "warehouse/gold_{}"\nweight = "weight"\n'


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
    progress(f"Generating a synthetic warehouse of {encounters:,} encounters")
    for name, table in synthetic_warehouse(spark, encounters, seed, **shape).items():
        table.write.parquet(f"file:{folder / 'warehouse' / name}", mode="overwrite")
    for name in PHENOTYPES:
        for relative, content in example_files(name).items():
            (folder / relative).parent.mkdir(exist_ok=True)
            (folder / relative).write_bytes(content)
    configs = [folder / f"{name}.toml" for name in PHENOTYPES]
    for config in configs:
        config.write_text(config.read_text("utf-8") + _GOLD.format(config.stem), "utf-8")
    return configs
