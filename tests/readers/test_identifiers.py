"""Ids, by the quick way for plain ones and the slow way for the rest."""

import itertools
import re

from pyspark.sql import functions as F
from pyspark.sql import types as T

from phenorm_spark.readers import cells, spellings
from phenorm_spark.readers.cells import is_plain_id

EXPONENTS = {"1e+05": "100000", "1.2E7": "12000000", "1E5": "1E5", "1.25e+1": "1.25e+1", "P1e+05": "P1e+05"}


def spelled(cell):
    cell = cell.strip(spellings.SPACES)
    whole = re.fullmatch(r"(-?[0-9]+)([.]0*|,0)", cell)
    return None if cell in spellings.MISSING else whole[1] if whole else cell


def test_ids_are_trimmed_and_whole_numbers_respelled(spark):
    letters = ["", " ", "\t", "\u00a0", "\ufeff", "0", "7", ".", ",", "-", "P", "f", "\u00e9"]
    short = map("".join, itertools.product(letters, repeat=3))
    expected = {cell: spelled(cell) for cell in (*short, *spellings.MISSING, "33.00", "3f2a-9c", "P1.0")} | EXPONENTS
    frame = spark.createDataFrame([[list(expected)]], "cells array<string>").selectExpr("explode(cells) AS cell")
    assert dict(frame.selectExpr("cell", cells.identifier("cell", T.StringType())).collect()) == expected
    plain = {row.cell for row in frame.where(is_plain_id(F.col("cell"))).collect()}
    assert plain >= {"007", "P07", "3f2a-9c", "P1.0"}
    assert all(expected[cell] == cell for cell in plain)
