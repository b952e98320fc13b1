"""Reads the labelled notes in cases/.

Each line is a note, with Python's backslash escapes. `<<p:stroke>>` marks a mention and gives its status by a letter.
"""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from phenorm_spark.text import MentionFinder

CASES = Path(__file__).parent / "cases"
LETTERS = {"c": "current", "n": "negated", "f": "family", "h": "hypothetical", "p": "historical", "u": "uncertain"}
_MARK = re.compile(r"<<([cnfhpu]):([^<>]+)>>")


class Judged(NamedTuple):
    kind: str
    expected: str
    found: str | None
    where: str


def labelled_notes(name):
    """Each note's kind, its text, and the status that belongs to each (start, end)."""
    kind = ""
    for line in (CASES / name).read_text(encoding="utf-8").splitlines():
        if line.startswith("## "):
            kind = line[3:]
        elif line and not line.startswith("# "):
            parts, text, marks = _MARK.split(codecs.decode(line, "unicode_escape")), "", {}
            for before, letter, term in zip(parts[::3], parts[1::3], parts[2::3], strict=False):
                text += before
                marks[len(text), len(text) + len(term)] = LETTERS[letter]
                text += term
            yield kind, text + parts[-1], marks


def judge(name):
    judged = []
    for kind, text, marks in labelled_notes(name):
        mentions = MentionFinder({"term": [text[start:end] for start, end in marks]}).find(text)
        found = {(mention.start, mention.end): mention.status for mention in mentions}
        for (start, end), status in marks.items():
            where = f"{text[max(start - 90, 0) : start]}<<{text[start:end]}>>{text[end : end + 50]}"
            judged.append(Judged(kind, status, found.get((start, end)), where))
    return judged


def precision_recall_f1(pairs):
    """From pairs of (truly, found)."""
    truly, found = (sum(side) for side in zip(*pairs, strict=True))
    both = sum(one and other for one, other in pairs)
    return both / max(found, 1), both / max(truly, 1), 2 * both / max(found + truly, 1)
