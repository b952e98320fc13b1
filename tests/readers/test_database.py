"""SQL databases, on a real PostgreSQL."""

import json
import re
import uuid

import pandas as pd
import pytest

from phenorm_spark import InputError
from phenorm_spark.config import load_config
from phenorm_spark.journal import Journal
from phenorm_spark.layouts.warehouse import Warehouse
from phenorm_spark.readers import Reader
from tests.features.events.warehouses import configure
from tests.layouts.test_warehouse_cases import assert_as_expected, tables_of
from tests.postgresql import PASSWORD, PASSWORD_VARIABLE, USER, postgresql
from tests.projects import Project, phenorm

LABEL = {"code_sets": {"a": {"drug": {"X": ["1"]}}}, "labels": {"a": {"kind": "count", "codes": "a"}}}
CONFIG = """
phenotype = "p"
output.root = "out"
code_sets.a.drug.X = ["1"]
labels.a = { kind = "count", codes = "a" }
input.layout = "events"
"""


def site_of(spark, folder, database, schema, **tables):
    config = configure(folder, LABEL | {"input": database.settings(schema) | {"tables": tables}})
    return Warehouse(config, Reader(spark, Journal(), jdbc=config.input.jdbc)).site


def project_of(spark, folder, database, schema):
    project = Project(spark, folder)
    jdbc = (f"input.jdbc.{key} = {json.dumps(value)}\n" for key, value in database.settings(schema)["jdbc"].items())
    project.config.write_text(f'{CONFIG}input.source = "{database.url}"\n{"".join(jdbc)}')
    return project


@pytest.mark.parametrize(
    "url",
    [
        "jdbc:postgresql://127.0.0.1/db?user=me&password=hunter2",
        "jdbc:sqlserver://127.0.0.1;user=me;PWD=hunter2",
        "postgresql://me:hunter2@127.0.0.1/db",
        "jdbc:postgresql://me:hunter2?;@127.0.0.1/db",
        "jdbc:mysql://me:hunter2@127.0.0.1/db",
        "jdbc:oracle:thin:me/hunter2@127.0.0.1:1521/db",
    ],
)
def test_a_password_in_the_config_is_refused_and_not_repeated(tmp_path, url):
    for keys in ({"source": url}, {"source": "jdbc:postgresql://127.0.0.1/db", "jdbc": {"password": "hunter2"}}):
        with pytest.raises(InputError, match="password_env") as refusal:
            configure(tmp_path, LABEL | {"input": keys})
        assert "hunter2" not in str(refusal.value)
    configure(tmp_path, LABEL | {"input": {"source": "jdbc:postgresql://127.0.0.1:5432/db?user=me@site"}})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["declared_map", "atlas_concept_sets"])
def test_a_case_gives_the_labels_that_its_files_give(spark, database, name):
    database.load(name, tables_of(name))
    assert_as_expected(spark, name, **database.settings(name))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bigint", "numeric", "varchar", "char(12)", "uuid"])
def test_a_table_is_read_once_by_several_connections_with_its_filter(spark, tmp_path, database, kind, capsys):
    schema = kind.partition("(")[0] + "_ids"
    ids = [str(uuid.UUID(int=7 * number)) if kind == "uuid" else str(7 * number) for number in range(200)]
    rows = pd.DataFrame({"mrn": [*ids, None, ids[0]], "status": [*["F", "P"] * 100, "F", " F"]})
    database.load(schema, {"dx": rows})
    database.sql(f"ALTER TABLE {schema}.dx ALTER mrn TYPE {kind} USING mrn::{kind}")
    map_ = {"into": "events", "columns": {"patient_id": "MRN"}, "where": "Status = 'F'"}
    site = site_of(spark, tmp_path, database, schema, DX=map_)
    with database.recording() as statements:
        table = site.table("dx")
        database.sql(f"DELETE FROM {schema}.dx")
        frame = table.select(table.identifier("patient_id"))
        reads = [sorted(str(row[0]) for row in frame.collect()) for _ in range(2)]
    assert reads == [sorted([*ids[::2], "None", ids[0]])] * 2
    fetches = [statement for statement in statements if 'SELECT "mrn","status" FROM' in statement]
    assert len(fetches) == 2
    assert all("\"status\" = 'F'" in statement for statement in fetches)
    site.reader.table(table.stored.source, site.options("dx"), "dx").frame.explain(extended=True)
    plan = capsys.readouterr().out
    assert "JDBCRelation" in plan
    assert PASSWORD not in plan


@pytest.fixture(scope="module")
def tiny(postgresql_server):
    postgresql_server.sql("""
        CREATE SCHEMA tiny;
        CREATE TABLE tiny.encounters AS
            SELECT n AS encounter_id, n AS patient_id, DATE '2022-03-01' AS start, 'other' AS setting
            FROM generate_series(1, 30000) n;
        CREATE TABLE tiny.events AS
            SELECT patient_id, encounter_id, start AS time, 'drug' AS domain, 'X' AS system, '1' AS code
            FROM tiny.encounters;
        CREATE FUNCTION tiny.code(n int) RETURNS text LANGUAGE sql STABLE AS
            $$ SELECT CASE WHEN n < 29000 THEN '1' ELSE pg_terminate_backend(pg_backend_pid())::text END $$;
        CREATE VIEW tiny.cut_off AS
            SELECT patient_id, encounter_id, time, domain, system, tiny.code(patient_id) AS code FROM tiny.events;
        CREATE ROLE guest LOGIN PASSWORD 'sesame-4711';
    """)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("input.jdbc.password_env=WRONG_PASSWORD", "it refused the login"),
        ("input.jdbc.password_env=NO_SUCH_VARIABLE", "password_env names is not set"),
        ("input.jdbc.user=guest", "no permission"),
        ("input.jdbc.schema=tinny", "no table in the schema 'tinny'.*tiny"),
        ("input.jdbc.driver=com.example.Driver", "no JDBC driver"),
        ("input.source=jdbc:sqlserver://127.0.0.1:{port}", "no JDBC driver"),
        ("input.source=jdbc:postgresql://127.0.0.1:{port}/other", "no such database"),
        ("input.tables.events.name=cut_off", "the connection was dropped"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(spark, tmp_path, database, tiny, monkeypatch, setting, message):
    monkeypatch.setenv("WRONG_PASSWORD", PASSWORD + "!")
    project = project_of(spark, tmp_path, database, "tiny")
    outcome = project("build", "--set", setting.format(port=database.port), expect=2)
    assert re.search(message, outcome.err)
    assert PASSWORD not in outcome.out + outcome.err
    assert project.commits() == {}


@pytest.mark.slow
def test_a_server_that_has_stopped_is_named(spark, tmp_path, monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    with postgresql() as stopped:
        project = project_of(spark, tmp_path, stopped, "public")
    assert "no connection could be made" in project("check", expect=2).err


@pytest.mark.slow
def test_init_looks_at_a_schema(spark, tmp_path, database):
    database.load("looked_at", tables_of("pcornet_codes"))
    keys = {"schema": "looked_at", "user": USER, "password_env": PASSWORD_VARIABLE}
    flags = [word for key, value in keys.items() for word in ("--set", f"input.jdbc.{key}={value}")]
    phenorm("init", tmp_path / "p.toml", "--from", database.url, *flags)
    settings = load_config(tmp_path / "p.toml").input
    assert (settings.layout, settings.source) == ("pcornet", database.url)
    assert settings.jdbc.model_dump(by_alias=True, exclude_none=True) == keys
