"""Stripping HTML and RTF from a note, with a map from the visible text back to offsets in the stored note."""

import codecs
import html
import re
from bisect import bisect_right

# Unlike a line break, which may only wrap a line, this always ends a sentence.
PARAGRAPH = "\u2029"

_BLOCKS = (
    "p|div|ul|ol|dl|dt|table|tbody|thead|tfoot|tr|caption|blockquote|pre|section|article|header|footer|body|html|head"
    "|hr|form|fieldset|legend|center|paragraph|list"
)
_INLINE = (
    "a|b|i|u|s|em|strong|span|font|sub|sup|small|big|mark|code|tt|label|abbr|ins|del|strike|nobr|wbr|img|meta|link"
    r"|col|colgroup|content|text|[a-z]\w{0,9}:[a-z]\w{0,30}"
)
# Only known names are tags, so that "BP <90 or >180" and "<no answer>" stay text.
_HTML = re.compile(
    rf"<(?P<closes>/?)(?:(?P<block>{_BLOCKS})|(?P<heading>h[1-6])|(?P<item>li|item)|(?P<cell>t[dh]|dd)|(?P<line>br)"
    rf"|(?P<input>input)|(?P<hidden>style|script|title|xml)|{_INLINE})(?:\s[^<>]*+|/)?>"
    r"|(?P<comment><!--)|<[!?](?:doctype|xml|\[)[^<>]*+>"
    r"|&(?P<entity>[a-z]\w{1,30}|#\d{1,7}|#x[\da-f]{1,6});",
    re.IGNORECASE,
)
_HIDDEN_ENDS = {name: re.compile(rf"</{name}\s*>", re.IGNORECASE) for name in ("style", "script", "title", "xml")}
_HIDDEN_ENDS["comment"] = re.compile("-->")
_BOX = re.compile(r"""type\s*=\s*["']?(?:checkbox|radio)""", re.IGNORECASE)
_CHECKED = re.compile(r"\schecked\b", re.IGNORECASE)

_RTF_START = re.compile(r"[\s\ufeff]{0,100}\{\\rtf")
_RTF = re.compile(
    r"(?P<text>[^\\{}\r\n]+)|\\(?P<word>[a-zA-Z]{1,32})(?P<number>-?\d{1,10})? ?|\\'(?P<byte>[\da-fA-F]{2})"
    r"|\\(?P<symbol>.)|(?P<brace>[{}])",
    re.DOTALL,
)
_RTF_HIDDEN = frozenset(
    "fonttbl colortbl stylesheet info pict object listtable listoverridetable revtbl fldinst themedata".split()  # noqa: SIM905
)
_RTF_CHARACTERS = {
    **dict.fromkeys(["par", "line", "\n", "\r"], "\n"),
    **dict.fromkeys(["row", "sect", "page"], PARAGRAPH),
    **dict.fromkeys(["emdash", "endash", "_"], "-"),
    **dict.fromkeys(["lquote", "rquote"], "'"),
    **dict.fromkeys(["ldblquote", "rdblquote"], '"'),
    **dict.fromkeys(["~", "emspace", "enspace"], " "),
    **{character: character for character in "\\{}"},
    "tab": "\t",
    "cell": " | ",
    "bullet": "\u2022",
}


class VisibleText:
    """The text of a note without its markup, built from pieces that each keep their offsets in the stored note."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._starts: list[int] = []
        self._sources: list[tuple[int, int]] = []
        self._size = 0

    def add(self, piece: str, start: int, end: int) -> None:
        if piece:
            self._pieces.append(piece)
            self._starts.append(self._size)
            self._sources.append((start, end))
            self._size += len(piece)

    def text(self) -> str:
        return "".join(self._pieces)

    def source(self, start: int, end: int) -> tuple[int, int]:
        """The offsets in the stored note of the visible text[start:end]."""
        return self._character_source(start)[0], self._character_source(end - 1)[1]

    def _character_source(self, at: int) -> tuple[int, int]:
        place = bisect_right(self._starts, at) - 1
        start, end = self._sources[place]
        if end - start != len(self._pieces[place]):
            return start, end
        start += at - self._starts[place]
        return start, start + 1


def is_rtf(note: str) -> bool:
    return "{\\rtf" in note[:110] and _RTF_START.match(note) is not None


def strip_markup(note: str) -> VisibleText | None:
    """The note's visible text, or None if it has no markup."""
    if is_rtf(note):
        return _strip_rtf(note)
    if ("<" in note or "&" in note) and _HTML.search(note):
        return _strip_html(note)
    return None


def _strip_html(note: str) -> VisibleText:
    visible, at = VisibleText(), 0
    # Tags in a row make one break, which is written when the next text comes.
    waiting = ""
    never_closed: set[str] = set()

    def write(piece: str, start: int, end: int) -> None:
        nonlocal waiting
        if waiting:
            if not (kept := piece.lstrip()):
                return
            visible.add(waiting, start, start)
            piece, start, waiting = kept, start + len(piece) - len(kept), ""
        visible.add(piece, start, end)

    while tag := _HTML.search(note, at):
        start, kind = tag.start(), tag.lastgroup
        if start > at:
            piece = note[at:start]
            if kind in ("block", "heading", "item", "cell", "line"):
                piece = piece.rstrip()
            write(piece, at, at + len(piece))
        at = tag.end()
        if kind == "entity":
            write(html.unescape(tag[0]), start, at)
        elif kind == "line":
            waiting += "\n"
        elif kind == "heading" and not tag["closes"]:
            waiting = PARAGRAPH * 2
        elif kind == "item" and not tag["closes"]:
            waiting = f"{PARAGRAPH}* "
        elif kind == "cell":
            waiting = waiting or " | "
        elif kind in ("block", "heading", "item"):
            waiting = waiting if PARAGRAPH in waiting else PARAGRAPH
        elif kind == "input" and _BOX.search(tag[0]):
            write("\u2612" if _CHECKED.search(tag[0]) else "\u2610", start, at)
        elif kind in ("hidden", "comment") and not tag["closes"]:
            name = (tag["hidden"] or "comment").lower()
            if name in _HIDDEN_ENDS and name not in never_closed and (closed := _HIDDEN_ENDS[name].search(note, at)):
                at = closed.end()
            else:
                never_closed.add(name)
    write(note[at:], at, len(note))
    return visible


def _strip_rtf(note: str) -> VisibleText:
    visible, encoding = VisibleText(), "cp1252"
    # A \u character is followed by `fallback` others, for programs that do not know it. `to_skip` are still to come.
    is_hidden, fallback, to_skip = False, 1, 0
    outer: list[tuple[bool, int]] = []
    for token in _RTF.finditer(note):
        kind, (start, end) = token.lastgroup, token.span()
        if kind == "brace":
            to_skip = 0
            if token[0] == "{":
                outer.append((is_hidden, fallback))
            elif outer:
                is_hidden, fallback = outer.pop()
        elif is_hidden:
            continue
        elif kind == "text":
            skipped = min(to_skip, end - start)
            to_skip -= skipped
            visible.add(note[start + skipped : end], start + skipped, end)
        elif kind == "byte":
            if to_skip:
                to_skip -= 1
            else:
                visible.add(bytes.fromhex(token["byte"]).decode(encoding, "replace"), start, end)
        elif (name := token["word"] or token["symbol"]) in _RTF_CHARACTERS:
            visible.add(_RTF_CHARACTERS[name], start, end)
        elif name == "*" or name in _RTF_HIDDEN:
            is_hidden = True
        elif token["number"]:
            number = int(token["number"])
            if name == "u":
                visible.add(chr(number % 65536), start, end)
                to_skip = fallback
            elif name == "uc":
                fallback = max(number, 0)
            elif name == "ansicpg" and (number == 874 or 1250 <= number <= 1258):
                encoding = codecs.lookup(f"cp{number}").name
    return visible
