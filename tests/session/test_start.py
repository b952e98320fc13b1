import os
import shutil
import subprocess
import sys

import pytest

from phenorm_spark.errors import SetupError
from phenorm_spark.session.jars import check_java, delta_jars
from tests.projects import CONFIG, phenorm


def executable(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def test_no_java_is_one_message(tmp_path):
    (tmp_path / "p.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "phenorm_spark", "run", tmp_path / "p.toml"]
    done = subprocess.run(command, env={**os.environ, "JAVA_HOME": str(tmp_path)}, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.splitlines()[-1].startswith("Error: No Java was found")
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("version", "named"), [("1.7.0_80", "Java 7"), ("99.0.1", "Java 99")])
def test_the_wrong_java_is_named(tmp_path, monkeypatch, version, named):
    executable(tmp_path / "bin/java", f"""echo 'openjdk version "{version}"' >&2""")
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(SetupError, match=f"is {named}\\. Spark .* needs Java"):
        check_java()


def test_a_named_folder_of_jars_is_used_or_refused(tmp_path, monkeypatch):
    real = delta_jars()
    monkeypatch.setenv("PHENORM_DELTA_JARS", str(tmp_path))
    with pytest.raises(SetupError, match="lacks the delta-spark"):
        delta_jars()
    for jar in real:
        (tmp_path / jar.name).symlink_to(jar)
    assert delta_jars() == [tmp_path / jar.name for jar in real]


def test_mvn_fetches_the_jars_where_sparks_resolver_fails(tmp_path, monkeypatch):
    source = delta_jars()[0].parent
    monkeypatch.delenv("PHENORM_DELTA_JARS", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("JAVA_HOME", str(tmp_path / "no-java"))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    executable(tmp_path / "mvn", "exit 1")
    with pytest.raises(SetupError, match=r"could not be fetched.*PHENORM_DELTA_JARS"):
        delta_jars()
    executable(
        tmp_path / "mvn", f'for a; do case $a in -DoutputDirectory=*) cp "{source}"/*.jar "${{a#*=}}";; esac; done'
    )
    assert delta_jars() == [next((tmp_path / "cache").glob(f"*/*/{jar.name}")) for jar in sorted(source.glob("*.jar"))]


def test_a_local_session_is_private(spark):
    settings = spark.sparkContext.getConf()
    assert (settings.get("spark.driver.bindAddress"), spark.sparkContext.uiWebUrl) == ("127.0.0.1", None)


def test_the_mathematics_and_the_text_matcher_import_no_spark():
    script = """
import importlib, pkgutil, sys
import phenorm_spark.method, phenorm_spark.text
for module in pkgutil.iter_modules(phenorm_spark.method.__path__, "phenorm_spark.method."):
    importlib.import_module(module.name)
sys.exit("pyspark" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_folder_that_jars_prints_serves_a_machine_that_is_offline(tmp_path, monkeypatch):
    copy = shutil.copytree(phenorm("jars").out.strip(), tmp_path / "copy")
    names = [jar.name for jar in delta_jars()]
    monkeypatch.setenv("PHENORM_DELTA_JARS", str(copy))
    assert delta_jars() == [copy / name for name in names]
