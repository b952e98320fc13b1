"""Where the files go that a command writes without being told a place."""

import hashlib
import re
from pathlib import Path

from phenorm_spark.session import is_connect
from phenorm_spark.stages.job import Job


def file_stem(phenotype: str) -> str:
    """How a phenotype's files are named. No two phenotypes share a name, even on a disk that ignores letter case."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", phenotype):
        return phenotype
    readable = re.sub(r"[^A-Za-z0-9]+", "_", phenotype).strip("_") or "phenotype"
    return f"{readable}.{hashlib.sha256(phenotype.encode()).hexdigest()[:12]}"


def file_place(job: Job, folder: str, ending: str) -> Path | str:
    """A place under the root, or else in the working folder, as a catalog and Spark Connect take no file."""
    name, root, local = file_stem(job.config.phenotype) + ending, job.config.output.root, job.store.place.local_folder
    if root is not None and local is not None:
        return local / folder / name
    if root is None or is_connect(job.spark):
        return Path.cwd() / folder / name
    return f"{root.rstrip('/')}/{folder}/{name}"
