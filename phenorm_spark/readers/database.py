"""Tables of a SQL database, through Spark's JDBC source.

The password goes from the environment into Spark's options, which Spark masks in its plans. No message here quotes a
driver's own, since that may hold a cell or a credential.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import types as T

from phenorm_spark.errors import InputError, database_fault, message_of, some_of, suggest
from phenorm_spark.journal import progress
from phenorm_spark.readers.content import Content, InSpark
from phenorm_spark.session import SPARK_ERRORS, analyzed, parallelism, snapshot

if TYPE_CHECKING:
    from phenorm_spark.read_options import Jdbc

POSTGRESQL_DRIVER, POSTGRESQL_COORDINATE = "org.postgresql.Driver", "org.postgresql:postgresql:42.7.8"
# A warehouse is shared with other users, however many cores the cluster has.
MOST_CONNECTIONS = 8
_MOST_TABLES = 200_000
_QUOTED_BY_BACKTICKS = ("mysql", "mariadb", "databricks", "hive2")
_LAST_CHARACTERS = "0123456789abcdef"
# Unlike information_schema, PostgreSQL's own catalog has materialized views, and tables that the user may not read.
_POSTGRESQL_TABLES = """
SELECT n.nspname, c.relname, pg_table_is_visible(c.oid) AS is_default
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname NOT IN ('pg_catalog', 'information_schema')
"""
_STANDARD_TABLES = """
SELECT TABLE_SCHEMA, TABLE_NAME, 1 AS is_default FROM INFORMATION_SCHEMA.TABLES
WHERE UPPER(TABLE_SCHEMA) <> 'INFORMATION_SCHEMA'
"""


class Database:
    """One database. The location of a table is the URL, a # and the table's name in SQL."""

    def __init__(self, spark: SparkSession, url: str, settings: "Jdbc") -> None:
        self.spark, self.url, self._settings = spark, url, settings
        self._dialect = url.split(":")[1].lower()
        self._has_fetched_driver = False

    def tables(self, schema: str | None = None) -> list[tuple[str, str]]:
        """The name and the location of each table of a schema: this one, else the config's, else the default ones."""
        if self._catalog is None:
            raise InputError(f"{self.url} has no information_schema, so its tables cannot be listed.")
        schema = schema or self._settings.schema_name
        schemas = sorted({row[0] for row in self._catalog})
        if schema is None:
            rows = [row for row in self._catalog if row[2]]
        else:
            same = [schema] if schema in schemas else [other for other in schemas if other.lower() == schema.lower()]
            rows = [row for row in self._catalog if row[0] in same]
        if not rows:
            there = f" There are tables in {some_of(schemas)}.{suggest(schema or '', schemas)}" if schemas else ""
            which = f"the schema {schema!r}" if schema else "its default schema"
            raise InputError(f"{self.url} has no table in {which}. Check input.jdbc.schema.{there}")
        return [(name, f"{self.url}#{self.quoted(its)}.{self.quoted(name)}") for its, name, _ in rows]

    def find(self, name: str) -> list[str]:
        """The locations of the tables of this name, in any letter case. The name may start with a schema's."""
        schema, _, table = name.rpartition(".")
        if self._catalog is not None:
            tables = self.tables(schema or None)
            exact = [location for its, location in tables if its == table]
            return exact or [location for its, location in tables if its.lower() == table.lower()]
        # With no list of tables, the name is tried as the database would spell it.
        qualified = ".".join(filter(None, (schema or self._settings.schema_name, table)))
        is_there = (
            re.fullmatch(r"[\w$.]+", qualified) and self._answer(f"SELECT * FROM {qualified} WHERE 1 = 0") is not None
        )
        return [f"{self.url}#{qualified}"] if is_there else []

    def quoted(self, name: str) -> str:
        mark = "`" if self._dialect in _QUOTED_BY_BACKTICKS else '"'
        return mark + name.replace(mark, 2 * mark) + mark

    def scan(self, table: str, key: T.StructField | None = None) -> DataFrame:
        """A table's rows, fetched anew at each use. With a `key`, several connections each fetch a share."""
        tasks = min(max(parallelism(self.spark), 2), MOST_CONNECTIONS)
        split: dict[str, Any] = {}
        if key and isinstance(key.dataType, T.StringType):
            split["predicates"] = self._by_last_character(key.name, tasks)
        elif key and isinstance(key.dataType, T.NumericType):
            column = self.quoted(key.name)
            low, high = self.query(f"SELECT MIN({column}) AS lowest, MAX({column}) AS highest FROM {table}")[0]
            if low is not None and -(1 << 62) < low < high < 1 << 62:
                split = {"column": column, "lowerBound": int(low), "upperBound": int(high), "numPartitions": tasks}
        return self._load(table, **split)

    def query(self, sql: str) -> list[Any]:
        return self._load(f"({sql}) answer").limit(_MOST_TABLES).collect()

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn Spark's errors within the block into ones that name the cause."""
        try:
            yield
        except SPARK_ERRORS as error:
            cause = database_fault(error) or "the database refused the query, or holds a value that Spark cannot take"
            raise InputError(f"Cannot read {what} {self.url}: {cause}.") from None

    @cached_property
    def _catalog(self) -> list[Any] | None:
        """Each table's schema and name, and whether it is found with no schema named; or None if there is no list."""
        return self._answer(_POSTGRESQL_TABLES if self._dialect == "postgresql" else _STANDARD_TABLES)

    def _answer(self, sql: str) -> list[Any] | None:
        """A query's rows, or None if it names something that the database does not have."""
        with self.reading("the tables of"):
            try:
                return self.query(sql)
            except SPARK_ERRORS as error:
                if database_fault(error) or self._dialect == "postgresql":
                    raise
                return None

    def _load(self, table: str, **split: Any) -> DataFrame:
        try:
            return analyzed(self.spark.read.jdbc(self.url, table, properties=self._options(), **split))
        except SPARK_ERRORS as error:
            is_ours = self._options().get("driver") == POSTGRESQL_DRIVER and not self._has_fetched_driver
            if not (is_ours and re.search(f"ClassNotFoundException.*{POSTGRESQL_DRIVER}", message_of(error))):
                raise
        # Executors import this module, and lack what fetching needs.
        from phenorm_spark.session.jars import add_jar, fetched_jars

        self._has_fetched_driver = True
        for jar in fetched_jars(POSTGRESQL_COORDINATE, ["org.postgresql"], ["postgresql"]):
            add_jar(self.spark, jar)
        return self._load(table, **split)

    def _options(self) -> dict[str, str]:
        settings = self._settings
        if settings.password_env and settings.password_env not in os.environ:
            raise InputError("The environment variable that input.jdbc.password_env names is not set.")
        options = {
            "user": settings.user,
            "password": settings.password_env and os.environ[settings.password_env],
            "driver": settings.driver or (POSTGRESQL_DRIVER if self._dialect == "postgresql" else None),
            # Some drivers would otherwise hold a whole table in memory.
            "fetchsize": "10000",
            # A time with no zone stays as it is written, whatever the machine's zone.
            "preferTimestampNTZ": "true",
        }
        return {key: value for key, value in options.items() if value is not None}

    def _by_last_character(self, key: str, tasks: int) -> list[str]:
        """Conditions of which each row meets exactly one. Databases have no hash function in common."""
        # PostgreSQL's LIKE does not take a uuid.
        cell = self.quoted(key) + "::text" * (self._dialect == "postgresql")
        shares = [
            " OR ".join(f"{cell} LIKE '%{last}'" for last in sorted({*share, *share.upper()}))
            for share in (_LAST_CHARACTERS[task::tasks] for task in range(1, tasks))
        ]
        return [f"({share})" for share in (*shares, f"{cell} IS NULL OR NOT ({' OR '.join(shares)})")]


class InDatabase(InSpark):
    """A table of a database. Its own frame queries the database at each use, which suits only a vocabulary."""

    def __init__(self, database: Database, table: str) -> None:
        self._database, self._table = database, table
        self._snapshots: dict[str, Content] = {}
        with database.reading(f"{table} in"):
            super().__init__(database.scan(table))

    def row_count(self) -> int:
        if "rows" not in self.answers:
            with self._database.reading(f"{self._table} in"):
                self.answers["rows"] = int(self._database.query(f"SELECT COUNT(*) AS total FROM {self._table}")[0][0])
        return self.answers["rows"]

    def read_once(self, key: int | None, prefilter: Column | None) -> Content:
        """A build looks at a table several times, and the database may change in between."""
        if repr(prefilter) not in self._snapshots:
            progress(f"Reading {self._table} from the database")
            with self._database.reading(f"{self._table} in"):
                scan = InSpark(self._database.scan(self._table, None if key is None else self._named.schema[key]))
                if scan.names != self.names:
                    raise InputError(
                        f"The columns of {self._table} changed while it was being read. Run the command again."
                    )
                rows = scan.frame if prefilter is None else scan.frame.where(prefilter)
                self._snapshots[repr(prefilter)] = InSpark(snapshot(rows).toDF(*self.names))
        return self._snapshots[repr(prefilter)]
