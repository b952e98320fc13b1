"""One small table, written in the ways that exports write it, and ways of breaking it."""

import csv
import gzip
import io

HEADER = ["id", "code", "count", "value", "note"]
ROWS = [
    ["001", "995.60", "1", "0.5", 'Said "it hurts", then\nleft; 38.5°C | ok'],
    ["002", "K85.9", "100000", "12.25", "Sjögren\u2019s"],
    ["003", "00100", None, None, None],
    ["004", "3040-3", "0", "-3", "no\trash"],
]
# With the count and the value as numbers.
EXPECTED = [(*row[:2], *(cell and float(cell) for cell in row[2:4]), row[4]) for row in ROWS]


def written(rows=(HEADER, *ROWS), delimiter=",", end="\n", missing="", **style):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\r\n", **style)
    for row in rows:
        writer.writerow([missing if cell is None else cell for cell in row])
    return out.getvalue().replace("\r\n", end)


def _row_names(header, **style):
    return written([header, *([str(number), *row] for number, row in enumerate(ROWS, 1))], **style)


CLEAN = written()
_QUOTED = written(quoting=csv.QUOTE_ALL)

# Forms in which each cell is spelled as in the clean file.
LAYOUTS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-8 with a mark": _QUOTED.encode("utf-8-sig"),
    "utf-16 with tabs": written(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 big-endian with no mark or last line end": CLEAN.rstrip().encode("utf-16-be"),
    "windows-1252 with pipes": written(delimiter="|", end="\r\n").encode("cp1252"),
    "old mac with semicolons": written(delimiter=";", end="\r").encode(),
    "mixed line ends and a dos end mark": (
        written([HEADER, ROWS[0]], end="\r\n") + written(ROWS[1:]) + "\x1a"
    ).encode(),
    "titles": f"Cohort export\nRun on: 31 March, by query 7\n\n{CLEAN}".encode(),
    "excel's padded title, empty rows and column": written(
        [["Cohort", *[""] * 5], [""] * 6, *([*row, ""] for row in (HEADER, *ROWS[:2], [""] * 5, *ROWS[2:])), []]
    ).encode(),
    "sep line": ("sep=;\n" + written(delimiter=";")).encode(),
    "spaces and capitals": _QUOTED.replace('","', ' " , " ').replace('"id', '" ID').replace("note", "Note").encode(),
    "r write.csv": _row_names(["", *HEADER], missing="NA", quoting=csv.QUOTE_ALL).encode(),
    "r write.table": _row_names(HEADER, delimiter="\t", missing="NA").encode(),
    "sqlcmd": written([HEADER, ["--"] * 5, *ROWS, [], ["(4 rows affected)"]], missing="NULL").encode(),
    "sas": written(missing=".").encode(),
}
# Forms that spell numbers their own way.
SPELLINGS = {
    "decimal commas": written(delimiter=";").replace(";0.5", ";0,5").replace("12.25", "12,25").encode(),
    "r's counts": CLEAN.replace(",1,", ",1.0,").replace("100000", "1e+05").encode(),
    "thousands": CLEAN.replace("100000", '"100,000"').encode(),
}
# Forms that a key must settle: the bytes, the key and its value.
SETTLED = {
    "backslashes": (CLEAN.replace('""', '\\"').encode(), "quotes", "backslash"),
    "tildes": (written(delimiter="~").encode(), "delimiter", "~"),
    "a title as wide as the table": (f"a,b,c,d,e\n{CLEAN}".encode(), "header_row", 2),
    "mac roman": (CLEAN.encode("mac-roman"), "encoding", "macintosh"),
}
# The first note takes two lines, so the clean file has six.
BROKEN = {
    "too few fields": (f"{CLEAN}005,secret\n".encode(), "line 7: the row has 2 fields, but the header .* has 5"),
    "too many fields": (f"{CLEAN}005,a,1,2,secret,x\n".encode(), "line 7: the row has 6 fields"),
    "open quote": (f'{CLEAN}005,a,1,2,"secret\n006,a,1,2,b\n'.encode(), "line 7: a quoted field is not closed"),
    "lone quote": (f'{CLEAN}005,a,1,2,"a "secret" b"\n'.encode(), "line 7: a quoted .* set quotes"),
    "repeated name": (
        CLEAN.replace("value", " Code").encode(),
        "line 1: the header repeats 'Code', in columns 2 and 4",
    ),
    "second header": ((CLEAN + written([HEADER[::-1], ROWS[1][::-1]])).encode(), "line 7: the header comes again"),
    "two encodings": (CLEAN.encode() + b"005,a,1,2,secr\xe9t\n", "line 7: the text is not .* Set encoding"),
    "cyrillic": (("id,note\n" + "1,сыпь\n" * 2).encode("cp1251"), "line 2: the text is not .* Set encoding"),
    "cut-off gzip": (gzip.compress(CLEAN.encode())[:-12], "gzip file is cut off or damaged after line"),
    "empty": (b"\r\n\r\n", "is empty"),
    "binary": (bytes(range(256)), "not a text file"),
}


def save(folder, content):
    path = folder / ("data.csv.gz" if content.startswith(b"\x1f\x8b") else "data.csv")
    path.write_bytes(content)
    return path


def typed_rows(table):
    columns = [table.text("id"), table.text("code"), table.number("count"), table.number("value"), table.text("note")]
    return sorted(map(tuple, table.frame.select(*columns).collect()))
