"""Where a report goes, and writing it whole or not at all."""

import hashlib
import re
import tempfile
from pathlib import Path

from phenorm_spark.config.schema import Output
from phenorm_spark.method.fitted import FittedModel
from phenorm_spark.session import is_connect
from phenorm_spark.session.file_systems import file_system
from phenorm_spark.store.tables import Store


def file_name(phenotype: str) -> str:
    """Distinct for distinct names, even on a disk that ignores letter case."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", phenotype):
        return f"{phenotype}.html"
    readable = re.sub(r"[^A-Za-z0-9]+", "_", phenotype).strip("_") or "phenotype"
    return f"{readable}.{hashlib.sha256(phenotype.encode()).hexdigest()[:12]}.html"


def report_place(store: Store, output: Output) -> Path | str:
    """Under the root, or else in the working folder: no file can be put in a catalog, nor through Spark Connect."""
    name = file_name(store.phenotype)
    if output.root is not None and store.place.local_folder is not None:
        return store.place.local_folder / "reports" / name
    if output.root is None or is_connect(store.spark):
        return Path.cwd() / "reports" / name
    return f"{output.root.rstrip('/')}/reports/{name}"


def read_fit_counts(store: Store, model: FittedModel) -> dict[str, int]:
    """What the fit left out, which the model itself does not hold."""
    fit = store.newest("runs", ["row_counts"], stage=["fit"], model_id=[model.fit_id])
    return {what: number for what, number in (fit["row_counts"] if fit else {}).items() if what != "models"}


def write_to_url(url: str, text: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft")
        draft.write_text(text, encoding="utf-8")
        file_system().upload(draft, url)
