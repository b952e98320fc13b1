"""A real PostgreSQL for the tests. It listens on loopback only, and keeps its data in a folder of its own."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from tests.clusters.servers import free_port

USER, PASSWORD, PASSWORD_VARIABLE = "analyst", "sesame-4711", "PHENORM_TEST_PASSWORD"
_TYPES = {"integer": "bigint", "floating": "numeric", "date": "date", "datetime64": "timestamp"}


@dataclass
class Server:
    programs: Path
    port: int
    log: Path

    @property
    def url(self):
        return f"jdbc:postgresql://127.0.0.1:{self.port}/postgres"

    def settings(self, schema):
        """The keys of [input] that read a schema."""
        return {"source": self.url, "jdbc": {"schema": schema, "user": USER, "password_env": PASSWORD_VARIABLE}}

    def sql(self, statement, rows=None):
        where = ["--host", "127.0.0.1", "--port", str(self.port), "--username", USER, "--dbname", "postgres"]
        command = [self.programs / "psql", "--no-psqlrc", *where, "--command", statement]
        environment = os.environ | {"PGPASSWORD": PASSWORD}
        done = subprocess.run(command, input=rows, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def load(self, schema, tables):
        """Names are not quoted, so the server folds them to lower case, as at most sites."""
        self.sql(f"CREATE SCHEMA {schema}")
        for name, table in tables.items():
            kinds = (_TYPES.get(pd.api.types.infer_dtype(table[column]), "varchar") for column in table)
            columns = ", ".join(f'"{column.lower()}" {kind}' for column, kind in zip(table, kinds, strict=True))
            self.sql(f"CREATE TABLE {schema}.{name} ({columns})")
            self.sql(f"COPY {schema}.{name} FROM STDIN (FORMAT csv)", table.to_csv(index=False, header=False))

    @contextlib.contextmanager
    def recording(self):
        """Yields a list that, once the block has ended, has the statements that the server was sent within it."""
        statements, start = [], self.log.stat().st_size
        yield statements
        statements += self.log.read_bytes()[start:].decode().split("LOG: ")


def _programs():
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
    assert found, "These tests start a PostgreSQL server. Install it, as with: apt-get install postgresql"
    return Path(found[0]).resolve().parent


@contextlib.contextmanager
def postgresql():
    programs, port = _programs(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        # PostgreSQL will not run as root.
        owner = "nobody" if os.geteuid() == 0 else None
        if owner:
            shutil.chown(folder, owner)

        def run(program, *words):
            done = subprocess.run(
                [programs / program, "--pgdata", "data", *words], cwd=folder, user=owner, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout + done.stderr

        Path(folder, "password").write_text(PASSWORD)
        Path(folder, "password").chmod(0o644)
        login = ["--username", USER, "--pwfile", "password", "--auth", "scram-sha-256"]
        run("initdb", *login, "--encoding", "UTF8", "--no-locale", "--no-sync")
        options = f"-h 127.0.0.1 -p {port} -k '' -c fsync=off -c log_statement=all"
        run("pg_ctl", "start", "--log", "log", "--options", options)
        try:
            yield Server(programs, port, Path(folder, "log"))
        finally:
            run("pg_ctl", "stop", "--mode", "immediate")
