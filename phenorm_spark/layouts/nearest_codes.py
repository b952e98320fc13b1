"""For a list of codes that matches nothing: which of the data's codes and systems may have been meant."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from difflib import SequenceMatcher

from phenorm_spark.errors import plural
from phenorm_spark.layouts.codes import OMOP, Code

_MOST_CODES, _MOST_SYSTEMS = 3, 6
_LONGEST_SHOWN = 60


def describe_nearest(listed: Collection[Code], seen: Mapping[Code, int]) -> str:
    """`seen` has the data's codes, each with its number of rows."""
    if not seen:
        return "The data has no usable coded record."
    sentences, systems = [], {code.system for code in listed}
    if same := _spelled_otherwise(listed, seen):
        sentences.append(f"The same codes are there as {_shown(same, seen)}.")
    elif near := _nearest_in_systems(listed, seen):
        sentences.append(f"The nearest codes are {_shown(near, seen)}.")
    rows: Counter[str] = Counter()
    for code, number in seen.items():
        rows[code.system] += number
    if absent := sorted(systems - set(rows)):
        ranked = sorted(rows, key=lambda system: (-_likeness(system, absent), -rows[system], system))
        present = ", ".join(f"{system} ({plural(rows[system], 'row')})" for system in ranked[:_MOST_SYSTEMS])
        sentences.append(f"No record has the system {' or '.join(absent)}. The nearest systems are {present}.")
    return " ".join(sentences)


def _spelled_otherwise(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """Under another domain or system, with other punctuation, case or leading zeros, or as part of a longer code."""
    whole = {_bare(code.code).lstrip("0") for code in listed if not code.code.endswith("*")} - {""}
    prefixes = tuple({_bare(code.code) for code in listed if code.code.endswith("*")} - {""})

    def is_listed(code: Code) -> bool:
        pieces = [_bare(piece) for piece in {code.code, *re.split("[/:|]+", code.code.removesuffix(".0"))}]
        # A concept id that starts as some code does is a coincidence.
        starts_so = code.system != OMOP and any(piece.startswith(prefixes) for piece in pieces)
        return starts_so or any(piece.lstrip("0") in whole for piece in pieces)

    return sorted(filter(is_listed, seen), key=lambda code: (-seen[code], code))


def _nearest_in_systems(listed: Collection[Code], seen: Mapping[Code, int]) -> list[Code]:
    """The codes of the listed systems, by how many characters they share with the start of a listed one."""
    starts = {(code.system, _bare(code.code)[:size]) for code in listed for size in range(len(code.code) + 1)}

    def shared(code: Code) -> int:
        bare = _bare(code.code)
        return max(size for size in range(len(bare) + 1) if (code.system, bare[:size]) in starts)

    of_systems = [code for code in seen if (code.system, "") in starts]
    return sorted(of_systems, key=lambda code: (-shared(code), -seen[code], code))


def _likeness(system: str, others: Iterable[str]) -> float:
    """0 for names that are not alike at all, which then go by their number of rows."""
    ratio = max(SequenceMatcher(None, _bare(system), _bare(other)).ratio() for other in others)
    return ratio if ratio >= 0.5 else 0


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text).upper()


def _shown(codes: list[Code], seen: Mapping[Code, int]) -> str:
    """As a config would list them."""
    return ", ".join(
        f'{code.domain}.{code.system} "{code.code[:_LONGEST_SHOWN]}" ({plural(seen[code], "row")})'
        for code in codes[:_MOST_CODES]
    )
