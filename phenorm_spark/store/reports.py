"""Where a report goes, and writing it whole or not at all."""

import hashlib
import re
import uuid
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from phenorm_spark.config.schema import Output
from phenorm_spark.errors import InputError
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.store.tables import Store


def file_name(phenotype: str) -> str:
    """Distinct for distinct names, even on a disk that ignores letter case."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", phenotype):
        return f"{phenotype}.html"
    readable = re.sub(r"[^A-Za-z0-9]+", "_", phenotype).strip("_") or "phenotype"
    return f"{readable}.{hashlib.sha256(phenotype.encode()).hexdigest()[:12]}.html"


def report_place(store: Store, output: Output) -> Path | str:
    """A path on this machine, or a URL. A catalog's storage is its own, so there it is the working folder."""
    name = file_name(store.phenotype)
    if output.root is None:
        return Path.cwd() / "reports" / name
    if store.place.local_folder is not None:
        return store.place.local_folder / "reports" / name
    return f"{output.root.rstrip('/')}/reports/{name}"


def read_fit_counts(store: Store, model: FittedModel) -> dict[str, int]:
    """What the fit left out, which the model itself does not hold."""
    runs = store.read("runs").where((F.col("stage") == "fit") & (F.col("model_id") == model.model_id))
    fit = runs.select("row_counts").first()
    return {what: number for what, number in (fit.row_counts if fit else {}).items() if what != "models"}


def write_to_url(spark: SparkSession, url: str, text: str) -> None:
    jvm: Any = spark.sparkContext._jvm
    target = jvm.org.apache.hadoop.fs.Path(url)
    draft = target.suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        files = target.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
        stream = files.create(draft, True)
        try:
            stream.write(bytearray(text.encode()))
        finally:
            stream.close()
        # Most file systems will not rename onto a file.
        if not (files.rename(draft, target) or (files.delete(target, False) and files.rename(draft, target))):
            files.delete(draft, False)
            raise InputError(f"Cannot write {url}. Give `phenorm report` another place with --to.")
    except Py4JJavaError as error:
        raise InputError(f"Cannot write {url}: {error.java_exception.getClass().getSimpleName()}.") from None
