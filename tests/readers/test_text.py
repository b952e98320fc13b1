"""Detecting and parsing delimited text, without Spark: lists go through the same code as tables."""

import gzip

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from phenorm_spark.errors import InputError
from phenorm_spark.read_options import ReadOptions
from phenorm_spark.readers import arrays, delimited, dialect, lists, parsing, read_list, spellings
from tests.readers.exports import BROKEN, CLEAN, HEADER, LAYOUTS, ROWS, SETTLED, save, written


def listed(folder, content, **options):
    return read_list(str(save(folder, content)), ReadOptions(**options), "codes")


@pytest.mark.parametrize("form", LAYOUTS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    table = listed(tmp_path, LAYOUTS[form])
    assert (list(table.columns), table.to_numpy().tolist()) == (HEADER, ROWS)


@pytest.mark.parametrize("form", SETTLED)
def test_a_key_settles_what_is_not_detected(tmp_path, form):
    content, key, value = SETTLED[form]
    assert listed(tmp_path, content, **{key: value}).to_numpy().tolist() == ROWS


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_file_is_refused_with_its_place_and_no_cell(tmp_path, fault):
    content, message = BROKEN[fault]
    with pytest.raises(InputError, match=f"data.csv.*{message}") as caught:
        listed(tmp_path, content)
    assert "secr" not in str(caught.value)
    assert "005" not in str(caught.value)


@pytest.mark.parametrize("form", [form for form in LAYOUTS if form != "gzip"])
def test_a_large_file_may_be_cut_into_blocks_at_any_line(monkeypatch, form):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 1)
    found = dialect.detect(LAYOUTS[form], ReadOptions(), "data.csv")
    end = found.line_end.encode()
    lines = [pa.array([line]) for line in LAYOUTS[form].removesuffix(end).split(end)]
    table = pa.concat_tables(parsing.Parser(found).tables(delimited._blocks(lines, found)))
    assert [arrays.text(column).to_pylist() for column in table.columns] == list(map(list, zip(*ROWS, strict=True)))


def test_an_export_with_no_quoting(tmp_path):
    content = b'id\tnote\n1\t"Dizzy" she says\n2\t"open\n3\t5" cut\n'
    with pytest.raises(InputError, match="set quotes"):
        listed(tmp_path, content)
    assert listed(tmp_path, content, quotes="none").note.tolist() == ['"Dizzy" she says', '"open', '5" cut']


def test_the_aligned_output_of_psql(tmp_path):
    table = listed(tmp_path, b" id | code \n----+------\n  1 | K85\n  2 | \n(2 rows)\n\n")
    assert table.to_dict("list") == {"id": ["1", "2"], "code": ["K85", None]}


def test_a_list_is_indexed_by_line(tmp_path):
    assert listed(tmp_path, f"Title\n\n{CLEAN}".encode()).index.tolist() == [4, 6, 7, 8]


def test_a_term_list_keeps_terms_that_only_resemble_missing_words(tmp_path):
    table = listed(tmp_path, b'Concept;Term\nsodium;Na\nrash;none\nrash;"hives, itchy"\nrash;NA\n')
    assert table.term.tolist() == ["Na", "none", "hives, itchy", None]


def test_a_replacement_character_does_not_make_utf_8_look_like_windows_1252(tmp_path):
    assert list(listed(tmp_path, "größe,note\n1,a\ufffdb\n".encode()).columns) == ["grösse", "note"]


def test_a_file_with_no_header_has_none_of_its_cells_quoted(tmp_path):
    with pytest.raises(InputError, match="repeats a name"):
        listed(tmp_path, b"P17,P17,3\nP18,P18,4\n")


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="over the limit of 50,000"):
        dialect.check_header([f"c{number}" for number in range(dialect.MAX_COLUMNS + 1)], "data.csv")
    monkeypatch.setattr(parsing, "MAX_ROW_BYTES", 50)
    with pytest.raises(InputError, match=r"line 2: .* over 50 bytes"):
        listed(tmp_path, b'a,b\n1,"' + b"x\n" * 50)
    monkeypatch.setattr(lists, "MAX_LIST_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit of 1,000 bytes"):
        listed(tmp_path, gzip.compress(b"a,b\n" + b"1,2\n" * 1000))


@pytest.mark.parametrize("options", [{"encoding": "hex"}, {"encoding": "punycode"}, {"delimiter": '"'}])
def test_options_that_cannot_describe_a_file(options):
    with pytest.raises(ValidationError):
        ReadOptions(**options)


_PIECES = [
    *(piece.encode() for piece in [*',;\t|"\\\r\n \0\x1aa1é\ufeff\u00a0', '""', "\r\n", "id,code\n", "--", "(1 row)"]),
    *(b"\xff\xfe", b"\xe9", b"\x81", b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"HEADER RECORD*******"),
]
_NOISE = st.lists(st.sampled_from(_PIECES), max_size=25).map(b"".join)
_DAMAGED = st.builds(
    lambda content, start, cut, noise: content[:start] + noise + content[start + cut :],
    st.sampled_from(list(LAYOUTS.values())),
    st.integers(0, 200),
    st.integers(0, 200),
    _NOISE,
)
_OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-8", "utf-16", "utf-32", "cp1252", "cp932", "ascii"]),
        "delimiter": st.sampled_from(",\t^]\\-"),
        "quotes": st.sampled_from(["backslash", "none"]),
        "header_row": st.integers(1, 4),
    },
)


@settings(max_examples=1000)
@given(st.binary(max_size=60) | _NOISE | _DAMAGED, st.just({}) | _OPTIONS)
def test_any_bytes_give_a_table_or_our_own_error(tmp_path, content, options):
    try:
        table = listed(tmp_path, content, **options)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert table.index.is_monotonic_increasing
        assert all(cell is None or cell == cell.strip(spellings.SPACES) for cell in table.to_numpy().ravel())


@settings(max_examples=300)
@given(
    st.lists(st.lists(st.text(',;\t|"\n xé1.', max_size=8), min_size=2, max_size=2), min_size=1, max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_a_csv_writer_wrote_is_read_back(tmp_path, cells, delimiter, end, encoding):
    rows = [[f"p{number}", *row] for number, row in enumerate(cells)]
    table = listed(tmp_path, written([["id", "a", "b"], *rows], delimiter, end).encode(encoding))
    assert table.to_numpy().tolist() == [[None if c.strip() in ("", ".") else c.strip() for c in row] for row in rows]
