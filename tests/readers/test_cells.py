"""Numbers, flags and dates, with ANSI mode on and off."""

import math

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from phenorm_spark.errors import InputError
from phenorm_spark.readers import arrays, spellings
from tests.readers.exports import save, written

NOT_NUMBERS = dict.fromkeys(
    [*spellings.MISSING, "Inf", "1e999", "1.2.3", "0x1F", "5d", "12%", "#DIV/0!", "(3)", ">600"]
)
NUMBERS = {
    ".": {
        "1.0": 1,
        "1e+05": 1e5,
        " 7\u00a0": 7,
        "+.5": 0.5,
        "\u22122": -2,
        "1,234.5": 1234.5,
        "1 200": 1200,
        "1,5": None,
    },
    ",": {"1,0": 1, "1,5E+03": 1500, "-0,25": -0.25, "1.234,5": 1234.5, "1.200": 1200, "1\u00a0234,5": 1234.5},
}
DAY, TIME = "2023-03-31 00:00:00", "2023-03-31 14:05:09"
FIRST, LAST = "0001-01-01 00:00:00", "9999-12-31 00:00:00"
# Each column's cells, and what they mean.
DATES = {
    "iso": {
        "2023-03-31": DAY,
        " 2023-03-31T14:05:09 ": TIME,
        "2023-03-31T14:05:09Z": TIME,
        "2023-03-31 14:05:09.250-05:00": f"{TIME}.25",
        "2023-03-31 02:05:09 PM": TIME,
        # No such time in New York.
        "2023-03-12 02:30": "2023-03-12 02:30:00",
        "2023-02-30": None,
    },
    "us": {"03/31/2023": DAY, "3/31/2023 2:05:09 PM": TIME, "4/1/2023 12:10 AM": "2023-04-01 00:10:00", "NULL": None},
    "german": {"31.03.2023": DAY, "31.03.2023 14:05:09": TIME, "01.04.2023": "2023-04-01 00:00:00", "31.02.2023": None},
    "names": {"31MAR2023": DAY, "31MAR2023:14:05:09": TIME, "31-Mar-2023": DAY, "March 31, 2023": DAY, "soon": None},
    "year first": {"2023/03/31": DAY, "20230331": DAY, "2023/3/31 14:05:09": TIME, "2023": None, "2023-03": None},
    "spreadsheet": {"45016": DAY, "45016.5869097": TIME, "18264": "1950-01-01 00:00:00"},
    "eight digits": {"20230331": DAY, "99991231": LAST, "17530101": "1753-01-01 00:00:00", "00010101": FIRST},
    "once integers": {"20230331.0": DAY, "99991231.0": LAST, "10101": FIRST, "99999999": None, "00000000": None},
    "placeholders": {
        "12/31/9999": LAST,
        "31DEC9999:23:59:59": "9999-12-31 23:59:59",
        "1/1/0001 12:00:00 AM": FIRST,
        "9999-12-31 23:59:59.9999999": "9999-12-31 23:59:59.999999",
        "2262-04-11 23:47:16.854775807": "2262-04-11 23:47:16.854775",
        "2958465": LAST,
    },
    "spreadsheet with open ends": {
        "45016": DAY,
        "2958465": LAST,
        "2958465.9999999": LAST,
        "401768": "2999-12-31 00:00:00",
        "132320": "2262-04-11 00:00:00",
    },
}


@pytest.fixture
def column_of(read, tmp_path):
    def make(cells, delimiter=",", other="a", **options):
        rows = [["row", "x", "other"], *([f"r{number:03}", cell, other] for number, cell in enumerate(cells))]
        return read(save(tmp_path, written(rows, delimiter).encode()), **options)

    return make


def values(table, column):
    return [value for _, value in sorted(table.frame.select(table.text("row"), column).collect())]


def times(table):
    return values(table, table.times("x")["x"].cast("string"))


@pytest.mark.parametrize("mark", NUMBERS)
def test_spark_and_arrow_read_the_same_numbers(column_of, any_mode, mark):
    cases = NUMBERS[mark] | NOT_NUMBERS
    table = column_of(cases, decimal=mark)
    assert values(table, table.number("x")) == list(cases.values())
    numbers, missing = arrays.numbers(pa.array(list(cases)), mark)
    assert [None if math.isnan(number) else number for number in numbers] == list(cases.values())
    assert missing.tolist() == [cell in spellings.MISSING for cell in cases]


@pytest.mark.parametrize(
    ("cells", "delimiter", "other", "mark"),
    [
        (["1,200", "0,5"], ";", "a", ","),
        (["1,200"], ";", "0,5", ","),
        (["1 234,5"], ";", "a", ","),
        (["1,200", "3.5"], ",", "a", "."),
        (["1,200"], ",", "0.5", "."),
        (["1.200"], ",", "a", "."),
        (["1.200"], ";", "0.5", "."),
        (["1,200"], ",", "a", None),
        (["1,200"], "\t", "a", None),
        (["1.200"], ";", "a", None),
        (["1.200"], ";", "0,5", None),
    ],
)
def test_the_decimal_mark_is_proved_or_asked_for(column_of, cells, delimiter, other, mark):
    table = column_of(cells, delimiter, other)
    if mark:
        assert table.decimal_mark("x") == mark
    else:
        with pytest.raises(InputError, match=r"column 'x': in 1 cell .* Set decimal"):
            table.number("x")


def test_flags_and_bounds(column_of, any_mode):
    flags = {"1": True, "1.0": True, " Yes": True, "TRUE": True, "0,0": False, "n": False, "2": None, "NA": None}
    table = column_of(flags)
    assert values(table, table.flag("x")) == list(flags.values())
    bounds = {">600": 600, "<= 0.5": 0.5, "\u226512": 12, "600": None, ">high": None}
    table = column_of(bounds)
    assert values(table, table.bound("x")) == list(bounds.values())


@pytest.mark.parametrize("style", DATES)
def test_dates(column_of, any_mode, style):
    assert times(column_of(DATES[style])) == list(DATES[style].values())


def test_dates_of_a_large_file_in_another_time_zone(spark, column_of, large):
    cases = DATES["iso"] | DATES["german"] | DATES["names"]
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    try:
        assert times(column_of(cases)) == list(cases.values())
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)
    with pytest.raises(InputError, match="could be swapped in 1 date"):
        column_of(["01/02/2023", "2023-01-31"]).times("x")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2023", "03.04.2023", "05/05/2023"], {}, "swapped in 2 dates. Set date_order"),
        (["13/02/2023", "02/13/2023"], {}, "day comes first in 1 date and the month in 1"),
        (["13/02/2023"], {"date_order": "mdy"}, '1 date must be "dmy"'),
        (["31MAR23", "2023-01-01", "2023-01-02"], {}, "two digits in 1 date.* Set earliest_year"),
        (["23-03-31"], {"earliest_year": 1940}, "any part could be the year .* Set date_order"),
        (["23100", "23101"], {}, r"from 1960 \(SAS\)"),
        (["22705", "22745", "22785", "51134"], {}, r"from 1960 \(SAS\)"),
        (["22705", *["51134"] * 9], {}, r"from 1960 \(SAS\)"),
        (["22705", *["2936547"] * 9], {}, r"from 1960 \(SAS\)"),
    ],
)
def test_dates_are_never_guessed(column_of, cells, options, message):
    with pytest.raises(InputError, match=f"column 'x': .*{message}"):
        column_of(cells, **options).times("x")


def test_a_spreadsheets_birth_dates_need_only_a_share_of_recent_days(column_of):
    assert times(column_of(range(18264, 33000, 400)))[0] == "1950-01-01 00:00:00"


def test_placeholders_may_be_most_of_a_column_of_integers(read, tmp_path):
    days = {"a": [20230331, 10101, 10101, 99991231], "b": [45016, 2958465, 2958465, 2958465]}
    pq.write_table(pa.table({"row": list("1234"), **days}), tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet")
    found = [values(table, column.cast("string")) for column in table.times("a", "b").values()]
    assert found == [[DAY, FIRST, FIRST, LAST], [DAY, LAST, LAST, LAST]]


def test_keys_and_other_columns_settle_dates(column_of, any_mode):
    table = column_of(["1/2/2023", "1/2/40 14:05", "31-MAR-23", "soon"], date_order="dmy", earliest_year=1940)
    assert times(table) == ["2023-02-01 00:00:00", "1940-02-01 14:05:00", DAY, None]
    table = column_of(["1/2/2023"], other="1/13/2023")
    assert values(table, table.times("x", "other")["x"].cast("string")) == ["2023-01-02 00:00:00"]
