import pytest
from hypothesis import given
from hypothesis import strategies as st

from phenorm_spark.errors import InputError
from phenorm_spark.readers.expressions import canonical_text, compile_tokens, referenced_names, tokenize
from phenorm_spark.readers.typed_columns import uses_in

COHORT = """id;icd;PheCode:714.1;nlp count;drug;code;seen;dose
a;10;1;9;yes;00123;31.03.2023;0,5
b;2;0;10;no;123;01.04.2022;
"""
# What each gives for the rows a and b.
EXPRESSIONS = {
    "ICD + PheCode:714.1 -- a comment": [11, 2],
    "icd > `nlp count`": [1, 0],
    "drug AND icd > 9": [1, 0],
    "code = '00123'": [1, 0],
    "code LIKE '00%'": [1, 0],
    "seen >= '2023-01-01'": [1, 0],
    "month(seen)": [3, 4],
    "coalesce(dose, 0) * 2": [1, 0],
    "dose IS NULL": [0, 1],
    "icd BETWEEN 3 AND `nlp count` + 1": [1, 0],
    "CASE WHEN drug = 'yes' THEN greatest(icd, `nlp count`) ELSE 0 END": [10, 0],
}


def label(expr, **keys):
    return {"x": {"kind": "continuous", "expr": expr, **keys}}


def test_each_column_is_read_as_its_expression_needs(build, any_mode):
    dataset = build(COHORT, {expr: {"kind": "continuous", "expr": expr} for expr in EXPRESSIONS})
    labels = dict(dataset.rows.select("encounter_id", "labels").collect())
    assert {expr: [labels[row][expr] for row in "ab"] for expr in EXPRESSIONS} == EXPRESSIONS


def test_a_division_by_zero_is_refused_unless_where_removes_the_row(build, journal, any_mode):
    with pytest.raises(InputError, match=r"labels\.x\.expr.* (divides by zero|is empty in 1 row)"):
        build(COHORT, label("icd / PheCode:714.1"))
    dataset = build(COHORT, label("icd / PheCode:714.1"), where="dose > 0")
    assert [row.labels for row in dataset.rows.collect()] == [{"x": 10}]
    assert (dataset.attrition[-1].removed, dataset.attrition[-1].remaining) == (1, 1)
    assert journal.counts == {"rows removed because an empty cell left input.where undecided": 1}


def test_fill_does_not_hide_a_cell_that_cannot_be_read(build):
    with pytest.raises(InputError, match=r"^input: column 'icd' is not a number in 1 row\.$"):
        build("id,icd\na,secret\nb,\nc,1\n", label("icd + 1", fill=0))


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        ("icdd > 0", "uses 'icdd', which does not exist. Did you mean 'icd'"),
        ("nlp count > 0", "goes in `backticks`"),
        ('"nlp count" > 0', "is text to Spark SQL"),
        ("icd > 0) OR (1", "brackets do not match"),
        ("icd > avg(icd)", "from one row alone"),
        ("row_number() OVER (ORDER BY icd)", "from one row alone"),
        ("icd > (SELECT 1)", "not a query"),
        ("icd * rand()", "cannot be random"),
        ("icd > '01/02/2023'", "Write a date as '2023-03-31'"),
        ("icd > '1", "not closed"),
        ("lg(icd)", "no Spark SQL function"),
        ("(icd > 0) + 1", "mixes numbers, text and truth values"),
        ("string(icd)", "must give a number"),
        pytest.param("icd" + " + 1" * 1000, "over the limit", id="long"),
    ],
)
def test_a_faulty_expression_says_what_is_wrong(spark, expr, message):
    frame = spark.sql("SELECT 1D AS icd, 2D AS `nlp count`")
    with pytest.raises(InputError, match=f"^labels.x.expr.*{message}"):
        compile_tokens(frame, tokenize(expr, frame.columns), "labels.x.expr", frame.columns)


def test_names_are_told_from_syntax_and_text():
    names = ["log", "end", "date", "a`b", "x"]
    assert referenced_names("log(`A``b`) > 0 AND CASE WHEN End = 'x' THEN date '2023-01-01' END", names) == [
        "a`b",
        "end",
    ]
    assert canonical_text("`X`>0 /* why */", names) == canonical_text("x > 0", names)
    assert referenced_names(r"""x /* a /* nested */ log */ = r"\" OR 'it\'s date' = `end`""", names) == ["x", "end"]
    assert canonical_text("x = 'F'", names) != canonical_text("x = 'f'", names)


@given(st.lists(st.sampled_from([*"a()'\"`-*/,=1. \\", " not ", " in ", " is ", " between ", " and ", " case "])))
def test_any_text_can_be_scanned_for_names(pieces):
    tokens = tokenize("".join(pieces), ["a"])
    assert set(uses_in(tokens)) == {place for place, token in enumerate(tokens) if token.kind == "name"}


def test_a_binary_label_can_be_a_value_below_a_threshold(build):
    dataset = build("id,hct\na,29.9\nb,30\n", {"low": {"kind": "binary", "column": "hct", "below": 30}})
    assert dict(dataset.rows.select("encounter_id", "labels").collect()) == {"a": {"low": 1}, "b": {"low": 0}}
