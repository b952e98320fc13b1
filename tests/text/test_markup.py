import html

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phenorm_spark.text import MentionFinder
from phenorm_spark.text.markup import strip_markup

FINDER = MentionFinder({"a": ["chest pain", "m\u00e9ni\u00e8re", "red", "arial"]})


@pytest.mark.parametrize(
    ("before", "term", "after"),
    [
        ('<p style="color: red"><font face=Arial>', "chest</font>&nbsp;<b>pain", "</b></p>"),
        ("<!-- red --><style>red</style>&lt;", "M&eacute;ni&#232;re", "&gt;"),
        ("<div>\n  ", "ch<span>est</span><br/>\n pain", "</div><!-- never closed"),
        ("{\\rtf1{\\fonttbl{\\f0 Arial;}}{\\colortbl\\red0;}", "M\\'e9ni\\u232?re", "}"),
        ("{\\rtf1\\b ", "che\nst\\b0\\~pain", "\\par}}}"),
        ("BP <90 & pulse >120 <", "red", ">"),
    ],
)
def test_offsets_point_into_the_note_as_it_is_stored(before, term, after):
    assert [mention[1:3] for mention in FINDER.find(before + term + after)] == [(len(before), len(before + term))]


@given(st.text("ab <>&\"'\u00e9", max_size=30))
def test_escaped_html_gives_its_text_back(text):
    assert strip_markup(f"<b>{html.escape(text)}</b>").text() == text


PIECES = [
    "{\\rtf1 ",
    "{",
    "}",
    "\\u-3?",
    "\\uc9 ",
    "\\'8",
    "\\'81",
    "\\par ",
    "\\",
    "<p>",
    "<td>",
    "</li>",
    "<br>",
    "<!--",
]


@given(st.lists(st.sampled_from([*PIECES, "<style>", "&amp;", "&#0;", "&nosuch;", " ", "no ", " red "]), max_size=15))
def test_broken_markup_still_gives_true_offsets(pieces):
    for text in ("".join(pieces), "{\\rtf1 " + "".join(pieces)):
        assert {text[mention.start : mention.end] for mention in FINDER.find(text)} <= {"red"}
