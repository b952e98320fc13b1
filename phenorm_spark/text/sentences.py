"""Rules that go by how a whole sentence is built: a story that goes on, a list of diagnoses, an introduction.

Offsets are those of the folded text.
"""

import re
from collections.abc import Callable

from phenorm_spark.text.mention import NEGATED, RULE_OUT, UNCERTAIN

_SENTENCE_CHARS = 300
_STORY_SENTENCES = 4
_PERSON_CHARS, _BACKGROUND_CHARS = 50, 120
# A time after no more words than this, as in "about three years ago", opens its sentence.
_OPENING_WORDS = 2

_SENTENCE = re.compile(rf"(?:[^.:;?!]{{1,{_SENTENCE_CHARS}}}+|\.(?=\w)|(?<=\b[dm]r)\.){{0,7}}+")
_CLAUSE_START = re.compile(r"[.:;?!][ ,]|\bwho(?= )")
_PAST_TENSE = re.compile(
    r"\b(?:was|were|had|did|went|underwent|took|got|gave|be[cg]a[mn]e?|fell|spent|(?<!, )[a-z]{3,}ed)\b"
)
_PRESENT_TENSE = frozenset(
    "is are am has have will does do continues remains denies complains feels presents comes returns takes".split()  # noqa: SIM905
)
# Besides the rules' own phrases, these show that a story has reached the present illness.
_TURNS = re.compile(
    r"\d/\d|\b(?:(?:mon|tues|wednes|thurs|fri|satur|sun)day|usual state|(?:did|doing|been) (?:\w+ )?well"
    r"|(?:this|last|past) (?:\w+ )?(?:hour|day|week|weekend|month|evening|afternoon|visit|episode)s?"
    r"|(?:on|at|to|of|before) (?:arrival|admission|presentation|exam|examination)|emergency|referred|our|we"
    r"|ems|paramedics?|ambulance|911)\b"
)
_OF_A_VISIT = re.compile(r"\b(?:hospitali[sz]\w+|admi(?:tted|ssion)|seen|presented|evaluated|visit|stay|hospital)\b")

_COMES_TO_NOW = re.compile(
    r"\b(?:until|since|now|today|tonight|yesterday|this|last (?:night|week)|ago|recently|present(?:s|ed))\b"
)

_DIAGNOSES = re.compile(r"(?:diagnos[ie]s|impressions?|assessment|dx|problem list|problems) ?:\Z")
_PROSE = re.compile(r"[.;]|\b(?:old|male|female|man|woman|gentleman|lady|patient|pt|yo|y/o|he|she|is|was|has|we|i)\b")
_NEW_ITEM = re.compile(r", (?:and )?(?:acute|active|current|ongoing)\b")
_ALTERNATIVES = re.compile(r"\b(?:or|nor|vs|versus)\b")

_AGE = re.compile(r"old |yo |y/o |y\.o\. ")
_INTRODUCTION = re.compile(
    r"(?:old|\by/?o|\by\.o\.)(?: [a-z-]+,?){0,4}? with (?P<background>[^.:;]{1,200}?),? "
    r"(?:who |that )?(?:now |recently )?"
    r"(?:present(?:s|ed|ing)|comes|came|p/w|(?:is|was) (?:admitted|brought)|admitted)"
    r"(?:(?<=p/w)|(?: [a-z]+){0,5}? (?:with|complaining|c/o|after))\b"
)
_SEVERAL = re.compile(r", | and ")
_OF_THIS_ILLNESS = re.compile(
    r"\b(?:acute|new|newly|recent|recently|worsening|onset|days?|weeks?|hours?|complaints?)\b"
)


def story_end(folded: str, time_start: int, time_end: int, wanted: int, turns: Callable[[int, int], bool]) -> int:
    """Where the story ends that a past time at these offsets belongs to. With no story, that is where the time ends.

    A writer marks a change of time, so clauses in the past tense belong to the last time that was named. `turns` says
    whether a stretch holds a phrase or a break that leaves the past. The story is not followed beyond `wanted`.
    """
    lead = _CLAUSE_START.split(folded[max(time_start - _SENTENCE_CHARS, 0) : time_start].rpartition(". ")[2])[-1]
    end = _sentence_end(folded, time_end)
    rest = folded[time_end:end]
    # After a time that opens its sentence, "was admitted" is part of the story. Elsewhere it may be this visit.
    opens = len(lead.split()) <= _OPENING_WORDS and not _PAST_TENSE.search(lead)
    if not _is_told_in_past(f"{lead} {rest}"):
        return time_end
    if _COMES_TO_NOW.search(rest) if opens else _TURNS.search(rest) or turns(time_end, end):
        return time_end
    # "She had a stent in 2015" is an aside. A stay or a visit goes on in the next sentences.
    for _ in range(_STORY_SENTENCES if opens or _OF_A_VISIT.search(f"{lead} {rest}") else 0):
        if end > wanted:
            break
        following = _sentence_end(folded, end + 1)
        sentence = folded[end + 1 : following]
        is_whole = folded[end : end + 1] == "." and folded[following : following + 1] in (".", "")
        if not (is_whole and _is_told_in_past(sentence)) or _TURNS.search(sentence) or turns(end, following):
            break
        end = following
    return end


def _sentence_end(folded: str, start: int) -> int:
    found = _SENTENCE.match(folded, start)
    return found.end() if found else len(folded)


def _is_told_in_past(sentence: str) -> bool:
    return _PRESENT_TENSE.isdisjoint(sentence.split()) and _PAST_TENSE.search(sentence) is not None


def diagnosis_end(folded: str, start: int, end: int, contexts: int) -> int | None:
    """Where the scope of the cue folded[start:end] ends, if it stands in a list of diagnoses that commas divide.

    In "Diagnoses: pneumonia, history of DVT, anemia", each item is a diagnosis of its own.
    """
    colon = folded.rfind(":", max(start - _SENTENCE_CHARS, 0), start)
    if colon < 0 or not _DIAGNOSES.search(folded, max(colon - 15, 0), colon + 1):
        return None
    lead, sentence_end = folded[colon + 1 : start].lstrip(" ,"), _sentence_end(folded, end)
    # The impression of a radiologist denies findings in a row: "clear lungs without effusion, pneumonia, edema".
    if contexts & NEGATED and "impression" in folded[max(colon - 15, 0) : colon]:
        return None
    if _PROSE.search(lead) or _ALTERNATIVES.search(folded, end, sentence_end):
        return None
    if not lead:
        # A cue that opens the list may well cover all of it.
        found = None if contexts & NEGATED else _NEW_ITEM.search(folded, end, sentence_end)
        return found.start() if found else None
    # "Chest pain, rule out infarction, embolism" names one problem, and "fever, no cough, rash" denies two.
    if (contexts & (RULE_OUT | UNCERTAIN) and lead.count(",") < 2) or (contexts & NEGATED and lead.endswith(", ")):
        return None
    comma = folded.find(",", end, sentence_end)
    return comma if comma >= 0 else None


def background(folded: str, term_starts: list[int]) -> tuple[int, int] | None:
    """The stretch that says who the patient is, in "a 60-year-old with gout and asthma who presents with a cough".

    It is sought only before these terms.
    """
    for start in term_starts:
        link = folded.rfind(" with ", max(start - _BACKGROUND_CHARS, 0), start)
        age = _AGE.search(folded, max(link - _PERSON_CHARS, 0), link + 1) if link >= 0 else None
        if age and (found := _INTRODUCTION.match(folded, age.start())):
            # One condition alone may well be the present one: "a man with anaphylaxis who presented with hives".
            is_background = _SEVERAL.search(found["background"]) and not _OF_THIS_ILLNESS.search(found["background"])
            return found.span("background") if is_background else None
    return None
