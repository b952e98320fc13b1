"""A table of any format, with its columns found by name and read as text, numbers, flags or times."""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.errors import InputError, Unquotable, plural, suggest
from phenorm_spark.locations import is_database
from phenorm_spark.readers import arrays, cells, dates
from phenorm_spark.readers.cells import may_be_decimal
from phenorm_spark.readers.content import BatchFunction, Content, InMemory, InSpark, alias
from phenorm_spark.readers.dialect import column_key, may_be_data
from phenorm_spark.session import union_all

if TYPE_CHECKING:
    from phenorm_spark.read_options import ReadOptions

_FRACTION = "^[0-9]+[.][0-9]*[1-9][0-9]*$"
_AGES = ("recent", "early")

Answer = TypeVar("Answer")


class Table:
    """One source, under the name that messages give it. Columns are found in any letter case.

    The columns of `frame` are named by position, so reach one through `raw`, `text`, `number`, `flag` or `times`.
    """

    def __init__(self, name: str, source: str, version: str, content: Content, options: "ReadOptions") -> None:
        self.name, self.source, self.version, self.columns = name, source, f"{source} ({version})", list(content.names)
        self._content, self._options = content, options
        self._may_lack_header = not isinstance(content, InSpark) and may_be_data(self.columns)
        if self._may_lack_header:
            self.columns = [Unquotable(column) for column in self.columns]
        self._positions = {column_key(column): position for position, column in enumerate(self.columns)}
        self._frame: DataFrame | None = None
        # Set for a data model that is defined in SAS, whose exports often have dates as days from 1960.
        self.may_have_sas_dates = False
        # How the table as a whole has been taken to be written: its columns, date order and decimal marks. New rows
        # can overturn any of these, so an incremental run compares them with those of the last build.
        self.choices = {
            "the columns": repr([(n, t.simpleString()) for n, t in zip(self.columns, content.types, strict=True)])
        }

    @property
    def frame(self) -> DataFrame:
        return self._content.frame if self._frame is None else self._frame

    @property
    def is_in_database(self) -> bool:
        return is_database(self.source)

    def has(self, name: str) -> bool:
        return column_key(name) in self._positions

    def resolve(self, name: str) -> str:
        return self.columns[self._position(name)]

    def type(self, name: str) -> T.DataType:
        return self._content.types[self._position(name)]

    def raw(self, name: str) -> Column:
        return F.col(self.sql(name))

    def text(self, name: str) -> Column:
        return F.expr(self._text_sql(name))

    def identifier(self, name: str) -> Column:
        """Text, in which a whole number that was saved as a float is spelled in plain digits again."""
        return F.expr(cells.identifier(self.sql(name), self.type(name)))

    def is_among(self, name: str, numbers: Collection[int]) -> Column:
        """Whether `identifier` is one of these. On a column of numbers, Spark hands this to the scan."""
        column, kind = self.sql(name), self.type(name)
        if not numbers:
            return F.lit(False)
        # A decimal with more places has no room for a long id.
        if isinstance(kind, T.IntegralType | T.DoubleType) or (isinstance(kind, T.DecimalType) and kind.scale <= 18):
            return F.expr(f"{column} IN ({', '.join(f'{number:d}' for number in sorted(numbers))})")
        listed = ", ".join(f"'{number:d}'" for number in sorted(numbers))
        return F.expr(f"{cells.identifier(column, kind)} IN ({listed})")

    def has_rows(self) -> bool:
        if isinstance(self._content, InMemory):
            return len(self._content.table) > 0
        return self._once("has rows", lambda: not self._content.frame.isEmpty())

    def has_other_than(self, name: str, pattern: str) -> bool:
        """Whether any cell is neither missing nor a match for the pattern."""
        return self._has_cell(name, pattern, matching=False, sign=self.raw(name).isNotNull())

    def has_fraction(self, name: str) -> bool:
        """Whether a column of text holds a number such as 11.1, which is not whole."""
        is_text = isinstance(self.type(name), T.StringType)
        return is_text and self._has_cell(name, _FRACTION, matching=True, sign=may_be_decimal(self.raw(name)))

    def _has_cell(self, name: str, pattern: str, *, matching: bool, sign: Column) -> bool:
        """Whether some cell that is not missing matches the pattern or, without `matching`, fails to.

        `sign` is a cheaper condition that every such cell meets, and that Spark can hand to the scan.
        """
        position = self._position(name)
        if isinstance(self._content, InMemory):
            texts = (arrays.text(part).drop_null() for part in self._content.table.column(position).chunks)
            return any(arrays.count_matches(some, pattern) != (0 if matching else len(some)) for some in texts)
        is_such = sign & (self.text(name).rlike(pattern) == matching)
        return self._once((position, pattern, matching), lambda: not self._content.frame.where(is_such).isEmpty())

    def _once(self, question: Hashable, query: Callable[[], Answer]) -> Answer:
        """The answer to a query over the whole source, which is run only the first time that it is asked."""
        answers = self._content.answers
        if question not in answers:
            answers[question] = query()
        return answers[question]

    def number(self, name: str) -> Column:
        return F.expr(cells.number(self.sql(name), self.type(name), self.decimal_mark(name)))

    def bound(self, name: str) -> Column:
        """The number in a cell such as >600; null in any other."""
        if not isinstance(self.type(name), T.StringType):
            return F.lit(None).cast("double")
        return F.expr(cells.bound(self.sql(name), self.decimal_mark(name)))

    def flag(self, name: str) -> Column:
        return F.expr(cells.flag(self.sql(name), self.type(name)))

    def times(self, *names: str) -> dict[str, Column]:
        """Each column as a time. Whether the day or the month comes first is judged from all of them together."""
        written = [name for name in names if not dates.is_time(self.type(name))]
        signs = self._once(("dates", *written), lambda: self._date_signs(written)) if written else {}
        sas: dates.Sas = "yes" if self._content.has_sas_dates else "likely" if self.may_have_sas_dates else "no"
        styles = dates.detect_styles(signs, self._options, self.name, sas) if written else {}
        self.choices |= {f"the dates in {n!r}": repr((s.order, s.sas_unit or s.serials)) for n, s in styles.items()}
        return {
            name: F.expr(dates.time(f"string({self.sql(name)})", self._text_sql(name), styles[name]))
            if name in styles
            else self.raw(name).cast("timestamp_ntz")
            for name in names
        }

    def seconds_of_day(self, name: str) -> Column:
        return F.expr(dates.seconds_of_day(self._text_sql(name)))

    def narrowed(
        self, keep: Sequence[str], inputs: Sequence[str] = (), function: BatchFunction | None = None, adds: str = ""
    ) -> "Table":
        """A table whose frame has only the columns `keep`, and those that `function` makes of the `inputs`.

        `adds` is their schema. This is the quick way through a very wide table: the inputs stay in Arrow.
        """
        kept = list(dict.fromkeys(map(self._position, keep)))
        fields = [T.StructField(alias(position), self._content.types[position]) for position in kept]
        added = T._parse_datatype_string(adds).fields if adds else []  # type: ignore[attr-defined]
        width = len(kept)
        return self.over(
            self._content.map_batches(
                [*kept, *map(self._position, inputs)],
                lambda columns: columns[:width] + (function(columns[width:]) if function else []),
                T.StructType(fields + added),
            )
        )

    def extended(self, rows: DataFrame, added: Mapping[str, tuple[Column, Collection[str]]]) -> "Table":
        """A table of `rows`, which were derived from this one's frame, with this one's columns and then more.

        Each added column comes with the names of those that it is made from, whose decimal mark its text has too.
        """
        own = [F.col(alias(position)) for position in range(len(self.columns))]
        content = InSpark(rows.select(*own, *(column for column, _ in added.values())).toDF(*self.columns, *added))
        content.delimiters, content.has_sas_dates = self._content.delimiters, self._content.has_sas_dates
        if (signs := self._content.decimal_signs) is not None:
            of_added = [sum((signs[self._position(n)] for n in names), Counter[str]()) for _, names in added.values()]
            content.decimal_signs = [*signs, *of_added]
        return self._with(content)

    def read_once(self, key: str | None, prefilter: Column | None) -> "Table":
        """The table as it is now, if a second read of it could differ. See `Content.read_once`."""
        content = self._content.read_once(None if key is None else self._position(key), prefilter)
        return self if content is self._content else self._with(content)

    def _with(self, content: Content) -> "Table":
        table = Table(self.name, self.source, "", content, self._options)
        table.version, table.choices, table.may_have_sas_dates = self.version, self.choices, self.may_have_sas_dates
        return table

    def over(self, frame: DataFrame) -> "Table":
        """The same table, for a frame that was derived from this one's."""
        table = copy.copy(self)
        table._frame = frame
        return table

    def decimal_mark(self, name: str) -> str | None:
        """The column's decimal mark, or None if nothing shows it. Points are then decimal, and 1,234 is unreadable."""
        mark = self._decimal_mark(name)
        self.choices[f"the decimal mark of {name!r}"] = mark or ""
        return mark

    def _decimal_mark(self, name: str) -> str | None:
        every = self._content.decimal_signs
        if self._options.decimal or every is None:
            return self._options.decimal
        signs = every[self._position(name)]
        if not signs or signs["."] >= max(signs[","], 1):
            return "."
        delimiters, shown = self._content.delimiters, self._marks_shown
        is_local = delimiters != {","} and "," in shown
        if (signs[","] and is_local) or ((signs[","] or is_local) and not signs[".?"]):
            return ","
        if delimiters == {","} and shown == {"."}:
            return "."
        # Semicolons come from countries where 1.200 is a thousand and more.
        if not (signs[","] or signs[",?"] or is_local or (";" in delimiters and not shown)):
            return "."
        raise InputError(
            f"{self.name}, column {self.resolve(name)!r}: in {plural(signs['.?'] + signs[',?'], 'cell')} a mark before "
            'three digits may be decimal or may group thousands. Set decimal = "." or ",".'
        )

    @cached_property
    def _marks_shown(self) -> set[str]:
        """The decimal marks that some column proves."""
        every = self._content.decimal_signs or []
        return {"," if signs[","] > signs["."] else "." for signs in every if signs[","] or signs["."]}

    def _position(self, name: str) -> int:
        if not self.has(name):
            hint = "" if len(self.columns) == 1 else suggest(name, self.columns)
            doubt = " Its first row must name the columns." if self._may_lack_header else ""
            raise InputError(f"{self.name} has no column {name!r}.{doubt}{hint or self._content.header_advice}")
        return self._positions[column_key(name)]

    def sql(self, name: str) -> str:
        """The name of a column in `frame`."""
        return alias(self._position(name))

    def _text_sql(self, name: str) -> str:
        return cells.text(self.sql(name), self.type(name))

    def _date_signs(self, names: list[str]) -> dict[str, Counter[str]]:
        """Each column's evidence of its date format, as `dates.detect_styles` takes it."""
        signs = self._count_date_patterns(names)
        for name, found in signs.items():
            if dates.has_serials(found) and found["recent_serial"] and found["early_serial"] > found["year_one"]:
                values = self._content.frame.select(self.text(name).alias("day")).distinct()
                counts = [f"count_if(day RLIKE '{dates.FORMAT_PATTERNS[f'{age}_serial']}')" for age in _AGES]
                row = values.selectExpr(*counts).collect()[0]
                found.update({f"{age}_values": count for age, count in zip(_AGES, row, strict=True)})
        return signs

    def _count_date_patterns(self, names: list[str]) -> dict[str, Counter[str]]:
        signs: dict[str, Counter[str]] = {name: Counter() for name in names}
        if isinstance(self._content, InMemory):
            for name, found in signs.items():
                column = arrays.text(
                    arrays.combine_chunks(self._content.table.column(self._position(name)))
                ).drop_null()
                other = column.filter(pc.invert(pc.match_substring_regex(column, "^....-..-")))
                found.update(
                    {sign: arrays.count_matches(other, pattern) for sign, pattern in dates.FORMAT_PATTERNS.items()}
                )
                found.update(cells=len(column), other=len(other))
            return signs
        others, counts = [], []
        for number, name in enumerate(signs):
            is_iso = dates.looks_iso(f"string({self.sql(name)})")
            others += [f"{is_iso} AS iso{number}", f"if({is_iso}, NULL, {self._text_sql(name)}) AS other{number}"]
            counts += [f"count_if(other{number} RLIKE '{pattern}')" for pattern in dates.FORMAT_PATTERNS.values()]
            counts += [f"count(other{number})", f"count(other{number}) + count_if(iso{number})"]
        totals = iter(self.frame.selectExpr(*others).selectExpr(*counts).collect()[0])
        for found in signs.values():
            found.update({sign: next(totals) for sign in [*dates.FORMAT_PATTERNS, "other", "cells"]})
        return signs


def count_rows(tables: Mapping[str, Table]) -> dict[str, int]:
    """Each table's number of rows, in one query, which Parquet and Delta answer from their files' own counts."""
    answers = {name: table._content.answers for name, table in tables.items()}
    for name, table in tables.items():
        if "rows" not in answers[name] and (count := table._content.row_count()) is not None:
            answers[name]["rows"] = count
    if unknown := [name for name in tables if "rows" not in answers[name]]:
        totals = union_all(
            tables[name].frame.agg(F.count("*").alias("rows")).withColumn("name", F.lit(name)) for name in unknown
        )
        for count, name in totals.collect():
            answers[name]["rows"] = count
    return {name: answers[name]["rows"] for name in tables}
