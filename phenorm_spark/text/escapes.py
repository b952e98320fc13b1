"""Undoing what an export did to a note: the escapes of HL7, Excel and JSON, and text decoded in the wrong encoding.

Each `undo_` function returns the readable text with a map back to its argument, or None if it changes nothing.
"""

import re
from collections.abc import Iterable

from phenorm_spark.text.markup import VisibleText, is_rtf

# The patterns start with a literal character, and look behind from there, since that makes a search far faster.
_EXCEL = re.compile(r"_x([\da-fA-F]{4})_")

_TILDES = re.compile(r"~(?<![/(=\n\r~]~)~*")
_LIST_NUMBER = re.compile(r" {0,9}\d\d?[.)] ")
_AMOUNT = re.compile(
    r" ?(?:[<>$.-]?\d|(?:one|two|three|four|five|six|seven|eight|nine|ten|half|once|twice)\b"
    r"|an? (?:day|week|month|year)|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.? \d"
    r"|q\d|\[\*\*\d)",
    re.IGNORECASE,
)
_CAPITAL = re.compile(" {0,9}[A-Z]")

_CHARACTERS = {"n": "\n", "r": "\r", "t": "\t", "T": "&", "F": "|", "S": "^", "R": "~", "E": "\\", "H": "", "N": ""}
_HL7_COMMANDS = {"br": "\n", "sp": "\n", "ce": "\n", "sk": " "}
_CODE = r"u[dD][89abAB][\da-fA-F]{2}\\u[\da-fA-F]{4}|u[\da-fA-F]{4}"
# No word starts like this, so the first letter is an escape: "\nFever" and "\tpain", but perhaps not "\tremor".
_NO_WORD = r"[nrt](?:(?![a-z])|(?![aeiouyhrwx])[a-z]{3}|(?:no|yes|absent)\b)"
_FOLDER = rf"(?!{_NO_WORD}|{_CODE}|X0[9AD]|[HN]\\)\w[\w.$-]*+(?: [A-Z(][\w()]*+)?"
_BACKSLASH = re.compile(
    # An HL7 escape may have been escaped once more, as in \\.br\\ and \E\.br\E\.
    r"\\(?:(?P<again>\\|E\\)?(?:\.(?P<command>(?i:br|sp|ce|sk|in|ti|fi|nf)) ?(?P<number>[+-]?\d{1,3})?"
    r"|[Xx](?P<hex>(?:[\da-fA-F]{2}){1,200})|(?P<delimiter>[TFSREHN]))\\(?(again)(?P=again))(?!x[\da-f]{2})"
    # A Windows path, which is matched to be left alone. "A:" and the like are headings of a SOAP note.
    rf"|(?P<path>(?:(?<=\b[A-Za-z]:\\)(?!(?<=[SOAP]:\\)[nt])\\?|(?<!\S\\)\\){_FOLDER}(?:\\\\?{_FOLDER})*+)"
    rf"""|\\{{0,3}}(?:(?P<letter>[nrt])|(?P<code>{_CODE}|x(?:0[9a-d]|[89a-f][\da-f]))|(?P<mark>["'/])))"""
)
_ESCAPE_LETTER = re.compile(rf"{_NO_WORD}|(?<=[.,:;!?]\\)|(?<=\\[nrt]\\)")
# People type a backslash for a slash: "q4h\night", "fever\nausea", "d\t". A file's name is no escape either.
_WORD = re.compile(
    r"n(?:ight|oon|ause|asal|ares|ose|eck|erv|eur|eutr|ephr|ecro|eopl|eonat|eg|eed|ew|ext|ever|umb|urs|utri|ormal|od[eu]"
    r"|oct|ote|on-|ame|arc|ail|ystag|kda|said|itr[aio]|(?:o|ot|ow|a|po|[tdl]|ebs?)\b)"
    r"|r(?:ash|ight|ales|honch|edness)|t(?:ender|ingl|reat|achy|hroat)"
    r"|(?<=\b[a-z]\\)(?<!\\[nrt]\\)[nrt] \w|[\w-]{1,60}+\.(?:txt|pdf|docx?|xlsx?|csv|jpe?g|png|tiff?|dcm)\b"
)
_JSON = re.compile(rf"\\(?:({_CODE})|(.))")

# What Windows-1252 shows for the bytes that Latin-1 takes for control characters.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
_BYTES = {ord(character): byte for byte, character in _WINDOWS.items()}
_TRAILING = f"[\x80-\xbf{''.join(_WINDOWS.values())}]"
_MISDECODED_STARTS = "\xc2\xc3\xc5\xce\xe2\xef\xac\u201a\ufffd\x91\x92\x93\x94\x95\x96\x97"
_MISDECODED = re.compile(
    rf"(?=[{_MISDECODED_STARTS}])(?:(?P<utf_8>[\xc2\xc3\xc5\xce]{_TRAILING}|[\xe2\xef]{_TRAILING}{{2}})"
    r"|(?P<mac>\xac\u2020|\u201a\xc4[\xec\xee\xf2\xf4\xf9\xfa\xa2])|(?P<control>[\x91-\x97])"
    # A non-breaking space, a closing quote and an empty check box often lose their last byte as well.
    r"|(?P<space>\xc2(?![^\W\d])[ \ufffd]?|(?<=[a-z.,:])\xc2)|(?P<quote>\xe2\u20ac[?\ufffd]?)"
    r"|(?P<box>\xe2\u02dc[?\ufffd]?)"
    r"|(?P<apostrophe>(?<=[^\W\d])\ufffd{1,3}(?=(?i:s|t|ve|ll)\b(?!/))|(?<=in )\ufffd{1,3}(?=\d\d\b))"
    r"|(?P<dash>(?<!\S)\ufffd{1,3}(?= ))|(?P<lost>\ufffd+))"
)
_GUESSES = {"space": " ", "quote": '"', "box": "\u2610", "apostrophe": "'", "dash": "-", "lost": " "}


def undo_excel_escapes(note: str) -> VisibleText | None:
    """Read `_x000D_` and the like, which is how a workbook stores a control character."""
    if "_" not in note:
        return None
    return _replace(note, ((found, _character(found[1])) for found in _EXCEL.finditer(note)))


def undo_repetitions(note: str) -> VisibleText | None:
    """Read HL7's repetition separator, `~`, as a line break, except where it means "about"."""
    if "~" not in note or "{\\" in note[:110]:
        return None
    breaks: list[re.Match[str]] = []
    # These are line breaks only if the note has some that are sure.
    doubtful: list[re.Match[str]] = []
    is_one_line = "\n" not in note
    for found in _TILDES.finditer(note):
        before, end = note[found.start() - 1 : found.start()], found.end()
        is_joined = not before.isspace()
        if not (is_joined or is_one_line):
            continue
        if len(found[0]) > 1 or _LIST_NUMBER.match(note, end):
            breaks.append(found)
        elif not _AMOUNT.match(note, end):
            (breaks if is_joined or _CAPITAL.match(note, end) else doubtful).append(found)
        elif is_joined and not before.isdigit():
            doubtful.append(found)
    chosen = sorted(breaks + doubtful, key=re.Match.start) if breaks else []
    return _replace(note, ((found, "\n" * len(found[0])) for found in chosen))


def undo_backslash_escapes(note: str) -> VisibleText | None:
    """Read the escapes of HL7 and JSON. Paths, RTF, and words that follow a backslash are left as they are."""
    if "\\" not in note or is_rtf(note):
        return None
    if note.startswith("{\\\\rtf"):
        # RTF inside JSON, where every backslash is an escape.
        escapes = _JSON.finditer(note)
        return _replace(note, ((e, _character(e[1]) if e[1] else _CHARACTERS.get(e[2], e[2])) for e in escapes))
    found = [
        escape
        for escape in _BACKSLASH.finditer(note)
        if not (escape["path"] or (escape["letter"] and _WORD.match(note, escape.end() - 1)))
    ]
    # One sure escape settles the doubtful ones of its kind. A note with no line break has likely had them escaped.
    in_use = {e["letter"] for e in found if e["letter"] and _ESCAPE_LETTER.match(note, e.end() - 1)}
    in_use.update("n" * ("\n" not in note), "N" * ("\\H\\" in note))
    left_alone = set("nrtN") - in_use
    return _replace(note, ((e, _unescaped(e)) for e in found if (e["letter"] or e["delimiter"]) not in left_alone))


def undo_misdecoding(note: str) -> VisibleText | None:
    """Restore characters that were decoded in the wrong encoding, and guess from its place what U+FFFD replaced."""
    if note.isascii() or not any(map(note.__contains__, _MISDECODED_STARTS)):
        return None
    return _replace(note, ((found, _restored(found)) for found in _MISDECODED.finditer(note)))


def _unescaped(escape: re.Match[str]) -> str:
    if command := escape["command"]:
        return _HL7_COMMANDS.get(command.lower(), "") * min(max(int(escape["number"] or 1), 1), 2)
    if escape["hex"]:
        # If the bytes are UTF-8, `undo_misdecoding` finishes the work.
        return bytes.fromhex(escape["hex"]).decode("latin-1")
    if escape["code"]:
        return _character(escape["code"])
    return escape["mark"] or _CHARACTERS[escape["letter"] or escape["delimiter"]]


def _character(code: str) -> str:
    """The character that a hexadecimal escape, or a pair of them for UTF-16 surrogates, stands for."""
    return bytes.fromhex(re.sub(r"[\\ux]", "", code).zfill(4)).decode("utf-16-be", "replace")


def _restored(found: re.Match[str]) -> str:
    if found["utf_8"]:
        return found[0].translate(_BYTES).encode("latin-1").decode(errors="replace")
    if found["mac"]:
        return found[0].encode("mac_roman").decode()
    return found[0].translate(_WINDOWS) if found["control"] else _GUESSES[found.lastgroup or ""]


def _replace(note: str, replacements: Iterable[tuple[re.Match[str], str]]) -> VisibleText | None:
    """The note with each match replaced by its text, or None if there are no matches."""
    visible, at = VisibleText(), 0
    for found, text in replacements:
        visible.add(note[at : found.start()], at, found.start())
        visible.add(text, *found.span())
        at = found.end()
    if not at:
        return None
    visible.add(note[at:], at, len(note))
    return visible
