import json
import re
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from phenorm_spark.text import MentionFinder
from phenorm_spark.text.finder import prepare_note
from tests.text.labelled import labelled_notes

FINDER = MentionFinder({"a": ["stroke", "chest pain", "m\u00e9ni\u00e8re", "heparin", "lipase"]})
NOTES = [
    (text, marks)
    for name in ("statuses", "varied", "short_notes", "whole_notes", "dictated")
    for _, text, marks in labelled_notes(f"{name}.txt")
]


def line_breaks(escape):
    return lambda text: re.sub(r"\r?\n", lambda _: escape, text)


def misdecoded(text, encoding="cp1252"):
    typeset = re.sub(r"(?<=[a-z]) (?!type=)(?=[a-z])", "\xa0", text).replace("'", "\u2019").replace(" - ", " \u2013 ")
    return typeset.encode().decode(encoding, "replace")


EXPORTS = {
    **{escape: line_breaks(escape) for escape in ("\\.br\\", "\\.sp\\", "\\X0D\\\\X0A\\", "\\X0D0A\\", "\\X0A\\")},
    **{escape: line_breaks(escape) for escape in ("\\\\.br\\\\", "\\E\\.br\\E\\", "~", "\\r\\n", "\\\\n")},
    **{escape: line_breaks(escape) for escape in ("_x000D_\n", "_x000d__x000a_")},
    "json": lambda text: json.dumps(text)[1:-1],
    "cp1252": misdecoded,
    "latin-1": lambda text: misdecoded(text, "latin-1"),
    "shifted": lambda text: re.sub(r"(?<=in )(?:19[89]|20[012])\d\b", lambda year: str(int(year[0]) + 120), text),
    "tagged": lambda text: re.sub(r"\b(\d+/)*(?:19[4-9]|20[012])\d\b(?! ?(mg|u))", r"[**\g<0>**]", text),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_changes_no_status_of_the_labelled_notes(export):
    changed = []
    for text, marks in NOTES:
        if text.startswith("{\\rtf") and export != "json":
            continue
        finder = MentionFinder({"term": [text[start:end] for start, end in marks]})
        exported = EXPORTS[export](text)
        if [found.status for found in finder.find(exported)] != [found.status for found in finder.find(text)]:
            changed.append(exported)
    assert changed == []


@pytest.mark.parametrize(
    ("stored", "read"),
    [
        (r"a\.BR\b\.sp 2\c\.in+4\d\.sk3\e \H\f\N\ g", "a\nb\n\ncd  e f g"),
        (r"D\T\C \F\ a\S\b\R\c\E\new", "D&C | a^b~c\\new"),
        (r"a\X09\b\XC2A0\c\x0d\\x0a\d\x0d\x0ae\xa0f", "a\tb c\r\nd\r\ne f"),
        (
            "IMPRESSION:~1. Clot~2 cm nodule~~for ~5 days, 3~4 mg",
            "IMPRESSION:\n1. Clot\n2 cm nodule\n\nfor ~5 days, 3~4 mg",
        ),
        ("No effusion ~ Pneumonia", "No effusion \n Pneumonia"),
        ("a_x0009_b_x000A_c_x005F_x000D_", "a\tb\nc_x000D_"),
        (r"pulmonary\nembolism, Fever\tno", "pulmonary\nembolism, Fever\tno"),
        (r"A:\nasthma\nP:\n1. r\/o \"flu\"", 'A:\nasthma\nP:\n1. r/o "flu"'),
        (r"q4h\night.\nSee C:\temp\new\a.txt\nNo rash", "q4h\\night.\nSee C:\\temp\\new\\a.txt\nNo rash"),
        (r"a\u00a0b\ud83d\ude00\u00c2\u00a0\u003cb\u003ec", "a b\U0001f600 c"),
        (r"{\E\rtf1 a\E\par b}", "a\nb"),
        ("a\xc2\xa0b\xc2 c\xc2d\ufffde\ufffd\ufffdf\xef\xbf\xbdg\xac\u2020h", "a b c d e f g h"),
        ("doesn\ufffdt \ufffd Crohn\x92s \x96 it\u201a\xc4\xf4s", "doesn't - Crohn\u2019s \u2013 it\u2019s"),
        ("\xe2\u20ac\u0153a\xe2\u20ac \xe2\u20ac\u201d b", '\u201ca" \u2014 b'),
        (misdecoded(misdecoded("can't say")), "can\u2019t say"),
        ("in \ufffd96", "in '96"),
        ("a&Acirc;&nbsp;b", "a b"),
    ],
)
def test_escapes_are_read_as_what_they_stand_for(stored, read):
    assert prepare_note(stored).text == read


@pytest.mark.parametrize(
    "text",
    [
        r"Saved to C:\new\temp\rash.jpg, D:\Program Files\nifti\run1 and \\nas\radiology\today.",
        r"See S:\notes\reports or scans\nifti_2.dcm.",
        r"Take q4h\night. No fever\nausea\rash, pain\tremor, n\v\d or fever\N\V d\t flu. Soft\nt\nd, rul\rll.",
        "Two lines.\nNo fever\\nipple pain.",
        "Took ~5 mg for ~ two weeks (~daily), x~3, 3~5 days, EF~55%, since ~March 2010, ~q4h.",
        "History\n~~~~~~~\n~ Gout\n  ~ Stroke\nSee example.org/~lee",
        "scan_x12_ and ___ and [**Hospital1 18**]",
        "\xc2ge, cr\xe2ne, S\xc3O, na\xefve, \xc5ngstr\xf6m, M\xe9ni\xe8re\u2019s",
    ],
)
def test_ordinary_text_is_left_alone(text):
    assert prepare_note(text).text == text


@pytest.mark.parametrize(
    ("before", "term", "after"),
    [
        ("a\\.br\\", "chest\\X0D\\\\X0A\\pain", "\\.br\\"),
        ("a~~b_x000D_\\n<p>\\u00a0", "M\\u00e9ni\xc3\xa8re", "</p>"),
        ("\xe2\u20ac\u0153", "chest\xc2\xa0pain", "\xe2\u20ac\x9d"),
        ("{\\\\rtf1\\r\\n\\\\b ", "chest\\\\~pain", "\\\\par}"),
    ],
)
def test_offsets_point_into_the_note_as_it_is_stored(before, term, after):
    text, offsets = before + term + after, [(len(before), len(before + term))]
    assert [mention[1:3] for mention in FINDER.find(text)] == offsets
    assert [mention[1:3] for mention in FINDER.explain(prepare_note(text), None, 10)] == offsets


PIECES = ["\\", "\\n", "\\.br\\", "\\H\\", "\\ud800", "\\Xff\\", "~", "_xD800_", "\xc2", "\xe2\u20ac", "\x9d", "\ufffd"]


@given(st.lists(st.sampled_from([*PIECES, "C:", "<p>", "{\\\\rtf", "[**", "2131", "**]", " stroke "]), max_size=15))
def test_broken_escapes_still_give_true_offsets(pieces):
    text = "".join(pieces)
    assert {text[mention.start : mention.end] for mention in FINDER.find(text)} <= {"stroke"}


@pytest.mark.parametrize("written", [None, date(2020, 6, 15), date(2135, 6, 15)])
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("Had a stroke in 2131.", "historical"),
        ("Had a stroke in 2085.", "historical"),
        ("Had a stroke in [**2131**].", "historical"),
        ("Stroke in [**2/2129**].", "historical"),
        ("Stroke in [**2-/2129**].", "historical"),
        ("Stroke in March [**2129**].", "historical"),
        ("Stroke in [**March 2129**].", "historical"),
        ("Stroke in [**Month (only) 956**] [**2129**].", "historical"),
        ("Stroke on [**2131-3-4**].", "historical"),
        ("Stroke [**2130**].", "historical"),
        ("Stroke ([**2130**]).", "historical"),
        ("Stroke (2131).", "historical"),
        ("Stroke, 2131.", "historical"),
        ("Seen [**2135-6-15**]. Stroke 2131.", "historical"),
        ("In [**2131**] she had a stroke.", "historical"),
        ("Admitted [**2131-3-4**] for a stroke. Seen [**2135-6-15**].", "historical"),
        ("Admitted on [**2135-6-14**] with a stroke. Given 2200 mg at 2145.", "current"),
        ("Chest pain since [**2131**].", "current"),
        ("Chest pain at 2131.", "current"),
        ("Chest pain at [**2130**].", "current"),
        ("Chest pain 2130.", "current"),
        ("Heparin 2100 units.", "current"),
        ("Heparin [**2100**] units.", "current"),
        ("Heparin in 2100 mL.", "current"),
        ("Heparin 2100 mg as needed.", "hypothetical"),
    ],
)
def test_a_shifted_year_is_past_and_a_dose_or_a_time_is_not(text, status, written):
    assert [mention.status for mention in FINDER.find(text, written)] == [status]


@pytest.mark.parametrize(
    ("text", "written", "status"),
    [
        ("Stroke in [**2131**].", date(2131, 6, 15), "current"),
        ("Stroke in '31.", date(2131, 6, 15), "current"),
        ("Stroke on [**2131-4-15**].", date(2131, 6, 15), "historical"),
        ("Stroke on [**2131-4-16**].", date(2131, 6, 15), "current"),
        ("Stroke 2129.", date(2131, 6, 15), "historical"),
        ("CT on [**2131-3-4**]. He was treated for a stroke.", date(2020, 6, 15), "current"),
        ("Lipase 2129.", date(2020, 6, 15), "current"),
        ("Admitted on 3/4/2020 with a stroke. Room 2131.", None, "current"),
    ],
)
def test_a_shifted_date_is_compared_only_with_shifted_ones(text, written, status):
    assert [mention.status for mention in FINDER.find(text, written)] == [status]
