"""What a local Spark needs before it can start: a suitable Java, and Delta's jars, which Delta's wheel lacks."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import pyspark
from filelock import FileLock
from pyspark.find_spark_home import _find_spark_home
from pyspark.sql import SparkSession

from phenorm_spark.errors import SetupError
from phenorm_spark.journal import progress
from phenorm_spark.session.cluster import is_connect

JARS_VARIABLE = "PHENORM_DELTA_JARS"
# Spark has the rest of Delta's dependencies already, in the versions that it needs.
_GROUPS = ("io.delta", "io.unitycatalog")
_DELTA_JARS = ("delta-spark", "delta-storage")
_FETCH_SECONDS = 600
_POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>local</groupId><artifactId>delta-jars</artifactId><version>1</version>
<dependencies><dependency>
<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>
</dependency></dependencies></project>"""


def _supported_java_versions() -> tuple[int, ...]:
    spark = tuple(int(part) for part in pyspark.__version__.split(".")[:2])
    if spark < (4, 0):
        return (8, 11, 17)
    return (17, 21) if spark < (4, 2) else (17, 21, 25)


def check_java() -> None:
    """Raise one message that says what to do, unless Spark will find a Java it supports."""
    supported = _supported_java_versions()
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


def delta_coordinate() -> str:
    """The Maven coordinate of the Delta that suits the installed Spark."""
    try:
        delta = metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        raise SetupError(
            f"Spark has no Delta. Give spark-submit its jars with --packages or --jars, or set {JARS_VARIABLE}."
        ) from None
    if delta.startswith("3."):
        return f"io.delta:delta-spark_2.12:{delta}"
    spark = "" if delta.startswith("4.0.") else "_" + ".".join(pyspark.__version__.split(".")[:2])
    return f"io.delta:delta-spark{spark}_2.13:{delta}"


def delta_jars() -> list[Path]:
    """Delta's jars, from the folder that PHENORM_DELTA_JARS names, or else fetched once and cached."""
    if named := os.environ.get(JARS_VARIABLE):
        if not _has_jars(Path(named), _DELTA_JARS):
            raise SetupError(
                f"{JARS_VARIABLE} is {named}, which lacks the delta-spark and delta-storage jars. "
                "Run `phenorm jars` on a machine that is online and copy the folder that it prints."
            )
        return sorted(Path(named).absolute().glob("*.jar"))
    coordinate = delta_coordinate()
    jars = fetched_jars(coordinate, _GROUPS, _DELTA_JARS)
    if not jars:
        raise SetupError(
            f"Delta's jars ({coordinate}) could not be fetched, by Spark or by mvn. Run `phenorm jars` on a machine "
            f"that is online, copy the folder that it prints to this one, and set {JARS_VARIABLE} to the copy."
        )
    return jars


def fetched_jars(coordinate: str, groups: Sequence[str], needed: Sequence[str]) -> list[Path]:
    """The cached jars of a Maven artifact and its dependencies in `groups`; none if any of `needed` is missing."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "phenorm-spark")
    folder = cache / coordinate.replace(":", "-")
    if not _has_jars(folder, needed):
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / "fetch.lock"):
            if not _has_jars(folder, needed) and not _fetch(coordinate, groups, needed, folder):
                return []
    return sorted(folder.glob("*.jar"))


def add_jar(spark: SparkSession, jar: Path) -> None:
    """Give a running session, and its executors, the classes in a jar on this machine."""
    if is_connect(spark):
        spark.addArtifacts(str(jar))
    else:
        spark._jsparkSession.sessionState().resourceLoader().addJar(jar.as_uri())


def spark_has_delta() -> bool:
    """Whether Delta is installed in Spark's own folder of jars."""
    return _has_jars(Path(_find_spark_home(), "jars"), _DELTA_JARS)


def _has_jars(folder: Path, needed: Sequence[str]) -> bool:
    return all(any(folder.glob(f"*{name}*.jar")) for name in needed)


def _fetch(coordinate: str, groups: Sequence[str], needed: Sequence[str], folder: Path) -> bool:
    progress(f"Fetching the jars of {coordinate}, once")
    for resolve in (_resolve_with_spark, _resolve_with_maven):
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            jars = Path(scratch, "found")
            jars.mkdir()
            if resolve(coordinate, groups, jars) and _has_jars(jars, needed):
                shutil.rmtree(folder, ignore_errors=True)
                jars.rename(folder)
                return True
    return False


def _resolve_with_spark(coordinate: str, groups: Sequence[str], jars: Path) -> bool:
    ivy, script = jars.with_name("ivy"), jars.with_name("empty.py")
    script.touch()
    submit = Path(_find_spark_home(), "bin", "spark-submit.cmd" if os.name == "nt" else "spark-submit")
    options = ["--master", "local", "--packages", coordinate, "--conf", f"spark.jars.ivy={ivy}"]
    if not _succeeds([str(submit), *options, str(script)]):
        return False
    for group in groups:
        for jar in ivy.glob(f"jars/{group}_*.jar"):
            jar.rename(jars / jar.name.removeprefix(f"{group}_"))
    return True


def _resolve_with_maven(coordinate: str, groups: Sequence[str], jars: Path) -> bool:
    pom = jars.with_name("pom.xml")
    pom.write_text(_POM.format(*coordinate.split(":")))
    options = [f"-DoutputDirectory={jars}", f"-DincludeGroupIds={','.join(groups)}"]
    return _succeeds([shutil.which("mvn") or "mvn", "-B", "-f", str(pom), "dependency:copy-dependencies", *options])


def _succeeds(command: list[str]) -> bool:
    environment = {**os.environ, "PYSPARK_PYTHON": sys.executable, "SPARK_HOME": _find_spark_home()}
    try:
        subprocess.run(command, env=environment, capture_output=True, timeout=_FETCH_SECONDS, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return True
