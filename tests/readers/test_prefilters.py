"""A prefilter may keep too much, but never too little."""

import numpy as np
from pyspark.sql import functions as F

from phenorm_spark.layouts.codes import spell
from phenorm_spark.readers import forms
from phenorm_spark.readers.prefilters import may_start_with


def test_every_spelling_of_a_wanted_code_passes_and_few_others_do(spark):
    random = np.random.default_rng(0)
    pieces = ["K", "k", "8", "5", "9", ".", " ", "\t", "\u00a0", "\u2003", "\ufeff", "Z", "\u017f", "S"]
    cells = ["".join(random.choice(pieces, random.integers(1, 6))) for _ in range(6000)]
    cells += ["K85.90", " k85", "\u00a0K8.5", ".K85", "\u017f9", "Z85", "K86"]
    frame = spark.createDataFrame([(cell,) for cell in cells], "code string")
    many = ["K85", "S9", *(f"A{number:05}" for number in range(5000))]
    tests = [may_start_with(F.col("code"), prefixes) for prefixes in (["K85", "s.9"], many, [""], [])]
    rows = frame.select("code", *tests).collect()
    for cell, few, lots, anything, nothing in rows:
        if spell("condition", "ICD10CM", cell.strip(forms.SPACES)).code.startswith(("K85", "S9")):
            assert few, repr(cell)
            assert lots, repr(cell)
        assert anything
        assert not nothing
    assert [row[1] for row in rows[-2:]] == [False, False]
