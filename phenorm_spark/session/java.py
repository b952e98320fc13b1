"""Finding a Java that this Spark runs on."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pyspark

from phenorm_spark.errors import SetupError


def supported_versions() -> tuple[int, ...]:
    spark = tuple(int(part) for part in pyspark.__version__.split(".")[:2])
    if spark < (4, 0):
        return (8, 11, 17)
    return (17, 21) if spark < (4, 2) else (17, 21, 25)


def check_java() -> None:
    """Raise one message that says what to do, unless Spark will find a Java it supports."""
    supported = supported_versions()
    advice = (
        f"Spark {pyspark.__version__} needs Java {' or '.join(map(str, supported))}. Install one (for example "
        "`apt install openjdk-17-jre-headless` or `brew install openjdk@17`) and point JAVA_HOME at it."
    )
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home, "bin")) if home else None)
    if java is None:
        raise SetupError(f"No Java was found {f'in JAVA_HOME ({home})' if home else 'on the PATH'}. {advice}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    match = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)
    if match is None:
        raise SetupError(f"{java} does not run as Java. {advice}")
    if not min(supported) <= int(match[1]) <= max(supported):
        raise SetupError(f"{java} is Java {match[1]}. {advice}")
